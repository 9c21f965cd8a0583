//! The few threads that read all connections.
//!
//! Each poller has a share of the connections. Its thread polls those that have work, and gives each
//! backlog a short turn. Its *relief* is a second thread, which looks now and then whether a request
//! has kept the first. If so, the relief polls in its place and has other threads run the backlogs,
//! so that a stalled disk holds up only the requests that need it.
//!
//! Lock order: a poller's `watched`, then its `turns` or any lock of a volume.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use dafs_os::sync::{Condvar, Mutex, MutexGuard};
use dafs_os::thread::{self, Thread};
use dafs_os::{clock, simulation};
use dafs_transport::{Error, PollerWaker};

use super::{End, RELIEF_AFTER, Served};
use crate::link::SessionLink;
use crate::pool::Pool;
use crate::volume::Volume;

/// There is one poller for each core, up to this many.
const MAX_POLLERS: usize = 32;
/// Threads that run backlogs in a poller's place. So many connections can be stuck at a disk before
/// the requests of the others wait too.
const MAX_RUNNERS: usize = 256;
/// Threads that share one connection's large reads.
const MAX_RUNNERS_EACH: usize = 8;
/// Threads that hang up, which may wait a moment for the peer.
const MAX_CLOSERS: usize = 16;

/// No request begins later than this in a backlog's turn, and no turn later than this after a poll.
const TURN: Duration = Duration::from_micros(200);
/// A turn this long has waited for something, or for a core. If two of the last eight have, it was
/// probably a disk, and the backlogs that stand by go to other threads.
const SLOW_TURN: Duration = Duration::from_millis(2);
/// The relief sleeps until the next turn when this many looks have found none.
const QUIET_LOOKS: u32 = 4;
const IDLE: Duration = Duration::from_secs(3600);

/// Called once when a connection has ended. It may wait for the peer.
type OnEnd = Box<dyn FnOnce(End) + Send>;

pub(crate) struct Pollers {
    limit: usize,
    /// They are started as connections come.
    started: Mutex<Vec<(Arc<Poller>, Vec<Thread>)>>,
    runners: Arc<Pool>,
    closers: Arc<Pool>,
}

struct Poller {
    /// Held by the thread that polls, also while it sleeps.
    watched: Mutex<Watched>,
    waker: PollerWaker,
    turns: Mutex<Turns>,
    /// Wakes the relief for a turn or the end, and the poller's thread when the relief is done.
    changed: Condvar,
    closers: Arc<Pool>,
}

struct Watched {
    set: dafs_transport::Poller,
    connections: BTreeMap<u64, (Arc<Served>, OnEnd)>,
    ready: Vec<u64>,
}

#[derive(Default)]
struct Turns {
    /// The connections whose runner is the poller's thread, in the order of their turns.
    queue: VecDeque<Arc<Served>>,
    /// Connections that are not watched yet, and how many there are with those that are.
    arrivals: Vec<(Arc<Served>, OnEnd)>,
    connections: usize,
    /// When the turn began that is under way, and how many have begun.
    busy_since: Option<Duration>,
    count: u64,
    /// A bit for each of the last turns that was slow.
    slow: u8,
    relief: Relief,
    closed: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Relief {
    #[default]
    Looking,
    Asleep,
    Polling,
}

impl Pollers {
    pub fn new() -> Self {
        let cores = match simulation::simulator() {
            Some(_) => 1 + dafs_os::random() as usize % 2,
            None => std::thread::available_parallelism().map_or(1, usize::from),
        };
        Self {
            limit: cores.min(MAX_POLLERS),
            started: Mutex::default(),
            runners: Arc::new(Pool::new("dafs-runner", MAX_RUNNERS)),
            closers: Arc::new(Pool::new("dafs-close", MAX_CLOSERS)),
        }
    }

