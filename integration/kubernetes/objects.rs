//! The objects that tests put in a cluster. No controller runs, so they write the slices too.

use serde_json::{Value, json};

pub const NAMESPACE: &str = "shop";
pub const SERVICE_NAME_LABEL: &str = "kubernetes.io/service-name";

/// The DNS name of a service in [`NAMESPACE`], or of something below one.
pub fn fqdn(name: &str) -> String {
    format!("{name}.{NAMESPACE}.svc.cluster.local")
}

pub fn cluster_ip(name: &str, address: &str, port: u16) -> Value {
    service(
        name,
        json!({ "type": "ClusterIP", "clusterIPs": [address], "clusterIP": address, "ports": ports(port) }),
    )
}

pub fn headless(name: &str) -> Value {
    cluster_ip(name, "None", 80)
}

pub fn external_name(name: &str, target: &str) -> Value {
    service(name, json!({ "type": "ExternalName", "externalName": target }))
}

/// The slice `SERVICE-a`, with a ready pod `pod-N` at the Nth address.
pub fn slice(service: &str, addresses: &[&str]) -> Value {
    let endpoints = addresses.iter().enumerate().map(|(index, address)| {
        json!({ "addresses": [address], "hostname": format!("pod-{index}"), "conditions": { "ready": true } })
    });
    json!({
        "apiVersion": "discovery.k8s.io/v1",
        "kind": "EndpointSlice",
        "metadata": { "name": format!("{service}-a"), "labels": { SERVICE_NAME_LABEL: service } },
        "addressType": if addresses.iter().any(|address| address.contains(':')) { "IPv6" } else { "IPv4" },
        "endpoints": Vec::from_iter(endpoints),
        "ports": ports(8080),
    })
}

/// The path of the collection that `object` belongs to.
pub fn collection(object: &Value) -> String {
    match object["kind"] == "Service" {
        true => format!("/api/v1/namespaces/{NAMESPACE}/services"),
        false => format!("/apis/discovery.k8s.io/v1/namespaces/{NAMESPACE}/endpointslices"),
    }
}

pub fn name(object: &Value) -> &str {
    object["metadata"]["name"].as_str().unwrap()
}

fn service(name: &str, spec: Value) -> Value {
    json!({ "apiVersion": "v1", "kind": "Service", "metadata": { "name": name }, "spec": spec })
}

fn ports(port: u16) -> Value {
    json!([{ "name": "http", "protocol": "TCP", "port": port }])
}
