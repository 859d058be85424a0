//! The control socket, and the commands that look without changing the cache.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use serde_json::json;

use super::*;

tests![
    status_counts_hits_and_times_the_upstream,
    status_shows_an_outage,
    dump_lists_entries_in_every_state,
    a_dump_whose_reader_stalls_holds_up_nothing,
    explain_follows_a_chain_across_zones,
    explain_says_why_an_answer_is_stale,
    explain_gives_the_response_code_of_an_unknown_name,
    explain_names_the_members_that_are_left_out,
    a_veto_is_listed_until_it_is_withdrawn,
    every_command_says_when_no_daemon_is_running,
    a_bad_argument_is_named,
    the_socket_is_for_its_owner_and_group_whatever_the_umask,
    a_second_daemon_leaves_the_socket_to_the_first,
];

fn status_counts_hits_and_times_the_upstream() {
    let upstream = Upstream::with_ttl(3600);
    let holdfast = Setup::forwarding_to(&upstream).start();
    for _ in 0..4 {
        holdfast.ask(WEB, A);
    }
    let lines = ["zone .\n", "client timeout  500 ms", "1 fresh, 0 stale", "4; 75.0% hits"];
    assert_contains(&holdfast.run("status").success(), lines);
    let zone = &json(&holdfast, "status")["zones"][0];
    assert_eq!((&zone["hit_share"], &zone["oldest_stale"]), (&json!(0.75), &Value::Null));
    assert!(zone["upstreams"][0]["latency_ms"].is_f64(), "{zone}");
}

fn status_shows_an_outage() {
    let (holdfast, registry) = outage("");
    let down = format!("{} down: no replies", registry.listeners.dns);
    wait_until("the upstream is down", || holdfast.run("status").success().contains(&down));
    let lines = ["0 fresh, 1 stale", "oldest stale    web.service.consul. A, age"];
    assert_contains(&holdfast.run("status").success(), lines);

    let status = json(&holdfast, "status");
    let zone = status["zones"].as_array().unwrap().iter().find(|zone| zone["discovery"] == true);
    assert_eq!(zone.unwrap()["upstreams"][0]["up"], false);
    assert_eq!(zone.unwrap()["stale_answers"], 1);
}

fn dump_lists_entries_in_every_state() {
    let (lasting, fleeting) = (Upstream::with_ttl(3600), Upstream::with_ttl(1));
    let setup = Setup::new().zone("fresh", &lasting, "").zone("stale", &fleeting, "");
    let holdfast = setup.zone("expired", &fleeting, "serve-stale-ttl = 1").start();
    assert_eq!(json(&holdfast, "dump"), json!([]));
    assert_eq!(holdfast.run("dump").stderr, "No entries.\n");

    for state in ["fresh", "stale", "expired"] {
        holdfast.ask(&format!("web.{state}"), A);
        let entry = wait_for(state, || {
            let entries = json(&holdfast, &format!("dump {state}"));
            assert_eq!(entries.as_array().unwrap().len(), 1);
            (entries[0]["state"] == state).then(|| entries[0].clone())
        });
        assert_eq!(entry["window_left"] == 0.0, state == "expired");
        let line = [&format!("web.{state}. A  {state}, age "), "  A 192.0.2.1\n"];
        assert_contains(&holdfast.run("dump").success(), line);
    }
}

fn a_dump_whose_reader_stalls_holds_up_nothing() {
    let (holdfast, _upstream) = well_filled(Setup::new());
    let mut dump = holdfast.setup.command().arg("dump").stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(dump.stdout.take().unwrap()).lines();
    assert_contains(&lines.next().unwrap().unwrap(), ["TXT  fresh"]);

    for index in 0..2 * FILLED {
        assert_eq!(holdfast.ask(&format!("name-{index}.test"), TXT).answers.len(), 1);
    }
    holdfast.run("flush name-0.test").success();
    assert!(holdfast.metric("connections kind=control") >= 1.0, "the dump is still being written");

    assert!(lines.count() >= FILLED - 2);
    assert!(dump.wait().unwrap().success());
}

fn explain_follows_a_chain_across_zones() {
    let alias = record(&format!("shop.test 3600 CNAME {WEB}."));
    let aliases = Upstream::scripted(move |asked| [asked.answer([alias.clone()])]);
    let registry = Upstream::with_ttl(3600);
    let holdfast = Setup::forwarding_to(&aliases).consul(&registry, "").start();
    assert_eq!(json(&holdfast, "explain shop.test")["outcome"], "wait");
    assert_eq!(json(&holdfast, "explain shop.test AXFR")["outcome"], "refused");
    assert!(aliases.asked().is_empty(), "explain has no effect");

    holdfast.ask("shop.test", A);
    let parts = ["CNAME web.service.consul.", "zone            consul", "a fresh answer at once"];
    assert_contains(&holdfast.run("explain shop.test").success(), parts);
    let links = &json(&holdfast, "explain shop.test a")["links"];
    for (index, upstream) in [&aliases, &registry].into_iter().enumerate() {
        assert_eq!(links[index]["entry"]["source"], upstream.listeners.dns.to_string());
    }
}

