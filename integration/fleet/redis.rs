//! Debian's `redis-server` on loopback.

use std::fs;

use redis::{Client, FromRedisValue, RedisResult};
use tempfile::TempDir;

use crate::support::{Process, free_port, tool, wait_until};

pub struct Redis {
    pub process: Process,
    pub port: u16,
    folder: TempDir,
    arguments: &'static [&'static str],
}

impl Redis {
    /// `config` is more lines of its configuration file.
    pub fn start(config: &str) -> Self {
        Self::start_with(&format!("save ''\nrepl-diskless-sync-delay 0\n{config}"), &[])
    }

    pub fn sentinel(config: &str) -> Self {
        Self::start_with(config, &["--sentinel"])
    }

    fn start_with(config: &str, arguments: &'static [&'static str]) -> Self {
        let (port, folder) = (free_port(), TempDir::new().unwrap());
        fs::write(folder.path().join("config"), format!("bind 127.0.0.1\nport {port}\n{config}"))
            .unwrap();
        let process = spawn(&folder, arguments, port);
        Self { process, port, folder, arguments }
    }

    pub fn kill(&mut self) {
        self.process.signal(crate::support::SIGKILL);
        self.process.wait();
    }

    /// Starts it again, empty.
    pub fn restart(&mut self) {
        self.process = spawn(&self.folder, self.arguments, self.port);
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    /// The key that makes a resolver use it.
    pub fn key(&self) -> String {
        format!("shared-cache = '{}'\n", self.url())
    }

    /// Runs a command whose words are divided by spaces.
    #[track_caller]
    pub fn run<T: FromRedisValue>(&self, words: &str) -> T {
        self.try_run(words).unwrap()
    }

    pub fn try_run<T: FromRedisValue>(&self, words: &str) -> RedisResult<T> {
        let mut connection = Client::open(self.url())?.get_connection()?;
        redis::Cmd::new().arg(Vec::from_iter(words.split(' '))).query(&mut connection)
    }

    /// The keys that hold `name`.
    pub fn keys_of(&self, name: &str) -> Vec<String> {
        self.run(&format!("KEYS *:{name}."))
    }

    #[track_caller]
    pub fn wait_for_key(&self, name: &str) {
        wait_until(&format!("the server has {name}"), || !self.keys_of(name).is_empty());
    }

    #[track_caller]
    pub fn wait_for_reply(&self, words: &str, part: &str) {
        let has_part = |reply: redis::Value| format!("{reply:?}").contains(part);
        wait_until(&format!("{words} gives {part}"), || self.try_run(words).is_ok_and(has_part));
    }
}

fn spawn(folder: &TempDir, arguments: &[&str], port: u16) -> Process {
    let mut command = tool("redis-server");
    command.arg(folder.path().join("config")).args(arguments).current_dir(folder);
    let mut process = Process::spawn(&mut command);
    process.wait_until_ready(|| std::net::TcpStream::connect(("127.0.0.1", port)).is_ok());
    process
}
