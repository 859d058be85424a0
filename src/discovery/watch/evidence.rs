//! Answering the write side's questions about denials and replicas from a zone's watches.

use std::sync::{Arc, Weak};

use futures_util::future::BoxFuture;

use super::state::Watch;
use super::table::Watches;
use crate::cache::Entry;
use crate::refresh::{DenialEvidence, WatchEvidence};
use crate::wire::Name;

/// The reference is weak because the zone owns this, and the watches own the zone.
pub struct Evidence(pub Weak<Watches>);

impl WatchEvidence for Evidence {
    fn agrees(&self, name: &Name, entry: &Entry) -> Option<bool> {
        self.watch_of(name)?.trusted_listing()?.agrees(name, entry)
    }

    fn has_no_leader(&self, name: &Name) -> bool {
        self.watch_of(name).is_some_and(|watch| watch.is_leaderless())
    }

    fn check_denial(&self, name: &Name) -> BoxFuture<'static, DenialEvidence> {
        let (watch, name) = (self.watch_of(name), name.clone());
        Box::pin(async move {
            let Some(watch) = watch else { return DenialEvidence::Unknown };
            watch.check_denial(&name).await
        })
    }
}

impl Evidence {
    fn watch_of(&self, name: &Name) -> Option<Arc<Watch>> {
        self.0.upgrade()?.of(name)
    }
}
