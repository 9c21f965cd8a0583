//! What the client and the server see in place of the operating system.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::time::Duration;

use dafs_os::simulation::Simulator;

use crate::scheduler::{self, Host, Process};

/// The time of day when a run starts.
const EPOCH: Duration = Duration::from_secs(1_000_000_000);
const TIMER_TICK_MILLIS: u64 = 4;

pub struct System {
    pub planted: Option<String>,
}

thread_local!(static SUSPENDED: RefCell<BTreeMap<Host, Duration>> = RefCell::default());

/// Suspends the host of a process: it stops, and so do the host's monotonic clocks.
pub fn suspend(process: Process, length: Duration) {
    process.set_stopped(true);
    scheduler::sleep(length);
    SUSPENDED.with_borrow_mut(|all| *all.entry(process.host()).or_default() += length);
    process.set_stopped(false);
}

impl Simulator for System {
    fn time(&self, clock: libc::clockid_t) -> Duration {
        // No two hosts agree on the time, and one of them has only just booted.
        let host = Process::current().host();
        let skew = match host {
            Host::World | Host::Etcd => 0,
            Host::Server(number) => 100 + 70 * number as u64,
            Host::Client(number) => 130 * number as u64,
        };
        let now = scheduler::now() + Duration::from_secs(skew);
        let awake = now - SUSPENDED.with_borrow(|all| all.get(&host).copied().unwrap_or_default());
        let coarse = |time: Duration| {
            Duration::from_millis(time.as_millis() as u64 / TIMER_TICK_MILLIS * TIMER_TICK_MILLIS)
        };
        match clock {
            libc::CLOCK_REALTIME => EPOCH + now,
            libc::CLOCK_REALTIME_COARSE => EPOCH + coarse(now),
            libc::CLOCK_BOOTTIME => now,
            libc::CLOCK_MONOTONIC_COARSE => coarse(awake),
            _ => awake,
        }
    }

    fn random(&self) -> u64 {
        scheduler::random(|rng| rng.u64(..))
    }

    fn spawn(&self, name: &str, work: Box<dyn FnOnce() + Send>) -> usize {
        scheduler::spawn(Process::current(), name, work)
    }

    fn join(&self, thread: usize) {
        scheduler::join(thread);
    }

    fn preempt(&self) {
        scheduler::preempt();
    }

    fn contend(&self) {
        scheduler::contend();
    }

    fn wait(&self, address: usize, limit: Duration) {
        scheduler::wait(address, limit);
    }

    fn notify(&self, address: usize, all: bool) {
        scheduler::notify(address, all);
    }

    fn is_planted(&self, bug: &str) -> bool {
        self.planted.as_deref() == Some(bug)
    }
}
