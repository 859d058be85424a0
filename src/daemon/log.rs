//! Logging that can neither flood nor stall: a thread of its own writes the lines, and what it
//! cannot keep up with is dropped and counted.
//!
//! tracing-appender has such a queue too. But when stderr is blocked it delays the exit by a whole
//! second, or prints to stdout, which may be the same blocked pipe.

use std::collections::HashMap;
use std::io::{self, Write};
use std::sync::Arc;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tracing::callsite::Identifier;
use tracing::{Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Context, SubscriberExt};
use tracing_subscriber::{Layer, Registry, fmt, reload};

use crate::admin::Event;
use crate::base::counters::Tally;
use crate::config::{self, LogFormat};

const QUEUED_LINES: usize = 1024;
/// Lines that one statement may log in [`RATE_WINDOW`]. The debug levels are not limited.
const RATE_LIMIT: u32 = 20;
const RATE_WINDOW: Duration = Duration::from_secs(60);
const FLUSH_TIMEOUT: Duration = Duration::from_millis(150);

pub struct Log {
    queue: Queue,
    filter: reload::Handle<Targets, Registry>,
}

enum Message {
    Line(Vec<u8>),
    /// Answered once all before it are written.
    Flush(SyncSender<()>),
}

impl Log {
    pub fn start(server: &config::Server, events: Arc<Tally<Event>>) -> anyhow::Result<Self> {
        let (sender, messages) = sync_channel(QUEUED_LINES);
        std::thread::Builder::new().name("log".into()).spawn(move || {
            for message in messages {
                match message {
                    Message::Line(line) => drop(io::stderr().write_all(&line)),
                    Message::Flush(done) => drop(done.send(())),
                }
            }
        })?;
        let queue = Queue { sender, events: events.clone() };
        let writer = queue.clone();
        let lines = fmt::layer().with_target(false).with_writer(move || writer.clone());
        let lines = match server.log_format {
            LogFormat::Text => lines.boxed(),
            LogFormat::Json => lines.json().flatten_event(true).boxed(),
        };
        let (targets, filter) = reload::Layer::new(only_ours(server.log_level));
        let rate_limit = RateLimit { windows: Mutex::default(), events };
        tracing::subscriber::set_global_default(
            Registry::default().with(targets).with(rate_limit).with(lines),
        )?;
        Ok(Self { queue, filter })
    }

    pub fn set_level(&self, level: Level) {
        self.filter.reload(only_ours(level)).ok();
    }

    /// Gives the writer a moment to finish.
    pub fn flush(&self) {
        let (done, written) = sync_channel(1);
        if self.queue.sender.try_send(Message::Flush(done)).is_ok() {
            written.recv_timeout(FLUSH_TIMEOUT).ok();
        }
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        self.flush();
    }
}

/// The HTTP libraries' own logs would show request headers, and with them the watch's token.
fn only_ours(level: Level) -> Targets {
    Targets::new().with_target(env!("CARGO_CRATE_NAME"), level)
}

#[derive(Clone)]
struct Queue {
    sender: SyncSender<Message>,
    events: Arc<Tally<Event>>,
}

impl Write for Queue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if self.sender.try_send(Message::Line(line.to_vec())).is_err() {
            self.events.count(Event::LogLineDropped);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct RateLimit {
    /// For each statement in the program, when its window began and its lines since.
    windows: Mutex<HashMap<Identifier, (Instant, u32)>>,
    events: Arc<Tally<Event>>,
}

impl<S: Subscriber> Layer<S> for RateLimit {
    fn event_enabled(&self, event: &tracing::Event<'_>, _: Context<'_, S>) -> bool {
        if *event.metadata().level() > Level::INFO {
            return true;
        }
        let (mut windows, now) = (self.windows.lock(), Instant::now());
        let (began, lines) = windows.entry(event.metadata().callsite()).or_insert((now, 0));
        if now >= *began + RATE_WINDOW {
            (*began, *lines) = (now, 0);
        }
        *lines = lines.saturating_add(1);
        if *lines > RATE_LIMIT {
            self.events.count(Event::LogLineDropped);
        }
        *lines <= RATE_LIMIT
    }
}
