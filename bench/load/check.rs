//! Checks that a reply is the right one.

use std::net::Ipv4Addr;

use anyhow::{Result, bail, ensure};
use hickory_proto::op::{Message, ResponseCode};
use hickory_proto::rr::RData;

use crate::names::{Name, QUESTION};

/// Cheap enough for every reply: the flags, the rcode, the counts and the question.
pub fn header(name: Name, reply: &[u8]) -> Result<()> {
    const QR_AND_TC: u8 = 0x82;
    let question = reply.get(QUESTION);
    ensure!(question == Some(&name.query()[QUESTION]), "replied to another question");
    ensure!(reply[2] & QR_AND_TC == 0x80, "sent a truncated reply");
    let rcode = reply[3] & 0xf;
    if rcode != name.kind.rcode() {
        bail!("replied {:?}", ResponseCode::from_low(rcode));
    }
    let answers = name.kind.answers();
    ensure!(reply[4..8] == [0, 1, 0, answers], "gave {} of {answers} records", reply[7]);
    Ok(())
}

/// Decodes the whole reply and compares its addresses with the name's.
pub fn records(name: Name, reply: &[u8]) -> Result<()> {
    let mut found = addresses(reply)?;
    found.sort();
    ensure!(found.into_iter().eq(name.addresses()), "gave wrong addresses for {name}");
    Ok(())
}

/// The A records of a reply, in the order given.
pub fn addresses(reply: &[u8]) -> Result<Vec<Ipv4Addr>> {
    let answers = Message::from_vec(reply)?.answers.into_iter();
    let addresses = answers.filter_map(|record| match record.data {
        RData::A(address) => Some(address.0),
        _ => None,
    });
    Ok(addresses.collect())
}
