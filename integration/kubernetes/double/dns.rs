//! The double's cluster DNS. Like CoreDNS, it learns of a change a little after other watchers do.

use std::time::{Duration, Instant};

use hickory_proto::op::Message;
use serde_json::Value;

use super::log::{Log, service_of};
use crate::kubernetes::objects::{NAMESPACE, fqdn};
use crate::support::*;

const LAG: Duration = Duration::from_millis(25);
const SOA: &str =
    "cluster.local. 300 SOA ns.dns.cluster.local. hostmaster.cluster.local. 1 7200 1800 86400 300";

pub fn reply(log: &Log, query: &Message) -> Vec<u8> {
    let mut reply = answer(query, None);
    let name = query.queries[0].name.to_lowercase().to_ascii();
    let labels =
        name.strip_suffix(".svc.cluster.local.").map(|below| Vec::from_iter(below.split('.')));
    let exists = match labels.as_deref() {
        Some([NAMESPACE | "default"]) => true,
        Some(["kubernetes", "default"]) => add_address(&mut reply, &name, "10.96.0.1"),
        Some([before @ .., service, NAMESPACE]) => {
            let mut objects = log.objects(Some(Instant::now() - LAG));
            objects.retain(|object| service_of(object) == *service);
            add_records(&mut reply, &name, before, &objects)
        }
        _ => false,
    };
    if !exists {
        reply.metadata.response_code = NXDomain;
    }
    if reply.answers.is_empty() {
        reply.add_authority(record(SOA));
    }
    reply.to_vec().unwrap()
}

/// `before` is the labels before the service's own. Returns whether the name exists.
fn add_records(reply: &mut Message, name: &str, before: &[&str], objects: &[&Value]) -> bool {
    let Some(service) = objects.iter().find(|object| object["kind"] == "Service") else {
        return false;
    };
    let (own_name, spec) = (fqdn(service_of(service)), &service["spec"]);
    if let Some(target) = spec["externalName"].as_str() {
        reply
            .add_answers(before.is_empty().then(|| record(&format!("{name} 300 CNAME {target}."))));
        return before.is_empty();
    }
    // Each member's name, address and port.
    let mut members = Vec::new();
    if spec["clusterIP"] != "None" {
        members.push((own_name.clone(), &spec["clusterIP"], &spec["ports"][0]["port"]));
    }
    for slice in objects.iter().filter(|_| spec["clusterIP"] == "None") {
        let pods = slice["endpoints"].as_array().into_iter().flatten();
        for pod in pods.filter(|pod| pod["conditions"]["ready"] != false) {
            let address = &pod["addresses"][0];
            let dashed = address.as_str().unwrap().replace(['.', ':'], "-");
            let label = pod["hostname"].as_str().unwrap_or(&dashed);
            members.push((format!("{label}.{own_name}"), address, &slice["ports"][0]["port"]));
        }
    }
    members.retain(|(target, ..)| {
        matches!(before, [] | ["_http", "_tcp"]) || name == format!("{target}.")
    });
    for (target, address, port) in &members {
        let address = address.as_str().unwrap();
        add_address(reply, name, address);
        if reply.queries[0].query_type == SRV {
            let weight = 100 / members.len();
            reply.add_answer(record(&format!("{name} 300 SRV 0 {weight} {port} {target}.")));
            reply.add_additional(address_record(target, address));
        }
    }
    !members.is_empty()
}

/// Adds the address if it is of the type that was asked for. Either way the name exists.
fn add_address(reply: &mut Message, name: &str, address: &str) -> bool {
    let asked = reply.queries[0].query_type;
    reply.add_answers(
        Some(address_record(name, address)).filter(|record| record.record_type() == asked),
    );
    true
}

fn address_record(name: &str, address: &str) -> hickory_proto::rr::Record {
    record(&format!("{name} 300 {} {address}", if address.contains(':') { AAAA } else { A }))
}
