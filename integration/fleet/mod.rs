//! Resolvers around real Redis servers.

mod access;
mod answers;
mod redis;
mod topologies;
mod trouble;

use serde_json::Value;

use self::redis::Redis;
use crate::support::*;

pub const MODULES: &[&[Test]] = &[topologies::TESTS, trouble::TESTS, access::TESTS, answers::TESTS];

const WEB: &str = "web.service.consul";

/// A host of the fleet that `keys` describe, with a registry that gives [`ADDRESS`] for every name.
struct Veteran {
    holdfast: Holdfast,
    registry: Upstream,
    keys: String,
}

impl Veteran {
    fn start(keys: &str) -> Self {
        let registry = Upstream::with_ttl(0);
        let holdfast = Setup::new().with(keys).consul(&registry, "").start();
        Self { holdfast, registry, keys: keys.to_owned() }
    }

    /// Looks up `name`, and waits until it has been written.
    #[track_caller]
    fn share(&self, name: &str) {
        let sent = self.holdfast.metric("shared_cache_writes_total result=sent") as usize;
        assert_eq!(self.holdfast.ask(name, A).data(), [ADDRESS]);
        self.holdfast.wait_for_metric("shared_cache_writes_total result=sent", sent + 1);
    }

    /// Another host of the fleet, which starts while its registry refuses every connection.
    #[track_caller]
    fn newcomer(&self) -> Holdfast {
        let newcomer = Setup::new().with(&self.keys).consul(free_addr(), "").start();
        wait_for_state(&newcomer, "up");
        newcomer
    }

    /// A loaded machine can make the first read too slow to be waited for, so this asks again.
    #[track_caller]
    fn assert_newcomer_gets(&self, name: &str) {
        let reply = self.newcomer().ask_until(name, A, |reply| reply.rcode() == NoError);
        assert!(reply.is_stale() && reply.data() == [ADDRESS], "{reply:?}");
    }
}

fn status(holdfast: &Holdfast) -> Value {
    let mut status: Value = serde_json::from_str(&holdfast.run("status --json").success()).unwrap();
    status["shared_cache"].take()
}

#[track_caller]
fn wait_for_state(holdfast: &Holdfast, state: &str) {
    holdfast.wait_for_metric(&format!("shared_cache_state state={state}"), 1);
}

#[track_caller]
fn wait_for_error(holdfast: &Holdfast, text: &str) {
    wait_until(&format!("status says {text:?}"), || {
        status(holdfast)["error"].to_string().contains(text)
    });
}

/// Asserts that `newcomer` reads `name` from the server and finds no answer there.
#[track_caller]
fn assert_nothing_shared(newcomer: &Holdfast, name: &str) {
    let selector = "shared_cache_reads_total result=nothing_newer";
    let before = newcomer.metric(selector);
    wait_until("the name is read", || {
        assert_eq!(newcomer.ask(name, A).rcode(), ServFail);
        newcomer.metric(selector) > before
    });
    assert_eq!(newcomer.ask(name, A).rcode(), ServFail);
}
