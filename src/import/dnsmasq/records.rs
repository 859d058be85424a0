//! The options with which dnsmasq answers names itself.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::PathBuf;

use hickory_proto::rr::Name;

use super::domains::{self, Domain};
use crate::config::error::expected;
use crate::config::{keys, zone_name};
use crate::import::directive::{Directive, is_among, unsupported_if};
use crate::import::draft::Draft;
use crate::import::local::{self, PRIVATE_NETWORKS, spelt};

pub const RECORD_KEYS: &str =
    "address host-record cname srv-host mx-host txt-record ptr-record caa-record dns-rr";
pub const OTHER_KEYS: &str =
    "local-ttl domain expand-hosts no-hosts addn-hosts hostsdir bogus-priv";

/// The options that apply to all records.
struct Common {
    ttl: Option<u32>,
    /// The domain that `expand-hosts` and `srv-host` add to a short name.
    domain: Option<String>,
}

/// Must run after the zones are written, because a server for a network overrides `bogus-priv`.
pub fn write<'a>(directives: &[&'a Directive], draft: &mut Draft<'a>) {
    let given = |key: &'static str| directives.iter().copied().filter(move |d| d.key == key);
    let ttl = given("local-ttl").filter_map(|line| draft.or_skip(line, line.number())).last();
    let domain = given("domain").filter_map(|line| spelt(line.arg().ok()?).ok()).next_back();
    let common = Common { ttl, domain };

    let mut files = Vec::new();
    if given("no-hosts").next().is_none() {
        files.push((PathBuf::from("/etc/hosts"), None));
    }
    for line in given("addn-hosts").chain(given("hostsdir")) {
        files.extend(draft.or_skip(line, line.arg()).map(|path| (draft.path(path), Some(line))));
    }
    files.iter().for_each(|(path, origin)| draft.local.hosts_file(path, *origin));

    let has_records = |line: &&Directive| is_among(&line.key, RECORD_KEYS);
    if !files.is_empty() || directives.iter().any(has_records) {
        draft.set(keys::FORWARD_OTHER_TYPES, true, &[]);
    }

    for &line in directives {
        let outcome = match line.key.as_str() {
            "local-ttl" | "no-hosts" | "addn-hosts" | "hostsdir" => Ok(()),
            "domain" => common.write_domain(line, draft),
            "address" => common.write_address(line, draft),
            "host-record" => common.write_host(line, draft),
            "cname" => common.write_aliases(line, draft),
            "expand-hosts" => {
                if let Some(domain) = common.domain.as_deref().filter(|_| !files.is_empty()) {
                    draft.set(keys::HOSTS_DOMAIN, domain, &[line]);
                }
                Ok(())
            }
            "bogus-priv" => {
                let zones = draft.zone_names();
                let has_server =
                    |name: &Name| zones.iter().any(|zone| !zone.is_root() && zone.zone_of(name));
                draft.local.deny_built_in(PRIVATE_NETWORKS, has_server);
                Ok(())
            }
            _ => common.write_record(line, draft),
        };
        draft.or_skip(line, outcome);
    }
}

