//! One end of a verbs connection.

use std::io::{self, IoSlice, IoSliceMut};
use std::ops::Range;
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use dafs_os::clock;
use dafs_os::memory::{Memory, Sharing};
use dafs_os::sync::{Mutex, MutexGuard};
use dafs_verbs_sys as sys;
use rustix::event::PollFlags;

use super::domain::Domain;
use super::inbox::Inbox;
use super::library::failure;
use super::outbox::Outbox;
use super::piece::Credits;
use super::queue_pair::QueuePair;
use super::staging::{self, Staging};
use super::transfer::PART;
use crate::parts;
use crate::spin::Spinner;
use crate::waker::{Deadline, Waker, is_ready};
use crate::{Access, Connection, Error, MAX_MESSAGE, Message, Registration, Remote};

/// How long `close` tries to deliver what was sent.
const LINGER: Duration = Duration::from_millis(500);
/// How long to sleep for something that no descriptor announces.
const NAP: Duration = Duration::from_millis(1);
/// How often a caller that never sleeps, or sleeps for a completion, looks for a disconnect.
const LOOK_EVERY: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Side {
    Client,
    Server,
}

/// Lock order: `inbox`, `awaiting`, `outbox`.
pub(super) struct Link {
    // First, so that the queue pair is gone before its buffers.
    pub pair: QueuePair,
    side: Side,
    credits: Credits,
    inbox: Mutex<Inbox>,
    pub outbox: Mutex<Outbox>,
    /// Whether the outbox holds work for `poll` to flush.
    leftovers: AtomicBool,
    /// Whether the queue of receives will raise an event, or has raised one that is still unread.
    armed: AtomicBool,
    /// Held by the one thread that sleeps on the queue of sends.
    awaiting: Mutex<()>,
    /// When `poll` next looks at the connection manager, in milliseconds of the coarse clock.
    next_look: AtomicU64,
    ended: OnceLock<Error>,
    waker: Waker,
    spinner: Spinner,
    completion_spinner: Spinner,
}

impl Link {
    pub fn new(domain: Arc<Domain>, side: Side) -> Result<Self, Error> {
        let staging = match side {
            Side::Client => Staging::default(),
            Side::Server => Staging::with_reserve(&domain)?,
        };
        let pair = QueuePair::new(domain)?;
        Ok(Self {
            side,
            credits: Credits::new(),
            inbox: Mutex::new(Inbox::new(&pair)?),
            outbox: Mutex::new(Outbox::new(&pair, staging)?),
            pair,
            leftovers: AtomicBool::new(false),
            armed: AtomicBool::new(false),
            awaiting: Mutex::new(()),
            next_look: AtomicU64::new(0),
            ended: OnceLock::new(),
            waker: Waker::new()?,
            spinner: Spinner::default(),
            completion_spinner: Spinner::default(),
        })
    }

    /// A forked child has none of the buffers, and may find any lock held.
    fn check_process(&self) -> Result<(), Error> {
        if self.pair.domain.id.library.is_inherited() {
            let message = "the RDMA connection belongs to the parent process; connect again".into();
            return Err(Error { errno: libc::ENOTCONN, message });
        }
        Ok(())
    }

    fn check(&self) -> Result<(), Error> {
        self.check_process()?;
        self.ended.get().map_or(Ok(()), |why| Err(why.clone()))
    }

    fn check_side(&self, side: Side, action: &str) -> Result<(), Error> {
        if self.side != side {
            return Err(failure(libc::EOPNOTSUPP, format_args!("{action} on this side")));
        }
        self.check()
    }

    /// Ends the connection, and returns the first reason that it had to.
    #[cold]
    fn end(&self, why: Error) -> Error {
        let first = self.ended.get_or_init(|| why).clone();
        self.waker.wake();
        first
    }

    fn read_events(&self) {
        let why = loop {
            let event = match self.pair.domain.id.event() {
                Ok(Some(event)) => event,
                Ok(None) => return,
                Err(error) => break error,
            };
            break match event.kind {
                sys::RDMA_CM_EVENT_ESTABLISHED | sys::RDMA_CM_EVENT_ADDR_CHANGE => continue,
                sys::RDMA_CM_EVENT_DISCONNECTED => Error::hung_up(),
                sys::RDMA_CM_EVENT_DEVICE_REMOVAL => {
                    Error::new(libc::ECONNRESET, "the RDMA device is gone")
                }
                _ => Error::new(libc::ECONNRESET, format!("the connection broke ({})", event.name)),
            };
        };
        self.end(why);
    }

