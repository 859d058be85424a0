//! The flushes of one zone, which keep older shared answers from coming back.
//!
//! A flush is written as an item at the name that it was meant for, and a read looks at its name's
//! ancestors too, so no flush scans the server. This host also remembers its own flushes, since the
//! server may be down at the time, or may lose them.

use std::collections::VecDeque;
use std::time::Duration;

use super::value::{Item, Scope, SharedAnswer};
use crate::base::clock::Time;
use crate::cache::Selector;
use crate::wire::{Name, Rcode, Type};

const MAX_REMEMBERED: usize = 1024;

pub struct Flushes {
    /// The latest last, each with its number.
    list: VecDeque<(u64, Name, Item)>,
    /// The server has those up to this number.
    sent: u64,
    count: u64,
    /// A flush that was forgotten before it was sent may have been of anything until this time.
    forgotten: Time,
}

impl Default for Flushes {
    fn default() -> Self {
        Self { list: VecDeque::new(), sent: 0, count: 0, forgotten: Time::LONG_AGO }
    }
}

impl Flushes {
    /// Notes what `selector` means for `zone`, which may be nothing. The flush lasts for `lifetime`.
    pub fn add(&mut self, zone: &Name, selector: &Selector, lifetime: Duration, now: Time) {
        let (name, scope, qtype) = match selector {
            Selector::Name(name, Some(qtype)) => (name, Scope::Type, *qtype),
            Selector::Name(name, None) => (name, Scope::Name, Type(0)),
            Selector::Below(name) if !zone.is_within(name.view()) => (name, Scope::Below, Type(0)),
            // Every shared answer is stale, so a flush of what is stale covers them all.
            Selector::Below(_) | Selector::All | Selector::Stale => (zone, Scope::Below, Type(0)),
        };
        if !name.is_within(zone.view()) {
            return;
        }
        if self.list.len() == MAX_REMEMBERED
            && let Some((number, _, oldest)) = self.list.pop_front()
            && number > self.sent
        {
            self.forgotten = oldest.confirmed;
        }
        self.count += 1;
        self.list.push_back((
            self.count,
            name.clone(),
            Item::flush(scope, qtype, now, now + lifetime),
        ));
    }

    /// Whether one of this host's flushes came after `answer`, and was meant for it.
    pub fn hide(&self, answer: &SharedAnswer) -> bool {
        let later =
            self.list.iter().rev().take_while(|(.., item)| item.confirmed >= answer.confirmed);
        let mut later = later.map(|(_, name, item)| (name, item.scope, item.qtype));
        answer.confirmed <= self.forgotten || later.any(|flush| is_meant_for(flush, answer))
    }

    pub fn unsent(&self) -> impl ExactSizeIterator<Item = &(u64, Name, Item)> {
        self.list.range(self.list.partition_point(|(number, ..)| *number <= self.sent)..)
    }

    /// Notes that the server has the flushes with these `numbers`. That is no use if a resend has
    /// begun meanwhile, since the earlier ones must go first.
    pub fn mark_sent(&mut self, numbers: &[u64]) {
        if self.unsent().next().is_some_and(|(first, ..)| numbers.contains(first)) {
            self.sent = numbers.last().copied().unwrap_or(self.sent);
        }
    }

    /// Has every flush sent again, to a server that may have lost them.
    pub fn resend(&mut self, now: Time) {
        self.list.retain(|(.., item)| now < item.expires);
        self.sent = 0;
    }
}

/// Whether a flush at `name` covers `answer`. An alias or a denial may answer for any type, so the
/// flush of any one type covers it.
pub fn is_meant_for((name, scope, qtype): (&Name, Scope, Type), answer: &SharedAnswer) -> bool {
    let SharedAnswer { question, response, .. } = answer;
    let is_alias = response.answer.iter().any(|record| record.rtype == Type::CNAME);
    let any_type = is_alias || response.rcode == Rcode::NXDOMAIN;
    match scope {
        Scope::Type => question.name == *name && (question.qtype == qtype || any_type),
        Scope::Name => question.name == *name,
        Scope::Below => question.name.is_within(name.view()),
    }
}
