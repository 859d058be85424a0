//! Checks every answer of one resolver against what its upstreams said.

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::ops::Range;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use hickory_proto::rr::Record;
use parking_lot::Mutex;

use super::clock::now;
use super::faults::Weather;
use super::records::{Subject, TTL, WINDOW, date};
use crate::support::*;

/// For the time a reply takes to reach the resolver on a busy machine.
const SLACK: Duration = Duration::from_secs(1);
const FAULTS_SHOWN: u64 = 20;

pub struct Judge {
    /// While it is down, its queries are lost.
    restarts: bool,
    ledger: Mutex<Ledger>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, strum::Display)]
#[strum(serialize_all = "lowercase")]
enum Verdict {
    Fresh,
    Stale,
    Servfail,
    Unanswered,
    Wrong,
}

#[derive(Default)]
struct Ledger {
    totals: BTreeMap<Verdict, u64>,
    /// For each service that the resolver is known to hold: when that was seen, and the data's date.
    held: HashMap<Subject, (Range<Duration>, Duration)>,
    last_crash: Duration,
}

impl Judge {
    pub fn new(restarts: bool) -> Self {
        Self { restarts, ledger: Mutex::default() }
    }

    pub fn excuse_lost_cache(&self) {
        self.ledger.lock().last_crash = now();
    }

    pub fn hear(&self, subject: Subject, sent: Duration, reply: Option<Reply>) {
        let mut ledger = self.ledger.lock();
        let verdict = match &reply {
            None if self.restarts => Ok(Verdict::Unanswered),
            None => Err(anyhow::anyhow!("no reply")),
            Some(reply) if reply.rcode() == ServFail => ledger.failure(subject, sent, reply),
            Some(reply) => ledger.answer(subject, sent, reply),
        };
        let count = ledger.totals.entry(*verdict.as_ref().unwrap_or(&Verdict::Wrong)).or_default();
        *count += 1;
        if let (Err(fault), ..=FAULTS_SHOWN) = (verdict, *count) {
            let data = reply.map(|reply| (reply.rcode(), reply.data()));
            println!("WRONG: {subject:?}, asked from {sent:?} to {:?}: {fault}: {data:?}", now());
        }
    }

    pub fn conclude(&self) {
        let seen = |verdict| self.ledger.lock().totals.contains_key(&verdict);
        assert!(!seen(Verdict::Wrong), "some answers were wrong");
        for verdict in [Verdict::Fresh, Verdict::Stale, Verdict::Servfail] {
            assert!(seen(verdict), "no answer was {verdict}, so the faults did not bite");
        }
    }
}

impl Ledger {
    fn failure(&self, subject: Subject, sent: Duration, reply: &Reply) -> Result<Verdict> {
        ensure!(reply.answers.is_empty(), "a failure with records");
        let is_settled = [sent, now()].map(Weather::at) == [Weather::Settled; 2];
        ensure!(!is_settled, "a failure long after the upstreams recovered");
        if let Some((seen, made)) = self.held.get(&subject) {
            let is_held = self.last_crash < seen.start && seen.end < sent;
            ensure!(!is_held || now() + SLACK > *made + TTL + WINDOW, "a failure with a fallback");
        }
        Ok(Verdict::Servfail)
    }

    fn answer(&mut self, mut subject: Subject, sent: Duration, reply: &Reply) -> Result<Verdict> {
        let is_stale = reply.is_stale();
        let life = if is_stale { TTL + WINDOW } else { TTL };
        let oldest = sent.saturating_sub(life + SLACK);
        let mut records = match (subject, reply.rcode()) {
            (Subject::Missing(_), NXDomain) => &reply.authorities[..],
            (Subject::Missing(_), _) => bail!("not NXDOMAIN"),
            (_, NoError) => &reply.answers[..],
            _ => bail!("not NOERROR"),
        };
        if let Subject::Alias(_) = subject {
            let alias = records.split_off(..1).context("no alias")?;
            let was_true = |time| same(alias, &subject.records(time));
            ensure!(was_true(oldest) || was_true(now()), "an alias that is wrong or too old");
            subject = Subject::named(&alias[0].data.to_string()).expect("it is one of ours");
        }
        let made = records.first().and_then(date).context("a partial answer")?;
        ensure!(same(records, &subject.records(made)), "not the set that upstream gave");
        ensure!(made >= oldest, "data from {made:?}, with stale = {is_stale}");
        if let Subject::Service(_) = subject {
            self.held.insert(subject, (sent..now(), made));
        }
        Ok(if is_stale { Verdict::Stale } else { Verdict::Fresh })
    }
}

/// In any order, and with no TTL raised.
fn same(got: &[Record], made: &[Record]) -> bool {
    let mut got = Vec::from_iter(got);
    got.sort_by_key(|record| record.data.ip_addr());
    got.len() == made.len()
        && got.into_iter().zip(made).all(|(got, made)| got == made && got.ttl <= made.ttl)
}

impl fmt::Display for Judge {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let totals = &self.ledger.lock().totals;
        write!(f, "{} queries", totals.values().sum::<u64>())?;
        totals.iter().try_for_each(|(verdict, count)| write!(f, ", {count} {verdict}"))
    }
}
