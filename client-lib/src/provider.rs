//! The session with a server: request slots, the lease, and reconnecting. It knows no files.
//!
//! Whichever thread waits also *reaps*: it takes messages off the connection and runs their
//! completions, in order of arrival. The session thread reaps while nobody else does.
//!
//! A completion never waits, and nobody submits while holding a lock that a completion takes.

mod dial;
mod parked;
mod path;
mod reap;
mod region;
mod routes;
mod session_thread;
mod slots;
mod trust;
mod window;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use dafs_cache::Buffer;
use dafs_os::clock;
use dafs_os::sync::{Condvar, Mutex};
use dafs_os::thread::abort_on_panic;
use dafs_proto::{Callback, Continuity, Failure, Identity, Notice, Op, Outcome, Welcome};
use dafs_transport::Connection;
use smallvec::SmallVec;

pub(crate) use dial::{Dialed, Dialer};
use parked::{Parked, PromiseId};
pub(crate) use region::Region;
pub(crate) use routes::{Route, Way};
use slots::Slots;
use trust::Trust;

use crate::types::counters::Counters;
use crate::{Error, Result};

/// What sits on the provider.
pub(crate) trait Events: Send + Sync + Sized + 'static {
    /// Runs on the reaping thread, in order with completions.
    fn callback(&self, callback: Callback);

    /// Runs on the session thread after each reconnect, before other requests go out again.
    /// `continuity` is the weakest since it last succeeded.
    fn recover(&self, welcome: &Welcome, continuity: Continuity) -> Result<()>;
}

/// Each class has slots of its own, so that none can starve another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Class {
    /// Sent while the session recovers, and failed if the connection breaks.
    Recovery,
    /// The write-back that answers a recall.
    Urgent,
    Ordinary,
    Flush,
}

/// A chain of operations, and what must stay alive while the server works on it.
pub(crate) struct Request {
    pub ops: Vec<Op>,
    pub identity: Option<Identity>,
    pub class: Class,
    /// Where the segments lie. Their keys are filled in at each sending.
    pub regions: SmallVec<[Arc<Region>; 1]>,
    pub buffers: SmallVec<[Buffer; 1]>,
    /// The memory is the application's, so the request may not end while the server can reach it.
    pub lent: bool,
    /// Once this is set, the request fails with `ECANCELED` in place of being sent, or sent again.
    pub void: Option<Arc<AtomicBool>>,
    pub only_if_held: bool,
}

impl Request {
    pub fn new(ops: Vec<Op>) -> Self {
        let (regions, buffers) = (SmallVec::new(), SmallVec::new());
        Self {
            ops,
            identity: None,
            class: Class::Ordinary,
            regions,
            buffers,
            lent: false,
            void: None,
            only_if_held: false,
        }
    }

    /// The bytes that it moves by one-sided transfers.
    fn bytes(&mut self) -> usize {
        let segments = self.ops.iter_mut().filter_map(Op::segments_mut).flat_map(|it| &*it.0);
        segments.map(|segment| segment.len as usize).sum()
    }

    pub fn of_class(self, class: Class) -> Self {
        Self { class, ..self }
    }

    pub fn within(mut self, region: &Arc<Region>) -> Self {
        self.regions.push(Arc::clone(region));
        self
    }
}

/// What became of a request.
pub(crate) struct Answer {
    outcomes: std::vec::IntoIter<Outcome>,
    pub failure: Option<Failure>,
    /// It is out of order, so its grants are void.
    pub replayed: bool,
    /// It changes something, and nobody knows whether it ran.
    pub uncertain: bool,
}

impl Answer {
    fn failed(error: &Error, uncertain: bool) -> Self {
        let failure = Some(Failure::because(error.errno(), error.to_string()));
        Self { outcomes: Vec::new().into_iter(), failure, replayed: false, uncertain }
    }

    /// The outcome of the next operation of the chain.
    pub fn take(&mut self) -> Result<Outcome> {
        self.outcomes
            .next()
            .ok_or_else(|| self.failure.clone().map_or_else(protocol_error, Error::from))
    }

