# shellcheck shell=bash
# The manual's set-up as the only nameserver, where dhclient writes resolv.conf.

first_boot() {
    start_registry
    start_site
    dhclient eth0
    resolves example.com "$OUTSIDE_ADDRESS"
    install_and_start

    step "set up"
    write_out_zones
    follow "Without it" 4
    follow "Without it" 5
    is_the_only_nameserver

    step "a new lease changes nothing"
    dhclient -r eth0
    dhclient eth0
    is_the_only_nameserver
}
