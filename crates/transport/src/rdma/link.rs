//! One end of a verbs connection.

use std::io::{self, IoSlice, IoSliceMut};
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use dafs_os::clock;
use dafs_os::memory::{Memory, Sharing};
use dafs_os::sync::Mutex;
use dafs_verbs_sys as sys;
use rustix::event::{self, PollFd, PollFlags};
use smallvec::{SmallVec, smallvec};

use super::completions::Completions;
use super::cost::Costs;
use super::device;
use super::domain::Domain;
use super::inbox::Inbox;
use super::library::failure;
use super::outbox::Outbox;
use super::piece::Credits;
use super::queue_pair::QueuePair;
use super::staging::{self, Account};
use super::transfer::{Buffer, Transfer, Transfers};
use crate::connection::transfer_len;
use crate::spin::Spinner;
use crate::waker::{Deadline, Waker, is_ready, timespec};
use crate::{
    Access, Cargo, Connection, Error, MAX_MESSAGE, Message, Pollable, Registration, Remote, Sleep,
    parts,
};

/// How long `close` tries to deliver what was sent, and how often it looks meanwhile.
const LINGER: Duration = Duration::from_millis(500);
const NAP: Duration = Duration::from_micros(250);
/// How often a caller that never sleeps looks for a disconnect.
const LOOK_EVERY: Duration = Duration::from_millis(50);
/// When a sleeper looks whether its writes are complete. Nobody waits for them but the staging
/// pool, so they are not worth an interrupt each.
const REAP_AFTER: Duration = Duration::from_millis(20);
/// How much of a write goes to the adapter while the file is read for the rest.
const PART: usize = 128 << 10;

/// The indexes of a link's descriptors.
const RECEIVED: usize = 0;
const SENT: usize = 1;
const MANAGER: usize = 2;
const WAKER: usize = 3;

/// What the thread that polls would not notice, because it sleeps without waiting for that.
const MISSES_FETCHED: u8 = 1;
const MISSES_COMPLETIONS: u8 = 2;
const MISSES_WRITES: u8 = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Side {
    Client,
    Server,
}

/// Lock order: `inbox`, `outbox`, the staging pool.
pub(super) struct Link {
    // First, so that the queue pair is gone before its buffers.
    pub pair: QueuePair,
    side: Side,
    credits: Credits,
    inbox: Mutex<Inbox>,
    outbox: Mutex<Outbox>,
    staging: Arc<Account>,
    costs: Costs,
    /// Whether the outbox holds work for `poll` to flush.
    leftovers: AtomicBool,
    /// For the queues `RECEIVED` and `SENT`: whether it will raise an event, or has raised one that
    /// is still unread.
    armed: [AtomicBool; 2],
    /// The `MISSES_` flags. They are set under the outbox's lock.
    misses: AtomicU8,
    /// When `poll` next looks at the connection manager, in milliseconds of the coarse clock.
    next_look: AtomicU64,
    ended: OnceLock<Error>,
    waker: Arc<Waker>,
    spinner: Spinner,
}

