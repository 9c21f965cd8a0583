//! Sleeping on a descriptor until it is ready or another thread says so.

use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use dafs_os::descriptor::kept;
use rustix::event::{self, EventfdFlags, PollFd, PollFlags, Timespec};
use smallvec::SmallVec;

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

    /// Sleeps for at most `limit`, and tells whether `fd` is ready.
    pub(crate) fn sleep(&self, fd: BorrowedFd<'_>, events: PollFlags, limit: Duration) -> bool {
        self.sleep_on([fd], events, limit).0[0]
    }

    /// As `sleep`, on up to three descriptors. It also tells whether it used up a `wake`.
    pub(crate) fn sleep_on<const N: usize>(
        &self,
        on: [BorrowedFd<'_>; N],
        events: PollFlags,
        limit: Duration,
    ) -> ([bool; N], bool) {
        self.asleep.store(true, SeqCst);
        let limit = if self.woken.load(SeqCst) { Duration::ZERO } else { limit };
        let mut fds: SmallVec<[_; 4]> = on.iter().map(|fd| PollFd::new(fd, events)).collect();
        fds.push(PollFd::new(&self.event, PollFlags::IN));
        // A signal ends the sleep early, which callers allow for.
        let _ = event::poll(&mut fds, Some(&timespec(limit)));
        self.asleep.store(false, SeqCst);
        if !fds[N].revents().is_empty() {
            let _ = rustix::io::read(&self.event, &mut [0; 8]);
        }
        (std::array::from_fn(|index| !fds[index].revents().is_empty()), self.take())
    }
}

/// Waits for at most `limit` until `fd` has one of `events`, an error or a hang-up.
pub(crate) fn is_ready(fd: BorrowedFd<'_>, events: PollFlags, limit: Duration) -> bool {
    event::poll(&mut [PollFd::new(&fd, events)], Some(&timespec(limit))) == Ok(1)
}

fn timespec(time: Duration) -> Timespec {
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
