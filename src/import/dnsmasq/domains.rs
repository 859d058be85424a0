//! The list of domains that `server`, `local` and `address` start with.

use hickory_proto::rr::Name;

use crate::config::zone_name;
use crate::import::directive::{Directive, unsupported_if};
use crate::import::draft::Draft;
use crate::import::local;

pub struct Domain {
    pub name: Name,
    /// It was written as `*.NAME`, which leaves out the name itself.
    pub only_below: bool,
}

/// Splits `[/DOMAIN/[DOMAIN/]...]TARGET`.
pub fn split(text: &str) -> Result<(Vec<Domain>, &str), String> {
    let parts = text.strip_prefix('/').and_then(|rest| rest.rsplit_once('/'));
    let (domains, target) = parts.unwrap_or(("#", text));
    let domains = domains.split('/').map(|domain| {
        let below = domain.trim().strip_prefix("*.");
        let name = match below.unwrap_or(domain.trim()) {
            "" => return Err("holdfast has no route for names without a dot".to_owned()),
            "#" => Name::root(),
            domain => local::name(domain)?,
        };
        Ok(Domain { name, only_below: below.is_some() })
    });
    Ok((domains.collect::<Result<_, _>>()?, target.trim()))
}

/// Keeps `domains` from being forwarded.
pub fn deny<'a>(
    domains: &[Domain],
    origin: &'a Directive,
    draft: &mut Draft<'a>,
) -> Result<(), String> {
    for domain in domains {
        draft.local.deny(&zone_name::show(&domain.name), Some(origin))?;
    }
    whole(domains)
}

/// Reports the domains that were carried over with their own name, which dnsmasq left out.
pub fn whole(domains: &[Domain]) -> Result<(), String> {
    let reason = "carried over, but for the domain itself as well as the names below it";
    unsupported_if(domains.iter().any(|domain| domain.only_below), reason)
}
