//! What the demo shows. Each answer is checked against what is said of it.

mod registry;
mod resolver;

use std::io::Write;
use std::net::Ipv4Addr;
use std::path::Path;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use hickory_proto::op::ResponseCode;

use registry::{ALIAS, Registry, SERVICE, TTL};
use resolver::{Answer, Resolver};

const WINDOW: Duration = Duration::from_secs(6);
const OLD: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
const NEW: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 2);
const RECOVERY_DEADLINE: Duration = Duration::from_secs(15);

pub fn tell(binary: &Path, out: &mut impl Write) -> Result<()> {
    let registry = Registry::start(OLD)?;
    let resolver = Resolver::start(binary, registry.address, WINDOW)?;
    writeln!(out, "{ALIAS} is an alias of {SERVICE}, whose address has a TTL of {TTL:?}.")?;
    writeln!(out, "holdfast may serve it for {WINDOW:?} past that (an hour by default).")?;

    let mut show = |caption: &str, answer: &Answer, is_true: bool| -> Result<()> {
        write!(out, "\n{caption}\n{answer}")?;
        ensure!(is_true, "that answer is not the one described");
        Ok(())
    };

    let answer = resolver.ask(ALIAS)?;
    let expiry = Instant::now() + TTL;
    show("1. Fresh: the first query goes to the registry.", &answer, answer.is_fresh(OLD))?;

    let (before, answer) = (registry.queries(), resolver.ask(ALIAS)?);
    let is_hit = answer.is_fresh(OLD) && registry.queries() == before;
    show("2. A hit: the second does not.", &answer, is_hit)?;

    registry.set(None);
    sleep_until(expiry);
    let answer = resolver.ask(ALIAS)?;
    let caption = "3. Stale: the registry has gone silent and the address has expired.\n   \
                   The first client waits out the client timeout.";
    show(caption, &answer, answer.is_stale(OLD))?;
    let answer = resolver.ask(ALIAS)?;
    show("   Those after it do not wait.", &answer, answer.is_stale(OLD))?;

    sleep_until(expiry + WINDOW);
    let answer = resolver.ask(ALIAS)?;
    let is_withheld = answer.code() == ResponseCode::ServFail && answer.records().is_empty();
    let caption = "4. Withheld: the window has ended. The alias is still fresh, but half a chain\n   \
                   would read as \"no such address\", so none of it is served.";
    show(caption, &answer, is_withheld)?;

    registry.set(Some(NEW));
    let back = Instant::now();
    let mut answer = resolver.ask(ALIAS)?;
    while answer.code() == ResponseCode::ServFail && back.elapsed() < RECOVERY_DEADLINE {
        sleep(Duration::from_millis(20));
        answer = resolver.ask(ALIAS)?;
    }
    let caption = format!(
        "5. Recovery: {:.1?} after the registry is back, clients have its new address.",
        back.elapsed()
    );
    show(&caption, &answer, answer.is_fresh(NEW))
}

fn sleep_until(moment: Instant) {
    sleep(moment.saturating_duration_since(Instant::now()));
}
