//! Which denied names are worth a watch.
//!
//! A service that does not exist yet needs one, so that clients find it as soon as it appears. The
//! misses of a client's search list do not, and there are far more of those.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::registry::IfDenied;
use crate::answer::Zone;
use crate::cache::Kind;
use crate::discovery::names::is_in_use;
use crate::refresh::Cause;
use crate::wire::{Dnssec, Name, Question, Type};

const MAX_UNDECIDED: usize = 256;
/// For this long, an answer about whether a name exists is used here without asking again.
const EXISTENCE_LIFETIME: Duration = Duration::from_secs(30);

/// Denied names that get a watch if another name exists, each after the name that it waits for.
#[derive(Default)]
pub struct Undecided(VecDeque<(Name, Name)>);

impl Undecided {
    /// Whether `name`, of which something is cached, calls for a watch of its service. If that is
    /// not known yet, DNS is asked, and [`Self::waiting_for`] gives the name back later.
    pub fn admits(&mut self, zone: &Arc<Zone>, name: &Name, if_denied: IfDenied) -> bool {
        let now = zone.clock.now();
        let resolves = zone.store.entries_of(name.view()).any(|entry| entry.kind != Kind::NxDomain);
        let condition = match if_denied {
            IfDenied::WatchIfExists(condition) if !resolves => condition,
            other => return resolves || other == IfDenied::Watch,
        };
        let newest =
            zone.store.entries_of(condition.view()).max_by_key(|entry| entry.received.get());
        if let Some(entry) = newest.filter(|entry| now < entry.received.get() + EXISTENCE_LIFETIME)
        {
            return entry.kind != Kind::NxDomain;
        }
        if is_in_use(zone, name, now) {
            if self.0.len() == MAX_UNDECIDED {
                self.0.pop_front();
            }
            self.0.push_back((condition.clone(), name.clone()));
            let question = Question { name: condition, qtype: Type::A, dnssec: Dnssec::default() };
            zone.refresher.start(question, Cause::Discovery, now).ok();
        }
        false
    }

    /// Takes out the names that can be decided now that something of `stored` is cached.
    pub fn waiting_for(&mut self, stored: &Name) -> Vec<Name> {
        let mut ready = Vec::new();
        self.0.retain(|(condition, name)| {
            ready.extend((condition == stored).then(|| name.clone()));
            condition != stored
        });
        ready
    }
}