    pub fn outcomes_left(&self) -> usize {
        self.outcomes.len()
    }

    /// The outcome of the last operation, if all succeeded.
    pub fn last(&mut self) -> Result<Outcome> {
        match &self.failure {
            Some(failure) => Err(failure.clone().into()),
            None => self.outcomes.next_back().ok_or_else(protocol_error),
        }
    }

    pub fn failed_with(&self, code: i32) -> bool {
        self.failure.as_ref().is_some_and(|failure| failure.code == code)
    }
}

/// The server's answer does not fit the request.
#[cold]
pub(crate) fn protocol_error() -> Error {
    Error::new(libc::EPROTO, "the server's answer does not fit the request")
}

type Done<E> = Box<dyn FnOnce(&E, Answer) + Send>;

/// One connection of the session.
pub(crate) struct SessionConnection {
    connection: Arc<dyn Connection>,
    /// Differs between all connections with one `number`.
    epoch: u64,
    /// 0 for the main connection. The paths count from 1.
    number: usize,
}

pub(crate) struct Provider<E> {
    events: Weak<E>,
    slots: Mutex<Slots<E>>,
    /// Threads that wait while another reaps, and look at their condition after each of its rounds.
    sleepers: Condvar,
    parked: Arc<Parked>,
    session_thread: Condvar,
    /// Grows whenever something that a thread may wait for has happened.
    progress: AtomicU64,
    trust: Trust,
    /// The server's latest word on its standbys, until the next reconnect takes it.
    standbys: Mutex<Vec<String>>,
    /// Counts the reconnects that found another server, or a restarted one.
    moves: AtomicU64,
    /// Those of the latest `Welcome`.
    features: AtomicU64,
    timeout: Duration,
    counters: Arc<Counters>,
}

impl<E: Events> Provider<E> {
    /// The session starts with `attach`, and lasts while a thread runs `run_session`.
    pub fn new(events: Weak<E>, timeout: Duration, counters: Arc<Counters>) -> Self {
        Self {
            events,
            slots: Mutex::new(Slots::new()),
            sleepers: Condvar::new(),
            parked: Arc::default(),
            session_thread: Condvar::new(),
            progress: AtomicU64::new(0),
            trust: Trust::new(),
            standbys: Mutex::default(),
            moves: AtomicU64::new(0),
            features: AtomicU64::new(0),
            timeout,
            counters,
        }
    }

    /// Whether the server still honours every delegation that it has not recalled.
    #[inline]
    pub fn is_trusted(&self) -> bool {
        self.trust.holds() || dafs_os::simulation::is_planted("skip-lease-check")
    }

    /// Whether the latest server has one of [`dafs_proto::feature`]. A request may still reach an
    /// older one after a failover, and then fails with `EOPNOTSUPP`.
    pub fn has(&self, feature: u64) -> bool {
        self.features.load(Ordering::Acquire) & feature != 0
    }

    pub fn moves(&self) -> u64 {
        self.moves.load(Ordering::Acquire)
    }

    pub fn timeout(&self) -> Duration {
        self.timeout
    }

    pub fn trust_left(&self) -> Duration {
        let left = self.trust.until().saturating_sub(clock::coarse());
        if self.trust.holds() { left } else { Duration::ZERO }
    }

    /// The most file data that one request should carry on this link.
    pub fn largest_transfer(&self) -> usize {
        self.slots.lock().largest_transfer()
    }

    /// Waits a little for the lease to be renewed. `since` is when the call began.
    pub fn await_trust(&self, since: Duration) -> Result<()> {
        {
            let mut slots = self.slots.lock();
            if let Some(error) = slots.reason_to_give_up(since, self.timeout) {
                return Err(error);
            }
            if self.trust.has_slept() {
                self.wake_from_suspend(&mut slots);
            }
            if !slots.renewing {
                slots.renew();
            }
        }
        self.wait_until(Some(reap::SLICE), || self.is_trusted());
        Ok(())
    }

