//! `GET /v1/health/service/NAME`, with its blocking queries.

use std::collections::HashMap;
use std::io;
use std::time::Duration;

use serde_json::{Value, json};

use super::member::Member;
use super::server::Server;
use super::state::State;

const DEFAULT_WAIT: Duration = Duration::from_secs(300);

impl Server {
    /// The status and headers, then the body. Blocks while `index` is the service's latest.
    pub fn get(&self, target: &str) -> io::Result<(String, String)> {
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let params: HashMap<_, _> =
            query.split('&').map(|pair| pair.split_once('=').unwrap_or((pair, ""))).collect();
        let mut state = self.awake()?;
        state.requests.http += 1;
        let Some(name) = path.strip_prefix("/v1/health/service/") else {
            return Ok(("404 Not Found".into(), String::new()));
        };
        let name = percent_encoding::percent_decode_str(name).decode_utf8_lossy().to_lowercase();
        let seen = params.get("index").and_then(|index| index.parse().ok()).unwrap_or(0);
        let wait = params.get("wait").and_then(|wait| humantime::parse_duration(wait).ok());
        // Consul adds up to a sixteenth, to spread its clients out.
        let wait = wait.unwrap_or(DEFAULT_WAIT).mul_f64(1.0 + rand::random::<f64>() / 16.0);
        let blocks = |s: &mut State| s.index(&name) <= seen && !s.servers_down && !s.stopped;
        self.changed.wait_while_for(&mut state, blocks, wait);
        drop(state);

        let state = self.awake()?;
        if state.servers_down || params.get("dc").is_some_and(|dc| *dc != "dc1") {
            return Ok(("500 Internal Server Error".into(), "No known Consul servers".into()));
        }
        let index = state.index(&name);
        let head = format!(
            "200 OK\r\nContent-Type: application/json\r\nX-Consul-Index: {index}\r\n\
             X-Consul-KnownLeader: true\r\nX-Consul-LastContact: 0"
        );
        let members = state.members(&name, params.get("tag").copied()).filter(|_| !state.hidden);
        let listed = members.filter(|member| member.passing || !params.contains_key("passing"));
        Ok((head, listed.map(|member| health(&name, member, index)).collect::<Value>().to_string()))
    }
}

fn health(service: &str, member: &Member, index: u64) -> Value {
    let Member { node, address, lan_ipv6, port, tags, passing, weight } = member;
    json!({
        "Node": {
            "ID": "", "Node": node, "Address": address, "Datacenter": "dc1",
            "TaggedAddresses": lan_ipv6.map(|address| json!({ "lan_ipv6": address })),
            "Meta": null, "CreateIndex": 1, "ModifyIndex": index,
        },
        "Service": {
            "ID": service, "Service": service, "Tags": tags, "Address": "", "Meta": null,
            "Port": port, "Weights": { "Passing": weight, "Warning": 1 },
            "EnableTagOverride": false, "Proxy": { "Mode": "", "MeshGateway": {}, "Expose": {} },
            "Connect": {}, "CreateIndex": 1, "ModifyIndex": index,
        },
        "Checks": [{
            "Node": node, "CheckID": "c", "Name": "c",
            "Status": if *passing { "passing" } else { "critical" },
            "Notes": "", "Output": "", "ServiceID": service, "ServiceName": service,
            "ServiceTags": tags, "Type": "", "Interval": "", "Timeout": "", "ExposedPort": 0,
            "Definition": {}, "CreateIndex": 1, "ModifyIndex": index,
        }],
    })
}