    pub fn note_leftovers(&self, outbox: &Outbox) {
        self.leftovers.store(outbox.has_leftovers(), SeqCst);
    }

    /// Posts all that can go, and tells whether the rest waits for a completion.
    fn flush(&self, outbox: &mut Outbox) -> Result<bool, Error> {
        outbox.flush(&self.pair, &self.credits).map_err(|error| self.end(error))?;
        // The flag is set before the credits are read, and `poll` does the reverse, so credits
        // that arrive meanwhile are seen by one of the two.
        self.note_leftovers(outbox);
        Ok(outbox.is_stalled(&self.credits))
    }

    /// Calls `step` on the outbox until it has a result, and waits for completions in between.
    /// The adapter's own time-outs bound the wait.
    pub fn until<T>(
        &self,
        mut step: impl FnMut(&mut Outbox) -> Result<Option<T>, Error>,
    ) -> Result<(MutexGuard<'_, Outbox>, T), Error> {
        let mut attempt = || {
            let mut outbox = self.outbox.lock();
            let outcome = self.check().and_then(|()| match step(&mut outbox)? {
                None => self.flush(&mut outbox).map(|_| None),
                done => Ok(done),
            });
            let outcome = outcome.map_err(|error| self.end(error)).transpose();
            outcome.map(|result| result.map(|value| (outbox, value)))
        };
        let mut outcome = attempt();
        if outcome.is_none() {
            self.completion_spinner.spin(LOOK_EVERY, || {
                outcome = attempt();
                outcome.is_some()
            });
        }
        loop {
            if let Some(result) = outcome {
                return result;
            }
            let _turn = self.awaiting.lock();
            outcome = attempt();
            if outcome.is_none() {
                self.pair.sent.arm().map_err(|error| self.end(error))?;
                outcome = attempt();
            }
            if outcome.is_none() {
                if is_ready(self.pair.sent.as_fd(), PollFlags::IN, LOOK_EVERY) {
                    self.pair.sent.acknowledge();
                } else {
                    self.read_events();
                }
                outcome = attempt();
            }
        }
    }

    /// Posts what waits, frees idle buffers, and tells how long `wait` may sleep.
    fn tidy(&self) -> Result<Duration, Error> {
        let mut outbox = self.outbox.lock();
        if self.flush(&mut outbox)? {
            return Ok(NAP);
        }
        if outbox.staging.has_spares() {
            outbox.reap(&self.pair).map_err(|error| self.end(error))?;
            outbox.staging.trim();
            return Ok(staging::PATIENCE);
        }
        Ok(Duration::MAX)
    }

    fn has_news(&self) -> bool {
        self.inbox.lock().has_news(&self.pair)
    }

    fn sleep(&self, deadline: Deadline) -> Result<(), Error> {
        loop {
            if !self.armed.swap(true, Relaxed) {
                self.pair.received.arm().map_err(|error| self.end(error))?;
            }
            if self.has_news() {
                return Ok(());
            }
            let limit = deadline.left().unwrap_or_default();
            let sources = [self.pair.received.as_fd(), self.pair.domain.id.as_fd()];
            let ([completed, event], woken) = self.waker.sleep_on(sources, PollFlags::IN, limit);
            if completed {
                self.pair.received.acknowledge();
                self.armed.store(false, Relaxed);
            }
            if event {
                self.read_events();
            }
            // An event may be left from a piece that spinning has found.
            if woken || event || !completed || self.has_news() {
                return Ok(());
            }
        }
    }

    fn linger(&self) -> Result<(), Error> {
        let deadline = Deadline::after(LINGER);
        let mut farewell = None;
        while deadline.left().is_some() {
            let mut outbox = self.outbox.lock();
            if farewell.is_none() {
                farewell = outbox.farewell(&self.pair)?;
            }
            self.flush(&mut outbox)?;
            match farewell {
                Some(ticket) if outbox.is_complete(&self.pair, ticket)? => break,
                _ => drop(outbox),
            }
            // A backlog needs the peer's credits, and nobody else may be polling any more.
            if let (None, Some(mut inbox)) = (farewell, self.inbox.try_lock()) {
                inbox.deliver(&self.pair, &self.credits, &mut |_| {})?;
            }
            is_ready(self.pair.domain.id.as_fd(), PollFlags::IN, NAP / 4);
            self.read_events();
            self.check()?;
        }
        Ok(())
    }
}

