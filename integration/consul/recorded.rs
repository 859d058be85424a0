//! The replies recorded from Consul 1.10.11.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use hickory_proto::op::Message;
use hickory_proto::rr::RecordType::{self, CNAME, NS, PTR, SOA};
use serde::Deserialize;

use crate::support::consul::{Consul, Member};
use crate::support::*;

tests![recorded_replies_are_served_fresh_and_then_stale, the_double_replies_as_consul_did];

fn recorded_replies_are_served_fresh_and_then_stale() {
    let servers_down = Arc::new(AtomicBool::new(false));
    let (consul, elsewhere) = (replay(servers_down.clone()), Upstream::with_ttl(60));
    let setup = Setup::forwarding_to(&elsewhere).consul(&consul, "");
    let holdfast = setup.with("serve-stale-client-timeout = '3s'").start();
    let mut recordings = recordings();
    recordings
        .retain(|each| !each.servers_down() && each.name.ends_with("consul") && each.is_whole());

    for stale in [false, true] {
        servers_down.store(stale, Relaxed);
        for recording in &recordings {
            let (theirs, ours) =
                (recording.reply(), holdfast.ask(&recording.name, recording.kind()));
            let mut expected = theirs.data();
            if theirs.answers.iter().any(|record| record.record_type() == CNAME) {
                expected.insert(0, ADDRESS.into());
            }
            assert_eq!(
                (ours.rcode(), ours.data(), ours.is_stale()),
                (theirs.rcode(), expected, stale),
                "{recording}"
            );
            if recording.kind() == SRV {
                assert_eq!(ours.additional_data(), theirs.additional_data(), "{recording}");
            }
        }
    }
}

fn the_double_replies_as_consul_did() {
    let consul = recorded_catalog();
    // The double knows nothing of its own servers, or of reverse names.
    let is_doubled = |each: &Recording| match each.kind() {
        PTR => false,
        NS | SOA => each.name == "." || each.servers_down(),
        _ => true,
    };
    for recording in recordings().into_iter().filter(is_doubled) {
        consul.set_servers_down(recording.servers_down());
        let mut query = plain_query(&recording.name, recording.kind());
        if let Some(size) = recording.edns {
            query.edns.insert(Default::default()).set_max_payload(size);
        }
        let ours = recording.transport().at(consul.dns).connect().exchange(&query);
        let theirs = recording.reply();
        assert_eq!(shape(&ours), shape(&theirs), "{recording}");
        if recording.is_whole() && recording.kind() != SOA {
            assert_eq!(ours.data(), theirs.data(), "{recording}");
            assert_eq!(ours.additional_data(), theirs.additional_data(), "{recording}");
        }
    }
}

/// All but what is random: the ID, and which members come in which order.
fn shape(reply: &Message) -> impl PartialEq + std::fmt::Debug {
    let mut flags = reply.metadata;
    flags.id = 0;
    let sections = [&reply.answers, &reply.authorities, &reply.additionals].map(|section| {
        Vec::from_iter(section.iter().map(|record| (record.record_type(), record.ttl)))
    });
    (flags, sections, reply.edns.is_some())
}

fn recorded_catalog() -> Consul {
    let consul = Consul::start().unwrap();
    for member in members("web", 5) {
        consul.register("web", Member { tags: vec!["v1".into()], ..member });
    }
    for member in members("payments", 240) {
        let address = member.address.replace("192.0.2", "198.51.100");
        consul.register("payments", Member { address, ..member });
    }
    consul.register("db", Member { port: 5432, ..Member::new("db", "db.example.com") });
    consul.register("sick", Member { passing: false, ..member("sick", 0) });
    consul
}

/// Gives each question its recorded reply, or the recorded SERVFAIL while the servers are down.
fn replay(servers_down: Arc<AtomicBool>) -> Upstream {
    let recordings = recordings();
    Upstream::scripted(move |asked| {
        let (question, down) = (&asked.query.queries, servers_down.load(Relaxed));
        if down {
            let failure = recordings.iter().find(|each| each.servers_down())?;
            let mut failure = Message::clone(&failure.reply());
            (failure.metadata.id, failure.queries) = (asked.query.id, question.clone());
            return failure.to_vec().ok();
        }
        let recording = recordings.iter().find(|each| {
            (each.transport(), each.edns) == (asked.transport, Some(1232))
                && plain_query(&each.name, each.kind()).queries == *question
        })?;
        Some([&asked.query.id.to_be_bytes(), &recording.wire()[2..]].concat())
    })
}

#[derive(Deserialize)]
struct Recording {
    name: String,
    r#type: String,
    transport: String,
    edns: Option<u16>,
    when: String,
    reply_hex: String,
}

fn recordings() -> Vec<Recording> {
    let lines = include_str!("../../testdata/consul/replies.jsonl").lines();
    lines.map(|line| serde_json::from_str(line).unwrap()).collect()
}

impl Recording {
    fn kind(&self) -> RecordType {
        self.r#type.parse().unwrap()
    }

    fn transport(&self) -> Transport {
        if self.transport == "tcp" { Transport::Tcp } else { Transport::Udp }
    }

    fn servers_down(&self) -> bool {
        self.when == "servers down"
    }

    /// A reply that Consul cut short has lost its OPT record too.
    fn is_whole(&self) -> bool {
        self.reply().edns.is_some()
    }

    fn wire(&self) -> Vec<u8> {
        data_encoding::HEXLOWER.decode(self.reply_hex.as_bytes()).unwrap()
    }

    fn reply(&self) -> Reply {
        Reply::read(&self.wire())
    }
}

impl std::fmt::Display for Recording {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { name, r#type, transport, edns, when, .. } = self;
        write!(f, "{name} {type} over {transport}, EDNS {edns:?}, {when}")
    }
}
