//! Signed zones on Knot, asked directly and through holdfast. BIND's `dig` reads both replies, and
//! its `delv` validates ours.

use std::fs;
use std::net::SocketAddr;
use std::path::Path;

use tempfile::TempDir;

use crate::support::*;

tests![
    a_miss_a_hit_and_a_stale_answer_have_the_same_records_in_no_more_bytes,
    delv_validates_a_miss_a_hit_and_a_stale_answer,
];

const ZONE: &str = r#"
ns A 192.0.2.53
web A 192.0.2.1
web A 192.0.2.2
web AAAA 2001:db8::1
web TXT "one" "two"
web HINFO "cpu" "os"
web CAA 0 issue "ca.test"
web SSHFP 1 1 0123456789abcdef0123456789abcdef01234567
web HTTPS 1 web alpn=h2
web NAPTR 1 1 "s" "SIP+D2U" "" _sip._udp
web RP admin web
web AFSDB 1 web
web MINFO admin errors
web TYPE65280 \# 4 c00c0000
_sip._udp SRV 1 1 5060 web
_sip._udp SRV 1 1 5061 ns
*.wild A 192.0.2.3
*.wild MX 1 web
*.aliases CNAME web
below.empty A 192.0.2.4
dangling CNAME nowhere
old DNAME new
a.new CNAME b.old
b.new A 192.0.2.5
hop1.a-long-label-that-all-the-aliases-share CNAME hop2.a-long-label-that-all-the-aliases-share
hop2.a-long-label-that-all-the-aliases-share CNAME hop3.a-long-label-that-all-the-aliases-share
hop3.a-long-label-that-all-the-aliases-share CNAME hop4.a-long-label-that-all-the-aliases-share
hop4.a-long-label-that-all-the-aliases-share CNAME hop5.a-long-label-that-all-the-aliases-share
hop5.a-long-label-that-all-the-aliases-share CNAME web
"#;

/// Each is a name and a type.
const QUESTIONS: &str = "test SOA, test NS, test DNSKEY, web.test A, web.test AAAA, web.test TXT, \
    web.test HINFO, web.test CAA, web.test SSHFP, web.test HTTPS, web.test NAPTR, web.test RP, \
    web.test AFSDB, web.test MINFO, web.test TYPE65280, web.test NSEC, web.test MX, \
    _sip._udp.test SRV, x.wild.test A, x.y.wild.test MX, x.wild.test TXT, x.aliases.test A, \
    empty.test A, missing.test A, dangling.test A, dangling.test CNAME, \
    old.test DNAME, \
    b.old.test A, a.old.test A, hop1.a-long-label-that-all-the-aliases-share.test AAAA, \
    many.test PTR, many.test MX, child.test DS";

/// The child zone denies with NSEC3, where its parent has NSEC.
const CHILD_QUESTIONS: &str = "web.child.test A, web.child.test MX, missing.child.test A";

fn a_miss_a_hit_and_a_stale_answer_have_the_same_records_in_no_more_bytes() {
    for options in ["+noedns", "+edns", "+dnssec", "+dnssec +tcp"] {
        let zones = Zones::start();
        let mut direct = dig(zones.parent.addr, options, QUESTIONS);
        direct.extend(dig(zones.child.addr, options, CHILD_QUESTIONS));
        let questions = format!("{QUESTIONS}, {CHILD_QUESTIONS}");
        zones.in_each_state(|state, holdfast| {
            let ours = dig(holdfast, options, &questions);
            for ((question, ours), direct) in questions.split(", ").zip(ours).zip(&direct) {
                let context = format!("{state} {question} {options}\n{}\n{}", ours.0, direct.0);
                assert!(!ours.is_truncated() && !direct.is_truncated(), "{context}");
                assert_eq!(ours.status(), direct.status(), "{context}");
                for section in ["ANSWER", "AUTHORITY"] {
                    assert_eq!(ours.section(section), direct.section(section), "{context}");
                }
                // Only SRV targets keep their addresses.
                if question.ends_with("SRV") {
                    assert_eq!(ours.section("ADDITIONAL"), direct.section("ADDITIONAL"));
                }
                let marked = ours.extended_error_len();
                assert_eq!(marked > 0, state == "stale" && options != "+noedns", "{context}");
                assert!(ours.len() - marked <= direct.len(), "{context}");
            }
        });
    }
}

fn delv_validates_a_miss_a_hit_and_a_stale_answer() {
    let zones = Zones::start();
    let anchor = tempfile::NamedTempFile::new().unwrap();
    let keys = zones.parent.data("test DNSKEY");
    let key = keys.iter().find_map(|key| key.strip_prefix("257 3 13 ")).unwrap();
    fs::write(&anchor, format!("trust-anchors {{ test. static-key 257 3 13 \"{key}\"; }};"))
        .unwrap();
    zones.in_each_state(|state, holdfast| {
        for question in QUESTIONS.split(", ").chain(CHILD_QUESTIONS.split(", ")) {
            let shown = delv(holdfast, anchor.path(), question);
            let verdicts = Vec::from_iter(shown.lines().filter(|line| is_verdict(line)));
            let validated = verdicts.iter().all(|line| line.ends_with("fully validated"));
            assert!(validated && !verdicts.is_empty(), "{state} {question}: {shown}");
        }
    });
}

/// Whether `delv` says in this line how far it trusts the records that follow.
fn is_verdict(line: &str) -> bool {
    ["validated", "unsigned", "trust chain"].iter().any(|word| line.contains(word))
}