impl Common {
    /// `domain=NAME[,NETWORK[,local]]` is for DHCP, but `local` also keeps both from upstream.
    fn write_domain<'a>(&self, line: &'a Directive, draft: &mut Draft<'a>) -> Result<(), String> {
        match &line.args[..] {
            [name, network, local] if local == "local" => {
                [name, network].iter().try_for_each(|one| draft.local.deny(one, Some(line)))
            }
            _ => Ok(()),
        }
    }

    /// `address=/DOMAIN/.../[ADDRESS|#]`
    fn write_address<'a>(&self, line: &'a Directive, draft: &mut Draft<'a>) -> Result<(), String> {
        unsupported_if(!line.arg()?.starts_with('/'), "expected /DOMAIN/ before the address")?;
        let (domains, target) = domains::split(line.arg()?)?;
        let addresses: Vec<IpAddr> = match target {
            "" => return domains::deny(&domains, line, draft),
            "#" => vec![Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()],
            text => vec![text.parse().map_err(|_| expected("an IP address", text))?],
        };
        for Domain { name, only_below } in &domains {
            let itself = (!only_below && !name.is_root()).then(|| zone_name::show(name));
            let owners = Vec::from_iter(itself.into_iter().chain([local::wildcard(name)]));
            for &address in &addresses {
                draft.local.host(&owners, address, self.ttl, false, line)?;
            }
        }
        Ok(())
    }

    /// `host-record=NAME[,NAME...],[IPV4],[IPV6][,TTL]`
    fn write_host<'a>(&self, line: &'a Directive, draft: &mut Draft<'a>) -> Result<(), String> {
        let (fields, ttl) = self.without_ttl(&line.args);
        let (mut names, mut addresses) = (Vec::new(), Vec::new());
        for field in fields.iter().filter(|field| !field.is_empty()) {
            match field.parse() {
                Ok(address) => addresses.push(address),
                Err(_) => names.push(spelt(field)?),
            }
        }
        unsupported_if(names.is_empty() || addresses.is_empty(), "expected a name and an address")?;
        addresses.into_iter().try_for_each(|one| draft.local.host(&names, one, ttl, true, line))
    }

    /// `cname=ALIAS[,ALIAS...],TARGET[,TTL]`
    fn write_aliases<'a>(&self, line: &'a Directive, draft: &mut Draft<'a>) -> Result<(), String> {
        let ([aliases @ .., target], ttl) = self.without_ttl(&line.args) else {
            return Err("expected an alias and its target".to_owned());
        };
        unsupported_if(aliases.is_empty(), "expected an alias and its target")?;
        let data = format!("CNAME {}", spelt(target)?);
        for alias in aliases {
            let owner = match alias.strip_prefix("*.") {
                Some(domain) => local::wildcard(&local::name(domain)?),
                None => spelt(alias)?,
            };
            draft.local.record(local::line(&owner, ttl, &data), line)?;
        }
        Ok(())
    }

    /// The options that give one record of another type.
    fn write_record<'a>(&self, line: &'a Directive, draft: &mut Draft<'a>) -> Result<(), String> {
        let (owner, fields) = line.args.split_first().ok_or("expected a name")?;
        let field = |index: usize, default| {
            fields.get(index).map(String::as_str).filter(|text| !text.is_empty()).unwrap_or(default)
        };
        let number = |index, default| {
            let text = field(index, default);
            text.parse::<u16>().map_err(|_| expected("a number up to 65535", text))
        };
        let quoted = |text: &str| format!("\"{}\"", text.replace('\\', r"\\"));
        let mut owner = spelt(owner)?;
        let data = match line.key.as_str() {
            "srv-host" => {
                if let (Some(domain), 1) = (&self.domain, owner.matches('.').count()) {
                    owner = format!("{owner}.{domain}");
                }
                let (port, priority, weight) = (number(1, "1")?, number(2, "0")?, number(3, "0")?);
                format!("SRV {priority} {weight} {port} {}", spelt(field(0, "."))?)
            }
            "mx-host" => format!("MX {} {}", number(1, "1")?, spelt(field(0, ""))?),
            "ptr-record" => format!("PTR {}", spelt(field(0, ""))?),
            "caa-record" => {
                format!("CAA {} {} {}", number(0, "")?, field(1, ""), quoted(field(2, "")))
            }
            "dns-rr" => {
                let hex = field(1, "").replace([':', ' '], "");
                format!(r"TYPE{} \# {} {hex}", number(0, "")?, hex.len() / 2)
            }
            _ => {
                let texts = (0..fields.len().max(1)).map(|index| quoted(field(index, "")));
                format!("TXT {}", Vec::from_iter(texts).join(" "))
            }
        };
        draft.local.record(local::line(&owner, self.ttl, &data), line)
    }

    fn without_ttl<'f>(&self, fields: &'f [String]) -> (&'f [String], Option<u32>) {
        match fields.split_last().map(|(last, others)| (others, last.parse())) {
            Some((others, Ok(ttl))) => (others, Some(ttl)),
            _ => (fields, self.ttl),
        }
    }
}
