use std::convert::Infallible;
use std::io::Cursor;
use std::time::Duration;

use super::{Error, Loaded, SavedGuard, Stamp, Zone, read, write};
use crate::base::clock::Time;
use crate::cache::Store;
use crate::config::{self, Config};
use crate::wire::{Name, NameRef, Type};

const VERSION_1: &[u8] = include_bytes!("../../../testdata/state-file/v1");
const VERSION_2: &[u8] = include_bytes!("../../../testdata/state-file/v2");
/// When both were written.
const SAVED: Stamp = Stamp { wall: 1_797_724_800_000_000, uptime: Time(5_000_000_000), boot: 7 };
const UPSTREAMS: &str = r#"["127.0.0.1:8600", "tcp://127.0.0.2:8600"]"#;

/// Their entries, with their ages in seconds.
const ENTRIES: [&str; 6] = [
    "app.corp. A Alias ttl 120 age 100 from 127.0.0.3:53: CNAME web.service.consul.",
    r"odd\.\255.corp. TYPE65280 Data DO CD AD ttl 86400 age 3000 from 127.0.0.3:53: TYPE65280 \# 2 c00c, RRSIG \# 2 ff00",
    "sick.service.consul. A NxDomain ttl 0 age 3590 from 127.0.0.1:8600: SOA ns.consul. admin.consul. 0 0 0 0 0",
    "web.service.consul. A Data ttl 0 age 10 from tcp://127.0.0.2:8600: A 192.0.2.1, A 192.0.2.2",
    "web.service.consul. AAAA NoData ttl 5 age 10 from 127.0.0.1:8600: SOA ns.consul. admin.consul. 0 0 0 0 0",
    "web.service.consul. SRV Data ttl 30 age 20 from 127.0.0.1:8600: SRV 1 1 8080 n1.node.consul., A 192.0.2.1",
];

struct Cache {
    config: Config,
    stores: Vec<Store>,
}

impl Cache {
    fn new(upstreams: &str) -> Self {
        let text = format!(
            "[[zone]]\nname = 'consul'\nupstreams = {upstreams}\ndiscovery = true\n\
             [[zone]]\nname = '.'\nupstreams = ['127.0.0.3']"
        );
        let stores = [true, false].map(|discovery| Store::new(1 << 20, discovery)).into();
        Self { config: config::parse(&text).unwrap(), stores }
    }

    fn zones(&self) -> Vec<Zone<'_>> {
        self.config
            .zones
            .iter()
            .zip(&self.stores)
            .map(|(config, store)| Zone { config, store, guards: Vec::new() })
            .collect()
    }

    fn load(&self, file: &[u8], now: Stamp) -> Result<Loaded, Error> {
        let consul: Name = "consul".parse().unwrap();
        read(
            Cursor::new(file),
            &mut self.zones(),
            |name, _| Some(usize::from(!name.is_within(consul.view()))),
            now,
        )
    }

    fn entries(&self, now: Stamp) -> Vec<String> {
        let mut lines = Vec::new();
        for Zone { config, store, .. } in self.zones() {
            let Ok(()) = store.for_each::<Infallible>(|name, entries| {
                lines.extend(entries.iter().map(|entry| {
                    let flags = [
                        (entry.dnssec.ok(), " DO"),
                        (entry.dnssec.checking_disabled(), " CD"),
                        (entry.authentic, " AD"),
                    ];
                    let records = entry
                        .records
                        .iter()
                        .map(|record| format!("{} {}", record.rtype, record.text()));
                    format!(
                        "{name} {} {:?}{} ttl {} age {} from {}: {}",
                        entry.qtype,
                        entry.kind,
                        String::from_iter(flags.iter().filter(|flag| flag.0).map(|flag| flag.1)),
                        entry.ttl,
                        now.uptime.since(entry.received.get()).as_secs(),
                        config
                            .upstreams
                            .get(usize::from(entry.source))
                            .map_or("none".into(), ToString::to_string),
                        Vec::from_iter(records).join(", "),
                    )
                }));
                Ok(())
            });
        }
        lines.sort();
        lines
    }
}

/// How much older the entries are when loaded at `now`.
fn downtime(now: Stamp) -> u64 {
    let cache = Cache::new(UPSTREAMS);
    cache.load(VERSION_1, now).unwrap();
    let age = cache.entries(now)[0]
        .split(' ')
        .skip_while(|&word| word != "age")
        .nth(1)
        .unwrap()
        .parse::<u64>();
    age.unwrap() - 100
}

fn later(wall: i64, uptime: Time, boot: u128) -> Stamp {
    Stamp { wall: SAVED.wall + wall * 1_000_000, uptime, boot }
}

