//! Where a query enters, and how it waits if its reply is not ready.

use std::sync::Arc;

use super::progress::Progress;
use super::reply::{Client, Responder};
use super::resolver::Resolver;
use super::stats::Unresolved;
use crate::base::clock::Time;
use crate::wire::Query;

impl Resolver {
    /// Appends the reply to `packet` to `out`, or returns a [`Waiter`] that will have it later. A
    /// packet that is not a query gets neither.
    pub fn serve(
        self: &Arc<Self>,
        packet: &[u8],
        client: Client,
        now: Time,
        out: &mut Vec<u8>,
    ) -> Option<Waiter> {
        let Some((query, rejection)) = Query::read(packet) else {
            self.unresolved.count(Unresolved::Ignored);
            return None;
        };
        let mut responder = Responder { query: &query, client: &client, out };
        if !client.allowed {
            return self.reply_without_zone(&mut responder, Unresolved::Denied);
        }
        if let Some(rejection) = rejection {
            return self.reply_without_zone(&mut responder, rejection.into());
        }
        let mut progress = Progress::new(now);
        let until = self.lookup(&mut responder, &mut progress, now)?;
        let (resolver, query) = (self.clone(), query.into_owned());
        Some(Waiter(Box::new(Waiting { resolver, query, client, progress, until })))
    }
}

/// A query whose reply is not ready. Dropping it cancels no refresh.
pub struct Waiter(Box<Waiting>);

struct Waiting {
    resolver: Arc<Resolver>,
    query: Query<'static>,
    client: Client,
    progress: Progress,
    until: Time,
}

impl Waiter {
    pub async fn reply(mut self) -> Vec<u8> {
        let Waiting { resolver, query, client, progress, until } = &mut *self.0;
        let mut out = Vec::with_capacity(256);
        loop {
            tokio::select! {
                biased;
                () = progress.any_refresh_ends() => {}
                () = resolver.clock.sleep_until(*until) => {}
                () = resolver.stopping.cancelled() => {}
            }
            progress.collect_finished();
            let mut responder = Responder { query, client, out: &mut out };
            match resolver.lookup(&mut responder, progress, resolver.clock.now()) {
                Some(later) => *until = later,
                None => return out,
            }
        }
    }
}
