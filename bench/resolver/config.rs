//! Each resolver's configuration: as quick as it can be made, and sending nothing to anyone but
//! its upstream.

use std::net::SocketAddr;

use serde_json::json;

use super::program::Program;

/// What a row asks of a resolver. Each follows it as far as it has the means.
#[derive(Clone, Copy)]
pub struct Setup {
    /// The cache has room for this many names of three records each.
    pub names: u32,
    /// A limit on the cache instead, in MiB.
    pub cache_mib: Option<u32>,
    pub stale: Stale,
    /// Any free port on loopback, if none is given.
    pub listen: Option<SocketAddr>,
    // The remaining fields apply only to holdfast.
    pub threads: usize,
    /// Leaves `threads` and `cache-size` out of the file.
    pub defaults: bool,
    pub metrics: bool,
    pub discovery: bool,
    pub state_file: Option<&'static str>,
    pub watch: Option<SocketAddr>,
    pub shared_cache: Option<SocketAddr>,
}

/// When a peer serves stale answers. holdfast always runs on its defaults.
#[derive(Clone, Copy, PartialEq)]
pub enum Stale {
    Never,
    /// The quickest way.
    AtOnce,
    /// The nearest to holdfast: after 500 ms, and with prefetching.
    AfterTimeout,
}

impl Setup {
    pub const PLAIN: Self = Self {
        names: 30_000,
        cache_mib: None,
        stale: Stale::Never,
        listen: None,
        threads: 1,
        defaults: false,
        metrics: true,
        discovery: false,
        state_file: None,
        watch: None,
        shared_cache: None,
    };
    pub const DISCOVERY: Self = Self { discovery: true, ..Self::PLAIN };
    pub const RESILIENT: Self = Self { stale: Stale::AfterTimeout, ..Self::DISCOVERY };

    fn cache_mib(&self) -> u32 {
        self.cache_mib.unwrap_or(self.names / 256)
    }

    /// A tight limit on entries. Some caches allocate them all at start, so more would inflate
    /// their memory.
    fn entries(&self) -> u32 {
        self.names + self.names / 20
    }
}

pub struct Addresses {
    pub listen: SocketAddr,
    pub http: SocketAddr,
    pub upstream: SocketAddr,
}

/// The one service that a real Consul is started with, and how many members it has.
pub const CONSUL_SERVICE: (&str, u8) = ("web", 5);

pub const FILE: &str = "config";

/// The program's arguments, and the text of [`FILE`] in its working directory.
pub fn write(program: Program, setup: &Setup, at: &Addresses) -> (String, String) {
    match program {
        Program::Holdfast | Program::Baseline => (format!("--config {FILE}"), holdfast(setup, at)),
        Program::Unbound => (format!("-d -c {FILE}"), unbound(setup, at)),
        Program::Dnsmasq => (format!("--keep-in-foreground -C {FILE}"), dnsmasq(setup, at)),
        Program::Dnsdist => {
            (format!("--supervised --disable-syslog -C {FILE}"), dnsdist(setup, at))
        }
        Program::Coredns => (format!("-quiet -conf {FILE}"), coredns(setup, at)),
        Program::Consul => {
            (format!("agent -dev -config-format json -config-file {FILE}"), consul(at))
        }
        Program::Bare => (format!("--respond {}", at.listen), String::new()),
    }
}

fn holdfast(setup: &Setup, &Addresses { listen, http, upstream }: &Addresses) -> String {
    let Setup { threads, discovery, .. } = setup;
    let cache_mib = setup.cache_mib();
    let line =
        |key, value: Option<String>| value.map_or(String::new(), |v| format!("{key} = '{v}'"));
    let metrics = line("metrics-listen", setup.metrics.then(|| http.to_string()));
    let state_file = line("state-file", setup.state_file.map(str::to_owned));
    let watch = line("watch", setup.watch.map(|agent| format!("http://{agent}")));
    let shared_cache = line("shared-cache", setup.shared_cache.map(|at| format!("redis://{at}")));
    let sizes = format!("threads = {threads}\ncache-size = '{cache_mib}MiB'");
    let sizes = if setup.defaults { "" } else { &sizes };
    let zone = |name| format!("[[zone]]\nname = '{name}'\nupstreams = ['{upstream}']");
    let root = zone(".");
    // Zones share the cache, so a second one would keep a flood from filling all of it.
    let consul = discovery.then(|| format!("{}\ndiscovery = true\n{watch}", zone("consul")));
    let consul = consul.unwrap_or_default();
    format!(
        "listen = ['{listen}']
        {sizes}
        control-socket = 'control'
        {metrics}
        {state_file}
        {shared_cache}

        {root}
        {consul}
        "
    )
}

