# shellcheck shell=bash
# The unit's sandbox is in force, and allows all that holdfast does.

first_boot() {
    start_registry
    start_site
    mkdir -p /home/someone /etc/systemd/system/holdfast.service.d
    # A forbidden system call would fail quietly. With this it kills the process.
    printf '[Service]\nSystemCallErrorNumber=kill\n' >/etc/systemd/system/holdfast.service.d/kill.conf
    install_and_start
    local pid
    pid=$(service_property MainPID)

    step "it is confined"
    prints "^Uid:\s+$(id -u holdfast)\s" cat "/proc/$pid/status"
    prints '^CapBnd:\s+0*400$' cat "/proc/$pid/status"
    prints '^NoNewPrivs:\s+1' cat "/proc/$pid/status"
    prints '^Seccomp:\s+2' cat "/proc/$pid/status"
    fails touch "/proc/$pid/root/etc/written"
    fails touch "/proc/$pid/root/var/lib/written"
    fails ls "/proc/$pid/root/home/someone"
    prints 'tb16777216' ss --udp --listening --memory 'sport = :53'

    step "only root and its group may use commands"
    fails sudo -u nobody holdfast status
    usermod --append --groups holdfast nobody
    sudo -u nobody holdfast status
    holdfast dump
    holdfast explain "$WEB"
    holdfast veto 192.0.2.99
    holdfast flush --all
    eventually test -s /var/lib/holdfast/cache.snapshot

    step "it follows a resolv.conf that is written late, and one that is renamed into place"
    configure_network_by_hand
    eventually answers example.com "$OUTSIDE_ADDRESS"
    echo 'nameserver 192.0.2.54' >/etc/resolv.conf.new
    mv /etc/resolv.conf.new /etc/resolv.conf
    eventually prints 192.0.2.54 holdfast status

    step "it reads hosts files and zone files, and finds an upstream by name"
    echo "$NAMESERVER ns.corp.example" >>/etc/hosts
    echo 'printer 60 IN A 192.0.2.20' >/etc/holdfast/office.zone
    sed -i '1i hosts-file = "/etc/hosts"' /etc/holdfast/holdfast.toml
    cat >>/etc/holdfast/holdfast.toml <<END
[[zone]]
name = "office.example"
file = "office.zone"

[[zone]]
name = "example.org"
upstreams = ["ns.corp.example"]
END
    systemctl reload holdfast
    answers printer.office.example 192.0.2.20
    eventually answers example.org "$OUTSIDE_ADDRESS"
    sed -i '$a 192.0.2.21 added.example' /etc/hosts
    eventually answers added.example 192.0.2.21

    step "it feeds the watchdog, and stops cleanly"
    local fed
    fed=$(service_property WatchdogTimestampMonotonic)
    eventually fails prints "^$fed$" service_property WatchdogTimestampMonotonic
    prints "^$pid$" service_property MainPID
    systemctl stop holdfast.socket holdfast.service
    prints '^success$' service_property Result
}
