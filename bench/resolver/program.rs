//! Which programs can be measured, and where their binaries are.

use std::path::PathBuf;
use std::process::Command;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub enum Program {
    Holdfast,
    #[strum(to_string = "Unbound")]
    Unbound,
    Dnsmasq,
    Dnsdist,
    #[strum(to_string = "bare responder")]
    Bare,
}

impl Program {
    pub const ALL: &[Self] =
        &[Self::Holdfast, Self::Unbound, Self::Dnsmasq, Self::Dnsdist, Self::Bare];
    pub const CACHES: &[Self] = Self::ALL.split_at(4).0;
    pub const PEERS: &[Self] = Self::CACHES.split_at(1).1;
}

/// One build of a program: a column of the tables.
#[derive(Clone, PartialEq)]
pub struct Resolver {
    pub program: Program,
    pub label: String,
    pub(super) binary: PathBuf,
}

impl Resolver {
    /// Builds of holdfast, lettered if there are several.
    pub fn builds(binaries: &[PathBuf]) -> Vec<Self> {
        let build = |(binary, letter): (&PathBuf, char)| Self {
            program: Program::Holdfast,
            label: if binaries.len() == 1 {
                "holdfast".into()
            } else {
                format!("holdfast {letter}")
            },
            binary: binary.clone(),
        };
        binaries.iter().zip('A'..).map(build).collect()
    }

    pub fn peer(program: Program) -> Self {
        let label = program.to_string();
        let name = label.to_lowercase();
        // Debian leaves /usr/sbin out of an ordinary user's PATH.
        let in_sbin = PathBuf::from("/usr/sbin").join(&name);
        let binary = match program {
            Program::Bare => std::env::current_exe().expect("this program has a path"),
            _ if in_sbin.exists() => in_sbin,
            _ => name.into(),
        };
        Self { program, label, binary }
    }

    pub fn version(&self) -> Option<String> {
        let flag = if self.program == Program::Unbound { "-V" } else { "--version" };
        let output = Command::new(&self.binary).arg(flag).output().ok()?;
        let text = String::from_utf8(output.stdout).ok()?;
        let mut words = text.split_whitespace();
        words.find(|word| word.starts_with(|c: char| c.is_ascii_digit())).map(str::to_owned)
    }
}
