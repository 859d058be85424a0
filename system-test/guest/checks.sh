# shellcheck shell=bash
# The steps and assertions that scenarios are written in.

step() {
    echo "== $*"
}

# Usage: manual HEADING N. Prints the Nth block of code under that heading of docs/operations.md.
manual() {
    awk -v heading="$1" -v wanted="$2" '
        /^ *```/ { in_block = !in_block; indent = index($0, "`"); count += in_block; next }
        !in_block && /^#/ { sub(/^#+ /, ""); here = ($0 == heading); count = 0 }
        in_block && here && count == wanted { print substr($0, indent); found = 1 }
        END { exit !found }' /test/operations.md
}

# Usage: follow HEADING N. Runs that block as it is printed.
follow() {
    local commands
    commands=$(manual "$@")
    bash -exo pipefail -c "$commands"
}

# Usage: prints PATTERN COMMAND... The command must succeed, and a line of its output must match.
prints() {
    local output
    if output=$("${@:2}" 2>&1) && grep -qE -- "$1" <<<"$output"; then return; fi
    printf 'wanted /%s/ from %s, and got:\n%s\n' "$1" "${*:2}" "$output"
    return 1
}

# Usage: fails COMMAND... (`set -e` ignores a command that starts with `!`.)
fails() {
    if "$@"; then echo "this should have failed: $*" && return 1; fi
}

eventually() {
    local deadline=$((SECONDS + 30))
    while ((SECONDS < deadline)); do
        if "$@" &>/dev/null; then return; fi
        sleep 0.2
    done
    "$@"
}

# Usage: resolves NAME ADDRESS. Through glibc, which asks for both A and AAAA.
resolves() {
    prints "^$2 " getent ahosts "$1"
}

# Usage: answers NAME ADDRESS [DIG_OPTION...]. Asks holdfast itself, once.
answers() {
    prints "^$2$" dig @127.0.0.1 +short +tries=1 +time=60 "$1" "${@:3}"
}

is_stale() {
    prints 'EDE: 3 \(Stale Answer\)' dig @127.0.0.1 +tries=1 "$1"
}

service_property() {
    systemctl show --value --property "$1" holdfast.service
}

# Runs a command while queries go out: a few in each tenth of a second over UDP, and one after
# another over TCP. None is sent twice, and each must get NOERROR.
under_queries() {
    local udp tcp
    rm -f /tmp/enough
    # dnsperf waits for the last replies only if its input ends. A signal would hide their loss.
    until [[ -e /tmp/enough ]]; do
        printf '%s A\n' "$WEB" "$WEB" "$WEB" "$WEB"
        sleep 0.1
    done | dnsperf -s 127.0.0.1 -q 2000 -t 60 >/tmp/report &
    udp=$!
    (until [[ -e /tmp/enough ]]; do answers "$WEB" "$WEB_ADDRESS" +tcp; done) &
    tcp=$!
    sleep 2
    "$@"
    sleep 1
    touch /tmp/enough
    wait $tcp
    wait $udp
    grep -E 'Queries|Response codes|Latency \(' /tmp/report
    prints 'Queries completed: +[1-9][0-9]+ \(100.00%\)' cat /tmp/report
    prints 'Response codes: +NOERROR [0-9]+ \(100.00%\)$' cat /tmp/report
}
