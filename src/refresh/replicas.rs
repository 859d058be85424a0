//! Deciding among upstreams that give different answers to one question.
//!
//! A replica that is cut off from its cluster repeats its old data for ever, and is often the
//! quickest. So a zone's upstreams are compared now and then, and whenever one would delete data. A
//! working watch decides between them, and otherwise a majority. In a tie nobody is believed: the
//! cached answer is served as stale until its window ends.

use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use smallvec::SmallVec;
use tracing::warn;

use super::context::ZoneContext;
use super::evidence::WatchEvidence;
use super::interpret::Fetched;
use crate::base::clock::{Time, micros};
use crate::cache::{Entry, Freshness, Kind};
use crate::config::Upstream;
use crate::upstream::{Failure, ServiceName};
use crate::wire::Question;

/// A question is compared at its first refresh in each period of this length.
const COMPARISON_PERIOD: Duration = Duration::from_secs(2);
/// The least time between two such comparisons in a zone, which bounds the load that they add.
const COMPARISON_INTERVAL: Duration = Duration::from_millis(250);
/// For this long after a disagreement, every refresh of the zone is compared and `status` shows it.
const ALERT_TIME: Duration = Duration::from_secs(60);
const MAX_DISPUTES: usize = 256;

pub struct Replicas(Mutex<State>);

struct State {
    disputes: HashMap<Question, Dispute>,
    next_comparison: Time,
    /// When each upstream last dissented, if that is recent.
    dissents: Vec<(Upstream, Time)>,
}

/// What can decide between answers, beside their number.
#[derive(Clone, Copy)]
pub struct Evidence<'a> {
    pub cached: Option<&'a Entry>,
    pub watch: Option<&'a dyn WatchEvidence>,
    /// The upstreams that deny the name deny everything, as an agent with no token does.
    pub denials_are_void: bool,
}

/// A question that the upstreams answered differently when it was last asked.
#[derive(Clone)]
pub struct Dispute {
    /// Those that lost. In a tie, those that repeat the cached answer and so may be cut off.
    pub dissenters: Vec<Upstream>,
    /// A watch, a majority or the end of the window has gone against them.
    pub decided: bool,
    pub seen: Time,
}

/// One upstream's answer, and when its query was sent.
pub type Vote = (Fetched, Time);

impl Default for Replicas {
    fn default() -> Self {
        Self(Mutex::new(State {
            disputes: HashMap::default(),
            next_comparison: Time::LONG_AGO,
            dissents: Vec::new(),
        }))
    }
}

impl Replicas {
    /// Whether every upstream is to be asked `question`, whatever the first one says.
    pub fn wants_comparison(&self, question: &Question, cached: Option<&Entry>, now: Time) -> bool {
        let mut state = self.0.lock();
        if state.disputes.contains_key(question)
            || state.disputes.values().any(|it| it.is_recent(now))
        {
            return true;
        }
        let period = |time: Time| time.0.div_euclid(micros(COMPARISON_PERIOD));
        let due = now >= state.next_comparison
            && cached.is_some_and(|it| period(it.received.get()) != period(now));
        if due {
            state.next_comparison = now + COMPARISON_INTERVAL;
        }
        due
    }

    pub fn recent_disputes(&self, now: Time) -> Vec<(Question, Dispute)> {
        let state = self.0.lock();
        let recent = state.disputes.iter().filter(|(_, dispute)| dispute.is_recent(now));
        recent.map(|(question, dispute)| (question.clone(), dispute.clone())).collect()
    }

