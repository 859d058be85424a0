# shellcheck shell=bash
# The manual's set-up as the only nameserver, through an outage and a reboot in it.

first_boot() {
    start_registry
    start_site
    configure_network_by_hand
    cp /etc/resolv.conf /root/resolv.conf
    install_and_start

    step "set up"
    write_out_zones
    follow "Without it" 5
    is_the_only_nameserver
    prints '^search corp.example$' cat /etc/resolv.conf

    step "outage"
    silence_registry
    resolves "$WEB" "$WEB_ADDRESS"
    is_stale "$WEB"

    # A service that orders itself as systemd.special(7) says must find holdfast ready at boot.
    cat >/etc/systemd/system/early-client.service <<END
[Unit]
After=nss-lookup.target
[Service]
Type=oneshot
ExecStart=getent ahosts $WEB
StandardOutput=file:/run/early-client
[Install]
WantedBy=multi-user.target
END
    systemctl enable early-client
}

second_boot() {
    step "the answers have outlasted the reboot, with no registry and no network"
    prints "^$WEB_ADDRESS " cat /run/early-client
    resolves "$WEB" "$WEB_ADDRESS"
    is_stale "$WEB"
    prints "^$OUTSIDE_ADDRESS " getent hosts example.org

    step "recovery"
    start_registry
    eventually fails is_stale "$WEB"
    resolves "$WEB" "$WEB_ADDRESS"

    step "removing it now would leave no nameserver, and dpkg says so"
    prints 'still names' dpkg --remove holdfast
    follow "Without it" 6
    cmp /etc/resolv.conf /root/resolv.conf
}
