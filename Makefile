PREFIX ?= /usr/local
CARGO_TARGET_DIR ?= target
RELEASE := $(CARGO_TARGET_DIR)/release/holdfast
DEBUG := $(CARGO_TARGET_DIR)/debug/holdfast
DEMO := $(CARGO_TARGET_DIR)/debug/examples/demo
# What install, deb, test-system and soak-live use. Name another to skip the release build.
BINARY ?= $(RELEASE)
SOAK_SECONDS ?= 1200
FUZZ_SECONDS ?= 600
# The release that test-system upgrades from. Set LAST to its package or binary to skip building it.
LAST_REVISION ?= d87144f
LAST ?=

TEST_TOOLS := bind9-dnsutils dnsmasq-base haproxy iproute2 iptables knot knot-dnsutils man-db musl-tools \
	prometheus redis-server systemd unbound
BENCH_TOOLS := dnsdist dnsmasq-base dnsperf iproute2 redis-server unbound
SOAK_TOOLS := iproute2 nftables
SYSTEM_TOOLS := buildah dpkg-dev e2fsprogs mmdebstrap qemu-system-x86
SCRIPTS := .ci/run .ci/install-tools conf/kubernetes/prepare-node.sh \
	$(addprefix packaging/deb/,build postinst prerm postrm) $(shell find system-test -type f)

.PHONY: build run demo lint test test-system bench soak soak-live fuzz install uninstall deb

build: $(BINARY)

# A rule for the file, so that `sudo make install` needs no cargo after `make`.
$(RELEASE): Cargo.toml Cargo.lock $(shell find src -name '*.rs' -o -name '*.lua')
	cargo build --release --locked
	@touch $@

# Both programs run in the background, so that the shell can end them however it is ended itself.
run:
	cargo build --bin holdfast --example demo
	@$(DEMO) --registry 18600 & registry=$$!; \
	printf '%s\n' '' \
		'A stand-in for a Consul agent is running. In another terminal, ask for a service:' \
		'    dig @127.0.0.1 -p 1053 web.service.consul' \
		'Freeze the stand-in, wait out the TTL of 3 s, and ask again. Then see why it answered:' \
		"    kill -STOP $$registry" \
		'    $(DEBUG) explain web.service.consul' \
		'Ctrl-C ends both.' ''; \
	$(DEBUG) --config examples/run.toml & resolver=$$!; \
	trap 'kill -KILL $$registry; kill $$resolver 2>/dev/null; wait' EXIT; \
	trap 'exit 0' HUP INT TERM; \
	wait $$resolver

demo:
	cargo build --bin holdfast --example demo
	@$(DEMO) $(DEBUG)

lint:
	@.ci/install-tools lua-check shellcheck
	cargo fmt --check
	cargo clippy --locked --all-targets -- -D warnings
	shellcheck $(SCRIPTS)
	luacheck --std lua51 --read-globals redis struct KEYS ARGV -- src/fleet/redis

test:
	@.ci/install-tools $(TEST_TOOLS)
	cargo test --locked --no-fail-fast

test-system: $(BINARY)
	@.ci/install-tools $(SYSTEM_TOOLS)
	LAST_REVISION=$(LAST_REVISION) system-test/run $(CARGO_TARGET_DIR)/system-test $(BINARY) "$(LAST)" $(SCENARIOS)

bench:
	@.ci/install-tools $(BENCH_TOOLS)
	cargo bench --bench bench -- $(ARGS)

soak:
	HOLDFAST_HISTORIES=1000000 cargo test --release --lib simulation -- --nocapture
	$(MAKE) soak-live

soak-live: $(BINARY)
	@.ci/install-tools $(SOAK_TOOLS)
	HOLDFAST_BINARY=$(abspath $(BINARY)) HOLDFAST_SOAK_SECONDS=$(SOAK_SECONDS) \
		cargo test --test integration soak::

fuzz:
	@cargo fuzz --version || cargo install --locked cargo-fuzz
	set -e; targets=$$(cargo fuzz list); for target in $$targets; do \
		mkdir -p fuzz/corpus/$$target; \
		cargo fuzz run -s none $$target fuzz/corpus/$$target fuzz/seeds/$$target/ \
			-- -max_total_time=$(FUZZ_SECONDS); \
	done

ROOT := $(DESTDIR)$(PREFIX)
CONFIG := $(DESTDIR)/etc/holdfast/holdfast.toml
PROGRAM := $(ROOT)/bin/holdfast
SERVICE := $(ROOT)/lib/systemd/system/holdfast.service
SOCKET := $(ROOT)/lib/systemd/system/holdfast.socket
SYSUSERS := $(ROOT)/lib/sysusers.d/holdfast.conf
MANUAL := $(ROOT)/share/man/man8/holdfast.8
FOR_BASH := $(ROOT)/share/bash-completion/completions/holdfast
FOR_FISH := $(ROOT)/share/fish/vendor_completions.d/holdfast.fish
FOR_ZSH := $(ROOT)/share/zsh/$(if $(filter /usr,$(PREFIX)),vendor-completions,site-functions)/_holdfast
INSTALLED := $(PROGRAM) $(SERVICE) $(SOCKET) $(SYSUSERS) $(MANUAL) $(FOR_BASH) $(FOR_FISH) $(FOR_ZSH)

# $(call place,COMMAND,FILE) installs what the command prints, whatever the umask.
place = install -D -m 644 /dev/null $(2) && $(1) >$(2)

install: $(BINARY)
	install -D -m 755 $(BINARY) $(PROGRAM)
	$(call place,sed 's|/usr/bin/|$(PREFIX)/bin/|' conf/systemd/holdfast.service,$(SERVICE))
	install -D -m 644 conf/systemd/holdfast.socket $(SOCKET)
	install -D -m 644 conf/systemd/holdfast.sysusers $(SYSUSERS)
	$(call place,$(PROGRAM) man,$(MANUAL))
	$(call place,$(PROGRAM) completions bash,$(FOR_BASH))
	$(call place,$(PROGRAM) completions fish,$(FOR_FISH))
	$(call place,$(PROGRAM) completions zsh,$(FOR_ZSH))
	test -e $(CONFIG) || install -D -m 644 conf/holdfast.toml $(CONFIG)

# The configuration and the state file stay.
uninstall:
	rm -f $(INSTALLED)

deb: $(BINARY)
	packaging/deb/build $(BINARY) $(CARGO_TARGET_DIR)
