# shellcheck shell=bash
# The manual's set-up beside systemd-resolved, through an outage and a reboot in it.

first_boot() {
    start_registry
    start_site
    printf '[Match]\nName=eth0\n[Network]\nDHCP=ipv4\n' >/etc/systemd/network/eth0.network
    ln -sf ../run/systemd/resolve/stub-resolv.conf /etc/resolv.conf
    systemctl enable --now systemd-networkd systemd-resolved
    systemctl disable systemd-networkd-wait-online
    eventually resolves example.com "$OUTSIDE_ADDRESS"
    install_and_start
    fails getent ahosts "$WEB"

    step "set up"
    prints "$WEB_ADDRESS" follow "With systemd-resolved" 1
    resolves "$WEB" "$WEB_ADDRESS"
    resolves example.org "$OUTSIDE_ADDRESS"
    sends_nothing_back

    step "outage"
    silence_registry
    resolves "$WEB" "$WEB_ADDRESS"
    eventually prints 'down' holdfast status
    resolves "$WEB" "$WEB_ADDRESS"
}

second_boot() {
    step "the answer has outlasted the reboot"
    is_stale "$WEB"
    # With no network, systemd-resolved asks no server, not even one on loopback.
    prints 'Network is down' fails resolvectl query "$WEB"

    step "the network comes up after holdfast"
    start_site
    eventually resolves example.com "$OUTSIDE_ADDRESS"
    resolves "$WEB" "$WEB_ADDRESS"
    is_stale "$WEB"
    sends_nothing_back

    step "undo"
    follow "With systemd-resolved" 2
    fails getent ahosts "$WEB"
    dpkg --purge holdfast
    resolves example.org "$OUTSIDE_ADDRESS"
}

# Other names must go to the site's nameserver, and not in a circle through systemd-resolved.
sends_nothing_back() {
    eventually prints "upstream +$NAMESERVER" holdfast status
    fails prints 127.0.0.53 holdfast status >/dev/null
    answers example.org "$OUTSIDE_ADDRESS"
}
