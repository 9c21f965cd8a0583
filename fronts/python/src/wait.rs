//! Calls that may wait: they release the GIL, and a signal can interrupt them.
//!
//! The client's calls cannot be stopped half way, and only the main thread runs Python's signal
//! handlers. So the main thread hands such a call to a helper thread, and waits in its place. If a
//! handler raises, the call is *abandoned*: it runs to its end, and its result is dropped.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel, sync_channel};
use std::time::{Duration, Instant};

use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;

use crate::process;

/// The longest that a signal waits for its handler.
const SLICE: Duration = Duration::from_millis(20);
/// How long each side looks for the other's message before it sleeps. Two wake-ups would cost more
/// than a request does.
const SPIN: Duration = Duration::from_micros(100);

/// What an abandoned call may still do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effect {
    Reads,
    /// Later calls wait for it, so that changes keep the program's order.
    Changes,
}

/// Makes the calls of one connection.
pub struct Waiter {
    is_interruptible: bool,
    abandoned_changes: Arc<AtomicUsize>,
}

type Job = Box<dyn FnOnce() + Send>;

/// A thread that runs jobs in order, and ends after the last once this is dropped.
struct Helper {
    jobs: Sender<Job>,
    forks: u32,
}

thread_local! {
    /// Empty during a call, so a signal handler that makes one gets a helper of its own.
    static IDLE: Cell<Option<Helper>> = const { Cell::new(None) };
}

impl Helper {
    fn take() -> PyResult<Self> {
        match IDLE.try_with(Cell::take).ok().flatten() {
            Some(helper) if helper.forks == process::forks() => return Ok(helper),
            // A forked child has no such thread, and may find its channel locked.
            inherited => std::mem::forget(inherited),
        }
        let (jobs, queue) = channel::<Job>();
        dafs_os::thread::spawn("dafs-call", move || {
            while let Some(job) = spin(&queue).or_else(|| queue.recv().ok()) {
                job();
            }
        })?;
        Ok(Self { jobs, forks: process::forks() })
    }

    /// A helper that has ended drops the job, which its caller then notices.
    fn run(&self, job: impl FnOnce() + Send + 'static) {
        let _ = self.jobs.send(Box::new(job));
    }
}

fn spin<T>(messages: &Receiver<T>) -> Option<T> {
    let start = Instant::now();
    while start.elapsed() < SPIN {
        if let Ok(message) = messages.try_recv() {
            return Some(message);
        }
        std::thread::yield_now();
    }
    None
}

impl Waiter {
    pub fn new(is_interruptible: bool) -> Self {
        Self { is_interruptible, abandoned_changes: Arc::default() }
    }

    /// Whether a call may go ahead without [`run`](Self::run), if the cache can answer it.
    #[inline]
    pub fn has_no_abandoned_change(&self) -> bool {
        self.abandoned_changes.load(Acquire) == 0
    }

    /// Waits for the abandoned changes.
    #[inline]
    pub fn await_abandoned_changes(&self, py: Python<'_>) -> PyResult<()> {
        while !self.has_no_abandoned_change() {
            py.detach(|| std::thread::sleep(SLICE / 4));
            py.check_signals()?;
        }
        Ok(())
    }

    /// Runs `work` without the GIL. Its argument turns true once nobody waits for it any more.
    /// An error is a signal handler's.
    pub fn run<T: Send + 'static>(
        &self,
        py: Python<'_>,
        effect: Effect,
        work: impl FnOnce(&AtomicBool) -> T + Send + 'static,
    ) -> PyResult<T> {
        self.await_abandoned_changes(py)?;
        if !self.is_interruptible || !process::is_main_thread() {
            return Ok(py.detach(|| work(&AtomicBool::new(false))));
        }
        let (helper, abandoned) = (Helper::take()?, Arc::new(AtomicBool::new(false)));
        let ((answer, mut answered), flag) = (sync_channel(1), Arc::clone(&abandoned));
        helper.run(move || drop(answer.send(work(&flag))));
        loop {
            let answered = &mut answered;
            match py.detach(move || spin(answered).map_or_else(|| answered.recv_timeout(SLICE), Ok))
            {
                Ok(value) => {
                    let _ = IDLE.try_with(|idle| idle.set(Some(helper)));
                    return Ok(value);
                }
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => {
                    return Err(PyRuntimeError::new_err("a bug in dafs: see standard error"));
                }
            }
            if let Err(raised) = py.check_signals() {
                abandoned.store(true, Relaxed);
                if effect == Effect::Changes {
                    let change = AbandonedChange::new(&self.abandoned_changes);
                    helper.run(move || drop(change));
                }
                return Err(raised);
            }
        }
    }
}

/// Counts one abandoned change for as long as it lives.
struct AbandonedChange(Arc<AtomicUsize>);

impl AbandonedChange {
    fn new(count: &Arc<AtomicUsize>) -> Self {
        count.fetch_add(1, Relaxed);
        Self(Arc::clone(count))
    }
}

impl Drop for AbandonedChange {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Release);
    }
}