impl Link {
    pub fn new(domain: Arc<Domain>, side: Side) -> Result<Self, Error> {
        let waker = Arc::new(Waker::new()?);
        let staging = Account::new(domain.clone(), waker.clone());
        let pair = QueuePair::new(domain)?;
        let transfers = (side == Side::Server).then(|| Transfers::new(&pair, staging.clone()));
        Ok(Self {
            side,
            credits: Credits::new(),
            outbox: Mutex::new(Outbox::new(&pair, transfers.transpose()?)?),
            inbox: Mutex::new(Inbox::new(&pair)?),
            pair,
            staging,
            costs: Costs::default(),
            leftovers: AtomicBool::new(false),
            armed: Default::default(),
            misses: AtomicU8::new(0),
            next_look: AtomicU64::new(0),
            ended: OnceLock::new(),
            waker,
            spinner: Spinner::default(),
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

    /// Destroys the queue pair. Only then can the buffers of unfinished transfers be used again.
    fn destroy(&self) {
        self.pair.destroy();
        self.outbox.lock().clear();
    }

    fn read_events(&self) {
        if self.side == Side::Server {
            device::log_events(&self.pair.domain.id);
        }
        let why = loop {
            let event = match self.pair.domain.id.event() {
                Ok(Some(event)) => event,
                Ok(None) => return,
                Err(error) => break error,
            };
            break match event.kind {
                sys::RDMA_CM_EVENT_ESTABLISHED => continue,
                // A bond has failed over. A new connection takes the port that works.
                sys::RDMA_CM_EVENT_ADDR_CHANGE => {
                    Error::new(libc::ECONNRESET, "the address has moved to another RDMA port")
                }
                sys::RDMA_CM_EVENT_DISCONNECTED => Error::hung_up(),
                sys::RDMA_CM_EVENT_DEVICE_REMOVAL => {
                    Error::new(libc::ECONNRESET, "the RDMA device is gone")
                }
                _ => Error::new(libc::ECONNRESET, format!("the connection broke ({})", event.name)),
            };
        };
        self.end(why);
    }

    /// Posts all that can go, and wakes the thread that polls if it would miss the rest.
    fn flush(&self, outbox: &mut Outbox) -> Result<(), Error> {
        outbox.flush(&self.pair, &self.credits).map_err(|error| self.end(error))?;
        // The flag is set before the credits are read, and `poll` does the reverse, so credits
        // that arrive meanwhile are seen by one of the two.
        self.leftovers.store(outbox.has_leftovers(), SeqCst);
        if self.news(outbox) & self.misses.load(SeqCst) != 0 {
            self.waker.wake();
        }
        Ok(())
    }

    /// What the outbox has or expects, as `MISSES_` flags.
    fn news(&self, outbox: &Outbox) -> u8 {
        let flag = |is_set, flag| if is_set { flag } else { 0 };
        flag(outbox.has_fetched(), MISSES_FETCHED)
            | flag(outbox.awaits_completion(&self.credits), MISSES_COMPLETIONS)
            | flag(outbox.is_writing(), MISSES_WRITES)
    }

    fn completions(&self, index: usize) -> &Completions {
        [&self.pair.received, &self.pair.sent][index]
    }

    fn arm_queue(&self, index: usize) -> Result<(), Error> {
        if self.armed[index].swap(true, Relaxed) {
            return Ok(());
        }
        self.completions(index).arm().map_err(|error| self.end(error))
    }

    fn try_arm(&self) -> Result<Option<Sleep>, Error> {
        self.check()?;
        self.arm_queue(RECEIVED)?;
        if self.inbox.lock().has_news(&self.pair) {
            return Ok(None);
        }
        let mut outbox = self.outbox.lock();
        // Work that completes after the queue is armed raises an event. The flush finds the rest.
        let mut watched = 0;
        let news = loop {
            self.flush(&mut outbox)?;
            let news = self.news(&outbox);
            if news & MISSES_COMPLETIONS & !watched == 0 {
                break news;
            }
            self.arm_queue(SENT)?;
            watched = MISSES_COMPLETIONS;
        };
        if news & MISSES_FETCHED != 0 || !self.waker.arm() {
            return Ok(None);
        }
        self.misses.store(!news, SeqCst);
        let limit = match news & MISSES_WRITES {
            0 => self.pair.domain.staging().trim().then_some(staging::PATIENCE),
            _ => Some(REAP_AFTER),
        };
        Ok(Some(Sleep { limit, wants_room: false }))
    }

    /// Sleeps until `poll` has work, as a poller would for this connection alone.
    fn sleep(&self, deadline: Deadline) {
        while let Some(sleep) = self.arm() {
            let left = deadline.left().unwrap_or_default();
            let limit = sleep.limit.map_or(left, |limit| limit.min(left));
            let fds = self.descriptors().into_iter();
            let mut fds: SmallVec<[_; 4]> =
                fds.map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN)).collect();
            // A signal ends the sleep early, which callers allow for.
            let _ = event::poll(&mut fds, Some(&timespec(limit)));
            let is_ready = |index: &usize| !fds[*index].revents().is_empty();
            let is_woken = self.waker.take() || is_ready(&WAKER);
            self.misses.store(0, SeqCst);
            self.waker.disarm();
            (0..fds.len()).filter(is_ready).for_each(|index| self.acknowledge(index));
            // An event may be left from work that spinning has found.
            let has_completed = [RECEIVED, SENT].iter().any(is_ready);
            if is_woken || !has_completed || self.peek() == Some(true) {
                return;
            }
        }
    }

    /// Reads what has made a descriptor ready.
    fn acknowledge(&self, descriptor: usize) {
        match descriptor {
            MANAGER => self.read_events(),
            WAKER => self.waker.drain(),
            queue => {
                self.completions(queue).acknowledge();
                self.armed[queue].store(false, Relaxed);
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
                Some(ticket) if outbox.queue.is_complete(&self.pair, ticket)? => break,
                _ => drop(outbox),
            }
            // A backlog needs the peer's credits, and nobody else may be polling any more.
            if let (None, Some(mut inbox)) = (farewell, self.inbox.try_lock()) {
                inbox.deliver(&self.pair, &self.credits, &mut |_| {})?;
            }
            is_ready(self.pair.domain.id.as_fd(), PollFlags::IN, NAP);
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
        self.flush(&mut outbox)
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
            self.end(self.outbox.lock().queue.reap(&self.pair).err().unwrap_or(error));
            self.destroy();
        } else if ended.is_some() {
            self.destroy();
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
        let deadline = Deadline::after(limit);
        if !(spin && self.spinner.spin(limit, || self.peek() == Some(true))) {
            self.sleep(deadline);
        }
    }

    fn wake(&self) {
        self.waker.wake();
    }

    fn bulk_progress(&self) -> Option<u64> {
        self.check().ok()?;
        self.outbox.lock().transfers.as_ref()?.progress()
    }

    fn close(&self) {
        if self.check_process().is_err() {
            return;
        }
        // A peer that is gone needs nothing delivered.
        let _ = self.check().and_then(|()| self.linger());
        self.end(Error::closed());
        self.destroy();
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

    fn prefers_copy(&self, len: usize) -> bool {
        self.check().is_err() || self.costs.prefers_copy(&self.pair.domain, len)
    }

    /// It only queues the work, so that the reply that follows shares its doorbell.
    fn write(
        &self,
        to: &[Remote],
        fill: &mut dyn FnMut(&mut [IoSliceMut<'_>]) -> io::Result<usize>,
    ) -> Result<io::Result<usize>, Error> {
        self.check_side(Side::Server, "issue an RDMA WRITE")?;
        let len = transfer_len(to).map_err(|error| self.end(error))?;
        // Buffers that have come back are still in the processor's cache, and are taken first.
        self.outbox.lock().release_writes(&self.pair).map_err(|error| self.end(error))?;
        let mut buffer = Buffer::new(&self.staging, len);
        let filled = fill(&mut [IoSliceMut::new(buffer.bytes())]);
        if let Ok(count @ 1..) = filled {
            let mut outbox = self.outbox.lock();
            let write = Transfer::write(to, buffer, count.min(len));
            outbox.push_write(write).map_err(|error| self.end(error))?;
            self.leftovers.store(true, SeqCst);
        }
        Ok(filled)
    }

    fn write_in_parts(
        &self,
        to: &[Remote],
        fill: &mut dyn FnMut(&mut [IoSliceMut<'_>]) -> io::Result<usize>,
    ) -> Result<io::Result<usize>, Error> {
        // The next call reports a failure.
        parts::write(self, PART, to, fill, || drop(self.flush(&mut self.outbox.lock())))
    }

    fn start_fetch(&self, tag: u64, exposed: &[Remote]) -> Result<bool, Error> {
        self.check_side(Side::Server, "issue an RDMA READ")?;
        let len = transfer_len(exposed).map_err(|error| self.end(error))?;
        if len > 0 {
            let mut outbox = self.outbox.lock();
            outbox.transfers.iter_mut().for_each(|transfers| transfers.fetch(tag, exposed, len));
            self.leftovers.store(true, SeqCst);
        }
        Ok(len > 0)
    }

    fn take_fetched(&self) -> Option<(u64, Cargo)> {
        if !self.leftovers.load(SeqCst) || self.check().is_err() {
            return None;
        }
        self.outbox.lock().transfers.as_mut()?.take_fetched()
    }

    fn read(
        &self,
        from: &[Remote],
        cargo: &[u8],
        skip: usize,
        drain: &mut dyn FnMut(&[IoSlice<'_>]) -> io::Result<usize>,
    ) -> Result<io::Result<usize>, Error> {
        crate::cargo::read(from, cargo, skip, drain).map_err(|error| self.end(error))
    }
}

impl Pollable for Link {
    fn descriptors(&self) -> SmallVec<[BorrowedFd<'_>; 4]> {
        let QueuePair { received, sent, domain, .. } = &self.pair;
        smallvec![received.as_fd(), sent.as_fd(), domain.id.as_fd(), self.waker.fd()]
    }

    fn peek(&self) -> Option<bool> {
        let has_fetched = || {
            let mut outbox = self.outbox.lock();
            self.flush(&mut outbox).is_err() || outbox.has_fetched()
        };
        Some(
            self.check().is_err()
                || self.waker.take()
                || self.inbox.lock().has_news(&self.pair)
                || (self.leftovers.load(SeqCst) && has_fetched()),
        )
    }

    fn arm(&self) -> Option<Sleep> {
        // `poll` reports a failure.
        self.try_arm().ok().flatten()
    }

    fn woke(&self, descriptor: Option<usize>) {
        self.misses.store(0, SeqCst);
        self.waker.woke(false);
        descriptor.into_iter().for_each(|descriptor| self.acknowledge(descriptor));
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.close();
    }
}
