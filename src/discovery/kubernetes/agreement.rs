//! Whether an entry is what cluster DNS would give for a service's objects.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use super::names::{self, Lookup};
use super::objects::{EndpointSlice, Port, ServiceSpec};
use crate::cache::{Entry, Kind};
use crate::discovery::watch::registry::Listing;
use crate::wire::{Name, Type};

/// All that decides the DNS records of one service.
#[derive(PartialEq)]
pub struct Members {
    zone: Name,
    form: Form,
    members: Vec<Member>,
}

#[derive(PartialEq)]
enum Form {
    /// Its members are its ready pods. A service that does not exist is one with no members.
    Headless,
    /// Its members are its own addresses. Its pods are not watched.
    ClusterIp,
    /// An alias for this name, in lower case and with the last dot.
    ExternalName(String),
}

#[derive(PartialEq)]
struct Member {
    address: IpAddr,
    hostname: Option<String>,
    pod: Option<String>,
    ports: Arc<[Port]>,
}

impl Members {
    pub fn new<'a>(
        zone: &Name,
        service: Option<&ServiceSpec>,
        slices: impl Iterator<Item = &'a EndpointSlice>,
    ) -> Self {
        let (form, mut members) = match service {
            None => (Form::Headless, Vec::new()),
            Some(spec) if spec.r#type.as_deref() == Some("ExternalName") => {
                let target = spec.external_name.as_deref().unwrap_or_default();
                let target = format!("{}.", target.trim_end_matches('.').to_ascii_lowercase());
                (Form::ExternalName(target), Vec::new())
            }
            Some(spec) if spec.is_headless() => (Form::Headless, slices.flat_map(pods).collect()),
            Some(spec) => (Form::ClusterIp, cluster_ips(spec).collect()),
        };
        // The controller reorders endpoints, which changes nothing in DNS.
        members.sort_by_key(|member| member.address);
        Self { zone: zone.clone(), form, members }
    }

    /// The members that `lookup` is about, or `None` if these objects do not say.
    fn named(&self, lookup: &Lookup<'_>) -> Option<Vec<&Member>> {
        let all = self.members.iter();
        match *lookup {
            Lookup::Service => Some(all.collect()),
            Lookup::Port { .. } => {
                Some(all.filter(|each| each.ports(lookup).next().is_some()).collect())
            }
            Lookup::Pod(_) if self.form == Form::ClusterIp => None,
            Lookup::Pod(label) => {
                // With `endpoint_pod_names`, CoreDNS names a pod that has no hostname after itself.
                let is_own =
                    |each: &Member| each.hostname.is_none() && each.pod.as_deref() == Some(label);
                (!all.clone().any(is_own))
                    .then(|| all.filter(|each| each.label() == label).collect())
            }
        }
    }
}

impl Listing for Members {
    fn agrees(&self, name: &Name, entry: &Entry) -> Option<bool> {
        let (_, lookup) = names::parse(name, &self.zone)?;
        if let (Form::ExternalName(target), Lookup::Service) = (&self.form, &lookup) {
            // CoreDNS gives an empty answer for some types, and when it cannot resolve the target.
            let is_its_alias = entry.target().is_some_and(|given| given.to_string() == *target);
            return (entry.kind != Kind::NoData).then_some(is_its_alias);
        }
        let members = self.named(&lookup)?;
        if members.is_empty() || entry.kind == Kind::NxDomain {
            return Some(members.is_empty() && entry.kind == Kind::NxDomain);
        }
        match (entry.kind, entry.qtype) {
            (Kind::Alias, _) => Some(false),
            (_, Type::A | Type::AAAA) => {
                let of_family = |address: &IpAddr| address.is_ipv4() == (entry.qtype == Type::A);
                let expected = members.iter().map(|member| member.address).filter(of_family);
                let given = entry.records.members().flat_map(|member| member.addresses());
                Some(BTreeSet::from_iter(expected) == given.collect())
            }
            (_, Type::SRV) => srv_agrees(entry, &members, &lookup),
            (Kind::NoData, _) => Some(true),
            _ => None,
        }
    }

    fn has(&self, name: &Name) -> Option<bool> {
        let (_, lookup) = names::parse(name, &self.zone)?;
        let is_alias = matches!(self.form, Form::ExternalName(_)) && lookup == Lookup::Service;
        Some(is_alias || !self.named(&lookup)?.is_empty())
    }

    fn is_empty(&self) -> bool {
        self.members.is_empty() && !matches!(self.form, Form::ExternalName(_))
    }
}

impl Member {
    /// The first label of the pod's own name.
    fn label(&self) -> String {
        self.hostname.clone().unwrap_or_else(|| {
            let dashed = self.address.to_string().replace(['.', ':'], "-");
            if dashed.ends_with('-') { dashed + "0" } else { dashed }
        })
    }

    fn ports<'a>(&'a self, lookup: &'a Lookup<'_>) -> impl Iterator<Item = &'a Port> {
        let is = |field: &Option<String>, label| {
            field.as_ref().is_some_and(|text| text.eq_ignore_ascii_case(label))
        };
        self.ports.iter().filter(move |port| match *lookup {
            Lookup::Port { name, protocol } => is(&port.name, name) && is(&port.protocol, protocol),
            _ => true,
        })
    }
}

/// Compares addresses, ports and the hostnames that pods were given. Other targets are named as
/// the DNS server sees fit. `None` if a record came without its addresses.
fn srv_agrees(entry: &Entry, members: &[&Member], lookup: &Lookup<'_>) -> Option<bool> {
    let (mut expected, mut named) = (BTreeSet::new(), BTreeSet::new());
    for member in members {
        for port in member.ports(lookup).filter_map(|port| port.port) {
            expected.insert((member.address, port));
            named.extend(member.hostname.as_ref().map(|label| label.as_bytes().to_vec()));
        }
    }
    let mut given = BTreeSet::new();
    for record in entry.records.members() {
        let srv = record.srv()?;
        record.addresses().next()?;
        given.extend(record.addresses().map(|address| (address, srv.port)));
        named.remove(srv.target.labels().next()?);
    }
    Some(given == expected && named.is_empty())
}

fn pods(slice: &EndpointSlice) -> impl Iterator<Item = Member> {
    let ports: Arc<[Port]> = slice.ports.as_deref().unwrap_or_default().into();
    slice.endpoints.iter().flatten().flat_map(move |endpoint| {
        let ports = ports.clone();
        endpoint.ready_addresses().map(move |address| Member {
            address,
            hostname: endpoint.hostname.clone(),
            pod: endpoint.target_ref.as_ref().map(|pod| pod.name.clone()),
            ports: ports.clone(),
        })
    })
}

fn cluster_ips(spec: &ServiceSpec) -> impl Iterator<Item = Member> {
    let ports: Arc<[Port]> = spec.ports.as_deref().unwrap_or_default().into();
    let addresses = spec.cluster_ips.iter().flatten().filter_map(|ip| ip.parse().ok());
    addresses.map(move |address| Member {
        address,
        hostname: None,
        pod: None,
        ports: ports.clone(),
    })
}
