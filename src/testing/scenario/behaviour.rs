//! The steps that begin with an upstream's name.

use anyhow::{Result, bail};
use hickory_proto::op::ResponseCode;

use super::expect::span;
use crate::testing::world::{AaaaHabit, Health, Upstream, text};

pub fn apply(upstream: &mut Upstream, words: &[&str]) -> Result<()> {
    match *words {
        ["has", ref records @ ..] => upstream.records.set(text::records(&records.join(" "))?),
        ["lacks", name] => upstream.records.remove(&text::name(name)?, None),
        ["lacks", name, rtype] => {
            upstream.records.remove(&text::name(name)?, Some(text::record_type(rtype)?));
        }
        ["adds", ref records @ ..] => upstream.extras = text::records(&records.join(" "))?,
        ["denies", "without", "SOA"] => upstream.soa = None,
        ["denies", "with", "SOA", ttl, minimum] => {
            upstream.soa = Some((ttl.parse()?, minimum.parse()?));
        }
        ["takes", delay] => upstream.delay = span(delay)?,
        ["loses", count] => upstream.losses = count.parse()?,
        ["ignores", name] => upstream.ignored = Some(text::name(name)?),
        ["cuts"] => upstream.cuts = true,
        ["cuts", "with", "TC"] => upstream.fills_truncated = true,
        ["tcp", "is", state] => upstream.tcp = state.parse()?,
        ["denies", "AAAA"] => upstream.aaaa = AaaaHabit::Denies,
        ["gives", "A", "for", "AAAA"] => upstream.aaaa = AaaaHabit::GivesA,
        ["validates"] => upstream.validates = true,
        ["is", state] => upstream.health = health(state)?,
        ["answers", rcode] => upstream.health = Health::Failing(error_code(rcode)?),
        ["registry", "is", condition] => upstream.catalog.condition = condition.parse()?,
        ["registry", "wipes"] => upstream.catalog.wipe(&mut upstream.records),
        ["registry", "rewinds"] => upstream.catalog.rewind(),
        _ => bail!("an upstream cannot do that"),
    }
    Ok(())
}

fn health(word: &str) -> Result<Health> {
    Ok(match word {
        "healthy" => Health::Healthy,
        "silent" => Health::Silent,
        "unreachable" => Health::Unreachable,
        "stale" => Health::Stale,
        "garbled" => Health::Garbled,
        "referring" => Health::Referring,
        "curt" => Health::Curt,
        "ancient" => Health::Ancient,
        "misnumbered" => Health::Misnumbered,
        "confused" => Health::Confused,
        "looping" => Health::Looping,
        _ => bail!("an upstream cannot be that"),
    })
}

fn error_code(word: &str) -> Result<ResponseCode> {
    Ok(match word {
        "FORMERR" => ResponseCode::FormErr,
        "SERVFAIL" => ResponseCode::ServFail,
        "NOTIMP" => ResponseCode::NotImp,
        "REFUSED" => ResponseCode::Refused,
        _ => bail!("expected FORMERR, SERVFAIL, NOTIMP or REFUSED"),
    })
}
