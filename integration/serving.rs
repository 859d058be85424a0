//! Taking queries on every transport.

use crate::support::*;

tests![every_transport_reaches_every_kind_of_upstream];

fn every_transport_reaches_every_kind_of_upstream() {
    let upstream = Upstream::with_ttl(60);
    for outward in Transport::ALL {
        let holdfast = Setup::forwarding_to(upstream.over(outward)).start();
        for inward in Transport::ALL {
            let reply = holdfast.over(inward).ask(&format!("{inward:?}.test"), A);
            assert_eq!(reply.data(), [ADDRESS], "{inward:?} to {outward:?}");
            assert_eq!(upstream.asked().last().unwrap().transport, outward);
        }
        assert_eq!(holdfast.metric("queries_total zone=. outcome=miss"), 4.0);
    }
}
