//! Other people's servers. None of them asks anything of any other.

use std::fs;
use std::net::SocketAddr;
use std::process::Command;

use hickory_proto::op::ResponseCode::NoError;
use hickory_proto::rr::RecordType::A;
use serde_json::json;
use tempfile::TempDir;

use super::certificates::TRUSTED;
use super::client::{Listeners, Transport};
use super::http;
use super::ports::free_port;
use super::process::{Process, tool};
use super::upstream::ADDRESS;

pub struct Peer {
    pub process: Process,
    pub listeners: Listeners,
    _folder: TempDir,
}

impl Peer {
    /// Knot, with `records` in the zone `test`.
    pub fn knot(records: &str) -> Self {
        let (listeners, folder) = (Listeners::free(), TempDir::new().unwrap());
        let (port, path) = (listeners.dns.port(), folder.path().display());
        let zone = format!("@ 1 SOA ns admin 1 60 60 60 1\n@ 1 NS ns\n{records}\n");
        fs::write(folder.path().join("test.zone"), zone).unwrap();
        let config = format!(
            "server:\n  listen: 127.0.0.1@{port}\n  rundir: {path}\n\
             database:\n  storage: {path}\n\
             zone:\n  - domain: test\n    storage: {path}\n"
        );
        let mut knot = Self::start(tool("knotd").arg("-c"), &config, listeners, folder);
        let tcp = listeners.over(Transport::Tcp);
        knot.process
            .wait_until_ready(|| tcp.tcp().is_ok() && tcp.ask("test", A).rcode() == NoError);
        knot
    }

    /// Unbound on every transport, with [`ADDRESS`] for every name under `test`.
    pub fn unbound() -> Self {
        let (listeners, folder) = (Listeners::free(), TempDir::new().unwrap());
        let [dns, tls, https] = [listeners.dns, listeners.tls, listeners.https].map(|at| at.port());
        let config = format!(
            "server:
               interface: 127.0.0.1@{dns}
               interface: 127.0.0.1@{tls}
               interface: 127.0.0.1@{https}
               tls-port: {tls}
               https-port: {https}
               tls-service-pem: cert.pem
               tls-service-key: key.pem
               username: ''
               chroot: ''
               directory: ''
               pidfile: ''
               use-syslog: no
               module-config: iterator
               local-zone: . refuse
               local-zone: test. redirect
               local-data: 'test. 60 A {ADDRESS}'\n"
        );
        let unbound = Self::start(tool("unbound").args(["-d", "-c"]), &config, listeners, folder);
        unbound.process.wait_for_log("start of service");
        unbound
    }

    /// A Consul server of its own, whose HTTPS interface wants a client certificate.
    pub fn consul(command: &mut Command, http: SocketAddr) -> Self {
        let listeners = Listeners::free();
        let config = json!({
            "disable_update_check": true,
            "log_level": "warn",
            "connect": { "enabled": false },
            "ca_file": "ca.pem",
            "cert_file": "cert.pem",
            "key_file": "key.pem",
            "verify_incoming_https": true,
            "ports": {
                "dns": listeners.dns.port(), "http": http.port(), "https": listeners.https.port(),
                "server": free_port(), "serf_lan": free_port(), "serf_wan": -1, "grpc": -1,
            },
        });
        command.args("agent -dev -bind 127.0.0.1 -config-format json -config-file".split(' '));
        let mut consul =
            Self::start(command, &config.to_string(), listeners, TempDir::new().unwrap());
        consul.process.wait_until_ready(|| {
            let itself = http::get(http, "/v1/health/service/consul");
            itself.is_ok_and(|(_, body)| body.contains("passing"))
        });
        consul
    }

    /// `command` lacks only the name of its configuration file.
    fn start(command: &mut Command, config: &str, listeners: Listeners, folder: TempDir) -> Self {
        let file = folder.path().join("config");
        fs::write(&file, config).unwrap();
        TRUSTED.write_to(folder.path());
        let process = Process::spawn(command.arg(file).current_dir(&folder));
        Self { process, listeners, _folder: folder }
    }
}
