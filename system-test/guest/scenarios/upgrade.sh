# shellcheck shell=bash
# An upgrade from the last release, under queries and in an outage of the registry.

first_boot() {
    start_registry
    install_and_start /test/last.deb
    sed -i '1i cache-size = "32MiB"' /etc/holdfast/holdfast.toml
    cp /etc/holdfast/holdfast.toml /tmp/edited.toml
    silence_registry
    is_stale "$WEB"

    step "upgrade"
    dpkg-deb --extract /test/holdfast.deb /tmp/new
    fails cmp --silent /tmp/new/usr/bin/holdfast "/proc/$(service_property MainPID)/exe"
    under_queries dpkg --force-confold --install /test/holdfast.deb
    cmp /tmp/new/usr/bin/holdfast "/proc/$(service_property MainPID)/exe"
    cmp /etc/holdfast/holdfast.toml /tmp/edited.toml
    is_stale "$WEB"
}

second_boot() {
    step "it is still enabled, and still has the answer"
    systemctl is-active holdfast.socket holdfast.service
    is_stale "$WEB"
}
