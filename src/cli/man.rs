//! `holdfast man`: prints one manual page that covers every command.

use std::io::{self, Write};

use clap::Command;
use clap_mangen::Man;

const CLOSING_SECTIONS: &str = r".SH FILES
.TP
.I /etc/holdfast/holdfast.toml
The configuration. \fBholdfast check\fR prints the settings in force.
.TP
.I /etc/resolv.conf
The upstreams for names outside every zone, unless there is a zone for the root.
.TP
.I /run/holdfast/control.sock
The control socket of the system service.
.SH SIGNALS
SIGHUP reloads the configuration. SIGTERM and SIGINT stop the resolver.
.SH EXIT STATUS
0 on success, 2 if the command line cannot be parsed, and 1 for any other failure.
.SH SEE ALSO
.BR resolv.conf (5),
.BR dig (1)
.PP
Every key is in \fIconfiguration.md\fR, under \fI/usr/share/doc/holdfast\fR or the source's \fIdocs\fR.
";

pub fn run(program: Command, out: &mut impl Write) -> anyhow::Result<()> {
    let mut program = program.disable_help_subcommand(true);
    program.build();
    let page = Man::new(program.clone()).section("8");
    page.render_title(out)?;
    page.render_name_section(out)?;
    page.render_synopsis_section(out)?;
    page.render_description_section(out)?;
    page.render_options_section(out)?;
    writeln!(out, ".SH COMMANDS")?;
    for command in program.get_subcommands() {
        write_command(command, out)?;
    }
    Ok(out.write_all(CLOSING_SECTIONS.as_bytes())?)
}

/// clap_mangen makes a page per command; this makes a subsection of that page's parts.
fn write_command(command: &Command, out: &mut impl Write) -> io::Result<()> {
    let page = Man::new(command.clone().mut_args(|arg| {
        let said_above = arg.is_global_set() || arg.is_hide_set() || arg.get_id() == "help";
        arg.hide(said_above)
    }));
    let mut roff = Vec::new();
    page.render_synopsis_section(&mut roff)?;
    page.render_description_section(&mut roff)?;
    page.render_options_section(&mut roff)?;

    writeln!(out, ".SS {}", command.get_name())?;
    for line in String::from_utf8_lossy(&roff).lines() {
        match line {
            ".SH DESCRIPTION" => writeln!(out, ".PP")?,
            heading if heading.starts_with(".SH") => {}
            line => writeln!(out, "{line}")?,
        }
    }
    command.get_subcommands().try_for_each(|inner| write_command(inner, out))
}
