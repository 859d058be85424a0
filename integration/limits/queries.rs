//! Too many queries that cannot be answered.

use std::iter::repeat_n;

use super::siege::{Siege, flood_one};
use crate::support::*;

tests![
    waiting_queries_are_bounded_for_each_connection,
    streams_are_bounded_for_each_https_connection,
    waiting_clients_are_bounded_for_each_zone,
    refreshes_are_bounded_for_each_zone,
    failure_holds_are_bounded_for_each_zone,
];

fn waiting_queries_are_bounded_for_each_connection() {
    const LIMIT: usize = 1024;
    let siege = Siege::start();
    let mut connection = None;
    siege.tenfold(|round| {
        let connection = connection.get_or_insert_with(|| siege.over(Transport::Tcp).connect());
        flood_one(connection, &vec![format!("silent{round}.test"); LIMIT]);
        assert!(siege.metric("waiting_clients") as usize <= LIMIT);
    });
    siege.wait_for_metric("shed_total limit=connection_query", 1);
}

fn streams_are_bounded_for_each_https_connection() {
    const LIMIT: usize = 128;
    let siege = Siege::start();
    let mut connection = None;
    siege.tenfold(|_| {
        let connection = connection.get_or_insert_with(|| siege.over(Transport::Https).connect());
        (0..LIMIT).for_each(|_| connection.send(&query("silent.test", A)));
        siege.wait_for_metric("waiting_clients", 1);
        assert!(siege.metric("waiting_clients") as usize <= LIMIT);
    });
}

fn waiting_clients_are_bounded_for_each_zone() {
    const LIMIT: usize = 4096;
    let siege = Siege::start();
    siege.tenfold(|round| {
        siege.flood(repeat_n(format!("silent{round}.test"), LIMIT));
        assert!(siege.metric("waiting_clients") as usize <= LIMIT);
    });
    siege.wait_for_metric("shed_total limit=waiting_client", 1);
}

fn refreshes_are_bounded_for_each_zone() {
    const LIMIT: usize = 1536;
    let siege = Siege::start();
    siege.tenfold(|round| {
        siege.flood((0..LIMIT).map(|index| format!("silent{round}-{index}.test")));
        assert!(siege.metric("refreshes_in_flight") as usize <= LIMIT);
    });
    siege.wait_for_metric("shed_total limit=refresh", 1);
}

fn failure_holds_are_bounded_for_each_zone() {
    const LIMIT: usize = 4096;
    let closed_port = Transport::Tcp.at(free_addr());
    let siege = Siege::start_with(|setup| setup.zone("broken", closed_port, "").start());
    siege.tenfold(|round| siege.flood((0..LIMIT).map(|index| format!("n{round}-{index}.broken"))));
    siege.wait_for_metric("shed_total limit=hold", 1);
}
