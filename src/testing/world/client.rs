//! A simulated client, which checks that every reply is fitted to it.

use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use hickory_proto::op::{Edns, Message, MessageType, OpCode, Query};
use hickory_proto::rr::rdata::opt::{EdnsCode, EdnsOption};
use hickory_proto::rr::{DNSClass, RecordType};

use super::text;
use super::trace::{Event, Trace};
use crate::answer::{Client, Resolver};

/// A query, which reads like the arguments of `dig`: `www.sd AAAA +do`.
#[derive(Clone)]
pub struct Ask {
    pub message: Message,
    stream: bool,
    /// A stray byte follows the message.
    malformed: bool,
}

pub struct Answer {
    pub reply: Message,
    pub wait: Duration,
}

impl Ask {
    /// The query is sent at once, whether or not the answer is awaited.
    pub fn send(
        &self,
        resolver: &Arc<Resolver>,
        trace: &Trace,
    ) -> impl Future<Output = Answer> + use<> {
        let (query, trace) = (self.message.clone(), trace.clone());
        let room = if self.stream { u16::MAX } else { query.max_payload() };
        let mut packet = query.to_vec().unwrap();
        packet.extend(self.malformed.then_some(0));
        let asked = trace.now();
        trace.asked_types.lock().insert(query.queries[0].query_type);
        trace.note(Event::Asked(query.clone()));
        let packet = exchange(resolver, &packet, self.stream);
        async move {
            let packet = packet.await;
            assert!(packet.len() <= room.into(), "the reply is larger than the client can take");
            let reply = Message::from_vec(&packet).expect("the reply is well formed");
            assert_fitted(&query, &reply);
            trace.note(Event::Replied(reply.clone()));
            Answer { reply, wait: trace.now() - asked }
        }
    }

    pub fn new(query: Query) -> Self {
        let mut message = Message::new(0x1234, MessageType::Query, OpCode::Query);
        message.metadata.recursion_desired = true;
        message.queries.push(query);
        message.edns.insert(Edns::new()).set_max_payload(1232);
        Self { message, stream: false, malformed: false }
    }

    fn apply(&mut self, word: &str) -> anyhow::Result<()> {
        let Message { metadata, queries, edns, .. } = &mut self.message;
        match (word, edns.as_mut()) {
            ("+tcp", _) => self.stream = true,
            ("+malformed", _) => self.malformed = true,
            ("+norec", _) => metadata.recursion_desired = false,
            ("+ad", _) => metadata.authentic_data = true,
            ("+cd", _) => metadata.checking_disabled = true,
            ("+notify", _) => metadata.op_code = OpCode::Notify,
            ("+chaos", _) => queries[0].query_class = DNSClass::CH,
            ("+noedns", _) => *edns = None,
            ("+do", Some(edns)) => edns.flags_mut().dnssec_ok = true,
            ("+edns1", Some(edns)) => _ = edns.set_version(1),
            ("+cookie", Some(edns)) => {
                edns.options_mut().insert(EdnsOption::Unknown(10, vec![7; 8]));
            }
            _ if word.starts_with('+') => bail!("{word} is not an option"),
            _ => queries[0].query_type = text::record_type(word)?,
        }
        Ok(())
    }
}

impl FromStr for Ask {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        let mut words = text.split_whitespace();
        let name = text::name(words.next().context("expected a name")?)?;
        let mut ask = Self::new(Query::query(name, RecordType::A));
        words.try_for_each(|word| ask.apply(word))?;
        Ok(ask)
    }
}

/// A client that is allowed and may wait. It asks over UDP if there is a `max_datagram`.
pub fn loopback_client(max_datagram: Option<u16>) -> Client {
    Client { addr: ([127, 0, 0, 1], 5300).into(), allowed: true, max_datagram, may_wait: true }
}

/// Hands `packet` to the resolver as a listener on loopback would.
pub fn exchange(
    resolver: &Arc<Resolver>,
    packet: &[u8],
    stream: bool,
) -> impl Future<Output = Vec<u8>> + use<> {
    let client = loopback_client((!stream).then_some(u16::MAX));
    let mut out = Vec::new();
    let waiter = resolver.serve(packet, client, resolver.clock.now(), &mut out);
    async move {
        match waiter {
            Some(waiter) => waiter.reply().await,
            None => out,
        }
    }
}

fn assert_fitted(query: &Message, reply: &Message) {
    let echoed = |message: &Message| {
        let header = &message.metadata;
        let dnssec_ok = message.edns.as_ref().map(|edns| edns.flags().dnssec_ok);
        (header.id, header.op_code, header.recursion_desired, header.checking_disabled, dnssec_ok)
    };
    assert_eq!(echoed(reply), echoed(query), "ID, opcode, RD, CD and OPT follow the query");
    assert_eq!(reply.queries, query.queries);
    assert!(reply.queries[0].name.eq_case(&query.queries[0].name), "the letter case is kept");
    assert!(reply.metadata.recursion_available, "RA is set");
    assert!(!reply.metadata.authoritative, "AA is clear");
    let mut options = reply.edns.iter().flat_map(|edns| edns.options().as_ref());
    assert!(options.all(|(code, _)| *code == EdnsCode::from(text::EDE)), "no option is passed on");
}
