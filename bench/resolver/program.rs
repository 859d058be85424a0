//! Which programs can be measured, and where their binaries are.

use std::env;
use std::path::PathBuf;
use std::process::Command;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub enum Program {
    Holdfast,
    /// An earlier holdfast. It runs wherever holdfast does, and has no targets to meet.
    #[value(skip)]
    Baseline,
    #[strum(to_string = "Unbound")]
    Unbound,
    Dnsmasq,
    Dnsdist,
    #[strum(to_string = "CoreDNS")]
    Coredns,
    #[strum(to_string = "bare responder")]
    Bare,
    /// A real agent, for clients that ask it directly.
    #[value(skip)]
    #[strum(to_string = "Consul")]
    Consul,
}

impl Program {
    pub const ALL: &[Self] =
        &[Self::Holdfast, Self::Unbound, Self::Dnsmasq, Self::Dnsdist, Self::Coredns, Self::Bare];
    pub const CACHES: &[Self] = Self::ALL.split_at(5).0;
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

    /// Debian has no CoreDNS or Consul, so each is `None` unless a variable names its binary.
    pub fn peer(program: Program) -> Option<Self> {
        let label = program.to_string();
        let name = label.to_lowercase();
        // Debian leaves /usr/sbin out of an ordinary user's PATH.
        let in_sbin = PathBuf::from("/usr/sbin").join(&name);
        let binary = match program {
            Program::Coredns | Program::Consul => {
                env::var_os(name.to_uppercase()).filter(|binary| !binary.is_empty())?.into()
            }
            Program::Bare => env::current_exe().expect("this program has a path"),
            _ if in_sbin.exists() => in_sbin,
            _ => name.into(),
        };
        Some(Self { program, label, binary })
    }

    pub fn baseline(binary: PathBuf) -> Self {
        Self { program: Program::Baseline, label: Program::Baseline.to_string(), binary }
    }

    /// The same build under a label that says how it is set up, such as "with watch".
    pub fn variant(&self, suffix: &str) -> Self {
        Self { label: format!("{} {suffix}", self.label), ..self.clone() }
    }

    pub fn is_holdfast(&self) -> bool {
        matches!(self.program, Program::Holdfast | Program::Baseline)
    }

    pub fn version(&self) -> Option<String> {
        let flag = if self.program == Program::Unbound { "-V" } else { "--version" };
        let output = Command::new(&self.binary).arg(flag).output().ok()?;
        let text = String::from_utf8(output.stdout).ok()?;
        let mut words = text.split([' ', '-', '\n']);
        words.find(|word| word.starts_with(|c: char| c.is_ascii_digit())).map(str::to_owned)
    }
}
