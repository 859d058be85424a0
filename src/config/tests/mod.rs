//! Tests of the configuration as a whole, from text or files to settings and messages.

mod credentials;
mod errors;
mod files;
mod local;
mod nameservers;
mod settings;
mod spellings;

use std::fs;
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use super::host::Interface;
use super::{Config, Error, Host, Source, Zone, assemble, zone_name};

/// Eight cores, and `eth0` (index 2) with 10.0.0.5/24 and a link-local address.
pub fn host() -> Host {
    let interface = |name: &str, index, address: &str| Interface {
        name: name.to_owned(),
        index,
        address: Some(address.parse().unwrap()),
    };
    Host {
        cores: 8,
        interfaces: vec![
            interface("lo", 1, "127.0.0.1/8"),
            interface("lo", 1, "::1/128"),
            interface("eth0", 2, "10.0.0.5/24"),
            interface("eth0", 2, "fe80::5/64"),
        ],
        resolv_conf: Ok("nameserver 192.0.2.53\n".to_owned()),
        ..Host::default()
    }
}

pub fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

pub fn repository_text(path: &str) -> String {
    fs::read_to_string(in_repository(path)).unwrap()
}

pub fn strings(items: impl IntoIterator<Item: ToString>) -> Vec<String> {
    items.into_iter().map(|item| item.to_string()).collect()
}

/// The ways in which editors save `text`.
pub fn encodings(text: &str) -> Vec<Vec<u8>> {
    let (marked, crlf) = (format!("\u{feff}{text}"), text.replace('\n', "\r\n"));
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    vec![
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(&crlf, u16::to_le_bytes),
        utf16(&crlf, u16::to_be_bytes),
        [text.as_bytes(), b"# caf\xe9 in Latin-1\n"].concat(),
        text.replace('\n', "\r").into_bytes(),
        marked.into_bytes(),
        crlf.into_bytes(),
    ]
}

pub fn saved(bytes: &[u8]) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, bytes).unwrap();
    file
}

pub fn read(text: &str) -> Result<Config, Error> {
    assemble::config(&Source::new(text, &host()), &[])
}

#[track_caller]
fn config(text: &str) -> Config {
    read(text).unwrap_or_else(|error| panic!("{text}: {error}"))
}

#[track_caller]
fn assert_refused(text: &str, message: &str) {
    let error = read(text).expect_err(text).to_string();
    assert!(error.contains(message), "{text}\n gave: {error}\n want: {message}");
}

/// A file with one zone, whose further `lines` start at line 4.
fn zone_with(lines: &str) -> String {
    format!("[[zone]]\nname = 'a'\nupstreams = '192.0.2.1'\n{lines}")
}

fn zone_named(name: &str) -> String {
    format!("[[zone]]\nname = '{name}'\nupstreams = '192.0.2.1'\n")
}

fn zone_to(upstream: &str) -> String {
    format!("[[zone]]\nname = 'a'\nupstreams = '{upstream}'\n")
}

/// Each zone as `name: upstream upstream`.
fn routes(config: &Config) -> Vec<String> {
    let route = |zone: &Zone| {
        format!("{}: {}", zone_name::show(&zone.name), strings(&zone.upstreams).join(" "))
    };
    config.zones.iter().map(route).collect()
}