fn unbound(setup: &Setup, at: &Addresses) -> String {
    let [listen, upstream] = [at.listen, at.upstream].map(|a| format!("{}@{}", a.ip(), a.port()));
    let half_kib = setup.cache_mib() * 512;
    let stale = match setup.stale {
        Stale::Never => "",
        Stale::AtOnce => "serve-expired: yes",
        // On its default timers it gives up on a slow upstream, and is late to see it recover.
        Stale::AfterTimeout => {
            "serve-expired: yes
            serve-expired-client-timeout: 500
            prefetch: yes
            infra-keep-probing: yes
            infra-cache-min-rtt: 3500
            discard-timeout: 5000
            infra-host-ttl: 5"
        }
    };
    format!(
        "server:
            interface: {listen}
            outgoing-interface: 127.0.0.1
            do-ip6: no
            do-not-query-localhost: no
            username: ''
            chroot: ''
            directory: ''
            pidfile: ''
            use-syslog: no
            verbosity: 0
            module-config: iterator
            qname-minimisation: no
            num-threads: 1
            so-rcvbuf: 4m
            msg-cache-size: {half_kib}k
            rrset-cache-size: {half_kib}k
            outgoing-range: 4096
            num-queries-per-thread: 2048
            incoming-num-tcp: 256
            edns-buffer-size: 4096
            max-udp-size: 4096
            minimal-responses: yes
            rrset-roundrobin: yes
            serve-expired-ttl: 3600
            {stale}
        remote-control:
            control-enable: no
        forward-zone:
            name: .
            forward-addr: {upstream}
        "
    )
}

fn dnsmasq(setup: &Setup, &Addresses { listen, upstream, .. }: &Addresses) -> String {
    let (ip, port, records) = (listen.ip(), listen.port(), 3 * setup.entries());
    let upstream = format!("{}#{}", upstream.ip(), upstream.port());
    // It has no client timeout: a stale answer always goes out first.
    let stale = if setup.stale == Stale::Never { "" } else { "use-stale-cache=3600" };
    // Were it to drop root, the kernel would no longer end it with the benchmark.
    format!(
        "listen-address={ip}
        port={port}
        bind-interfaces
        user=root
        group=root
        pid-file=
        log-facility=-
        no-resolv
        no-hosts
        no-poll
        server={upstream}
        cache-size={records}
        dns-forward-max=1024
        max-tcp-connections=256
        edns-packet-max=4096
        {stale}
        "
    )
}

fn dnsdist(setup: &Setup, &Addresses { listen, upstream, .. }: &Addresses) -> String {
    let entries = setup.entries();
    // It serves stale answers only while its health checks fail. Otherwise they are turned off.
    let stale = setup.stale != Stale::Never;
    let health = if stale { "setStaleCacheEntriesTTL(3600)" } else { "upstream:setUp()" };
    format!(
        "setSecurityPollSuffix('')
        setLocal('{listen}', {{maxInFlight = 64}})
        setUDPMultipleMessagesVectorSize(64)
        setUDPSocketBufferSizes(4194304, 4194304)
        setMaxTCPClientThreads(1)
        setRingBuffersSize(100, 1)
        upstream = newServer({{address = '{upstream}', maxInFlight = 64}})
        getPool(''):setCache(newPacketCache({entries}, {{keepStaleData = {stale}}}))
        {health}
        "
    )
}

fn coredns(setup: &Setup, &Addresses { listen, upstream, .. }: &Addresses) -> String {
    let (ip, port) = (listen.ip(), listen.port());
    // It evicts from each of 256 shards, which fill unevenly. Unused room takes no memory.
    let entries = 2 * setup.names;
    // It stores nothing with TTL 0, so to have a stale answer it must raise the TTL to a second.
    // So it must for denials, or a removed service would be served stale for the whole hour.
    // Stale answers go out first: the other mode waits 2 s or more for the upstream each time.
    let (least_ttl, stale) = match setup.stale {
        Stale::Never => (0, ""),
        Stale::AtOnce => (0, "serve_stale 1h immediate"),
        Stale::AfterTimeout => (1, "serve_stale 1h immediate\nprefetch 2"),
    };
    // A cached SERVFAIL would be served in preference to a stale answer.
    format!(
        ".:{port} {{
            bind {ip}
            cache {{
                success {entries} 3600 {least_ttl}
                denial {entries} 3600 {least_ttl}
                servfail 0s
                {stale}
            }}
            forward . {upstream} {{
                max_concurrent 1024
            }}
        }}
        "
    )
}

fn consul(&Addresses { listen, http, .. }: &Addresses) -> String {
    let (name, members) = CONSUL_SERVICE;
    let member = |n| json!({ "id": format!("{name}-{n}"), "name": name, "address": format!("198.18.0.{n}") });
    let config = json!({
        "bind_addr": listen.ip(),
        "client_addr": listen.ip(),
        "ports": { "dns": listen.port(), "http": http.port(), "grpc": -1 },
        "disable_update_check": true,
        // A development agent logs every query.
        "log_level": "err",
        "services": (1..=members).map(member).collect::<Vec<_>>(),
    });
    config.to_string()
}