fn explain_says_why_an_answer_is_stale() {
    let (holdfast, _registry) = outage("upstream-timeout = 1");
    let explain = format!("explain {WEB}");
    wait_until("the refresh has failed and the upstream is down", || {
        holdfast.ask(WEB, A);
        let text = holdfast.run(&explain).success();
        text.contains("last failure    no reply from upstream")
            && text.contains("a stale answer at once: every upstream is down")
    });
    assert_eq!(json(&holdfast, &explain)["outcome"], "stale");
}

fn explain_gives_the_response_code_of_an_unknown_name() {
    let (holdfast, _registry) = outage("unknown-in-outage = 'nxdomain'");
    let explain = "explain absent.service.consul";
    wait_until("the upstream is down", || {
        holdfast.ask(WEB, A);
        let text = holdfast.run(explain).success();
        assert!(!text.contains("SERVFAIL"), "{text}");
        text.contains("NXDOMAIN at once")
    });
    assert_eq!(json(&holdfast, explain)["outcome"], "unknown");
}

fn explain_names_the_members_that_are_left_out() {
    let registry = Upstream::scripted(|asked| {
        [asked.answer([1, 2].map(|host| record(&format!("{WEB} 3600 A 192.0.2.{host}"))))]
    });
    let holdfast = Setup::new().consul(&registry, "").start();
    holdfast.ask(WEB, A);
    holdfast.run("veto 192.0.2.2").success();
    let explain = format!("explain {WEB}");
    assert_contains(&holdfast.run(&explain).success(), ["vetoed or fail probes:\n  A 192.0.2.2\n"]);
    assert_eq!(json(&holdfast, &explain)["vetoed"], json!(["A 192.0.2.2"]));
}

fn a_veto_is_listed_until_it_is_withdrawn() {
    let holdfast = Setup::new().consul(free_addr(), "").start();
    assert_eq!(holdfast.run("veto 192.0.2.7 --for 5m").success(), "192.0.2.7 is vetoed for 5m\n");
    assert_eq!(json(&holdfast, "veto 192.0.2.8")["left"], 60.0);
    assert_eq!(holdfast.run("veto --clear 192.0.2.8").success(), "Withdrew 1 veto.\n");
    assert_eq!(json(&holdfast, "veto --list")[0]["address"], "192.0.2.7");
    assert_eq!(json(&holdfast, "veto --clear"), json!({ "removed": 1 }));
    assert_eq!(holdfast.run("veto --list").stderr, "No member is out.\n");
}

fn every_command_says_when_no_daemon_is_running() {
    let mut holdfast = Setup::new().start();
    // Killed, so that it leaves its socket behind.
    holdfast.signal(SIGKILL);
    holdfast.wait();
    let socket = holdfast.setup.path("control.sock");
    let plainly =
        format!("holdfast: no daemon is running: nothing listens on {}\n", socket.display());
    for command in ["status", "dump", "explain a", "flush --all", "reload", "veto --list"] {
        for format in ["", " --json"] {
            let output = holdfast.run(&format!("{command}{format}"));
            assert_eq!(output.stdout, "");
            assert_eq!(output.failure(), plainly);
        }
    }
}

fn a_bad_argument_is_named() {
    let holdfast = Setup::new().start();
    for (command, complaint) in [
        ("explain web.test BOGUS", "BOGUS"),
        ("dump a..b", "a..b"),
        ("flush", "--all"),
        ("flush web.test --stale", "cannot be used with"),
        ("veto 192.0.2.1:80", "leave out the port"),
        ("veto 192.0.2.1", "no zone takes vetoes"),
    ] {
        assert_contains(&holdfast.run(command).failure(), [complaint]);
    }
}

fn the_socket_is_for_its_owner_and_group_whatever_the_umask() {
    for umask in ["000", "077"] {
        let setup = Setup::new();
        let mut shell = Command::new("sh");
        shell.args(["-c", &format!("umask {umask}; exec \"$@\""), "sh", BINARY]);
        let holdfast =
            Holdfast::adopt(&setup, Process::spawn(shell.args(setup.command().get_args())));
        assert_eq!(mode(setup.path("control.sock")), 0o660);
        holdfast.stop();
        assert!(!setup.path("control.sock").exists());
    }
}

fn a_second_daemon_leaves_the_socket_to_the_first() {
    let first = Setup::new().start();
    let second =
        Setup::new().with(&format!("control-socket = {:?}", first.setup.path("control.sock")));
    assert_contains(&run_to_end(&mut second.command()).failure(), ["another daemon is using it"]);
    first.run("status").success();
}
