//! Tests of local data, from the text of its files to its answers.

mod hosts;
mod overrides;
mod zones;

use std::convert::Infallible;
use std::fs;

use proptest::prelude::*;
use tempfile::TempDir;

use super::LocalData;
use crate::config::tests::encodings;
use crate::config::{self, Error};
use crate::wire::{Name, Role, Type};

/// A folder with a configuration and the files that it names.
struct Files(TempDir);

impl Files {
    fn new(config: &str) -> Self {
        let files = Self(TempDir::new().unwrap());
        files.write("holdfast.toml", config);
        files
    }

    fn hosts(text: impl AsRef<[u8]>) -> Self {
        let files = Self::new("hosts-file = 'hosts'");
        files.write("hosts", text);
        files
    }

    fn zone(text: impl AsRef<[u8]>) -> Self {
        let files = Self::new("[[zone]]\nname = 'example'\nfile = 'zone'");
        files.write("zone", text);
        files
    }

    fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        let path = self.0.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, contents).unwrap();
    }

    fn try_load(&self) -> Result<LocalData, Error> {
        let config = config::load(Some(&self.0.path().join("holdfast.toml")), &[])?;
        LocalData::load(&config, &LocalData::default())
    }

    #[track_caller]
    fn load(&self) -> LocalData {
        self.try_load().unwrap_or_else(|error| panic!("{error}"))
    }

    /// `text` without the path of the folder.
    fn relative(&self, text: impl ToString) -> String {
        text.to_string().replace(&format!("{}/", self.0.path().display()), "")
    }

    fn warnings(&self, data: &LocalData) -> Vec<String> {
        data.warnings().map(|warning| self.relative(warning)).collect()
    }
}

/// The answer to `NAME TYPE`: its records, `NoData`, `NxDomain` or `forwarded`.
fn ask(data: &LocalData, question: &str) -> String {
    let (name, qtype) = question.split_once(' ').unwrap();
    let name: Name = name.parse().unwrap();
    let Some(answer) = data.lookup(name.view(), qtype.parse().unwrap()) else {
        return "forwarded".to_owned();
    };
    let records = answer.entry.records.iter();
    if answer.entry.kind.is_negative() {
        assert_eq!(
            records.map(|r| (r.role, r.rtype)).collect::<Vec<_>>(),
            [(Role::Authority, Type::SOA)]
        );
        return format!("{:?}", answer.entry.kind);
    }
    Vec::from_iter(records.map(|record| record.text())).join(", ")
}

#[track_caller]
fn assert_answers(data: &LocalData, expected: &[(&str, &str)]) {
    for (question, answer) in expected {
        assert_eq!(ask(data, question), *answer, "{question}");
    }
}

/// Every set, as `NAME TTL TYPE DATA`, in sorted order.
fn dump(data: &LocalData) -> Vec<String> {
    let mut lines = Vec::new();
    let Ok(()) = data.for_each::<Infallible>(|name, answer| {
        let entry = &answer.entry;
        let records = Vec::from_iter(entry.records.iter().map(|record| record.text())).join(", ");
        lines.push(format!("{name} {} {} {records}", entry.ttl, entry.qtype));
        Ok(())
    });
    lines.sort();
    lines
}

proptest! {
    #![proptest_config(ProptestConfig { failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn any_hosts_file_loads_and_answers_for_what_it_lists(text in lines(HOSTS_WORDS)) {
        let data = Files::hosts(text).load();
        assert_listed_names_answer(&data);
    }

    #[test]
    fn any_zone_file_is_served_or_refused_at_a_line(text in zone_text()) {
        match Files::zone(text).try_load() {
            Ok(data) => assert_listed_names_answer(&data),
            Err(Error::Syntax { location, .. }) => assert!(location.line.is_some()),
            Err(error) => panic!("{error}"),
        }
    }
}

fn assert_listed_names_answer(data: &LocalData) {
    let Ok(()) = data.for_each::<Infallible>(|name, listed| {
        let answer = data.lookup(name, listed.entry.qtype).expect("a listed name is local");
        assert_eq!(answer.entry.records, listed.entry.records);
        Ok(())
    });
    assert!(dump(data).iter().all(|line| !line.contains('\n')));
}

const HOSTS_WORDS: &str =
    r"192\.0\.2\.[0-9]|::[0-9]|0\.0\.0\.0|#|[a-bA.]{1,5}|a{62,65}|(a{60}\.){4}a{8,11}|.{0,3}";
const ZONE_WORDS: &str = r#"[0-9]{1,2}|[0-9]{5,11}[wh]?|192\.0\.2\.1|::1|[ab*.@]{1,4}|[0-9a-f]{2,8}|\\#|\\[0-9]{1,3}|"[a ;\\]{0,3}"|(alpn|port|key[0-9]{1,5}|mandatory|ipv4hint|ech)=?"?[a-z0-9,.\\]{0,4}"?|issue|iodef|[()";\\]|.{0,3}"#;

fn lines(word: &'static str) -> impl Strategy<Value = String> {
    let line = prop::collection::vec(word, 0..5).prop_map(|words| words.join(" "));
    prop::collection::vec(line, 0..12).prop_map(|lines| lines.join("\n"))
}

/// Mostly a name and a type, so that the reader of each type's data is reached.
fn zone_text() -> impl Strategy<Value = String> {
    let start = r"(@|a|\*|a\.b| ) (A|AAAA|CAA|CERT|CNAME|CSYNC|HINFO|HTTPS|MX|NAPTR|NS|OPENPGPKEY|PTR|SMIMEA|SOA|SRV|SSHFP|SVCB|TLSA|TXT|TYPE[0-9]{1,2})|\$(TTL|ORIGIN)|";
    let line = (start, prop::collection::vec(ZONE_WORDS, 0..7));
    let line = line.prop_map(|(start, words)| format!("{start} {}", words.join(" ")));
    prop::collection::vec(line, 1..3).prop_map(|lines| lines.join("\n"))
}
