//! One thread's wait for many connections.
//!
//! A connection that has had work lately is *awake*: the poller looks at its ring or its completion
//! queue, which takes no system call on either side. Any other is armed, and costs nothing until
//! one of its descriptors turns ready.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::mem::MaybeUninit;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use dafs_os::clock;
use dafs_os::simulation::simulator;
use rustc_hash::FxHashMap;
use rustix::event::epoll::{self, EventData, EventFlags};
use smallvec::SmallVec;

use crate::spin::Spinner;
use crate::waker::{Waker, timespec};
use crate::{Connection, Error, simulation};

/// How long a connection stays awake without work, while others keep the poller from sleeping.
const AWAKE: Duration = Duration::from_millis(2);
/// How often the armed connections get a look while others are awake.
const ASK_EVERY: Duration = Duration::from_micros(20);
/// An event's data is a connection's key, and then this many bits for the descriptor's index.
const INDEX_BITS: u32 = 2;
const OWN_WAKER: u64 = u64::MAX;

/// [`Connection::wait`] in its steps. One thread at a time calls these and `poll`.
pub trait Pollable {
    /// Up to four descriptors, of which one turns ready when an armed connection has work.
    fn descriptors(&self) -> SmallVec<[BorrowedFd<'_>; 4]>;

    /// Whether `poll` has work; none if only the descriptors can tell. It uses up a `wake`.
    fn peek(&self) -> Option<bool>;

    /// Prepares for a sleep, unless `poll` has work.
    fn arm(&self) -> Option<Sleep>;

    /// Ends a sleep, because the descriptor at this index is ready or else its limit has come. It is
    /// called for each ready descriptor, also when the connection is not armed.
    fn woke(&self, descriptor: Option<usize>);
}

/// What an armed connection needs.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sleep {
    /// When it must be woken even if nothing happens.
    pub limit: Option<Duration>,
    /// Whether it has work as soon as its first descriptor can be written to.
    pub wants_room: bool,
}

/// Tells which of many connections have work for [`Connection::poll`].
pub struct Poller {
    spinner: Spinner,
    set: Set,
}

/// Ends a [`Poller`]'s current wait, or its next one.
#[derive(Clone)]
pub struct PollerWaker(Arc<Waker>);

struct Set {
    epoll: OwnedFd,
    waker: Arc<Waker>,
    entries: FxHashMap<u64, Entry>,
    /// The keys of the entries that are not armed.
    awake: Vec<u64>,
    /// When to look at an entry's limit.
    timers: BinaryHeap<Reverse<(Duration, u64)>>,
    next_ask: Duration,
}

struct Entry {
    connection: Arc<dyn Connection>,
    is_armed: bool,
    /// When it last had work.
    active: Duration,
    /// The end of its sleep, and its earliest time in `timers`.
    due: Option<Duration>,
    timer: Option<Duration>,
    /// What `epoll` was last told.
    wants_room: bool,
}

impl PollerWaker {
    /// It takes a system call only if the poller is asleep.
    pub fn wake(&self) {
        self.0.wake();
        simulation::ring_pollers();
    }
}

impl Poller {
    /// With no connection.
    pub fn new() -> Result<Self, Error> {
        let failed = |cause| Error::os("cannot make a poller", cause);
        let epoll = epoll::create(epoll::CreateFlags::CLOEXEC).map_err(failed)?;
        let (epoll, waker) = (dafs_os::descriptor::kept(epoll), Arc::new(Waker::new()?));
        epoll::add(&epoll, waker.fd(), EventData::new_u64(OWN_WAKER), EventFlags::IN)
            .map_err(failed)?;
        let (entries, awake, timers, next_ask) = Default::default();
        let set = Set { epoll, waker, entries, awake, timers, next_ask };
        Ok(Self { spinner: Spinner::default(), set })
    }

    /// For other threads.
    pub fn waker(&self) -> PollerWaker {
        PollerWaker(self.set.waker.clone())
    }

    /// Watches a connection under a new key, which is below 2⁶¹. Nobody else may wait on it.
    /// Messages may have come before, so poll it once unasked.
    pub fn add(&mut self, key: u64, connection: Arc<dyn Connection>) -> Result<(), Error> {
        let Set { epoll, entries, awake, .. } = &mut self.set;
        let add = |(index, fd)| epoll::add(&*epoll, fd, event_data(key, index), EventFlags::IN);
        let added = connection.descriptors().into_iter().enumerate().try_for_each(add);
        let (active, due, timer) = (clock::now(), None, None);
        entries.insert(
            key,
            Entry { connection, is_armed: false, active, due, timer, wants_room: false },
        );
        awake.push(key);
        added.map_err(|cause| {
            self.remove(key);
            Error::os("cannot watch the connection", cause)
        })
    }

    /// Lets go of a connection.
    pub fn remove(&mut self, key: u64) {
        if let Some(entry) = self.set.entries.remove(&key) {
            for fd in entry.connection.descriptors() {
                // It fails only for a descriptor that `add` did not get to.
                let _ = epoll::delete(&self.set.epoll, fd);
            }
            self.set.awake.retain(|&other| other != key);
        }
    }

    /// Fills `ready` with the keys of the connections that may have work. It returns when there is
    /// one, after `limit`, or after a wake, and first spins briefly while that pays.
    pub fn wait(&mut self, limit: Duration, ready: &mut Vec<u64>) {
        let Self { spinner, set } = self;
        ready.clear();
        let is_over = set.look(ready)
            || limit.is_zero()
            || (simulator().is_none() && spinner.spin(limit, || set.look(ready)));
        if !is_over {
            set.sleep(limit, ready);
        }
        ready.sort_unstable();
        ready.dedup();
    }
}