/// The zone `test`, and its child on a server of its own.
struct Zones {
    parent: Knot,
    child: Knot,
}

impl Zones {
    fn start() -> Self {
        let child = Knot::signing("child.test", "nsec3: on", "ns A 192.0.2.54\nweb A 192.0.2.6");
        let ds = child.data("child.test CDS").remove(0);
        let mut zone = format!("{ZONE}child NS ns.child\nns.child A 192.0.2.54\nchild DS {ds}\n");
        for n in 0..13 {
            zone += &format!("many PTR host-{n}.in-a-rack\nmany MX {n} mail-{n}.in-a-rack\n");
        }
        Self { parent: Knot::signing("test", "nsec3: off", &zone), child }
    }

    /// Calls `check` with a holdfast that has nothing cached, one that has fresh entries, and one
    /// that has stale ones. `check` must ask the same questions each time.
    fn in_each_state(self, check: impl Fn(&str, SocketAddr)) {
        let setup =
            || Setup::forwarding_to(self.parent.addr).zone("child.test", self.child.addr, "");
        let caching = setup().start();
        check("miss", caching.setup.listeners.dns);
        let refreshes = caching.metric("refreshes_total");
        check("hit", caching.setup.listeners.dns);
        assert_eq!(caching.metric("refreshes_total"), refreshes);

        let never_fresh = "max-ttl = 0\nmax-negative-ttl = 0\nstale-zero-ttl = true\nserve-stale-client-timeout = '3s'";
        let never_fresh = setup().with(never_fresh).start();
        check("miss", never_fresh.setup.listeners.dns);
        drop(self);
        check("stale", never_fresh.setup.listeners.dns);
    }
}

struct Knot {
    addr: SocketAddr,
    _process: Process,
    _folder: TempDir,
}

impl Knot {
    /// Serves `records` in `zone`, signed with new keys under this line of a signing `policy`.
    fn signing(zone: &str, policy: &str, records: &str) -> Self {
        let (addr, folder) = (free_addr(), TempDir::new().unwrap());
        let (port, path) = (addr.port(), folder.path().display());
        let records = format!("$TTL 3600\n@ SOA ns admin 1 60 60 60 3600\n@ NS ns\n{records}\n");
        fs::write(folder.path().join(format!("{zone}.zone")), records).unwrap();
        let config = format!(
            "server:\n  listen: 127.0.0.1@{port}\n  rundir: {path}\n\
             database:\n  storage: {path}\n\
             policy:\n  - id: signed\n    cds-cdnskey-publish: always\n    {policy}\n\
             zone:\n  - domain: {zone}\n    storage: {path}\n    dnssec-signing: on\n    \
             dnssec-policy: signed\n"
        );
        let file = folder.path().join("config");
        fs::write(&file, config).unwrap();
        let mut process = Process::spawn(tool("knotd").arg("-c").arg(file));
        let tcp = Transport::Tcp.at(addr);
        process.wait_until_ready(|| tcp.tcp().is_ok() && tcp.ask(zone, A).rcode() == NoError);
        Self { addr, _process: process, _folder: folder }
    }

    /// The data of each answer to `question`.
    fn data(&self, question: &str) -> Vec<String> {
        let records = dig(self.addr, "+edns", question)[0].section("ANSWER");
        Vec::from_iter(records.iter().map(|line| line.splitn(3, ' ').last().unwrap().to_owned()))
    }
}

/// The reply to each of `questions`. One with TC is shown as it is.
fn dig(server: SocketAddr, options: &str, questions: &str) -> Vec<Shown> {
    let (ip, port) = (server.ip(), server.port());
    let fixed = "+retry=0 +timeout=20 +ignore +nocookie +nottlid +noclass +nosplit";
    let words = format!("-r @{ip} -p {port} {fixed} {options} {}", questions.replace(',', ""));
    let shown = run_to_end(tool("dig").args(words.split(' '))).success();
    let replies =
        Vec::from_iter(shown.split(";; Got answer:").skip(1).map(|one| Shown(one.into())));
    assert_eq!(replies.len(), questions.split(',').count(), "{shown}");
    replies
}

fn delv(server: SocketAddr, anchor: &Path, question: &str) -> String {
    let words = format!("@{} -p {} +root=test {question}", server.ip(), server.port());
    let output = run_to_end(tool("delv").arg("-a").arg(anchor).args(words.split(' ')));
    output.stderr + &output.stdout
}

/// One reply as `dig` shows it.
struct Shown(String);

impl Shown {
    fn status(&self) -> &str {
        self.between("status: ", ",").unwrap()
    }

    fn is_truncated(&self) -> bool {
        self.between(";; flags:", ";").unwrap().contains("tc")
    }

    fn len(&self) -> usize {
        self.between("rcvd: ", "\n").unwrap().parse().unwrap()
    }

    /// The bytes that mark it as stale, which upstream's reply did not need.
    fn extended_error_len(&self) -> usize {
        self.between("Answer): (", ")").map_or(0, |text| 6 + text.len())
    }

    /// The records of a section. They are sorted, since members rotate, and each is listed as often
    /// as it was sent.
    fn section(&self, name: &str) -> Vec<String> {
        let lines = self.between(&format!("{name} SECTION:\n"), "\n\n").unwrap_or("").lines();
        let mut records =
            Vec::from_iter(lines.map(|line| Vec::from_iter(line.split_whitespace()).join(" ")));
        records.sort();
        records
    }

    fn between(&self, before: &str, after: &str) -> Option<&str> {
        Some(self.0.split_once(before)?.1.split_once(after)?.0)
    }
}
