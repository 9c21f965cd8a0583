//! Where a simulator takes the place of the operating system's clocks, threads and locks.
//!
//! The hooks exist only with the Cargo feature `simulation`, which no package turns on by default.
//! Without it [`simulator`] is the constant `None`, in debug builds too, so the hooks cost nothing
//! and no planted bug can be reached.

use std::time::Duration;

/// Whether this build has the hooks.
pub const AVAILABLE: bool = cfg!(feature = "simulation");

#[cfg(feature = "simulation")]
static SIMULATOR: std::sync::OnceLock<&'static dyn Simulator> = std::sync::OnceLock::new();

/// Runs one thread at a time, under virtual time. Its threads may share thread-local storage.
pub trait Simulator: Sync {
    /// What this clock shows the running thread.
    fn time(&self, clock: libc::clockid_t) -> Duration;

    /// The next number from the seed.
    fn random(&self) -> u64;

    /// Starts a thread in the running thread's process, and names it for `join`.
    fn spawn(&self, name: &str, work: Box<dyn FnOnce() + Send>) -> usize;

    /// Waits for a thread to end, unless it is the running one.
    fn join(&self, thread: usize);

    /// May let other threads run.
    fn preempt(&self);

    /// Waits until another thread has run, which may have freed a lock.
    fn contend(&self);

    /// Waits for a `notify` of `address`, or for `limit`.
    fn wait(&self, address: usize, limit: Duration);

    /// Wakes one or all of those that wait on `address`.
    fn notify(&self, address: usize, all: bool);

    /// Whether the run asks for this bug, to show that the checks would find it.
    fn is_planted(&self, bug: &str) -> bool;
}

/// Hands the whole process over, before it has used this crate. It takes [`AVAILABLE`].
pub fn install(simulator: &'static dyn Simulator) {
    cfg_select! {
        feature = "simulation" => _ = SIMULATOR.get_or_init(|| simulator),
        _ => _ = simulator,
    }
}

/// The simulator, if one is running this code.
#[inline(always)]
pub fn simulator() -> Option<&'static dyn Simulator> {
    cfg_select! {
        feature = "simulation" => SIMULATOR.get().copied(),
        _ => None,
    }
}

/// See [`Simulator::is_planted`].
#[inline(always)]
pub fn is_planted(bug: &str) -> bool {
    simulator().is_some_and(|simulator| simulator.is_planted(bug))
}

/// Takes a lock: by `block`, or under a simulator by `attempt`s between other threads' turns.
#[inline(always)]
pub(crate) fn acquire<G>(block: impl FnOnce() -> G, attempt: impl Fn() -> Option<G>) -> G {
    let Some(simulator) = simulator() else { return block() };
    simulator.preempt();
    loop {
        match attempt() {
            Some(guard) => return guard,
            None => simulator.contend(),
        }
    }
}
