# shellcheck shell=bash
# What the scripts that run on the host share.

SUITE=bookworm

# Usage: bootstrap TARGET OPTION... Makes a Debian system from the host's own package sources.
bootstrap() {
    # shellcheck disable=SC2016 # These variables are apt's.
    apt-get indextargets --format 'deb $(REPO_URI) $(RELEASE) $(COMPONENT)' | sort -u |
        grep " ${SUITE}[ -]" | mmdebstrap --quiet --variant=apt "${@:2}" $SUITE "$1" -
}

# Usage: is_current FILE INPUT... Whether FILE was made from the inputs as they are now.
is_current() {
    [[ -e $1 ]] && cat "${@:2}" | sha256sum --check --status "$1.inputs" 2>/dev/null
}

# Usage: mark_current FILE INPUT...
mark_current() {
    cat "${@:2}" | sha256sum >"$1.inputs"
}
