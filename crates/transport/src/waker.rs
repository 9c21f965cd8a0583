//! Sleeping on a descriptor until it is ready or another thread says so.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use dafs_os::descriptor::kept;
use rustix::event::{self, EventfdFlags, PollFd, PollFlags, Timespec};

use crate::Error;

/// Ends one thread's sleep. Waking a thread that is awake takes no system call.
pub(crate) struct Waker {
    event: OwnedFd,
    woken: AtomicBool,
    asleep: AtomicBool,
}

impl Waker {
    pub(crate) fn new() -> Result<Self, Error> {
        let event = event::eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)
            .map(kept)
            .map_err(|cause| Error::os("cannot make an eventfd", cause))?;
        Ok(Self { event, woken: AtomicBool::new(false), asleep: AtomicBool::new(false) })
    }

    /// Ends the current sleep, or the next one.
    pub(crate) fn wake(&self) {
        if !self.woken.swap(true, SeqCst) && self.asleep.load(SeqCst) {
            // It fails only when the counter is full, and then the sleeper wakes anyway.
            let _ = rustix::io::write(&self.event, &1_u64.to_ne_bytes());
        }
    }

    /// Uses up a `wake`, if there was one.
    pub(crate) fn take(&self) -> bool {
        self.woken.load(SeqCst) && self.woken.swap(false, SeqCst)
    }

    /// Turns readable at a `wake` while it is armed.
    pub(crate) fn fd(&self) -> BorrowedFd<'_> {
        self.event.as_fd()
    }

    /// Begins a sleep of the caller's own on `fd`, unless there is a `wake`, which this uses up.
    pub(crate) fn arm(&self) -> bool {
        self.asleep.store(true, SeqCst);
        let is_woken = self.take();
        if is_woken {
            self.disarm();
        }
        !is_woken
    }

    /// Ends such a sleep. A `wake` stays for the next one.
    pub(crate) fn disarm(&self) {
        self.asleep.store(false, SeqCst);
    }

    /// Ends such a sleep, and uses up a `wake`.
    pub(crate) fn woke(&self, is_readable: bool) {
        self.disarm();
        if is_readable {
            self.drain();
        }
        self.take();
    }

    /// Makes `fd` unreadable.
    pub(crate) fn drain(&self) {
        let _ = rustix::io::read(&self.event, &mut [0; 8]);
    }

    /// Sleeps for at most `limit`, and tells whether `fd` is ready.
    pub(crate) fn sleep(&self, fd: BorrowedFd<'_>, events: PollFlags, limit: Duration) -> bool {
        let limit = if self.arm() { limit } else { Duration::ZERO };
        let mut fds = [PollFd::new(&fd, events), PollFd::new(&self.event, PollFlags::IN)];
        // A signal ends the sleep early, which callers allow for.
        let _ = event::poll(&mut fds, Some(&timespec(limit)));
        self.woke(!fds[1].revents().is_empty());
        !fds[0].revents().is_empty()
    }
}

/// Waits for at most `limit` until `fd` has one of `events`, an error or a hang-up.
pub(crate) fn is_ready(fd: BorrowedFd<'_>, events: PollFlags, limit: Duration) -> bool {
    event::poll(&mut [PollFd::new(&fd, events)], Some(&timespec(limit))) == Ok(1)
}

pub(crate) fn timespec(time: Duration) -> Timespec {
    let tv_sec = time.as_secs().min(i32::MAX as u64) as _;
    Timespec { tv_sec, tv_nsec: time.subsec_nanos().into() }
}

/// The end of a time limit.
#[derive(Clone, Copy)]
pub(crate) struct Deadline(Duration);

impl Deadline {
    pub(crate) fn after(limit: Duration) -> Self {
        Self(dafs_os::clock::now().saturating_add(limit))
    }

    /// The time that is left, unless it has passed.
    pub(crate) fn left(self) -> Option<Duration> {
        self.0.checked_sub(dafs_os::clock::now()).filter(|left| !left.is_zero())
    }
}
