# shellcheck shell=bash
# What surrounds holdfast in the guest: a registry on loopback, and a site's nameserver and DHCP
# server at the far end of eth0. That end is a network namespace, since the guest has no network.

WEB=web.service.consul
WEB_ADDRESS=192.0.2.10
OUTSIDE_ADDRESS=192.0.2.80
NAMESERVER=192.0.2.53
DNSMASQ=(dnsmasq --keep-in-foreground --conf-file=/dev/null --no-resolv --no-hosts --bind-interfaces)

# Like Consul, it answers on port 8600 with TTL 0.
start_registry() {
    systemd-run --quiet --unit registry "${DNSMASQ[@]}" --listen-address=127.0.0.1 --port=8600 \
        --local=/consul/ --host-record=$WEB,$WEB_ADDRESS
    eventually answers $WEB $WEB_ADDRESS -p 8600
}

# Its port stays open, and nothing answers.
silence_registry() {
    systemctl kill --signal STOP registry
}

# It knows example.com and example.org, and denies every other name, the registry's included.
start_site() {
    ip netns add site
    ip link add eth0 type veth peer eth0 netns site
    ip -n site address add $NAMESERVER/24 dev eth0
    ip -n site link set eth0 up
    ip link set eth0 up
    systemd-run --quiet --unit site --property NetworkNamespacePath=/run/netns/site \
        "${DNSMASQ[@]}" --interface=eth0 --local=/#/ --local-ttl=60 \
        --host-record=example.com,example.org,$OUTSIDE_ADDRESS \
        --dhcp-range=192.0.2.100,192.0.2.199 --no-ping
}

configure_network_by_hand() {
    ip address add 192.0.2.2/24 dev eth0
    printf 'search corp.example\nnameserver %s\n' $NAMESERVER >/etc/resolv.conf
    eventually resolves example.com $OUTSIDE_ADDRESS
}

# Usage: install_and_start [PACKAGE]
install_and_start() {
    step "install and start"
    dpkg --install "${1:-/test/holdfast.deb}"
    follow Installing 1
    answers $WEB $WEB_ADDRESS
}

# The manual's steps up to the one that depends on what writes resolv.conf.
write_out_zones() {
    manual "Without it" 1 >>/etc/holdfast/holdfast.toml
    prints "$OUTSIDE_ADDRESS" follow "Without it" 2
}

is_the_only_nameserver() {
    [[ $(grep '^nameserver' /etc/resolv.conf) == 'nameserver 127.0.0.1' ]] &&
        resolves $WEB $WEB_ADDRESS &&
        resolves example.org $OUTSIDE_ADDRESS
}