    /// The answer to believe among `votes`, of which there is at least one.
    pub fn decide(
        &self,
        question: &Question,
        votes: impl IntoIterator<Item = Vote>,
        Evidence { cached, watch, denials_are_void }: Evidence<'_>,
        zone: &ZoneContext,
        now: Time,
    ) -> Result<Vote, Failure> {
        let cached =
            cached.filter(|it| it.freshness(&zone.config.policy, now) != Freshness::Expired);
        // The wipe guard checks a denial with the upstream that gave it, so among upstreams that
        // agree, the answer is taken from the one that has gone longest without dissent.
        let mut votes = SmallVec::<[Vote; 2]>::from_iter(votes);
        votes.sort_by_key(|(it, _)| self.0.lock().last_dissent(source_of(it.first(), zone), now));
        let mut sides = Side::group(question, votes, zone);
        let earlier = self.0.lock().disputes.get(question).cloned();
        let dissenters = earlier.as_ref().map_or(&[][..], |earlier| &earlier.dissenters);
        let has_dissented = |side: &Side| side.upstreams.iter().all(|it| dissenters.contains(it));

        if let [only] = &sides[..] {
            if has_dissented(only)
                && cached.is_some()
                && dissenters.len() < zone.config.upstreams.len()
            {
                // The others are silent, and its answer is no more current for that.
                return Err(Failure::Disputed);
            }
            if dissenters
                .iter()
                .all(|it| only.upstreams.contains(it) || !zone.config.upstreams.contains(it))
            {
                self.0.lock().disputes.remove(question);
            }
            return Ok(sides.swap_remove(0).vote);
        }

        let most = sides.iter().map(|side| side.upstreams.len()).max().unwrap_or(0);
        let leads = |side: &Side| side.upstreams.len() == most;
        let watched = |side: &Side| {
            watch.and_then(|it| it.agrees(&question.name, side.entry())) == Some(true)
        };
        let repeats_data = |side: &Side| {
            cached.is_some_and(|it| !it.kind.is_negative() && it.has_same_answer(side.entry()))
        };
        let find = |pick: &dyn Fn(&Side) -> bool| sides.iter().position(pick);
        let majority =
            find(&leads).filter(|_| sides.iter().filter(|side| leads(side)).count() == 1);
        let knows = find(&|side| denials_are_void && side.entry().kind != Kind::NxDomain);
        // A tie does not clear those who have lost before, or whose data has outlived its window.
        let is_settled =
            earlier.as_ref().is_some_and(|it| it.decided) || find(&repeats_data).is_none();
        let cleared = find(&|side| leads(side) && !has_dissented(side))
            .filter(|_| is_settled && !dissenters.is_empty());

        let mut dispute = Dispute { dissenters: Vec::new(), decided: false, seen: now };
        let winner = if let Some(winner) = find(&watched).or(majority).or(knows).or(cleared) {
            let losers = sides.iter().enumerate().filter(|(index, _)| *index != winner);
            dispute.dissenters.extend(losers.flat_map(|(_, side)| side.upstreams.clone()));
            dispute.decided = true;
            dispute.dissenters.iter().for_each(|loser| zone.upstreams.demote(loser, now));
            Ok(winner)
        } else if let Some(repeater) = find(&repeats_data) {
            dispute.dissenters.clone_from(&sides[repeater].upstreams);
            Err(Failure::Disputed)
        } else {
            // With nothing to go by, data is taken: a lagging replica must not hide a new service.
            let exists = find(&|side| side.entry().kind != Kind::NxDomain);
            Ok(find(&|side| !side.entry().kind.is_negative()).or(exists).unwrap_or(0))
        };
        // Sets that are all new and all different are no dispute. Some servers give random subsets.
        if !dispute.dissenters.is_empty() || find(&|side| side.entry().kind.is_negative()).is_some()
        {
            self.record(question, dispute, zone, now);
        }
        winner.map(|winner| sides.swap_remove(winner).vote)
    }

    fn record(&self, question: &Question, dispute: Dispute, zone: &ZoneContext, now: Time) {
        let state = &mut *self.0.lock();
        for upstream in &dispute.dissenters {
            if state.last_dissent(upstream, now).is_none() {
                warn!(zone = %zone.config.name, %upstream, %question, "upstream disagrees with the other replicas");
            }
            state.dissents.retain(|(it, seen)| it != upstream && now < *seen + ALERT_TIME);
            state.dissents.push((upstream.clone(), now));
        }
        let disputes = &mut state.disputes;
        if disputes.len() >= MAX_DISPUTES && !disputes.contains_key(question) {
            let oldest =
                disputes.iter().min_by_key(|(_, it)| it.seen).map(|(oldest, _)| oldest.clone());
            oldest.map(|oldest| disputes.remove(&oldest));
        }
        disputes.insert(question.clone(), dispute);
    }
}

impl State {
    fn last_dissent(&self, upstream: &Upstream, now: Time) -> Option<Time> {
        let (_, seen) = self.dissents.iter().find(|(it, _)| it == upstream)?;
        (now < *seen + ALERT_TIME).then_some(*seen)
    }
}

impl Dispute {
    fn is_recent(&self, now: Time) -> bool {
        now < self.seen + ALERT_TIME
    }
}

/// The upstreams that gave one answer.
struct Side {
    vote: Vote,
    upstreams: Vec<Upstream>,
}

impl Side {
    fn group(
        question: &Question,
        votes: impl IntoIterator<Item = Vote>,
        zone: &ZoneContext,
    ) -> SmallVec<[Self; 2]> {
        // Each agent picks the members of a prepared query for itself, so only a denial differs.
        let by_kind = ServiceName::is_prepared_query(question.name.view());
        // Consul gives a service whose members are host names an alias to one of them, at random.
        let is_service =
            || ServiceName::of(&question.name.view()).is_some_and(|it| it.is_consul_service());
        let mut sides = SmallVec::<[Self; 2]>::new();
        for vote in votes {
            let entry = vote.0.first();
            let upstream = source_of(entry, zone).clone();
            let agrees = |side: &&mut Self| {
                if by_kind || entry.kind == Kind::Alias && is_service() {
                    side.entry().kind == entry.kind
                } else {
                    side.entry().has_same_answer(entry)
                }
            };
            let Some(side) = sides.iter_mut().find(agrees) else {
                sides.push(Self { vote, upstreams: vec![upstream] });
                continue;
            };
            side.upstreams.push(upstream);
            // Two that agree on an alias may differ on its target, where data is taken over a denial.
            if side.vote.0.is_negative() && !vote.0.is_negative() {
                side.vote = vote;
            }
        }
        sides
    }

    fn entry(&self) -> &Entry {
        self.vote.0.first()
    }
}

fn source_of<'a>(entry: &Entry, zone: &'a ZoneContext) -> &'a Upstream {
    &zone.config.upstreams[usize::from(entry.source)]
}