    /// Keeps the trust from growing until `uncap_trust` is given the result, which is the limit.
    /// The server revokes a recall no sooner than that after sending it.
    pub fn cap_trust(&self) -> Duration {
        let mut slots = self.slots.lock();
        let cap = slots.earned;
        slots.caps.push(cap);
        cap
    }

    /// Whether the trust has reached `cap`, and the server has not put the revocation off.
    pub fn is_cap_spent(&self, cap: Duration) -> bool {
        self.slots.lock().is_cap_spent(cap)
    }

    pub fn uncap_trust(&self, cap: Duration) {
        let mut slots = self.slots.lock();
        if let Some(at) = slots.caps.iter().position(|other| *other == cap) {
            slots.caps.swap_remove(at);
        }
        self.publish_trust(&mut slots);
    }

    fn publish_trust(&self, slots: &mut Slots<E>) {
        if !self.trust.set(slots.trust()) {
            self.wake_from_suspend(slots);
        }
    }

    fn wake_from_suspend(&self, slots: &mut Slots<E>) {
        self.trust.wake();
        slots.void_lease();
    }

    /// Sends a request when it has a slot. `done` runs exactly once, perhaps within this call.
    pub fn submit(&self, request: Request, done: impl FnOnce(&E, Answer) + Send + 'static) {
        let refused = self.slots.lock().submit(request, Box::new(done), &self.counters);
        self.complete(refused);
    }

    /// Sends a request and waits for what `apply` makes of the answer.
    pub fn call<T: Send + 'static>(
        &self,
        request: Request,
        apply: impl FnOnce(&E, Answer) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let promise = self.promise(request, apply);
        self.redeem(&promise)
    }

    /// As `call`, in two steps, so that several requests can be in flight.
    pub fn promise<T: Send + 'static>(
        &self,
        request: Request,
        apply: impl FnOnce(&E, Answer) -> Result<T> + Send + 'static,
    ) -> Promise<T> {
        let promise = Arc::new(Mutex::new(None));
        let (kept, parked) = (Arc::clone(&promise), Arc::clone(&self.parked));
        self.submit(request, move |events, answer| {
            let result = apply(events, answer);
            *kept.lock() = Some(result);
            parked.wake(PromiseId::of(&kept));
        });
        promise
    }

    /// Sends back control. With no connection it is dropped: the server asks again.
    pub fn notify(&self, notice: Notice) {
        self.slots.lock().send_notice(notice);
    }

    /// Changes with each connection.
    pub fn epoch(&self) -> u64 {
        self.slots.lock().epoch
    }

    /// Whether the connection of that epoch is still open.
    pub fn is_connected(&self, epoch: u64) -> bool {
        self.slots.lock().link.as_ref().is_some_and(|link| link.epoch == epoch)
    }

    pub fn is_up(&self) -> bool {
        matches!(self.slots.lock().phase, slots::Phase::Up)
    }

    pub fn transport(&self) -> &'static str {
        self.slots.lock().kind.map_or("none", |kind| kind.name())
    }

    /// Registers all of `region` now, to learn whether it can be.
    pub fn register(&self, region: &Region) -> Result<()> {
        let link = self.slots.lock().link.clone();
        link.map_or(Ok(()), |link| region.register_whole(&link, &self.counters))
    }

    /// Names the region whose idle registrations give way when locked memory runs out.
    pub fn shed_from(&self, region: &Arc<Region>) {
        self.slots.lock().elastic = Some(Arc::clone(region));
    }

    fn complete(&self, answers: slots::Finished<E>) {
        if answers.is_empty() {
            return;
        }
        if let Some(events) = self.events.upgrade() {
            abort_on_panic(|| answers.into_iter().for_each(|(done, it)| done(&events, it)));
        }
        self.signal();
    }
}

pub(crate) type Promise<T> = Arc<Mutex<Option<Result<T>>>>;
