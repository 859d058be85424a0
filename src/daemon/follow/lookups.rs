//! When a host name is looked up, and which addresses it has after each lookup.

use std::net::IpAddr;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use hickory_proto::rr::RecordType;
use tokio::sync::watch;

use crate::config::{Found, MAX_UPSTREAMS, is_one_server};

/// Consul gives TTL 0, which must not mean asking without a pause.
const MIN_INTERVAL: Duration = Duration::from_secs(1);
const MAX_INTERVAL: Duration = Duration::from_hours(1);
/// The longest pause when one family of addresses was found, and asking for the other failed.
const MAX_PARTIAL_INTERVAL: Duration = Duration::from_secs(30);
/// The pause after a failure doubles from `MIN_INTERVAL` up to this.
const MAX_RETRY_INTERVAL: Duration = Duration::from_secs(4);

/// What came of asking for one family of addresses.
#[derive(Debug, Clone)]
pub enum Outcome {
    /// With their TTL.
    Addresses(Vec<IpAddr>, Duration),
    Negative,
    Failed(String),
}

/// Looks a name up again each time its TTL ends or `recheck` fires, and calls `report` with what
/// is known after each answer. `found` is what was known before. Never returns.
pub async fn follow<Lookup, Report>(
    mut found: Found,
    lookup: impl Fn(RecordType) -> Lookup,
    report: impl Fn(Found) -> Report,
    mut recheck: watch::Receiver<()>,
) where
    Lookup: Future<Output = Outcome>,
    Report: Future<Output = ()>,
{
    let mut retry = MIN_INTERVAL;
    loop {
        recheck.mark_unchanged();
        let ask = |family| {
            let outcome = lookup(family);
            async move { (family, outcome.await) }
        };
        let mut asked = FuturesUnordered::from_iter([RecordType::A, RecordType::AAAA].map(ask));
        let (mut least_ttl, mut negative, mut failure) = (None, None, None);
        // Each family is reported as it comes, since some servers never answer for AAAA.
        while let Some((family, outcome)) = asked.next().await {
            match outcome {
                Outcome::Addresses(addresses, ttl)
                    if addresses.iter().any(|&ip| is_one_server(ip)) =>
                {
                    replace_family(&mut found, family, addresses);
                    least_ttl = Some(least_ttl.map_or(ttl, |least| ttl.min(least)));
                    found.error = None;
                    report(found.clone()).await;
                }
                Outcome::Addresses(..) | Outcome::Negative => negative = Some(family),
                Outcome::Failed(reason) => failure = Some(reason),
            }
        }
        // A negative answer is believed only beside addresses of the other family. A name that has
        // none at all is taken for an outage, and keeps what it had.
        match (least_ttl, negative) {
            (Some(_), Some(family)) => replace_family(&mut found, family, Vec::new()),
            (Some(_), None) => {}
            (None, _) => found.error = failure.clone().or(Some("it has no address".to_owned())),
        }
        report(found.clone()).await;

        let longest = if failure.is_some() { MAX_PARTIAL_INTERVAL } else { MAX_INTERVAL };
        let pause = least_ttl.map_or(retry, |ttl| ttl.clamp(MIN_INTERVAL, longest));
        retry = if least_ttl.is_some() { MIN_INTERVAL } else { MAX_RETRY_INTERVAL.min(retry * 2) };
        tokio::select! {
            () = tokio::time::sleep(pause) => {}
            Ok(()) = recheck.changed() => {}
        }
    }
}

