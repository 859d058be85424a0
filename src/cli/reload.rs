//! `holdfast reload`: makes the daemon read its configuration again.

use std::io::{self, Write};

use super::client::{Client, Format, Show};
use crate::admin::protocol::{Reloaded, Request};

pub fn run(format: &Format, client: &mut Client<'_>) -> anyhow::Result<()> {
    client.print::<Reloaded>(&Request::Reload, format)
}

impl Show for Reloaded {
    fn show(&self, out: &mut dyn Write) -> io::Result<()> {
        writeln!(out, "Reloaded.")?;
        if !self.needs_restart.is_empty() {
            writeln!(out, "A restart is needed to change {}.", self.needs_restart.join(", "))?;
        }
        self.warnings.iter().try_for_each(|warning| writeln!(out, "Warning: {warning}"))
    }
}
