//! A rolling deployment: members leave a service one by one while clients keep asking for it.

use std::iter;
use std::net::Ipv4Addr;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::consul::{Consul, Member, Requests};
use crate::lineup::{Lineup, at_once};
use crate::load::check;
use crate::load::paced::{self, Exchange, Wait};
use crate::names;
use crate::options::Options;
use crate::report::{Table, format};
use crate::resolver::{Program, Resolver, Server, Setup};
use crate::stats::share;

/// Every resolver's replies, for each TTL.
pub type Cases = Vec<(u32, Lineup<Recording>)>;

pub struct Recording {
    exchanges: Vec<Exchange<()>>,
    /// When each member left.
    left: Vec<Instant>,
    requests: Requests,
}

pub fn measure(options: &Options) -> Cases {
    let builds = options.resolvers(&[Program::Holdfast]);
    let mut resolvers: Vec<_> = builds.iter().map(|build| build.variant(WATCHING)).collect();
    resolvers.extend(options.resolvers(&[Program::Holdfast, Program::Unbound, Program::Coredns]));
    at_once(&[0, 30], |&ttl| (ttl, Lineup::at_once(resolvers.clone(), |r| drain(r, ttl))))
}

pub fn tabulate(cases: &Cases) -> Table {
    let caption = format!(
        "{DRAINED} of {MEMBERS} members leave over {} s, while clients ask {RATE} times a second.",
        DRAINING.as_secs()
    );
    let mut table = Table::new("Drain", caption);
    for (ttl, recordings) in cases {
        let runs = recordings.map(judge);
        let mut row = |label, show, figure: fn(&Run) -> f64| {
            table.figures(&format!("TTL {ttl}: {label}"), &runs, show, figure);
        };
        row("answers naming a drained member", format::percent, |run| run.naming_drained);
        row("failed, or short of a live member", format::percent, |run| run.incomplete);
        row("DNS queries to the registry", format::count, |run| run.requests.dns as f64);
        row("HTTP requests to the registry", format::count, |run| run.requests.http as f64);
    }
    table
}

const MEMBERS: u8 = 240;
const DRAINED: u8 = 14;
const DRAINING: Duration = Duration::from_secs(90);
/// Clients ask for this long before the first member leaves, and after the last.
const MARGIN: Duration = Duration::from_secs(5);
const RATE: u32 = 100;
const SERVICE: &str = "payments";
const WATCHING: &str = "with watch";

struct Run {
    naming_drained: f64,
    incomplete: f64,
    requests: Requests,
}

fn drain(resolver: &Resolver, ttl: u32) -> Result<Recording> {
    let consul = Consul::start()?;
    consul.set_ttl(ttl);
    (0..MEMBERS)
        .for_each(|member| consul.register(SERVICE, Member::new(node(member), address(member))));
    let watch = resolver.label.ends_with(WATCHING).then_some(consul.http);
    let setup = Setup { watch, ..Setup::RESILIENT };
    let server = Server::start(resolver, &setup, consul.dns)?;

    let query = names::query_for(&format!("{SERVICE}.service.consul"), true);
    let count = (DRAINING + 2 * MARGIN).as_secs() as usize * RATE as usize;
    let (exchanges, left) = thread::scope(|scope| {
        let leaving = scope.spawn(|| deregister_in_turn(&consul));
        let exchanges =
            paced::run(server.address, RATE, Wait::Sleep, iter::repeat_n(((), query), count));
        (exchanges, leaving.join().expect("deregistering does not panic"))
    });
    Ok(Recording { exchanges: exchanges?, left, requests: consul.requests() })
}

fn judge(Recording { exchanges, left, requests }: &Recording) -> Run {
    let verdicts: Vec<_> = exchanges
        .iter()
        .map(|exchange| {
            let named =
                exchange.reply.as_ref().and_then(|reply| check::addresses(&reply.wire).ok());
            let named = named.unwrap_or_default();
            let gone = left.partition_point(|&left| left < exchange.sent) as u8;
            let lasting = named.iter().filter(|&&named| named >= address(DRAINED)).count();
            (named.iter().any(|&named| named < address(gone)), lasting < (MEMBERS - DRAINED).into())
        })
        .collect();
    Run {
        naming_drained: share(&verdicts, |&(names_drained, _)| names_drained),
        incomplete: share(&verdicts, |&(_, incomplete)| incomplete),
        requests: *requests,
    }
}

/// Returns when each member left.
fn deregister_in_turn(consul: &Consul) -> Vec<Instant> {
    let deregister = |member| {
        thread::sleep(if member == 0 { MARGIN } else { DRAINING / u32::from(DRAINED - 1) });
        consul.deregister(SERVICE, &node(member));
        Instant::now()
    };
    (0..DRAINED).map(deregister).collect()
}

fn node(member: u8) -> String {
    format!("{SERVICE}-{member}")
}

fn address(member: u8) -> Ipv4Addr {
    Ipv4Addr::new(198, 51, 100, member + 1)
}