/// The addresses are sorted, so that an upstream which rotates them changes nothing.
fn replace_family(found: &mut Found, family: RecordType, mut addresses: Vec<IpAddr>) {
    let is_of_family = |ip: &IpAddr| ip.is_ipv4() == (family == RecordType::A);
    addresses.retain(|ip| is_of_family(ip) && is_one_server(*ip));
    addresses.sort();
    addresses.dedup();
    addresses.truncate(MAX_UPSTREAMS);
    found.addresses.retain(|ip| !is_of_family(ip));
    found.addresses.extend(addresses);
    found.addresses.sort();
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;
    use std::future::ready;

    use tokio::time::{Instant, sleep, timeout};

    use super::*;

    fn addresses(text: &str, ttl: u64) -> Outcome {
        let addresses = text.split(' ').map(|ip| ip.parse().unwrap()).collect();
        Outcome::Addresses(addresses, Duration::from_secs(ttl))
    }

    /// Follows a name for `seconds`. `script` is given the second and whether A is asked for, and
    /// gives the outcome, or `None` for a failure after 3 s. Returns the seconds of the lookups,
    /// and each change as `SECOND: ADDRESSES ERROR`.
    async fn run(
        seconds: u64,
        script: impl Fn(u64, bool) -> Option<Outcome>,
    ) -> (Vec<u64>, Vec<String>) {
        let (start, recheck) = (Instant::now(), watch::Sender::new(()));
        let (asked, changes) = (RefCell::new(Vec::new()), RefCell::new(Vec::new()));
        let last = RefCell::new(Found::default());
        let lookup = |family| {
            let (second, is_a) = (start.elapsed().as_secs(), family == RecordType::A);
            asked.borrow_mut().extend(is_a.then_some(second));
            let outcome = script(second, is_a);
            async move {
                sleep(Duration::from_secs(if outcome.is_some() { 0 } else { 3 })).await;
                outcome.unwrap_or(Outcome::Failed("silent".to_owned()))
            }
        };
        let report = |found: Found| {
            if last.replace(found.clone()) != found {
                let (second, error) = (start.elapsed().as_secs(), found.error.unwrap_or_default());
                changes.borrow_mut().push(format!("{second}: {:?}{error}", found.addresses));
            }
            ready(())
        };
        let following = follow(Found::default(), lookup, report, recheck.subscribe());
        timeout(Duration::from_millis(seconds * 1000 + 500), following).await.unwrap_err();
        (asked.into_inner(), changes.into_inner())
    }

    #[tokio::test(start_paused = true)]
    async fn a_name_is_looked_up_when_its_ttl_ends_but_at_most_once_a_second() {
        let (asked, changes) = run(62, |second, is_a| {
            Some(match second {
                _ if !is_a => Outcome::Negative,
                0 => addresses("192.0.2.2 192.0.2.1", 30),
                30 => addresses("192.0.2.1 192.0.2.2 0.0.0.0", 30),
                _ => addresses("192.0.2.3", 0),
            })
        })
        .await;
        assert_eq!(asked, [0, 30, 60, 61, 62]);
        assert_eq!(changes, ["0: [192.0.2.1, 192.0.2.2]", "60: [192.0.2.3]"]);
    }

    #[tokio::test(start_paused = true)]
    async fn the_last_good_addresses_outlast_failures_and_denials() {
        let (asked, changes) = run(30, |second, is_a| {
            Some(match second {
                0 if is_a => addresses("192.0.2.1", 10),
                0 => addresses("2001:db8::1", 60),
                1..13 => Outcome::Failed("down".to_owned()),
                21.. if !is_a => addresses("2001:db8::1", 60),
                _ => Outcome::Negative,
            })
        })
        .await;
        assert_eq!(asked, [0, 10, 11, 13, 17, 21]);
        let expected = [
            "10: [192.0.2.1, 2001:db8::1]down",
            "13: [192.0.2.1, 2001:db8::1]it has no address",
            "21: [192.0.2.1, 2001:db8::1]",
            "21: [2001:db8::1]",
        ];
        assert_eq!(changes[2..], expected);
    }

    #[tokio::test(start_paused = true)]
    async fn one_silent_family_does_not_delay_the_other() {
        let (asked, changes) = run(40, |_, is_a| is_a.then(|| addresses("192.0.2.1", 300))).await;
        assert_eq!((asked, changes), (vec![0, 33], vec!["0: [192.0.2.1]".to_owned()]));
    }
}