#[test]
fn version_1_opens_whole() {
    let cache = Cache::new(UPSTREAMS);
    assert_eq!(
        cache.load(VERSION_1, SAVED).unwrap(),
        Loaded { entries: 6, expired: 0, rerouted: 0 }
    );
    assert_eq!(cache.entries(SAVED), ENTRIES);
}

/// It has the entries of version 1, a guard, and marks on the SRV entry.
#[test]
fn version_2_opens_whole() {
    let cache = Cache::new(UPSTREAMS);
    let (mut zones, consul): (_, Name) = (cache.zones(), "consul".parse().unwrap());
    let route = |name: NameRef<'_>, _| Some(usize::from(!name.is_within(consul.view())));
    let loaded = read(Cursor::new(VERSION_2), &mut zones, route, SAVED).unwrap();
    assert_eq!(loaded, Loaded { entries: 6, expired: 0, rerouted: 0 });
    assert_eq!(cache.entries(SAVED), ENTRIES);

    let ago = |seconds| SAVED.uptime - Duration::from_secs(seconds);
    let sentinel = "consul.service.consul".parse().ok();
    let guard = SavedGuard {
        domain: consul.clone(),
        sentinel,
        reason: 1,
        since: ago(9),
        last_evidence: ago(2),
    };
    assert_eq!(zones[0].guards, [guard]);
    let web: Name = "web.service.consul".parse().unwrap();
    let srv = cache.stores[0].entries_of(web.view()).find(|it| it.qtype == Type::SRV).unwrap();
    assert!(srv.marks.fallback_only);
    assert_eq!(SAVED.uptime.since(srv.last_asked.get()).as_secs(), 4);
}

#[test]
fn what_is_written_reads_back_the_same() {
    let (first, second, mut file) = (Cache::new(UPSTREAMS), Cache::new(UPSTREAMS), Vec::new());
    first.load(VERSION_1, SAVED).unwrap();
    assert_eq!(write(&mut file, &first.zones(), SAVED).unwrap(), 6);
    second.load(&file, SAVED).unwrap();
    assert_eq!(second.entries(SAVED), ENTRIES);
}

#[test]
fn downtime_is_the_most_that_either_clock_shows() {
    let after = |seconds| SAVED.uptime + Duration::from_secs(seconds);
    let uptime = Time(0) + Duration::from_secs(40);
    assert_eq!(downtime(later(60, after(60), 7)), 60);
    assert_eq!(downtime(later(-9000, after(60), 7)), 60, "the clock was set back");
    assert_eq!(downtime(later(300, uptime, 8)), 300, "a reboot");
    assert_eq!(downtime(later(-9000, uptime, 8)), 40, "a reboot, and the clock set back");
}

#[test]
fn a_window_that_ended_in_the_downtime_stays_ended() {
    let loaded = Cache::new(UPSTREAMS).load(VERSION_1, later(10, SAVED.uptime, 7));
    assert_eq!(loaded.unwrap(), Loaded { entries: 5, expired: 1, rerouted: 0 });
}

#[test]
fn a_zone_keeps_its_entries_whatever_its_upstreams() {
    let reordered = Cache::new(r#"["tcp://127.0.0.2:8600", "127.0.0.1:8600"]"#);
    reordered.load(VERSION_1, SAVED).unwrap();
    assert_eq!(reordered.entries(SAVED), ENTRIES);
    for (other, fallback_only) in [(r#"["127.0.0.1:8600"]"#, false), (r#"["127.0.0.9"]"#, true)] {
        let cache = Cache::new(other);
        let loaded = cache.load(VERSION_1, SAVED).unwrap();
        assert_eq!(loaded, Loaded { entries: 6, expired: 0, rerouted: 0 });
        assert!(cache.entries(SAVED)[3].contains("from none: A 192.0.2.1"));
        let web: Name = "web.service.consul".parse().unwrap();
        let marks = cache.stores[0].entries_of(web.view()).map(|entry| entry.marks.fallback_only);
        assert_eq!(Vec::from_iter(marks), [fallback_only; 3]);
    }
}

#[test]
fn nothing_is_loaded_from_a_file_with_any_byte_wrong_or_missing() {
    let cache = Cache::new(UPSTREAMS);
    for at in 0..VERSION_1.len() {
        let mut flipped = VERSION_1.to_vec();
        flipped[at] ^= 0x10;
        assert!(
            cache.load(&flipped, SAVED).is_err() && cache.load(&VERSION_1[..at], SAVED).is_err(),
            "byte {at}"
        );
    }
    assert_eq!(cache.entries(SAVED), [""; 0]);
}

#[test]
fn a_newer_version_is_told_from_damage() {
    let error = Cache::new(UPSTREAMS).load(b"holdfast\0\0\0\x03 and whatever follows", SAVED);
    assert!(matches!(error, Err(Error::Newer(3))));
}
