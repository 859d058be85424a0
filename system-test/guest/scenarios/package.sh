# shellcheck shell=bash
# The package's life under dpkg: install, restart, crash, remove and purge.

first_boot() {
    start_registry
    start_site
    configure_network_by_hand
    cp /etc/resolv.conf /tmp/resolv.conf

    step "installing starts nothing"
    dpkg --install /test/holdfast.deb
    fails systemctl is-active holdfast.socket holdfast.service
    fails systemctl is-enabled holdfast.socket holdfast.service
    follow Installing 1
    answers "$WEB" "$WEB_ADDRESS"
    prints "$OUTSIDE_ADDRESS" dig @::1 example.com
    fails prints 'WARN|ERROR' journalctl --unit holdfast.service >/dev/null

    step "restarts lose no query, while the registry is up and while it is silent"
    under_queries restart_often
    silence_registry
    under_queries restart_often
    is_stale "$WEB"

    step "a bad file fails the reload and changes nothing"
    cp /etc/holdfast/holdfast.toml /tmp/good.toml
    echo 'no-such-key = 1' >>/etc/holdfast/holdfast.toml
    fails systemctl reload holdfast
    is_stale "$WEB"
    cp /tmp/good.toml /etc/holdfast/holdfast.toml
    systemctl reload holdfast

    step "a query that comes after a crash waits for the next process"
    systemctl kill --signal KILL holdfast.service
    answers "$WEB" "$WEB_ADDRESS"

    step "the service runs without the socket unit"
    systemctl disable --now holdfast.socket
    systemctl restart holdfast.service
    answers "$WEB" "$WEB_ADDRESS"
    fails systemctl is-active holdfast.socket
    systemctl stop holdfast.service
    follow Installing 1

    step "removing keeps the configuration and the state file"
    dpkg --remove holdfast
    fails pgrep --exact holdfast
    fails prints 127.0.0.1:53 ss -lntu >/dev/null
    [[ -s /etc/holdfast/holdfast.toml && -s /var/lib/holdfast/cache.snapshot ]]
    install_and_start
    is_stale "$WEB"

    step "purging leaves nothing"
    dpkg --purge holdfast
    fails prints . find /etc /usr /run /var/lib -xdev -name '*holdfast*' >/dev/null
    fails prints holdfast systemctl list-units --all >/dev/null
    cmp /etc/resolv.conf /tmp/resolv.conf
}

restart_often() {
    for _ in 1 2 3; do
        systemctl restart holdfast.service
        sleep 2
    done
}
