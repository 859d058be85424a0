# shellcheck shell=bash
# The manual's set-up as the only nameserver, where NetworkManager writes resolv.conf.

first_boot() {
    start_registry
    start_site
    # Its `resolvconf` command would keep NetworkManager from writing the file.
    dpkg --purge systemd-resolved
    systemctl start NetworkManager
    # It leaves virtual interfaces alone unless it is told otherwise.
    nmcli device set eth0 managed yes
    nmcli connection add type ethernet ifname eth0 con-name site ipv6.method disabled
    nmcli connection up site
    eventually resolves example.com "$OUTSIDE_ADDRESS"
    install_and_start

    step "set up"
    write_out_zones
    follow "Without it" 3
    follow "Without it" 5
    is_the_only_nameserver

    step "a new lease changes nothing"
    nmcli connection down site
    nmcli connection up site
    is_the_only_nameserver
}
