//! What the demo shows. Each answer is checked against what is said of it.

pub mod registry;
mod resolver;

use std::io::Write;
use std::net::Ipv4Addr;
use std::path::Path;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use hickory_proto::op::ResponseCode;

use registry::{ALIAS, MEMBER, OTHERS, Registry, TTL, WEB};
use resolver::{Answer, Resolver};

const WINDOW: Duration = Duration::from_secs(6);
const MOVED: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 2);
const RECOVERY_DEADLINE: Duration = Duration::from_secs(15);

pub fn tell(binary: &Path, out: &mut impl Write) -> Result<()> {
    let registry = Registry::start(0)?;
    let resolver = Resolver::start(binary, registry.address, WINDOW)?;
    writeln!(out, "{ALIAS} is an alias of {WEB}, whose address has a TTL of {TTL:?}.")?;
    writeln!(out, "holdfast may serve it for {WINDOW:?} past that (an hour by default).")?;
    an_outage(&registry, &resolver, out)?;
    a_wipe(&registry, &resolver, out)
}

fn an_outage(registry: &Registry, resolver: &Resolver, out: &mut impl Write) -> Result<()> {
    let answer = resolver.ask(ALIAS)?;
    let ttl_ends = Instant::now() + TTL;
    let caption = "1. Fresh: the first query goes to the registry.";
    show(out, caption, &answer, answer.is_fresh(MEMBER))?;

    let (before, answer) = (registry.queries(), resolver.ask(ALIAS)?);
    let is_hit = answer.is_fresh(MEMBER) && registry.queries() == before;
    show(out, "2. A hit: the second does not.", &answer, is_hit)?;

    sleep_until(ttl_ends);
    registry.set_silent(true);
    let answer = resolver.ask(ALIAS)?;
    let caption = "3. Stale: the registry has gone silent and the address's TTL has ended.\n   \
                   The first client waits out the client timeout.";
    show(out, caption, &answer, answer.is_stale(MEMBER))?;
    let answer = resolver.ask(ALIAS)?;
    show(out, "   Those after it do not wait.", &answer, answer.is_stale(MEMBER))?;

    sleep_until(ttl_ends + WINDOW);
    let answer = resolver.ask(ALIAS)?;
    let is_withheld = answer.code() == ResponseCode::ServFail && answer.records().is_empty();
    let caption = "4. Expired: the window has ended. The alias is still fresh, but half a chain\n   \
                   would read as \"no such address\", so none of it is served.";
    show(out, caption, &answer, is_withheld)?;

    registry.register(WEB, MOVED);
    registry.set_silent(false);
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
    show(out, &caption, &answer, answer.is_fresh(MOVED))
}

fn a_wipe(registry: &Registry, resolver: &Resolver, out: &mut impl Write) -> Result<()> {
    // The guard tells a wipe from a removal by the other services that it has cached.
    OTHERS.iter().try_for_each(|service| resolver.ask(service).map(drop))?;
    let removed = OTHERS[0];
    registry.deregister(removed);
    sleep(TTL);
    let answer = resolver.ask(removed)?;
    let caption = format!(
        "6. A removal: the registry says NXDOMAIN for {removed}.\n   \
         Its other services are still there, so that is believed."
    );
    show(out, &caption, &answer, answer.code() == ResponseCode::NXDomain)?;

    registry.wipe();
    let answer = resolver.ask(ALIAS)?;
    let caption = format!(
        "7. A wipe: the registry has lost its data, and says NXDOMAIN for {WEB}.\n   \
         Its other services have vanished too, so clients keep the last good answer."
    );
    show(out, &caption, &answer, answer.is_guarded(MOVED))?;

    registry.register(WEB, MEMBER);
    let answer = resolver.ask(ALIAS)?;
    let caption = "8. Refilled: the service registers again, and the next client has its address.";
    show(out, caption, &answer, answer.is_fresh(MEMBER))
}

fn show(out: &mut impl Write, caption: &str, answer: &Answer, is_true: bool) -> Result<()> {
    write!(out, "\n{caption}\n{answer}")?;
    ensure!(is_true, "that answer is not the one described");
    Ok(())
}

fn sleep_until(moment: Instant) {
    sleep(moment.saturating_duration_since(Instant::now()));
}
