//! The names of one zone that are waiting to be read, and those that were read lately.
//!
//! In an outage every query wants the shared copy. All of them share one read of a name, and the
//! name is then left alone for a time that doubles.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use tokio::sync::SetOnce;

use crate::base::clock::Time;
use crate::wire::Name;

/// The longest that a client whose refresh has failed waits for a read.
pub const PATIENCE: Duration = Duration::from_millis(150);

const MAX_QUEUED: usize = 4096;
const MAX_REMEMBERED: usize = 16_384;
const FIRST_PAUSE: Duration = Duration::from_secs(1);
/// A name that nobody wants for this long after its pause is forgotten.
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

/// One name being read, for everyone who wants it.
#[derive(Debug)]
pub struct Read {
    pub name: Name,
    /// Until when it is worth waiting for. That is in the past if the server is unwell.
    pub awaited_until: Time,
    /// When it ended. Set after the cache has been updated, so a client that it wakes finds the copy.
    pub ended: SetOnce<Time>,
    pause: Duration,
}

impl Read {
    fn pause_ends(&self) -> Time {
        self.ended.get().map_or(Time::NEVER, |&ended| ended + self.pause)
    }
}

#[derive(Default)]
pub struct Reads {
    latest: HashMap<Name, Arc<Read>>,
    /// First reads of names for which this host has nothing. They do not wait for the pacer.
    urgent: VecDeque<Arc<Read>>,
    paced: VecDeque<Arc<Read>>,
}

impl Reads {
    /// The read of `name` that is under way, or that ended too lately for another to start.
    pub fn current(&self, name: &Name, now: Time) -> Option<Arc<Read>> {
        self.latest.get(name).filter(|read| now < read.pause_ends()).cloned()
    }

    /// Queues a read, unless the queue is full. `awaited_until` is told whether it is urgent.
    pub fn add(
        &mut self,
        name: &Name,
        has_fallback: bool,
        awaited_until: impl FnOnce(bool) -> Time,
        now: Time,
    ) -> Option<Arc<Read>> {
        let previous = self.latest.get(name).filter(|read| now < read.pause_ends() + LONGEST_PAUSE);
        let pause = previous.map_or(FIRST_PAUSE, |read| LONGEST_PAUSE.min(read.pause * 2));
        let is_urgent = previous.is_none() && !has_fallback;
        let queue = if is_urgent { &mut self.urgent } else { &mut self.paced };
        if queue.len() >= MAX_QUEUED {
            return None;
        }
        let awaited_until = awaited_until(is_urgent);
        let read =
            Arc::new(Read { name: name.clone(), awaited_until, ended: SetOnce::new(), pause });
        queue.push_back(read.clone());
        if self.latest.len() >= MAX_REMEMBERED {
            // The queues hold half as many, so this frees room for thousands of insertions.
            self.latest.retain(|_, read| !read.ended.initialized());
        }
        self.latest.insert(name.clone(), read.clone());
        Some(read)
    }

    pub fn has_urgent(&self) -> bool {
        !self.urgent.is_empty()
    }

    pub fn queued(&self) -> usize {
        self.urgent.len() + self.paced.len()
    }

    pub fn take(&mut self) -> Option<Arc<Read>> {
        self.urgent.pop_front().or_else(|| self.paced.pop_front())
    }

    /// Lets `name` be read again at once, as if for the first time.
    pub fn forget(&mut self, name: &Name) {
        self.latest.remove(name);
    }
}
