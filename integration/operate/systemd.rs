//! The units, and the protocols that they count on.

use std::net::TcpListener;
use std::os::unix::net::UnixDatagram;

use nix::sys::signal::kill;
use nix::unistd::Pid;

use super::*;

tests![
    the_units_are_valid_and_the_service_is_sandboxed,
    readiness_is_announced_once_it_listens,
    a_failed_start_announces_nothing,
    commands_find_the_socket_in_the_units_runtime_directory,
    with_socket_activation_a_restart_loses_no_query,
    a_listen_address_that_systemd_did_not_pass_is_warned_of,
];

fn the_units_are_valid_and_the_service_is_sandboxed() {
    let folder = tempfile::tempdir().unwrap();
    let [service, socket] = ["holdfast.service", "holdfast.socket"].map(|name| {
        let unit = source(&format!("conf/systemd/{name}")).replace("/usr/bin/holdfast", BINARY);
        fs::write(folder.path().join(name), unit).unwrap();
        folder.path().join(name)
    });
    let verified =
        run_to_end(tool("systemd-analyze").args(["verify", "--man=no"]).args([&service, &socket]));
    // A key that it does not know is only a warning.
    assert!(verified.status.success() && !verified.stderr.contains("holdfast"), "{verified:#?}");
    let security = ["security", "--offline=true", "--threshold=20"];
    run_to_end(tool("systemd-analyze").args(security).arg(service)).success();
}

/// Starts the resolver as `Type=notify` with a watchdog does.
fn start_notifying(setup: &Setup) -> (Process, UnixDatagram) {
    let manager = UnixDatagram::bind(setup.path("notify")).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut command = setup.command();
    command.env("NOTIFY_SOCKET", setup.path("notify")).env("WATCHDOG_USEC", "400000");
    (Process::spawn(&mut command), manager)
}

fn readiness_is_announced_once_it_listens() {
    let setup = Setup::new();
    let (process, manager) = start_notifying(&setup);
    let mut notices = std::iter::repeat_with(|| {
        let mut notice = [0; 64];
        let len = manager.recv(&mut notice).unwrap();
        String::from_utf8_lossy(&notice[..len]).trim().to_owned()
    });
    assert_eq!(notices.next().unwrap(), "READY=1");
    // Stopped, it can open nothing more.
    process.signal(SIGSTOP);
    for transport in Transport::STREAMS {
        setup.listeners.over(transport).tcp().unwrap();
    }
    let mut client = setup.listeners.over(Transport::Udp).connect();
    client.send(&query("localhost", A));
    process.signal(SIGCONT);
    assert_eq!(client.receive().data(), ["127.0.0.1"]);

    assert_eq!(Vec::from_iter(notices.by_ref().take(2)), ["WATCHDOG=1"; 2]);
    process.signal(SIGTERM);
    assert_eq!(notices.find(|notice| notice != "WATCHDOG=1").unwrap(), "STOPPING=1");
}

fn a_failed_start_announces_nothing() {
    let setup = Setup::new();
    let _rival = TcpListener::bind(setup.metrics).unwrap();
    let (mut process, manager) = start_notifying(&setup);
    assert_eq!(process.wait().code(), Some(1));
    manager.set_nonblocking(true).unwrap();
    manager.recv(&mut [0; 64]).unwrap_err();
}

fn commands_find_the_socket_in_the_units_runtime_directory() {
    let setup = Setup::new().without_consul();
    let [mut start, mut reload] = [(); 2].map(|()| setup.command());
    let file = fs::read_to_string(setup.config_file()).unwrap();
    fs::write(setup.config_file(), file.replace("control-socket", "#")).unwrap();
    let runtime = [("RUNTIME_DIRECTORY", setup.path("run"))];

    let _holdfast = Holdfast::adopt(&setup, Process::spawn(start.envs(runtime.clone())));
    assert!(setup.path("run/control.sock").exists());
    assert_eq!(run_to_end(reload.envs(runtime).arg("reload")).success(), "Reloaded.\n");
}

/// Holds the socket as systemd does, and runs the resolver anew each time it ends.
struct Manager(Process);

impl Manager {
    fn start(setup: &Setup, socket: Endpoint) -> Self {
        const RESTART: &str = r#"
            while setpriv --pdeathsig KILL sh -c 'echo $$; LISTEN_PID=$$ exec "$@"' sh "$@"; do :; done"#;
        let mut command = tool("systemd-socket-activate");
        command.args((socket.transport == Transport::Udp).then_some("--datagram"));
        command.args(["--listen", &socket.addr.to_string(), "sh", "-c", RESTART, "sh", BINARY]);
        let process = Process::spawn(command.args(setup.command().get_args()));
        process.wait_for_log("Listening on");
        assert_eq!(socket.ask("localhost", A).data(), ["127.0.0.1"]);
        Self(process)
    }

    /// Calls `meanwhile` when one resolver has stopped and the next has not started.
    fn restart(&self, meanwhile: impl FnOnce()) {
        let count = |text| self.0.log().matches(text).count();
        let pids = self.0.stdout();
        let (runs, running) = (pids.lines().count(), pids.lines().last().unwrap());
        self.0.signal(SIGSTOP);
        kill(Pid::from_raw(running.parse().unwrap()), SIGTERM).unwrap();
        wait_until("the resolver stops", || count("INFO stopped") == runs);
        meanwhile();
        self.0.signal(SIGCONT);
        wait_until("the next one starts", || count("INFO listening on") > runs);
    }
}

fn with_socket_activation_a_restart_loses_no_query() {
    let upstream = Upstream::with_ttl(0);
    for transport in [Transport::Udp, Transport::Tcp] {
        let setup = Setup::forwarding_to(&upstream);
        let socket = setup.listeners.over(transport);
        let manager = Manager::start(&setup, socket);

        let mut client = None;
        manager.restart(|| client.insert(socket.connect()).send(&query(WEB, A)));
        assert_eq!(client.unwrap().receive().data(), [ADDRESS]);
        if transport == Transport::Udp {
            under_load(socket.connect(), || (0..3).for_each(|_| manager.restart(|| ())));
        }
    }
}

fn a_listen_address_that_systemd_did_not_pass_is_warned_of() {
    let setup = Setup::new();
    let manager = Manager::start(&setup, Transport::Udp.at(free_addr()));
    manager.0.wait_for_log(&format!("replace `listen`, and lack udp://{}", setup.listeners.dns));
}
