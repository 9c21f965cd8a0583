//! Waiting with a limit.

use std::io::Write;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

/// How long a test waits for one thing: ample for a loaded or emulated machine.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// Polls until `condition` holds, and panics with `what` after [`PATIENCE`].
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(5));
    }
}

/// Lifts a [`time_limit`] when dropped.
#[derive(Debug)]
pub struct TimeLimit(#[expect(dead_code, reason = "dropping it is the signal")] mpsc::Sender<()>);

/// Aborts the test process unless the result is dropped within `limit`: a hung thread cannot be
/// failed in any other way.
#[must_use]
pub fn time_limit(limit: Duration) -> TimeLimit {
    let test = thread::current().name().unwrap_or("a test").to_owned();
    let (lift, lifted) = mpsc::channel();
    thread::spawn(move || {
        if lifted.recv_timeout(limit) == Err(RecvTimeoutError::Timeout) {
            // `eprintln!` would be captured, and lost in the abort.
            let _ = writeln!(std::io::stderr(), "{test} still runs after {limit:?}");
            std::process::abort();
        }
    });
    TimeLimit(lift)
}
