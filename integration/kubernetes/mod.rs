//! In a Kubernetes cluster: a double by default, and kube-apiserver, etcd and CoreDNS as well when
//! `KUBE_APISERVER` and `COREDNS` name binaries. Each cluster has a network namespace to itself.

#[macro_use]
mod cluster;
mod api_failures;
mod double;
mod figures;
mod node;
mod objects;
mod real;
mod route;
mod watch;

use crate::support::Test;

pub const MODULES: &[&[Test]] =
    &[watch::TESTS, api_failures::TESTS, node::TESTS, node::MANIFEST_TESTS, figures::TESTS];
