//! A cluster for tests that must pass against the double and the real programs alike.

use std::fs;
use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;
use std::sync::LazyLock;

use hickory_proto::rr::RecordType;
use serde_json::Value;

use super::double::{self, Double};
use super::objects::fqdn;
use super::real::Real;
use super::route::Route;
use crate::support::*;

/// Like `tests!`, for tests that take a [`Cluster`]. Each runs against both kinds.
macro_rules! cluster_tests {
    ($($test:ident),* $(,)?) => {
        pub const TESTS: &[Test] = &[$(
            cluster_tests!(@one $test double),
            cluster_tests!(@one $test real),
        )*];
    };
    (@one $test:ident $kind:ident) => {
        Test {
            path: concat!(module_path!(), "::", stringify!($test), "::", stringify!($kind)),
            run: || $test(&Cluster::$kind()),
        }
    };
}

const SERVICE_ACCOUNT: &str = "/var/run/secrets/kubernetes.io/serviceaccount";

pub struct Cluster {
    /// The resolver reaches the API server and cluster DNS through these.
    pub api: Route,
    pub dns: Route,
    /// Every name outside the cluster has [`ADDRESS`] here.
    pub outside: Upstream,
    pub kind: Kind,
    pub namespace: Namespace,
}

pub enum Kind {
    Double(Box<Double>),
    Real(Box<Real>),
}

impl Cluster {
    pub fn double() -> Self {
        Self::start(|certificates, _, _| {
            let double = Double::start(certificates);
            (double.api, double.dns.listeners.dns, Kind::Double(double.into()))
        })
    }

    pub fn real() -> Self {
        let programs = Real::programs();
        Self::start(|certificates, namespace, outside| {
            let real = Real::start(programs, certificates, namespace, outside);
            (real.api, real.dns, Kind::Real(real.into()))
        })
    }

    /// Gives the test's thread a pod's view of the cluster: a service account, and no other network.
    fn start(
        run: impl FnOnce(Certificates, &Namespace, SocketAddr) -> (SocketAddr, SocketAddr, Kind),
    ) -> Self {
        // The tests' shared thread must not be started inside this namespace.
        LazyLock::force(&RUNTIME);
        let namespace = Namespace::enter();
        namespace.empty("/var/run");
        fs::create_dir_all(SERVICE_ACCOUNT).unwrap();
        let certificates = Certificates::generate_for("127.0.0.1");
        certificates.write_to(namespace.folder());
        fs::copy(namespace.folder().join("ca.pem"), Path::new(SERVICE_ACCOUNT).join("ca.crt"))
            .unwrap();
        let outside = Upstream::with_ttl(60);
        let (api, dns, kind) = run(certificates, &namespace, outside.listeners.dns);
        let cluster = Self { api: Route::to(api), dns: Route::to(dns), outside, kind, namespace };
        cluster.mount_token(&cluster.token("holdfast"));
        cluster
    }

    /// Creates or replaces objects.
    pub fn apply(&self, objects: impl IntoIterator<Item = Value>) {
        objects.into_iter().for_each(|object| match &self.kind {
            Kind::Double(double) => double.apply(object),
            Kind::Real(real) => real.apply(&object),
        });
    }

    pub fn delete(&self, object: Value) {
        match &self.kind {
            Kind::Double(double) => double.delete(object),
            Kind::Real(real) => real.delete(&object),
        }
    }

    /// A token of a service account. `holdfast` has the shipped role, and any other has none.
    pub fn token(&self, account: &str) -> String {
        match &self.kind {
            Kind::Double(_) => double::token(account),
            Kind::Real(real) => real.token(account),
        }
    }

    /// Replaces the pod's token in one step, as the kubelet does.
    pub fn mount_token(&self, token: &str) {
        let [new, file] = ["new", "token"].map(|name| Path::new(SERVICE_ACCOUNT).join(name));
        fs::write(&new, token).and_then(|()| fs::rename(new, file)).unwrap();
    }

    /// With `keys` for the zone `cluster.local`.
    pub fn setup(&self, keys: &str) -> Setup {
        Setup::forwarding_to(&self.outside).zone(
            "cluster.local",
            Transport::Tcp.at(self.dns.addr),
            keys,
        )
    }

    /// The command that runs the resolver with a pod's environment.
    pub fn in_a_pod(&self, setup: &Setup) -> Command {
        let mut command = setup.command();
        command.env("KUBERNETES_SERVICE_HOST", "127.0.0.1");
        command.env("KUBERNETES_SERVICE_PORT", self.api.addr.port().to_string());
        command
    }

    pub fn run(&self, setup: &Setup) -> Holdfast {
        Holdfast::adopt(setup, Process::spawn(&mut self.in_a_pod(setup)))
    }

    pub fn watching(&self) -> Holdfast {
        self.run(&self.setup("discovery = true\nwatch = 'kubernetes'"))
    }
}

/// Waits until the entry for `name` in the test's namespace is leased and is as `wanted`. Cluster
/// DNS gives TTLs that outlast any test, so only a watch can have brought a change.
#[track_caller]
pub fn wait_for_lease(
    holdfast: &Holdfast,
    name: &str,
    kind: RecordType,
    wanted: impl Fn(&Reply) -> bool,
) {
    let name = fqdn(name);
    let is_leased = || {
        let dump = holdfast.run("dump --json").success();
        serde_json::from_str::<Vec<Value>>(&dump).unwrap().iter().any(|entry| {
            let answers = entry["type"] == kind.to_string() || entry["answer"] == "NXDOMAIN";
            entry["name"] == format!("{name}.") && answers && entry["watched"] == true
        })
    };
    wait_until(&format!("{name} {kind} is leased"), || {
        wanted(&holdfast.ask(&name, kind)) && is_leased()
    });
}

#[track_caller]
pub fn wait_for_addresses(holdfast: &Holdfast, name: &str, addresses: &[&str]) {
    wait_for_lease(holdfast, name, A, |reply| reply.data() == addresses);
}
