#!/bin/sh
# Gives the node the resolver's address, and keeps DNS traffic to it out of connection tracking.
#
#   once   sets both up
#   keep   puts them back whenever something else removes them
#   undo   removes both
#
# Nothing is undone when a pod stops, because its successor is by then using the same address.
set -eu

ADDRESS=169.254.20.10

# Calls its argument with each rule. A tracked query takes a slot of the node's conntrack table, and
# is dropped when that is full. An untracked one matches no rule for established connections, and
# so needs its own ACCEPT.
each_rule() {
    for protocol in udp tcp; do
        "$1" raw PREROUTING -p "$protocol" -d "$ADDRESS" --dport 53 -j NOTRACK
        "$1" raw OUTPUT -p "$protocol" -d "$ADDRESS" --dport 53 -j NOTRACK
        "$1" raw OUTPUT -p "$protocol" -s "$ADDRESS" --sport 53 -j NOTRACK
        "$1" filter INPUT -p "$protocol" -d "$ADDRESS" --dport 53 -j ACCEPT
        "$1" filter OUTPUT -p "$protocol" -s "$ADDRESS" --sport 53 -j ACCEPT
    done
}

# The resolver works without its rules, so a kernel that lacks one only gets a warning.
add_rule() {
    table=$1
    shift
    iptables -w -t "$table" -C "$@" 2>/dev/null || iptables -w -t "$table" -I "$@" ||
        echo "cannot add the rule: $table $*" >&2
}

remove_rule() {
    table=$1
    shift
    while iptables -w -t "$table" -D "$@" 2>/dev/null; do :; done
}

add_address() {
    ip address replace "$ADDRESS/32" dev lo scope host
}

case "${1-}" in
once)
    add_address
    each_rule add_rule
    ;;
keep)
    trap exit TERM
    while :; do
        each_rule add_rule
        for _ in $(seq 30); do
            [ -n "$(ip address show dev lo to "$ADDRESS")" ] || add_address
            sleep 2
        done
    done
    ;;
undo)
    each_rule remove_rule
    ip address flush dev lo to "$ADDRESS"
    ;;
*)
    echo "usage: $0 once|keep|undo" >&2
    exit 2
    ;;
esac