impl Connection for Link {
    fn send(&self, message: &[u8], _exposed: &[Remote]) -> Result<(), Error> {
        self.check()?;
        let mut outbox = self.outbox.lock();
        if message.len() > MAX_MESSAGE {
            return Err(self.end(Error::over_limit("a message", message.len(), MAX_MESSAGE)));
        }
        outbox.push(&self.pair, &self.credits, message).map_err(|error| self.end(error))?;
        if self.flush(&mut outbox)? {
            self.waker.wake();
        }
        Ok(())
    }

    fn poll(&self, deliver: &mut dyn FnMut(Message<'_>)) -> Result<usize, Error> {
        self.check_process()?;
        let now = clock::coarse().as_millis() as u64;
        if now >= self.next_look.load(Relaxed) {
            self.next_look.store(now + LOOK_EVERY.as_millis() as u64, Relaxed);
            self.read_events();
        }
        // What arrived before the end is still handed over.
        let ended = self.ended.get();
        if let Some(why) = ended.filter(|_| self.pair.is_destroyed()) {
            return Err(why.clone());
        }
        let mut count = 0;
        let received = self.inbox.lock().deliver(&self.pair, &self.credits, &mut |message| {
            count += 1;
            deliver(message);
        });
        if let Err(error) = received {
            // The connection manager and the send queue know more than a flushed receive.
            self.read_events();
            self.end(self.outbox.lock().reap(&self.pair).err().unwrap_or(error));
            self.pair.destroy();
        } else if ended.is_some() {
            self.pair.destroy();
        } else if self.leftovers.load(SeqCst) || self.credits.return_is_due() {
            // The next call reports a failure.
            let _ = self.flush(&mut self.outbox.lock());
        }
        match self.ended.get() {
            Some(why) if count == 0 && self.pair.is_destroyed() => Err(why.clone()),
            _ => Ok(count),
        }
    }

    fn wait(&self, limit: Duration, spin: bool) {
        let Ok(longest) = self.check().and_then(|()| self.tidy()) else { return };
        let deadline = Deadline::after(limit.min(longest));
        if !(spin && self.spinner.spin(limit, || self.waker.take() || self.has_news())) {
            // `poll` reports a failure.
            let _ = self.sleep(deadline);
        }
    }

    fn wake(&self) {
        self.waker.wake();
    }

    fn close(&self) {
        if self.check_process().is_err() {
            return;
        }
        // A peer that is gone needs nothing delivered.
        let _ = self.check().and_then(|()| self.linger());
        self.end(Error::closed());
        self.pair.destroy();
    }

    fn is_drained(&self) -> bool {
        self.pair.is_destroyed()
    }

    fn sharing(&self) -> Sharing {
        Sharing::Private
    }

    fn register(
        &self,
        memory: &Arc<Memory>,
        range: Range<usize>,
        access: Access,
    ) -> Result<Box<dyn Registration>, Error> {
        self.check_side(Side::Client, "expose memory")?;
        Ok(Box::new(self.pair.domain.expose(memory, range, access)?))
    }

    fn write(
        &self,
        to: &[Remote],
        fill: &mut dyn FnMut(&mut [IoSliceMut<'_>]) -> io::Result<usize>,
    ) -> Result<io::Result<usize>, Error> {
        self.check_side(Side::Server, "issue an RDMA WRITE")?;
        self.place(to, fill).map_err(|error| self.end(error))
    }

    fn write_in_parts(
        &self,
        to: &[Remote],
        fill: &mut dyn FnMut(&mut [IoSliceMut<'_>]) -> io::Result<usize>,
    ) -> Result<io::Result<usize>, Error> {
        // The next call reports a failure.
        parts::write(self, PART, to, fill, || drop(self.flush(&mut self.outbox.lock())))
    }

    fn read_in_parts(
        &self,
        from: &[Remote],
        _cargo: &[u8],
        _skip: usize,
        drain: &mut dyn FnMut(&[IoSlice<'_>]) -> io::Result<usize>,
    ) -> Result<io::Result<usize>, Error> {
        self.check_side(Side::Server, "issue an RDMA READ")?;
        self.fetch_in_parts(from, drain).map_err(|error| self.end(error))
    }

    fn read(
        &self,
        from: &[Remote],
        _cargo: &[u8],
        _skip: usize,
        drain: &mut dyn FnMut(&[IoSlice<'_>]) -> io::Result<usize>,
    ) -> Result<io::Result<usize>, Error> {
        self.check_side(Side::Server, "issue an RDMA READ")?;
        self.fetch(from, drain).map_err(|error| self.end(error))
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.close();
    }
}
