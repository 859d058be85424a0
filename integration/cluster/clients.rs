//! Clients that keep asking while the cluster is being broken, and a count of what they get.

use std::collections::BTreeMap;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};
use std::{fmt, thread};

use hickory_proto::rr::rdata::opt::{EdnsCode, EdnsOption};

use crate::support::*;

const PAUSE: Duration = Duration::from_millis(20);

/// How often each reply came, in the words of [`describe`].
#[derive(Default)]
pub struct Replies {
    counts: BTreeMap<String, usize>,
    slowest: Duration,
}

impl Replies {
    /// Asks for the address of each of `names` in turn, for as long as `event` runs.
    pub fn during(holdfast: &Holdfast, names: &[&str], event: impl FnOnce()) -> Self {
        thread::scope(|scope| {
            // The clients end when the sender is dropped, which a panic in `event` does too.
            let (running, ended) = mpsc::channel::<()>();
            let clients = scope.spawn(move || {
                let mut replies = Self::default();
                for name in names.iter().cycle() {
                    replies.ask(holdfast, name);
                    if ended.recv_timeout(PAUSE) != Err(RecvTimeoutError::Timeout) {
                        break;
                    }
                }
                replies
            });
            event();
            drop(running);
            clients.join().unwrap()
        })
    }

    /// Asks `count` times, for each of `names` in turn.
    pub fn sample(holdfast: &Holdfast, names: &[&str], count: usize) -> Self {
        let mut replies = Self::default();
        for name in names.iter().cycle().take(count) {
            replies.ask(holdfast, name);
            thread::sleep(PAUSE);
        }
        replies
    }

    /// Prints the count under `title`, and checks that every reply has `wanted` in its description.
    #[track_caller]
    pub fn expect(&self, title: &str, wanted: &str) {
        println!("{title}: {self}");
        let all_have_it = self.counts.keys().all(|reply| reply.contains(wanted));
        assert!(all_have_it && !self.counts.is_empty(), "{title}: not all have {wanted:?}: {self}");
    }

    fn ask(&mut self, holdfast: &Holdfast, name: &str) {
        let sent = Instant::now();
        let reply = holdfast.ask(name, A);
        self.slowest = self.slowest.max(sent.elapsed());
        *self.counts.entry(describe(&reply)).or_default() += 1;
    }
}

impl fmt::Display for Replies {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the slowest reply took {:.1?}", self.slowest)?;
        self.counts.iter().try_for_each(|(reply, count)| write!(f, "\n  {count:>5} {reply}"))
    }
}

/// Starts the resolver, and has it cache the address of each of `names`.
pub fn start_with_cached(setup: &Setup, names: &[&str]) -> Holdfast {
    let holdfast = setup.start();
    names.iter().for_each(|name| wait_until_given(&holdfast, name, " fresh"));
    holdfast
}

/// Asks for the address of `name` until the reply has `wanted` in its description.
#[track_caller]
pub fn wait_until_given(holdfast: &Holdfast, name: &str, wanted: &str) {
    let what = format!("{name} is given as {wanted:?}");
    wait_until(&what, || describe(&holdfast.ask(name, A)).contains(wanted));
}

/// As in `127.0.1.1 fresh`, `127.0.1.1 stale: REASON`, `NXDOMAIN fresh` or `SERVFAIL: REASON`.
pub fn describe(reply: &Reply) -> String {
    let error = match reply.edns.as_ref().and_then(|edns| edns.option(EdnsCode::from(15))) {
        Some(EdnsOption::Unknown(_, value)) => String::from_utf8_lossy(&value[2..]).into_owned(),
        _ => String::new(),
    };
    let answer = match reply.rcode() {
        NoError => reply.data().join(" "),
        NXDomain => "NXDOMAIN".to_owned(),
        other => return format!("{}: {error}", format!("{other:?}").to_uppercase()),
    };
    // A stale answer's text starts with its age, which is left out so that like replies add up.
    match (reply.is_stale(), error.split_once("; ")) {
        (false, _) => format!("{answer} fresh"),
        (true, None) => format!("{answer} stale"),
        (true, Some((_age, reason))) => format!("{answer} stale: {reason}"),
    }
}