    /// Serves a connection until it ends, or has come to an `end` already. Then it parts the session
    /// from it, and calls `on_end`.
    pub fn serve(
        &self,
        (volume, link): (Arc<Volume>, Arc<SessionLink>),
        end: Option<End>,
        on_end: impl FnOnce(End) + Send + 'static,
    ) {
        let (runners, max_runners) = (self.runners.clone(), self.limit.min(MAX_RUNNERS_EACH));
        let served = Arc::new(Served { volume, link, runners, max_runners });
        let mut started = self.started.lock();
        match end.map_or_else(|| self.choose(&mut started).map_err(unserved), Err) {
            Ok(poller) => {
                let mut turns = poller.turns.lock();
                turns.connections += 1;
                turns.arrivals.push((served, Box::new(on_end)));
                poller.waker.wake();
            }
            Err(end) => finish(&self.closers, served, end, Box::new(on_end)),
        }
    }

    /// The poller with the fewest connections.
    fn choose(&self, started: &mut Vec<(Arc<Poller>, Vec<Thread>)>) -> Result<Arc<Poller>, Error> {
        let loads = started.iter().map(|(poller, _)| (poller.turns.lock().connections, poller));
        let least = loads.min_by_key(|(load, _)| *load).map(|(load, it)| (load, it.clone()));
        match least {
            Some((load, poller)) if load == 0 || started.len() == self.limit => Ok(poller),
            _ => match Poller::start(self.closers.clone()) {
                Ok((poller, threads)) => {
                    started.push((poller.clone(), threads));
                    Ok(poller)
                }
                Err(error) => least.map(|(_, poller)| poller).ok_or(error),
            },
        }
    }

    /// Ends the threads. Every connection must have ended.
    pub fn close(&self) {
        let started = std::mem::take(&mut *self.started.lock());
        started.into_iter().for_each(|(poller, threads)| poller.stop(threads));
        self.runners.close();
        self.closers.close();
    }
}

fn unserved(error: Error) -> End {
    let detail = format!("the server is short of threads or descriptors: {error}");
    End::Refused(dafs_proto::Failure::because(libc::EUSERS, detail).into())
}

fn finish(closers: &Arc<Pool>, served: Arc<Served>, end: End, on_end: OnEnd) {
    let (closers, volume, link) = (closers.clone(), served.volume.clone(), served.link.clone());
    served.end(move || {
        closers.run(link.number, move || {
            volume.hang_up(&link);
            drop((volume, link));
            on_end(end);
        });
    });
}

impl Poller {
    fn start(closers: Arc<Pool>) -> Result<(Arc<Self>, Vec<Thread>), Error> {
        let set = dafs_transport::Poller::new()?;
        let poller = Arc::new(Self {
            waker: set.waker(),
            watched: Mutex::new(Watched { set, connections: BTreeMap::new(), ready: Vec::new() }),
            turns: Mutex::default(),
            changed: Condvar::new(),
            closers,
        });
        let mut threads = Vec::new();
        for (name, work) in [("dafs-poller", Self::serve as fn(&_)), ("dafs-relief", Self::look)] {
            let own = poller.clone();
            match thread::spawn(name, move || work(&own)) {
                Ok(thread) => threads.push(thread),
                Err(error) => {
                    poller.stop(threads);
                    let reason = format!("cannot start a thread: {error}; raise `ulimit -u`");
                    return Err(Error::new(libc::EAGAIN, reason));
                }
            }
        }
        Ok((poller, threads))
    }

    fn stop(&self, threads: Vec<Thread>) {
        self.turns.lock().closed = true;
        self.waker.wake();
        self.changed.notify_all();
        threads.into_iter().for_each(Thread::join);
    }

    /// The poller's own thread.
    fn serve(&self) {
        let mut turns = self.turns.lock();
        while !turns.closed {
            turns = self.poll(turns);
            let (mut now, mut due) = (clock::now(), turns.queue.len());
            let next_poll = now + TURN;
            while due > 0
                && now < next_poll
                && let Some(served) = turns.queue.pop_front()
            {
                due -= 1;
                (turns, now) = self.take_turn(turns, served, now);
            }
        }
    }

