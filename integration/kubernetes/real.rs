//! etcd, kube-apiserver and CoreDNS, with the shipped manifests applied.

use std::ffi::OsString;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;
use std::{env, fs, io};

use parking_lot::MutexGuard;
use rustls::{ClientConfig, ClientConnection, StreamOwned};
use serde_json::{Value, json};

use super::objects::{NAMESPACE, collection, name};
use crate::support::*;

const ADMIN_TOKEN: &str = "made-up-for-this-test";

pub struct Real {
    pub api: SocketAddr,
    pub dns: SocketAddr,
    _processes: [Process; 3],
    admin: Admin,
    /// A control plane keeps two cores busy as it starts.
    _turn: MutexGuard<'static, ()>,
}

struct Admin {
    api: SocketAddr,
    tls: Arc<ClientConfig>,
    kubeconfig: PathBuf,
}

impl Real {
    /// kube-apiserver and CoreDNS. Without them, the test is skipped.
    pub fn programs() -> [OsString; 2] {
        ["KUBE_APISERVER", "COREDNS"].map(|variable| {
            let binary = env::var_os(variable).filter(|binary| !binary.is_empty());
            binary.unwrap_or_else(|| skip_even_in_ci(format!("{variable} names no binary")))
        })
    }

    /// The certificates are in the namespace's folder. CoreDNS forwards other names to `outside`.
    pub fn start(
        [api_server, coredns]: [OsString; 2],
        certificates: Certificates,
        namespace: &Namespace,
        outside: SocketAddr,
    ) -> Self {
        let (turn, folder) = (take_turn(), namespace.folder());
        let spawn = |mut command: Command, arguments: &str| {
            Process::spawn(
                command.env_clear().args(arguments.split_whitespace()).current_dir(folder),
            )
        };
        let write = |file, text: String| fs::write(folder.join(file), text).unwrap();
        let (api, dns) = (free_addr(), free_addr());
        let etcd = spawn(
            tool("etcd"),
            "--data-dir /var/run/etcd --listen-peer-urls http://127.0.0.1:2380
             --listen-client-urls http://127.0.0.1:2379 --advertise-client-urls http://127.0.0.1:2379",
        );
        // The API server refuses to advertise an address in 127.0.0.0/8.
        namespace.ip("address add 198.51.100.1/32 dev lo");
        write("tokens", format!("{ADMIN_TOKEN},admin,admin,system:masters\n"));
        let arguments = format!(
            "--etcd-servers http://127.0.0.1:2379 --bind-address 127.0.0.1 --secure-port {}
             --advertise-address 198.51.100.1 --service-cluster-ip-range 10.96.0.0/16
             --tls-cert-file cert.pem --tls-private-key-file key.pem --cert-dir certs
             --service-account-key-file cert.pem --service-account-signing-key-file key.pem
             --service-account-issuer https://kubernetes.default.svc
             --token-auth-file tokens --authorization-mode RBAC",
            api.port()
        );
        let mut api_server = spawn(Command::new(api_server), &arguments);
        let admin = Admin {
            api,
            tls: certificates.client("http/1.1"),
            kubeconfig: folder.join("kubeconfig"),
        };
        api_server.wait_until_ready(|| {
            matches!(admin.request("GET", "/readyz", &Value::Null), Ok((200, _)))
        });

        let kubeconfig = json!({
            "apiVersion": "v1", "kind": "Config", "current-context": "test",
            "clusters": [{ "name": "test", "cluster": { "server": format!("https://{api}"), "certificate-authority": "ca.pem" } }],
            "users": [{ "name": "test", "user": { "token": ADMIN_TOKEN } }],
            "contexts": [{ "name": "test", "context": { "cluster": "test", "user": "test" } }],
        });
        write("kubeconfig", kubeconfig.to_string());
        admin.kubectl(&["create", "namespace", NAMESPACE]);
        admin.kubectl(&[
            "apply",
            "--validate=strict",
            "-k",
            concat!(env!("CARGO_MANIFEST_DIR"), "/conf/kubernetes"),
        ]);

        let port = dns.port();
        write(
            "Corefile",
            format!(
                ".:{port} {{
                    bind 127.0.0.1
                    kubernetes cluster.local {{
                        kubeconfig kubeconfig
                        ttl 300
                    }}
                    forward . {outside}
                }}"
            ),
        );
        let mut coredns = spawn(Command::new(coredns), "-conf Corefile");
        let (tcp, known) = (Transport::Tcp.at(dns), "kubernetes.default.svc.cluster.local");
        coredns.wait_until_ready(|| tcp.tcp().is_ok() && tcp.ask(known, A).rcode() == NoError);
        Self { api, dns, _processes: [coredns, api_server, etcd], admin, _turn: turn }
    }

    pub fn apply(&self, object: &Value) {
        let path = format!("{}/{}?fieldManager=test&force=true", collection(object), name(object));
        self.request("PATCH", &path, object);
    }

    pub fn delete(&self, object: &Value) {
        self.request("DELETE", &format!("{}/{}", collection(object), name(object)), &Value::Null);
    }

    pub fn token(&self, account: &str) -> String {
        if account != "holdfast" {
            self.admin.kubectl(&["-n", "kube-system", "create", "serviceaccount", account]);
        }
        self.admin.kubectl(&["-n", "kube-system", "create", "token", account])
    }

    /// The body of a request that must succeed.
    pub fn request(&self, verb: &str, path: &str, body: &Value) -> String {
        let (status, reply) = self.admin.request(verb, path, body).unwrap();
        assert!(status < 300, "{verb} {path}: {reply}");
        reply
    }
}

impl Admin {
    fn kubectl(&self, arguments: &[&str]) -> String {
        let mut kubectl = tool("kubectl");
        kubectl.env_clear().env("HOME", self.kubeconfig.parent().unwrap());
        run_to_end(kubectl.arg("--kubeconfig").arg(&self.kubeconfig).args(arguments)).success()
    }

    /// In HTTP/1.0, so that the body is neither chunked nor followed by anything.
    fn request(&self, verb: &str, path: &str, body: &Value) -> io::Result<(u16, String)> {
        let tls = ClientConnection::new(self.tls.clone(), self.api.ip().into()).unwrap();
        let mut stream = StreamOwned::new(tls, TcpStream::connect(self.api)?);
        stream.sock.set_nodelay(true)?;
        let body = if body.is_null() { String::new() } else { body.to_string() };
        let request = format!(
            "{verb} {path} HTTP/1.0\r\nAuthorization: Bearer {ADMIN_TOKEN}\r\n\
             Content-Type: application/apply-patch+yaml\r\nContent-Length: {}\r\n\r\n{body}",
            body.len()
        );
        stream.write_all(request.as_bytes())?;
        let mut response = String::new();
        stream.read_to_string(&mut response)?;
        let (head, body) = response.split_once("\r\n\r\n").ok_or(io::ErrorKind::UnexpectedEof)?;
        Ok((head[9..12].parse().unwrap(), body.to_owned()))
    }
}
