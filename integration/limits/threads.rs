//! A host that allows the daemon no more threads.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use crate::support::*;

tests![commands_reloads_and_saves_need_no_new_thread];

fn commands_reloads_and_saves_need_no_new_thread() {
    if !nix::unistd::geteuid().is_root() {
        skip("changing the user needs root".into());
    }
    // The limit does not bind root, and another user may be unable to reach the built binary.
    const AS_NOBODY: [&str; 3] = ["--reuid=65534", "--regid=65534", "--clear-groups"];
    let upstream = Upstream::with_ttl(60);
    let setup = Setup::forwarding_to(&upstream).with("state-file = 'state'");
    fs::set_permissions(setup.path(""), Permissions::from_mode(0o777)).unwrap();
    run_to_end(tool("cp").arg(BINARY).arg(setup.path("holdfast"))).success();
    let mut command = tool("setpriv");
    command.args(AS_NOBODY).arg(setup.path("holdfast")).args(setup.command().get_args());
    let holdfast = Holdfast::adopt(&setup, Process::spawn(&mut command));
    let limit = ["prlimit", "--nproc=1:1", "--pid", &holdfast.id().to_string()];
    run_to_end(tool("setpriv").args(AS_NOBODY).args(limit)).success();

    assert_eq!(holdfast.ask("web.test", A).data(), [ADDRESS]);
    std::thread::scope(|scope| {
        for _ in 0..10 {
            scope.spawn(|| holdfast.run("status").success());
        }
    });
    holdfast.signal(SIGHUP);
    holdfast.wait_for_metric("reloads_total result=ok", 1);
    holdfast.run("flush --all").success();
    holdfast.wait_for_metric("snapshots_total result=ok", 1);
    holdfast.stop();
}
