//! Empty lists that are not what they seem, from the double, which can be wiped and blinded at will.

use crate::support::consul::Consul;
use crate::support::*;

tests![a_wipe_is_noticed_across_a_reconnect, a_token_that_may_read_nothing_is_not_live];

const WEB: &str = "web.service.consul";

fn a_wipe_is_noticed_across_a_reconnect() {
    let consul = Consul::start().unwrap();
    consul.register("web", member("web", 0));
    let holdfast =
        Setup::new().consul(consul.dns, &format!("watch = 'http://{}'", consul.http)).start();
    holdfast.ask(WEB, A);
    holdfast.wait_for_metric("watches state=live", 1);

    consul.set_servers_down(true);
    holdfast.wait_for_log("watch is broken");
    consul.wipe();
    consul.set_servers_down(false);
    holdfast.wait_for_log("the registry has lost the service");
    assert_eq!(holdfast.metric("watches state=live"), 0.0);
    assert_eq!(holdfast.ask(WEB, A).data(), ["192.0.2.1"]);
    consul.register("web", member("web", 1));
    holdfast.wait_for_metric("watches state=live", 1);
}

fn a_token_that_may_read_nothing_is_not_live() {
    let consul = Consul::start().unwrap();
    consul.hide_from_watches(true);
    let holdfast =
        Setup::new().consul(consul.dns, &format!("watch = 'http://{}'", consul.http)).start();
    assert_eq!(holdfast.ask(WEB, A).rcode(), NXDomain);
    holdfast.wait_for_log("the token may not read services");
    assert_eq!(holdfast.metric("watches state=live"), 0.0);
}
