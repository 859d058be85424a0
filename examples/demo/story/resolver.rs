//! The real binary, and a client of it.

use std::io::{BufRead, BufReader};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{fmt, fs};

use anyhow::{Context, Result, bail};
use hickory_proto::op::{Edns, Message, Query, ResponseCode};
use hickory_proto::rr::rdata::opt::{EdnsCode, EdnsOption};
use hickory_proto::rr::{Name, RData, Record, RecordType};
use tempfile::TempDir;

/// RFC 8914.
const EXTENDED_ERROR: u16 = 15;
const STALE_ANSWER: u16 = 3;

pub struct Resolver {
    process: Child,
    address: SocketAddr,
    _folder: TempDir,
}

impl Resolver {
    pub fn start(binary: &Path, registry: SocketAddr, window: Duration) -> Result<Self> {
        let address = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
        let folder = tempfile::tempdir()?;
        let file = folder.path().join("holdfast.toml");
        let config = format!(
            "listen = '{address}'
             control-socket = 'control.sock'
             serve-stale-ttl = '{window:?}'
             [[zone]]
             name = 'consul'
             upstreams = '{registry}'
             wipe-guard = true
             [[zone]]
             name = '.'
             upstreams = '{registry}'"
        );
        fs::write(&file, config)?;
        let process = Command::new(binary).arg("--config").arg(file).stderr(Stdio::piped()).spawn();
        let process = process.with_context(|| format!("cannot run {}", binary.display()))?;
        let mut resolver = Self { process, address, _folder: folder };
        resolver.wait_until_listening()?;
        Ok(resolver)
    }

    fn wait_until_listening(&mut self) -> Result<()> {
        let mut log = String::new();
        let mut stderr = BufReader::new(self.process.stderr.as_mut().expect("it was piped"));
        while !log.contains("listening on") {
            if stderr.read_line(&mut log)? == 0 {
                bail!("holdfast did not start:\n{log}");
            }
        }
        Ok(())
    }

    pub fn ask(&self, name: &str) -> Result<Answer> {
        let mut query = Message::query();
        query.metadata.recursion_desired = true;
        query.add_query(Query::query(Name::from_ascii(name)?, RecordType::A)).set_edns(Edns::new());
        let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
        socket.set_read_timeout(Some(Duration::from_secs(10)))?;

        let (query, mut reply, sent) = (query.to_vec()?, [0; 512], Instant::now());
        socket.send_to(&query, self.address)?;
        let len = socket.recv(&mut reply).context("holdfast did not reply")?;
        Ok(Answer { took: sent.elapsed(), message: Message::from_vec(&reply[..len])? })
    }
}

impl Drop for Resolver {
    fn drop(&mut self) {
        self.process.kill().and_then(|()| self.process.wait()).ok();
    }
}

pub struct Answer {
    took: Duration,
    message: Message,
}

impl Answer {
    pub fn code(&self) -> ResponseCode {
        self.message.metadata.response_code
    }

    pub fn records(&self) -> &[Record] {
        &self.message.answers
    }

    pub fn is_fresh(&self, member: Ipv4Addr) -> bool {
        self.leads_to(member) && self.extended_error().is_none()
    }

    pub fn is_stale(&self, member: Ipv4Addr) -> bool {
        self.leads_to(member) && matches!(self.extended_error(), Some((STALE_ANSWER, _)))
    }

    /// Whether it is stale because the registry's denial is not believed.
    pub fn is_guarded(&self, member: Ipv4Addr) -> bool {
        self.is_stale(member)
            && self.extended_error().is_some_and(|(_, text)| text.contains("denial doubted"))
    }

    fn leads_to(&self, member: Ipv4Addr) -> bool {
        matches!(self.records(), [alias, address]
            if alias.record_type() == RecordType::CNAME && address.data == RData::A(member.into()))
    }

    fn extended_error(&self) -> Option<(u16, &str)> {
        let option = self.message.edns.as_ref()?.option(EdnsCode::from(EXTENDED_ERROR))?;
        let EdnsOption::Unknown(_, data) = option else { return None };
        let (code, text) = data.split_first_chunk()?;
        Some((u16::from_be_bytes(*code), str::from_utf8(text).ok()?))
    }
}

impl fmt::Display for Answer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let code = format!("{:?}", self.code()).to_uppercase();
        write!(f, "     {code} in {:.1} ms", self.took.as_secs_f64() * 1e3)?;
        if let Some((code, text)) = self.extended_error() {
            write!(f, ", with Extended DNS Error {code}: {text}")?;
        }
        writeln!(f)?;
        self.records().iter().try_for_each(|record| writeln!(f, "     {record}"))
    }
}
