//! Runs the tests, and names those that this machine cannot run.

use std::panic::resume_unwind;
use std::process::ExitCode;
use std::sync::LazyLock;
use std::{env, thread};

use libtest_mimic::{Arguments, Completion, Failed, Trial};
use nix::sys::resource::{Resource::RLIMIT_NOFILE, getrlimit, setrlimit};
use parking_lot::{Mutex, MutexGuard};
use tokio::runtime::{Builder, Handle};

/// Far more than there are cores, since a test mostly waits.
const THREADS: usize = 32;

pub struct Test {
    pub path: &'static str,
    pub run: fn(),
}

/// Declares the `TESTS` of a module. One that is left out is dead code, which the compiler reports.
macro_rules! tests {
    ($($test:ident),* $(,)?) => {
        pub const TESTS: &[$crate::support::Test] = &[$($crate::support::Test {
            path: concat!(module_path!(), "::", stringify!($test)),
            run: $test,
        }),*];
    };
}

pub fn run(modules: &[&'static [Test]]) -> ExitCode {
    let (_, hard) = getrlimit(RLIMIT_NOFILE).unwrap();
    setrlimit(RLIMIT_NOFILE, hard, hard).unwrap();
    let mut arguments = Arguments::from_args();
    arguments.test_threads.get_or_insert(THREADS);
    let trials = modules.iter().copied().flatten().map(|test| {
        let name = test.path.trim_start_matches("integration::");
        Trial::ignorable_test(name, || run_alone(name, test.run))
    });
    libtest_mimic::run(&arguments, trials.collect()).exit_code()
}

/// Ends the test for want of a tool or a privilege. In CI that is a failure.
pub fn skip(reason: String) -> ! {
    assert!(!env::var("CI").is_ok_and(|ci| ci == "true"), "CI may skip nothing, and {reason}");
    skip_even_in_ci(reason)
}

pub fn skip_even_in_ci(reason: String) -> ! {
    resume_unwind(Box::new(Skipped(reason)))
}

/// Tests that keep a core busy hold this, so that together they do not starve the others.
pub fn take_turn() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    TURN.lock()
}

struct Skipped(String);

/// On a thread of its own, since a test may move its thread into other namespaces.
fn run_alone(name: &str, test: fn()) -> Result<Completion, Failed> {
    match thread::Builder::new().name(name.to_owned()).spawn(test)?.join() {
        Ok(()) => Ok(Completion::Completed),
        Err(panic) => match panic.downcast::<Skipped>() {
            Ok(skipped) => Ok(Completion::ignored_with(skipped.0)),
            Err(panic) => resume_unwind(panic),
        },
    }
}

/// Drives the stand-in servers. A socket stays in the namespace of the thread that opened it.
pub static RUNTIME: LazyLock<Handle> = LazyLock::new(|| {
    let runtime = Builder::new_current_thread().enable_all().build().unwrap();
    let handle = runtime.handle().clone();
    thread::spawn(move || runtime.block_on(std::future::pending::<()>()));
    handle
});
