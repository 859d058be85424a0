//! Turning one service's objects into events.
//!
//! The Service is always watched. Its EndpointSlices are watched only while it is headless, since
//! the pods behind a ClusterIP come and go without changing its records.

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::agreement::Members;
use super::collection::{Client, Collection};
use super::connection::{Api, Connection};
use super::failure::Failure;
use super::objects::{EndpointSlice, ServiceObject};
use crate::base::clock::Time;
use crate::discovery::backoff::{Backoff, pause_until};
use crate::discovery::watch::registry::{Event, Listing, Service, Subscriber};
use crate::wire::Name;

/// A watch that has lasted this long was a success, and its backoff starts again.
const STABLE: Duration = Duration::from_secs(30);

pub struct Follower<'a> {
    zone: &'a Name,
    api: &'a Api,
    service: &'a Service,
    to: &'a dyn Subscriber,
    /// Kept between attempts, so that a watch that is refused does not close the connection.
    connection: Option<Arc<Connection>>,
    /// The listing that was last reported.
    last: Option<Arc<Members>>,
    /// The latest version at which the service had members. Versions are positions in etcd's log.
    seen_at: Option<u64>,
    is_lost: bool,
}

/// The open watches of one service.
struct Session<'a> {
    client: Client<'a>,
    began: Time,
    service: Collection<'a, ServiceObject>,
    slices: Option<Collection<'a, EndpointSlice>>,
}

/// Why a session ended, if not by a failure.
#[derive(PartialEq)]
enum Relist {
    Requested,
    ToConfirm,
}

impl<'a> Follower<'a> {
    pub fn new(zone: &'a Name, api: &'a Api, service: &'a Service, to: &'a dyn Subscriber) -> Self {
        Self { zone, api, service, to, connection: None, last: None, seen_at: None, is_lost: false }
    }

    /// Every session begins with a list. Going on from an old version would be cheaper, but a
    /// server whose etcd was restored accepts that and then says nothing.
    pub async fn run(mut self) {
        let (to, clock) = (self.to, self.to.clock());
        let (mut backoff, mut is_requested) = (Backoff::default(), false);
        loop {
            let began = clock.now();
            let session = self.open(is_requested).await;
            if let Err(failure) = &session {
                self.report_failure(failure);
            }
            if is_requested {
                to.report(Event::ReadEnded(began));
            }
            let relist = match session {
                Ok(session) => {
                    let ended = self.follow(session).await;
                    if clock.now() >= began + STABLE {
                        backoff = Backoff::default();
                    }
                    ended.inspect_err(|failure| self.report_failure(failure)).ok()
                }
                Err(_) => None,
            };
            is_requested = match relist {
                Some(relist) => relist == Relist::Requested,
                None => tokio::select! {
                    () = pause_until(clock, clock.now() + backoff.next_delay()) => false,
                    () = to.read_requested() => true,
                },
            };
        }
    }

    async fn open(&mut self, urgent: bool) -> Result<Session<'a>, Failure> {
        let (clock, began) = (self.to.clock(), self.to.clock().now());
        let connection = self.api.connection(clock, urgent).await?;
        self.connection = Some(connection.clone());
        let client = Client { api: self.api, connection, clock };
        let path = self.path("api/v1", "services?fieldSelector=metadata.name");
        let service = Collection::open(&client, path).await?;
        let mut session = Session { client, began, service, slices: None };
        self.report(&mut session, true).await?;
        // The lists were consistent reads.
        self.to.report(Event::Confirmed);
        self.report_proof(&session)?;
        Ok(session)
    }

    async fn follow(&mut self, mut session: Session<'a>) -> Result<Relist, Failure> {
        let mut proof = session.client.connection.proof.clone();
        proof.mark_unchanged();
        loop {
            // Events come first, so that a proof is reported only after all that preceded it.
            let received = tokio::select! {
                biased;
                bytes = session.service.receive() => bytes.map(|bytes| (true, bytes)),
                bytes = receive(&mut session.slices) => bytes.map(|bytes| (false, bytes)),
                () = self.to.read_requested() => return Ok(Relist::Requested),
                _ = proof.changed() => {
                    self.report_proof(&session)?;
                    if self.to.wants_confirmation() {
                        return Ok(Relist::ToConfirm);
                    }
                    continue;
                }
            };
            // If the connection has ended, that is why the stream did.
            let cause = |failure| proof.borrow().clone().err().unwrap_or(failure);
            match (received.map_err(cause)?, &mut session.slices) {
                ((false, bytes), Some(slices)) => slices.take(bytes).await?,
                ((_, bytes), _) => session.service.take(bytes).await?,
            }
            self.report(&mut session, false).await?;
            self.report_proof(&session)?;
        }
    }

    /// Starts or ends the watch of the slices as need be, and reports the listing if it is new.
    async fn report(&mut self, session: &mut Session<'a>, is_list: bool) -> Result<(), Failure> {
        let spec = session.service.objects.values().next().map(|service| &service.spec);
        if !spec.is_some_and(|spec| spec.is_headless()) {
            session.slices = None;
        } else if session.slices.is_none() {
            let selected = "endpointslices?labelSelector=kubernetes.io%2Fservice-name";
            let path = self.path("apis/discovery.k8s.io/v1", selected);
            session.slices = Some(Collection::open(&session.client, path).await?);
        }
        let slices = session.slices.as_ref().map(|slices| &slices.objects);
        let members = Members::new(self.zone, spec, slices.iter().flat_map(|all| all.values()));
        let versions =
            slices.map(|all| &all.version).into_iter().chain([&session.service.objects.version]);
        self.report_members(members, versions.filter_map(|text| text.parse().ok()).max(), is_list);
        Ok(())
    }

    fn report_members(&mut self, members: Members, version: Option<u64>, is_list: bool) {
        // A list after a removal has a later version than the members had. Events cannot be judged
        // so, because the two watches are not in step.
        let went_back = version.zip(self.seen_at).is_some_and(|(now, then)| now < then);
        let is_lost = members.is_empty() && went_back && (is_list || self.is_lost);
        if !members.is_empty() {
            self.seen_at = version;
        }
        let was_lost = std::mem::replace(&mut self.is_lost, is_lost);
        if self.last.as_deref() != Some(&members) || is_lost != was_lost {
            self.to.report(Event::Listed(self.last.insert(Arc::new(members)).clone()));
            if is_lost {
                self.to.report(Event::Lost);
            }
        }
    }

    fn report_proof(&self, session: &Session<'a>) -> Result<(), Failure> {
        let pinged = session.client.connection.proof.borrow().clone()?;
        self.to.report(Event::Proof(pinged.max(session.began)));
        Ok(())
    }

    fn report_failure(&self, failure: &Failure) {
        if let Failure::Throttled(wait) = failure {
            self.api.throttle(*wait, self.to.clock().now());
        }
        self.to.report(match failure {
            Failure::Timeout => Event::TimedOut(failure.to_string()),
            _ => Event::Failed(failure.to_string()),
        });
    }

    /// `selected` is a resource and the key of its selector, whose value is the service's name.
    fn path(&self, group: &str, selected: &str) -> String {
        let Service { name, scope } = self.service;
        format!("/{group}/namespaces/{}/{selected}%3D{name}", scope.as_deref().unwrap_or_default())
    }
}

async fn receive(
    slices: &mut Option<Collection<'_, EndpointSlice>>,
) -> Result<Option<Bytes>, Failure> {
    match slices {
        Some(slices) => slices.receive().await,
        None => pending().await,
    }
}
