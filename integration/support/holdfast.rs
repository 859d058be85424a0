//! The resolver under test.

use std::ops::{Deref, DerefMut};
use std::process::Command;

use hickory_proto::rr::RecordType;
use nix::sys::signal::Signal::SIGTERM;

use super::client::{Endpoint, Transport};
use super::http;
use super::message::Reply;
use super::process::{Output, Process, run_to_end};
use super::setup::{BINARY, Setup};
use super::wait::{wait_for, wait_until};

pub struct Holdfast {
    process: Process,
    pub setup: Setup,
}

impl Setup {
    #[track_caller]
    pub fn start(&self) -> Holdfast {
        Holdfast::adopt(self, Process::spawn(&mut self.command()))
    }
}

impl Holdfast {
    /// Waits until `process`, which runs on `setup`, is ready.
    #[track_caller]
    pub fn adopt(setup: &Setup, mut process: Process) -> Self {
        process.wait_until_ready(|| matches!(http::get(setup.metrics, "/readyz"), Ok((200, _))));
        Self { process, setup: setup.clone() }
    }

    /// Over UDP.
    #[track_caller]
    pub fn ask(&self, name: &str, kind: RecordType) -> Reply {
        self.over(Transport::Udp).ask(name, kind)
    }

    /// Asks until the reply is as `wanted`.
    #[track_caller]
    pub fn ask_until(
        &self,
        name: &str,
        kind: RecordType,
        wanted: impl Fn(&Reply) -> bool,
    ) -> Reply {
        wait_for(&format!("{name} {kind} changes"), || Some(self.ask(name, kind)).filter(&wanted))
    }

    pub fn over(&self, transport: Transport) -> Endpoint {
        self.setup.listeners.over(transport)
    }

    /// Runs one of its commands, such as `veto 192.0.2.1`.
    #[track_caller]
    pub fn run(&self, words: &str) -> Output {
        let mut command = Command::new(BINARY);
        run_to_end(command.arg("--config").arg(self.setup.config_file()).args(words.split(' ')))
    }

    /// The sum of the samples that `selector` picks: a name without its prefix, then any labels,
    /// as in `shed_total zone=consul limit=watch`.
    #[track_caller]
    pub fn metric(&self, selector: &str) -> f64 {
        let mut words = selector.split(' ');
        let name = format!("holdfast_{}", words.next().unwrap());
        let labels = Vec::from_iter(words.map(|label| format!("{}\"", label.replace('=', "=\""))));
        let (_, text) = http::get(self.setup.metrics, "/metrics").unwrap();
        let samples = text.lines().filter_map(|line| line.rsplit_once(' '));
        let picked = samples.filter(|(series, _)| {
            series.split('{').next() == Some(&name)
                && labels.iter().all(|label| series.contains(label))
        });
        let sum = picked.map(|(_, value)| value.parse().unwrap()).reduce(|a: f64, b| a + b);
        sum.unwrap_or_else(|| panic!("no metric matches {selector:?}"))
    }

    #[track_caller]
    pub fn wait_for_metric(&self, selector: &str, at_least: usize) {
        let what = format!("{selector} reaches {at_least}");
        wait_until(&what, || self.metric(selector) >= at_least as f64);
    }

    /// Ends it cleanly, and gives its whole log.
    #[track_caller]
    pub fn stop(mut self) -> String {
        self.signal(SIGTERM);
        let status = self.wait();
        assert!(status.success(), "{status}");
        self.log()
    }
}

impl Deref for Holdfast {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}

impl DerefMut for Holdfast {
    fn deref_mut(&mut self) -> &mut Process {
        &mut self.process
    }
}
