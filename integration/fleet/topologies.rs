//! Sentinel, a cluster, and a list of plain servers. The first two use the manual's least ACL.

use super::access::{Secrets, least_acl};
use super::*;

tests![
    sharing_goes_on_after_a_sentinel_failover,
    a_cluster_of_three_is_reached_through_any_node_and_followed_when_the_slot_moves,
    a_sentinel_with_a_password_and_tls_needs_the_name_of_one_of_its_primaries,
    of_several_addresses_the_one_that_takes_writes_is_used,
    a_host_name_is_looked_up_through_the_resolvers_own_zones,
];

const DB: &str = "db.service.consul";

fn keys(ports: &[u16], secrets: &Secrets) -> String {
    let urls =
        Vec::from_iter(ports.iter().map(|port| format!("redis://holdfast@127.0.0.1:{port}")));
    format!("shared-cache = {urls:?}\n{}", secrets.password_key())
}

fn sharing_goes_on_after_a_sentinel_failover() {
    let (acl, secrets) = (least_acl("+role"), Secrets::new());
    let mut primary = Redis::start(&acl);
    let replica = Redis::start(&format!("{acl}replicaof 127.0.0.1 {}", primary.port));
    replica.wait_for_reply("INFO replication", "master_link_status:up");
    let sentinel = Redis::sentinel(&format!(
        "sentinel monitor main 127.0.0.1 {} 1\nsentinel down-after-milliseconds main 1500",
        primary.port
    ));
    sentinel.wait_for_reply("SENTINEL REPLICAS main", "\"ok\"");
    let veteran = Veteran::start(&keys(&[free_port(), sentinel.port], &secrets));
    veteran.share(WEB);
    replica.wait_for_key(WEB);

    primary.kill();
    assert_eq!(veteran.holdfast.ask(DB, A).data(), [ADDRESS]);
    replica.wait_for_key(DB);
    veteran.assert_newcomer_gets(WEB);
    veteran.assert_newcomer_gets(DB);
}

fn a_sentinel_with_a_password_and_tls_needs_the_name_of_one_of_its_primaries() {
    let (secrets, ports) = (Secrets::new(), [(); 2].map(|()| free_port()));
    let primary = Redis::start(&(least_acl("+role +select") + &secrets.tls(ports[0])));
    let _sentinel = Redis::sentinel(&format!(
        "{}tls-replication yes\nuser holdfast on >{} +role +sentinel|masters\nuser default off\n\
         sentinel monitor main 127.0.0.1 {} 1\nsentinel monitor other 127.0.0.1 {} 2",
        secrets.tls(ports[1]),
        access::PASSWORD,
        ports[0],
        free_port(),
    ));
    let start = |path: &str| {
        let address = format!("shared-cache = 'rediss://holdfast@127.0.0.1:{}{path}'\n", ports[1]);
        Veteran::start(&(address + &secrets.password_key() + &secrets.ca_key()))
    };
    wait_for_error(&start("").holdfast, "add /NAME");
    let veteran = start("/main/2");
    veteran.share(WEB);
    veteran.assert_newcomer_gets(WEB);
    primary.wait_for_reply("INFO keyspace", "db2:");
}

fn a_cluster_of_three_is_reached_through_any_node_and_followed_when_the_slot_moves() {
    let (acl, secrets) = (least_acl("+cluster|slots +ping +asking"), Secrets::new());
    let buses = [(); 3].map(|()| free_port());
    let nodes =
        buses.map(|bus| Redis::start(&format!("{acl}cluster-enabled yes\ncluster-port {bus}")));
    for (index, slots) in ["0 5460", "5461 10922", "10923 16383"].into_iter().enumerate() {
        nodes[index].run::<()>(&format!("CLUSTER SET-CONFIG-EPOCH {}", index + 1));
        nodes[index].run::<()>(&format!("CLUSTER ADDSLOTSRANGE {slots}"));
    }
    for (node, bus) in nodes.iter().zip(buses).skip(1) {
        nodes[0].run::<()>(&format!("CLUSTER MEET 127.0.0.1 {} {bus}", node.port));
    }
    nodes.iter().for_each(|node| node.wait_for_reply("CLUSTER INFO", "cluster_state:ok"));

    let mut veteran = Veteran::start(&keys(&[nodes[0].port], &secrets));
    veteran.share(WEB);
    for node in &nodes {
        veteran.keys = keys(&[node.port], &secrets);
        veteran.assert_newcomer_gets(WEB);
    }

    // The slot moves without its keys, as it does when a node is replaced by an empty one.
    let old = nodes.iter().position(|node| !node.keys_of(WEB).is_empty()).unwrap();
    let (new, slot) = (&nodes[(old + 1) % 3], nodes[0].run::<u16>("CLUSTER KEYSLOT {holdfast}"));
    let id: String = new.run("CLUSTER MYID");
    new.run::<()>(&format!(
        "CLUSTER SETSLOT {slot} IMPORTING {}",
        nodes[old].run::<String>("CLUSTER MYID")
    ));
    new.run::<()>(&format!("CLUSTER SETSLOT {slot} NODE {id}"));
    new.wait_for_key(WEB);
    veteran.share(DB);
    veteran.assert_newcomer_gets(DB);
    for node in &nodes {
        assert_eq!(node.run::<Vec<::redis::Value>>("ACL LOG"), []);
    }
}

fn of_several_addresses_the_one_that_takes_writes_is_used() {
    let (first, second) = (Redis::start(""), Redis::start(""));
    first.run::<()>(&format!("REPLICAOF 127.0.0.1 {}", second.port));
    let veteran =
        Veteran::start(&format!("shared-cache = ['{}', '{}']", first.url(), second.url()));
    veteran.share(WEB);
    first.wait_for_key(WEB);

    first.run::<()>("REPLICAOF NO ONE");
    second.run::<()>(&format!("REPLICAOF 127.0.0.1 {}", first.port));
    veteran.holdfast.ask(DB, A);
    first.wait_for_key(DB);
}

fn a_host_name_is_looked_up_through_the_resolvers_own_zones() {
    let redis = Redis::start("");
    let default = Upstream::scripted(|asked| {
        let is_known = asked.name() == "redis.test." && asked.query.queries[0].query_type == A;
        [asked.answer(is_known.then(|| record("redis.test 60 A 127.0.0.1")))]
    });
    let registry = Upstream::with_ttl(0);
    let start = |host: &str| {
        let key = format!("shared-cache = 'redis://{host}:{}'", redis.port);
        Setup::forwarding_to(&default).with(&key).consul(&registry, "").start()
    };
    let holdfast = start("redis.test");
    holdfast.ask(WEB, A);
    redis.wait_for_key(WEB);
    wait_for_state(&start("localhost"), "up");
    wait_for_error(&start("other.test"), "cannot look up other.test.: it has no address");
}