fn event_data(key: u64, index: usize) -> EventData {
    EventData::new_u64(key << INDEX_BITS | index as u64)
}

impl Set {
    /// Tells whether the wait is over.
    fn look(&mut self, ready: &mut Vec<u64>) -> bool {
        let now = clock::now();
        self.check_awake(now, AWAKE, ready);
        let is_time = now >= self.next_ask || (self.awake.is_empty() && ready.is_empty());
        if is_time && self.entries.len() > self.awake.len() {
            self.next_ask = now + ASK_EVERY;
            self.ask(Duration::ZERO, ready);
        }
        self.waker.take() || !ready.is_empty()
    }

    fn sleep(&mut self, limit: Duration, ready: &mut Vec<u64>) {
        let now = clock::now();
        self.check_awake(now, Duration::ZERO, ready);
        if ready.is_empty() && self.waker.arm() {
            let timer = self.timers.peek().map(|Reverse((time, _))| time.saturating_sub(now));
            self.ask(timer.map_or(limit, |timer| timer.min(limit)), ready);
            self.waker.woke(false);
        }
    }

    /// Finds the awake connections that have work, and arms those that have had none for `idle`.
    fn check_awake(&mut self, now: Duration, idle: Duration, ready: &mut Vec<u64>) {
        let Self { epoll, entries, awake, timers, .. } = self;
        awake.retain(|&key| {
            let Some(entry) = entries.get_mut(&key) else { return false };
            let sleep = match entry.connection.peek() {
                Some(true) => None,
                Some(false) if now < entry.active + idle => return true,
                _ => entry.connection.arm(),
            };
            let Some(Sleep { limit, wants_room }) = sleep else {
                entry.active = now;
                ready.push(key);
                return true;
            };
            (entry.is_armed, entry.due) = (true, limit.map(|limit| now + limit));
            if let Some(due) = entry.due.filter(|&due| entry.timer.is_none_or(|it| due < it)) {
                entry.timer = Some(due);
                timers.push(Reverse((due, key)));
            }
            if std::mem::replace(&mut entry.wants_room, wants_room) != wants_room {
                let room = if wants_room { EventFlags::OUT } else { EventFlags::empty() };
                let fd = entry.connection.descriptors()[0];
                // It fails only for a descriptor that is not watched.
                let _ = epoll::modify(&*epoll, fd, event_data(key, 0), EventFlags::IN | room);
            }
            false
        });
    }

    /// Wakes the connections whose descriptors turn ready within `limit`, or whose time has come.
    fn ask(&mut self, limit: Duration, ready: &mut Vec<u64>) {
        let mut room = [const { MaybeUninit::uninit() }; 128];
        let events = match simulator() {
            // A signal ends the sleep early, which callers allow for.
            None => epoll::wait(&self.epoll, &mut room, Some(&timespec(whole_millis(limit))))
                .map_or(&mut [][..], |(events, _)| events),
            Some(_) => {
                self.ask_simulator(limit, ready);
                &mut []
            }
        };
        let now = clock::now();
        for data in events.iter().map(|event| event.data.u64()) {
            if data == OWN_WAKER {
                self.waker.drain();
            } else {
                let index = data as usize % (1 << INDEX_BITS);
                self.rouse(data >> INDEX_BITS, Some(index), now, ready);
            }
        }
        while let Some(&Reverse((time, key))) = self.timers.peek().filter(|it| it.0.0 <= now) {
            self.timers.pop();
            let Some(entry) = self.entries.get_mut(&key).filter(|it| it.timer == Some(time)) else {
                continue;
            };
            entry.timer = entry.due.filter(|&due| due > now);
            match (entry.timer, entry.due) {
                (Some(later), _) => self.timers.push(Reverse((later, key))),
                (None, Some(_)) => self.rouse(key, None, now, ready),
                (None, None) => {}
            }
        }
    }

    /// A simulated connection has no descriptors. It rings a bell that all pollers hear.
    fn ask_simulator(&mut self, limit: Duration, ready: &mut Vec<u64>) {
        let rung = |entries: &FxHashMap<u64, Entry>| {
            let has_work = |entry: &Entry| entry.is_armed && entry.connection.peek() == Some(true);
            Vec::from_iter(entries.iter().filter(|(_, it)| has_work(it)).map(|(&key, _)| key))
        };
        let mut keys = rung(&self.entries);
        if keys.is_empty() && !limit.is_zero() {
            simulation::await_ring(limit);
            keys = rung(&self.entries);
        }
        keys.into_iter().for_each(|key| self.rouse(key, Some(0), clock::now(), ready));
    }

    fn rouse(&mut self, key: u64, descriptor: Option<usize>, now: Duration, ready: &mut Vec<u64>) {
        let Some(entry) = self.entries.get_mut(&key) else { return };
        entry.connection.woke(descriptor);
        (entry.active, entry.due) = (now, None);
        if std::mem::take(&mut entry.is_armed) {
            self.awake.push(key);
        }
        ready.push(key);
    }
}

/// Kernels before 5.11 take a limit only in milliseconds that fit an `int`.
fn whole_millis(limit: Duration) -> Duration {
    Duration::from_millis(limit.as_micros().div_ceil(1000).min(i32::MAX as u128) as u64)
}
