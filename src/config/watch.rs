//! The `watch` key: which registry a zone has, where it is, and the token that it is shown.

use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::{env, fmt};

use super::address::{CONSUL_HTTP_PORT, CONSUL_HTTPS_PORT, HTTPS_PORT};
use super::error::{Error, expected};
use super::host::Host;
use super::target::{HostName, Target};
use super::text;
use super::url::Url;

pub const WATCH_TOKEN_FILE: &str = "watch-token-file";
/// Where the kubelet puts a pod's token and its cluster's root certificate.
const SERVICE_ACCOUNT: &str = "/var/run/secrets/kubernetes.io/serviceaccount";

#[derive(Debug, Clone, PartialEq)]
pub struct Watch {
    pub registry: Registry,
    pub token_file: Option<PathBuf>,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Registry {
    Consul(ApiServer),
    Kubernetes(ApiServer),
    /// The cluster of the pod that this process runs in.
    OwnCluster,
}

/// Where a registry's HTTP API is.
#[derive(Debug, Clone, PartialEq)]
pub struct ApiServer {
    pub target: Target,
    /// For HTTPS, what the server's certificate must be for.
    pub tls_name: Option<String>,
}

pub fn parse(text: &str, host: &Host) -> Result<Watch, String> {
    let url = Url::split(text);
    let encrypted = |default_port| {
        let target = url.target(default_port, host)?;
        Ok::<_, String>(ApiServer { tls_name: Some(url.tls_name(target.clone())?), target })
    };
    let registry = match (url.scheme.as_str(), url.path) {
        _ if text == "kubernetes" => Registry::OwnCluster,
        ("kubernetes", None) => Registry::Kubernetes(encrypted(HTTPS_PORT)?),
        ("https", None) => Registry::Consul(encrypted(CONSUL_HTTPS_PORT)?),
        ("http", None) => {
            url.plain("https")?;
            let target = url.target(CONSUL_HTTP_PORT, host)?;
            Registry::Consul(ApiServer { target, tls_name: None })
        }
        _ => {
            let forms = "http://ADDR[:PORT] or https://ADDR[:PORT][#NAME] for Consul, or \
                         \"kubernetes\" or kubernetes://ADDR[:PORT][#NAME]";
            return Err(expected(forms, text));
        }
    };
    Ok(Watch { registry, token_file: None })
}

impl Watch {
    /// A pod's own API server is taken from its environment, so a file can be read outside the pod.
    pub fn server(&self) -> Result<ApiServer, Error> {
        let (Registry::Consul(server) | Registry::Kubernetes(server)) = &self.registry else {
            let variable = |name| env::var(name).ok();
            let ip = variable("KUBERNETES_SERVICE_HOST").and_then(|ip| ip.parse::<IpAddr>().ok());
            let port = variable("KUBERNETES_SERVICE_PORT").and_then(|port| port.parse().ok());
            let addr = SocketAddr::new(ip.ok_or(Error::NotInPod)?, port.unwrap_or(HTTPS_PORT));
            return Ok(ApiServer { target: addr.into(), tls_name: Some(addr.ip().to_string()) });
        };
        Ok(server.clone())
    }

    pub fn host_name(&self) -> Option<&HostName> {
        match &self.registry {
            Registry::Consul(server) | Registry::Kubernetes(server) => server.target.host_name(),
            Registry::OwnCluster => None,
        }
    }

    /// The roots that verify the server if the zone has no `tls-ca`. `None` means the system's.
    pub fn default_ca(&self) -> Option<PathBuf> {
        self.service_account_file("ca.crt")
    }

    /// Reads the token, which is then fit for an HTTP header. No error quotes the file.
    pub fn token(&self) -> Result<Option<String>, Error> {
        let Some(path) = self.token_file.clone().or_else(|| self.service_account_file("token"))
        else {
            return Ok(None);
        };
        let error = |reason: &str| Error::credential(WATCH_TOKEN_FILE, &path, reason);
        let contents = text::read(&path).map_err(|cause| error(&cause.to_string()))?;
        match contents.trim() {
            "" => Err(error("the file is empty")),
            token if token.chars().all(|c| c.is_ascii_graphic() && c != '"') => {
                Ok(Some(token.to_owned()))
            }
            _ => Err(error("expected the token alone: one word of ASCII, without quotes")),
        }
    }

    pub fn uses_tls(&self) -> bool {
        !matches!(self.registry, Registry::Consul(ApiServer { tls_name: None, .. }))
    }

    /// What to tell an operator whose token would cross the network unencrypted.
    pub fn warning(&self) -> Option<String> {
        let Registry::Consul(ApiServer { target, tls_name: None }) = &self.registry else {
            return None;
        };
        let is_local = matches!(target, Target::Address(addr) if addr.ip().is_loopback());
        let exposed = self.token_file.is_some() && !is_local;
        exposed.then(|| format!("the token goes to {self} in plain text; use https://"))
    }

    fn service_account_file(&self, name: &str) -> Option<PathBuf> {
        (self.registry == Registry::OwnCluster).then(|| Path::new(SERVICE_ACCOUNT).join(name))
    }
}

impl ApiServer {
    /// The host and port, as an HTTP request names them.
    pub fn authority(&self) -> String {
        match self.tls_name.as_ref().filter(|name| name.parse::<IpAddr>().is_err()) {
            Some(name) => format!("{name}:{}", self.target.port()),
            None => self.target.to_string(),
        }
    }
}

impl fmt::Display for Watch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (scheme, ApiServer { target, tls_name }) = match &self.registry {
            Registry::OwnCluster => return f.write_str("kubernetes"),
            Registry::Kubernetes(server) => ("kubernetes", server),
            Registry::Consul(server) => (if self.uses_tls() { "https" } else { "http" }, server),
        };
        write!(f, "{scheme}://{target}")?;
        tls_name.iter().try_for_each(|name| write!(f, "#{name}"))
    }
}
