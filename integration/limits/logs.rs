//! Too much to log, or nowhere to log it.

use std::io::{self, PipeWriter};

use super::siege::Siege;
use crate::support::*;

tests![
    one_complaint_cannot_flood_the_log,
    a_blocked_stderr_stalls_neither_queries_nor_the_exit,
    a_closed_stderr_stalls_neither_queries_nor_the_exit,
];

fn one_complaint_cannot_flood_the_log() {
    const LIMIT: usize = 20;
    let (dns, closed_port) = (Upstream::with_ttl(0), free_addr());
    let holdfast = Setup::new().consul(&dns, &format!("watch = 'http://{closed_port}'")).start();
    for index in 0..10 * LIMIT {
        holdfast.ask(&format!("s{index}.service.consul"), A);
    }
    holdfast.wait_for_metric("log_lines_dropped_total", 1);
    assert_eq!(holdfast.stop().matches("watch is broken").count(), LIMIT);
}

fn a_blocked_stderr_stalls_neither_queries_nor_the_exit() {
    let (_unread, pipe) = io::pipe().unwrap();
    let siege = log_heavily_to(pipe);
    siege.wait_for_metric("log_lines_dropped_total", 1);
    siege.holdfast.stop();
}

fn a_closed_stderr_stalls_neither_queries_nor_the_exit() {
    let (_, pipe) = io::pipe().unwrap();
    log_heavily_to(pipe).holdfast.stop();
}

fn log_heavily_to(pipe: PipeWriter) -> Siege {
    const QUEUED_LINES: usize = 1024;
    let siege = Siege::start_with(|setup| {
        let setup = setup.with("log-level = 'debug'");
        let process = Process::spawn_with(&mut setup.command(), |command| command.stderr(pipe));
        Holdfast::adopt(&setup, process)
    });
    siege.tenfold(|_| siege.flood(vec!["known.test".into(); QUEUED_LINES]));
    siege
}
