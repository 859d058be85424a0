//! Translates another resolver's configuration into ours, and says what did not carry over.
//!
//! The `reader` turns a file and its includes into a list of directives. The module of that
//! resolver's dialect writes what each directive means into a `draft`, or gives the reason why it
//! cannot. The draft becomes a file, and holdfast's own parser checks it before it is printed.

mod corefile;
mod directive;
mod dnsmasq;
mod draft;
mod listeners;
mod local;
mod networks;
mod reader;
#[cfg(test)]
mod tests;
mod unbound;

use std::net::SocketAddr;
use std::path::{self, Path};

use crate::config::{Error, Host, text};
use directive::Directive;
use draft::{Disk, Draft, Imported};
pub use reader::Dialect;
use reader::Reader;

/// Translates the file at `path` and all that it includes. `cluster_dns` is the address of the
/// server whose file this is, if that is the DNS of a Kubernetes cluster.
pub fn file(
    dialect: Dialect,
    path: &Path,
    cluster_dns: Option<SocketAddr>,
) -> Result<Imported, Error> {
    file_on(&Host::detect(), dialect, path, cluster_dns)
}

/// Translates `text` without touching a file: includes are skipped, and certificates not opened.
#[cfg(any(test, fuzzing))]
pub fn text(dialect: Dialect, text: &str) -> Result<Imported, Error> {
    let directives = Reader::new(dialect).read(&text::normalize(text), None);
    translate(dialect, &directives, Draft::new(&Host::default(), None), None)
}

fn file_on(
    host: &Host,
    dialect: Dialect,
    path: &Path,
    cluster_dns: Option<SocketAddr>,
) -> Result<Imported, Error> {
    let unreadable = |cause| Error::Read { path: path.to_owned(), cause };
    let contents = text::read(path).map_err(unreadable)?;
    let mut folder = path::absolute(path).map_err(unreadable)?;
    folder.pop();
    let directives = Reader::new(dialect).read(&contents, Some(path));
    translate(dialect, &directives, Draft::new(host, Some(Disk { folder })), cluster_dns)
}

fn translate<'a>(
    dialect: Dialect,
    directives: &'a [Directive],
    mut draft: Draft<'a>,
    cluster_dns: Option<SocketAddr>,
) -> Result<Imported, Error> {
    let mut readable = Vec::new();
    for directive in directives {
        match &directive.failure {
            Some(reason) => draft.skip(directive, reason),
            None => readable.push(directive),
        }
    }
    match dialect {
        Dialect::Unbound => unbound::translate(&readable, &mut draft),
        Dialect::Dnsmasq => dnsmasq::translate(&readable, &mut draft),
        Dialect::Coredns => corefile::translate(&readable, cluster_dns, &mut draft),
    }
    draft.finish(dialect)
}