    /// Gives the lock back, and the time at the end of the turn.
    fn take_turn<'a>(
        &'a self,
        mut turns: MutexGuard<'a, Turns>,
        served: Arc<Served>,
        start: Duration,
    ) -> (MutexGuard<'a, Turns>, Duration) {
        (turns.busy_since, turns.count) = (Some(start), turns.count + 1);
        if turns.relief == Relief::Asleep {
            turns.relief = Relief::Looking;
            self.changed.notify_all();
        }
        drop(turns);
        let unfinished = served.run(Some(start + TURN)).then_some(served);
        let (now, mut turns) = (clock::now(), self.turns.lock());
        turns.busy_since = None;
        while turns.relief == Relief::Polling {
            self.waker.wake();
            turns = self.changed.wait(turns);
        }
        let is_slow = now >= start + SLOW_TURN;
        turns.slow = turns.slow << 1 | u8::from(is_slow);
        if is_slow && turns.slow.count_ones() >= 2 {
            turns.queue.drain(..).for_each(Served::run_elsewhere);
        }
        turns.queue.extend(unfinished);
        (turns, now)
    }

    /// The relief's thread.
    fn look(&self) {
        let (mut turns, mut seen, mut quiet) = (self.turns.lock(), 0, QUIET_LOOKS);
        while !turns.closed {
            let is_quiet = turns.busy_since.is_none() && turns.count == seen;
            (seen, quiet) = (turns.count, if is_quiet { QUIET_LOOKS.min(quiet + 1) } else { 0 });
            let due = turns.busy_since.map(|since| since + RELIEF_AFTER);
            let time = match due.map(|due| due.saturating_sub(clock::now())) {
                Some(Duration::ZERO) => {
                    turns = self.relieve(turns);
                    continue;
                }
                None if quiet == QUIET_LOOKS => {
                    turns.relief = Relief::Asleep;
                    IDLE
                }
                left => left.unwrap_or(RELIEF_AFTER),
            };
            turns = self.changed.wait_for(turns, time);
        }
    }

    /// Polls until the poller's own thread is back.
    fn relieve<'a>(&'a self, mut turns: MutexGuard<'a, Turns>) -> MutexGuard<'a, Turns> {
        turns.relief = Relief::Polling;
        while turns.busy_since.is_some() {
            turns.queue.drain(..).for_each(Served::run_elsewhere);
            turns = self.poll(turns);
        }
        turns.relief = Relief::Looking;
        self.changed.notify_all();
        turns
    }

    /// Takes in what has arrived on any connection, and queues the backlogs that need a runner. With
    /// none in the queue, it first waits.
    fn poll<'a>(&'a self, mut turns: MutexGuard<'a, Turns>) -> MutexGuard<'a, Turns> {
        let arrivals = std::mem::take(&mut turns.arrivals);
        let limit =
            if turns.queue.is_empty() && arrivals.is_empty() { IDLE } else { Duration::ZERO };
        drop(turns);
        let Watched { set, connections, ready } = &mut *self.watched.lock();
        let end = |served, end, on_end| {
            self.turns.lock().connections -= 1;
            finish(&self.closers, served, end, on_end);
        };
        set.wait(limit, ready);
        for (served, on_end) in arrivals {
            let number = served.link.number;
            match set.add(number, served.link.connection.clone()) {
                Ok(()) => {
                    connections.insert(number, (served, on_end));
                    ready.push(number);
                }
                Err(error) => end(served, unserved(error), on_end),
            }
        }
        for number in ready.iter() {
            let Some((served, _)) = connections.get(number) else { continue };
            match served.poll() {
                Ok(()) if served.takes_runner() => {
                    self.turns.lock().queue.push_back(served.clone())
                }
                Ok(()) => {}
                Err(why) => {
                    set.remove(*number);
                    let Some((served, on_end)) = connections.remove(number) else { continue };
                    end(served, why, on_end);
                }
            }
        }
        self.turns.lock()
    }
}
