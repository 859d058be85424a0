//! Comparing what happened with what a step says after `via` and `=>`.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use hickory_proto::op::Message;

use crate::testing::world::{Answer, Event, Send, text};

/// Checks an answer against `REPLY [after TIME | within TIME] [saying TEXT]`.
pub fn answer(expected: &str, answer: &Answer) -> Result<()> {
    let (expected, saying) = clause(expected, " saying ");
    let (expected, after) = clause(expected, " after ");
    let (expected, within) = clause(expected, " within ");
    let least = after.map_or(Ok(Duration::ZERO), span)?;
    let most = within.map_or(Ok(least), span)?;

    let (reply, wait) = (text::of_reply(&answer.reply), answer.wait);
    let said = text::extended_error(&answer.reply).map_or(&[][..], |(_, text)| text);
    let said = String::from_utf8_lossy(said);
    let (words, patterns) = (reply.split_whitespace(), expected.split_whitespace());
    let alike = words.clone().count() == patterns.clone().count()
        && words.zip(patterns).all(|(word, pattern)| matches(word, pattern));
    ensure!(
        alike && (least..=most).contains(&wait) && saying.is_none_or(|saying| saying == said),
        "got {reply} after {wait:?} saying {said:?}"
    );
    Ok(())
}

/// Checks that the upstream queries among `events` are just those `expected`, in any order.
/// Routine ones count only if they are listed.
pub fn sends(expected: Option<&str>, events: &[(Duration, Event)], asked: &Message) -> Result<()> {
    let mut sent = BTreeMap::<String, u64>::new();
    for (_, event) in events {
        if let Event::Sent(send) = event
            && let description = describe(send, asked)
            && (!send.is_routine() || expected.is_some_and(|it| it.contains(&description)))
        {
            *sent.entry(description).or_default() += 1;
        }
    }
    let all = Vec::from_iter(sent.iter().map(|(send, count)| format!("{send} x{count}")));
    let all = if all.is_empty() { "nothing".to_owned() } else { all.join(", ") };
    for claim in expected.iter().flat_map(|expected| expected.split(", ")) {
        let counted = claim.rsplit_once(" x").and_then(|(send, count)| Some((send, range(count)?)));
        let (send, count) = counted.unwrap_or((claim, 1..=1));
        ensure!(count.contains(&sent.remove(send).unwrap_or(0)), "expected {claim}; sent {all}");
    }
    if let Some((send, _)) = sent.first_key_value() {
        bail!("unexpected upstream query to {send}; sent {all}");
    }
    Ok(())
}

/// Splits off what follows `keyword`.
pub fn clause<'a>(text: &'a str, keyword: &str) -> (&'a str, Option<&'a str>) {
    text.split_once(keyword).map_or((text, None), |(head, tail)| (head, Some(tail.trim())))
}

pub fn span(text: &str) -> Result<Duration> {
    Ok(humantime::parse_duration(text)?)
}

/// The upstream's name, and how its query differs from the one that a client `asked`.
fn describe(send: &Send, asked: &Message) -> String {
    let dnssec = |message: &Message| {
        let ok = message.edns.as_ref().is_some_and(|edns| edns.flags().dnssec_ok);
        (ok, message.metadata.checking_disabled)
    };
    let (query, original) = (send.query(), &asked.queries[0]);
    let has_options =
        send.message.edns.as_ref().is_some_and(|edns| !edns.options().as_ref().is_empty());
    let words = [
        (true, &*send.upstream),
        (query.name != original.name, &text::of_name(&query.name)),
        (query.query_type != original.query_type, &text::of_type(query.query_type)),
        (dnssec(&send.message) != dnssec(asked), "+other-dnssec"),
        (has_options, "+options"),
        (send.message.edns.is_none(), "+noedns"),
        (send.stream, "+tcp"),
    ];
    Vec::from_iter(words.iter().filter(|(differs, _)| *differs).map(|(_, word)| *word)).join(" ")
}

fn matches(word: &str, pattern: &str) -> bool {
    let number = word.parse().ok().zip(range(pattern));
    word == pattern || number.is_some_and(|(number, range)| range.contains(&number))
}

/// Reads `3` or `1..3`, which includes both ends.
fn range(text: &str) -> Option<RangeInclusive<u64>> {
    let (least, most) = text.split_once("..").unwrap_or((text, text));
    Some(least.parse().ok()?..=most.parse().ok()?)
}
