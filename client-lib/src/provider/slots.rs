//! The session's state: which requests wait, which are in flight, and how far the lease reaches.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use dafs_cache::Buffer;
use dafs_os::clock;
use dafs_proto::limits::SLOTS;
use dafs_proto::{ClientMessage, Continuity, Notice, Op, Reply};
use dafs_transport::{Connection, Kind, MAX_MESSAGE, Remote};
use smallvec::SmallVec;

use super::region::Pin;
use super::{Answer, Class, Done, Link, Region, Request};
use crate::counters::{Count, Counters};
use crate::{Error, Result};

/// The slots of each [`Class`]. Those of `Flush` are the window of asynchronous writes.
const SHARES: [usize; 4] = [2, 6, 40, 16];
const _: () = assert!(SHARES[0] + SHARES[1] + SHARES[2] + SHARES[3] == SLOTS);

/// Completions to run once the lock is released.
pub(super) type Finished<E> = Vec<(Done<E>, Answer)>;

pub(super) enum Phase {
    Down(Error),
    Recovering,
    Up,
    Ended,
}

struct Flight<E> {
    request: Request,
    done: Done<E>,
    pins: SmallVec<[Arc<Pin>; 1]>,
    sequence: u64,
    submitted: Duration,
    /// When it last went out, if a server may have run it.
    sent: Option<Duration>,
}

/// Memory that a server may still write to, through a connection that is closed.
type Quarantined = (Vec<Buffer>, Vec<Arc<Region>>);

pub(super) struct Slots<E> {
    pub phase: Phase,
    pub link: Option<Arc<Link>>,
    pub epoch: u64,
    pub kind: Option<Kind>,
    pub lease: Duration,
    pub last_heard: Duration,
    pub last_renewal: Duration,
    pub renewing: bool,
    /// How far answered messages have renewed the lease.
    pub earned: Duration,
    pub caps: Vec<Duration>,
    pub reaping: bool,
    pub sleepers: usize,
    pub keeper_asleep: bool,
    /// Waits that other threads than the keeper have begun.
    pub visits: u64,
    pub elastic: Option<Arc<Region>>,
    pub undrained: Vec<Arc<dyn Connection>>,
    quarantine: Quarantined,
    flights: Vec<Option<Flight<E>>>,
    backlog: [VecDeque<Flight<E>>; 4],
    busy: [usize; 4],
    sequence: u64,
    scratch: Vec<u8>,
}

impl<E> Slots<E> {
    pub fn new() -> Self {
        Self {
            phase: Phase::Recovering,
            link: None,
            epoch: 0,
            kind: None,
            lease: Duration::ZERO,
            last_heard: Duration::ZERO,
            last_renewal: Duration::ZERO,
            renewing: false,
            earned: Duration::ZERO,
            caps: Vec::new(),
            reaping: false,
            sleepers: 0,
            keeper_asleep: false,
            visits: 0,
            elastic: None,
            undrained: Vec::new(),
            quarantine: Quarantined::default(),
            flights: (0..SLOTS).map(|_| None).collect(),
            backlog: Default::default(),
            busy: [0; 4],
            sequence: 0,
            scratch: Vec::new(),
        }
    }

    pub fn trust(&self) -> Duration {
        let earned = if matches!(self.phase, Phase::Up) { self.earned } else { Duration::ZERO };
        self.caps.iter().fold(earned, |trust, cap| trust.min(*cap))
    }

    /// A message that went out at `sent` was answered. The margin allows for clocks that drift.
    pub fn earn(&mut self, sent: Duration) {
        let lasts = (self.lease - self.lease / 8).saturating_sub(clock::COARSE_LAG);
        self.earned = self.earned.max(sent + lasts);
    }

    pub fn renew(&mut self) {
        if self.link.is_some() {
            (self.last_renewal, self.renewing) = (clock::coarse(), true);
            let token = self.last_renewal.as_nanos() as u64;
            self.send_plain(&ClientMessage::Notice(Notice::Renew { token }));
        }
    }

    /// A failure to send shows when the connection is next polled.
    pub fn send_plain(&mut self, message: &ClientMessage) {
        if let Some(link) = &self.link {
            dafs_proto::encode(message, &mut self.scratch);
            let _ = link.connection.send(&self.scratch, &[]);
        }
    }

    /// Why a call that began at `since` should wait no longer.
    pub fn reason_to_give_up(&self, since: Duration, timeout: Duration) -> Option<Error> {
        match &self.phase {
            Phase::Ended => Some(Error::new(libc::ENOTCONN, "the client is disconnected")),
            Phase::Down(why) if clock::coarse() >= since.max(self.last_heard) + timeout => {
                let seconds = timeout.as_secs_f64();
                let remedy = "check the server, or wait longer with timeout=";
                let text = format!("the server was out of reach for {seconds} s ({why}); {remedy}");
                Some(Error::new(libc::ETIMEDOUT, text))
            }
            _ => None,
        }
    }

    pub fn submit(
        &mut self,
        request: Request,
        done: Done<E>,
        counters: &Arc<Counters>,
    ) -> Finished<E> {
        let refusal = match &self.phase {
            Phase::Down(why) if request.class == Class::Recovery => Some(why.clone()),
            Phase::Ended => self.reason_to_give_up(Duration::ZERO, Duration::ZERO),
            _ => None,
        };
        if let Some(error) = refusal {
            return vec![(done, Answer::failed(&error, false))];
        }
        let (pins, submitted) = (SmallVec::new(), clock::coarse());
        let flight = Flight { request, done, pins, sequence: 0, submitted, sent: None };
        self.backlog[flight.request.class as usize].push_back(flight);
        self.pump(counters)
    }

    /// Sends what has a slot.
    pub fn pump(&mut self, counters: &Arc<Counters>) -> Finished<E> {
        let mut finished = Vec::new();
        let classes = match self.phase {
            Phase::Up => SHARES.len(),
            Phase::Recovering => 1,
            _ => 0,
        };
        for (class, share) in SHARES.into_iter().enumerate().take(classes) {
            while self.busy[class] < share
                && let Some(slot) = self.flights.iter().position(Option::is_none)
                && let Some(mut flight) = self.backlog[class].pop_front()
            {
                self.sequence += 1;
                flight.sequence = self.sequence;
                match self.send(slot, &mut flight, counters) {
                    Ok(()) => {
                        self.busy[class] += 1;
                        self.flights[slot] = Some(flight);
                    }
                    // Locked memory comes free as requests complete.
                    Err(error) if error.errno() == libc::ENOMEM && self.has_pins() => {
                        self.backlog[class].push_front(flight);
                        break;
                    }
                    Err(error) => finished.push((flight.done, Answer::failed(&error, false))),
                }
            }
        }
        finished
    }

    fn has_pins(&self) -> bool {
        self.flights.iter().flatten().any(|flight| !flight.pins.is_empty())
    }

    fn send(
        &mut self,
        slot: usize,
        flight: &mut Flight<E>,
        counters: &Arc<Counters>,
    ) -> Result<()> {
        let Some(link) = &self.link else { return Ok(()) };
        let mut exposed = Vec::new();
        let mut pinned = flight.pin(link, false, &mut exposed, counters);
        for exact in [false, true] {
            if pinned.as_ref().is_err_and(|error| error.errno() == libc::ENOMEM) {
                if let Some(elastic) = &self.elastic {
                    elastic.shed(Duration::MAX, drop);
                }
                pinned = flight.pin(link, exact, &mut exposed, counters);
            }
        }
        match pinned {
            Err(error) if is_about_memory(&error) => return Err(error),
            // The connection is dead. The request goes out on the next one.
            Err(_) => {
                link.connection.close();
                return Ok(());
            }
            Ok(()) => {}
        }
        let message = ClientMessage::Request(dafs_proto::Request {
            slot: slot as u16,
            sequence: flight.sequence,
            identity: flight.request.identity.take(),
            ops: std::mem::take(&mut flight.request.ops),
        });
        dafs_proto::encode(&message, &mut self.scratch);
        if let ClientMessage::Request(request) = message {
            (flight.request.identity, flight.request.ops) = (request.identity, request.ops);
        }
        if self.scratch.len() > MAX_MESSAGE {
            let why = format!("a request may take at most {MAX_MESSAGE} bytes: split it");
            return Err(Error::new(libc::E2BIG, why));
        }
        flight.sent = Some(clock::coarse());
        counters.add(Count::Requests, 1);
        let _ = link.connection.send(&self.scratch, &exposed);
        Ok(())
    }

    /// Frees the slot that `reply` answers.
    pub fn answer(&mut self, reply: Reply) -> Option<(Done<E>, Answer)> {
        let slot = self.flights.get_mut(usize::from(reply.slot))?;
        let flight = slot.take_if(|flight| flight.sequence == reply.sequence)?;
        self.busy[flight.request.class as usize] -= 1;
        // A replayed reply may answer an earlier sending.
        if let (Some(sent), false) = (flight.sent, reply.replayed) {
            self.earn(sent);
        }
        let Reply { outcomes, failure, replayed, .. } = reply;
        let answer = Answer { outcomes: outcomes.into_iter(), failure, replayed, uncertain: false };
        Some((flight.done, answer))
    }

    /// Ends the connection. Requests wait for the next one, except those of a recovery.
    pub fn break_link(&mut self, why: Error) -> Finished<E> {
        if let Some(link) = self.link.take() {
            link.connection.close();
            self.undrained.push(Arc::clone(&link.connection));
        }
        self.flights.iter_mut().flatten().for_each(|flight| flight.pins.clear());
        self.elastic.iter().for_each(|region| region.unpin());
        (self.earned, self.renewing) = (Duration::ZERO, false);
        if !matches!(self.phase, Phase::Ended) {
            self.phase = Phase::Down(why.clone());
        }
        self.abandon(|_, flight| (flight.request.class == Class::Recovery).then(|| why.clone()))
    }

    /// Fails the requests that have waited long enough for a connection.
    pub fn expire(&mut self, timeout: Duration) -> Finished<E> {
        self.abandon(|slots, flight| slots.reason_to_give_up(flight.submitted, timeout))
    }

    /// Fails the requests that a server which has lost its reply cache may have run.
    pub fn abandon_unrepeatable(&mut self, continuity: Continuity) -> Finished<E> {
        // Nobody else has run since the crash, so setting the same bytes again is harmless.
        let in_place = |op: &Op| {
            matches!(op, Op::Write { .. } | Op::SetAttr { .. } | Op::Allocate { .. })
                && continuity == Continuity::Grace
        };
        self.abandon(|_, flight| {
            let safe = flight.request.ops.iter().all(|op| op.is_repeatable() || in_place(op));
            let why = "the server restarted, and the call may or may not have taken effect: check";
            (flight.sent.is_some() && !safe).then(|| Error::new(libc::EIO, why))
        })
    }

    /// The server has said that it ran none of the requests that it has not answered.
    pub fn unsend(&mut self) {
        // Until they are sent again, the requests in the slots are an earlier connection's.
        if matches!(self.phase, Phase::Up) {
            self.flights.iter_mut().flatten().for_each(|flight| flight.sent = None);
        }
    }

    fn abandon(&mut self, reason: impl Fn(&Self, &Flight<E>) -> Option<Error>) -> Finished<E> {
        self.release_drained();
        let exposed = |flight: &Flight<E>| flight.sent.is_some() && !self.undrained.is_empty();
        let verdict = |flight: &Flight<E>| {
            reason(self, flight).filter(|_| !(flight.request.lent && exposed(flight)))
        };
        let flying: Vec<_> = self.flights.iter().map(|slot| verdict(slot.as_ref()?)).collect();
        let waiting: Vec<_> = self.backlog.iter().flatten().map(verdict).collect();
        let mut ended = Vec::new();
        for (slot, error) in self.flights.iter_mut().zip(flying) {
            if let Some((error, flight)) = error.and_then(|error| Some((error, slot.take()?))) {
                self.busy[flight.request.class as usize] -= 1;
                ended.push((flight, error));
            }
        }
        let mut waiting = waiting.into_iter();
        for queue in &mut self.backlog {
            for (flight, error) in std::mem::take(queue).into_iter().zip(&mut waiting) {
                match error {
                    Some(error) => ended.push((flight, error)),
                    None => queue.push_back(flight),
                }
            }
        }
        let finish = |(Flight { request, done, sent, .. }, error): (Flight<E>, Error)| {
            let uncertain = sent.is_some() && !request.ops.iter().all(Op::is_repeatable);
            if sent.is_some() && !self.undrained.is_empty() {
                self.quarantine.0.extend(request.buffers);
                self.quarantine.1.extend(request.regions);
            }
            (done, Answer::failed(&error, uncertain))
        };
        ended.into_iter().map(finish).collect()
    }

    pub fn release_drained(&mut self) {
        self.undrained.retain(|connection| !connection.is_drained());
        if self.undrained.is_empty() {
            self.quarantine = Quarantined::default();
        }
    }

    /// Sends again, in their old order, the requests that an earlier connection left unanswered.
    pub fn resend(&mut self, counters: &Arc<Counters>) -> Finished<E> {
        let mut order: Vec<_> = (0..SLOTS).collect();
        order.sort_by_key(|&slot| self.flights[slot].as_ref().map(|flight| flight.sequence));
        let mut finished = Vec::new();
        for slot in order {
            let Some(mut flight) = self.flights[slot].take() else { continue };
            let ran = flight.sent.is_some() && !flight.request.ops.iter().all(Op::is_repeatable);
            match self.send(slot, &mut flight, counters) {
                Ok(()) => self.flights[slot] = Some(flight),
                Err(error) => {
                    self.busy[flight.request.class as usize] -= 1;
                    finished.push((flight.done, Answer::failed(&error, ran)));
                }
            }
        }
        finished
    }
}

impl<E> Drop for Slots<E> {
    fn drop(&mut self) {
        self.release_drained();
        // A stopped server may wake and write there, so it is never used again.
        std::mem::forget(std::mem::take(&mut self.quarantine));
    }
}

fn is_about_memory(error: &Error) -> bool {
    use libc::{EFAULT, EINVAL, EMFILE, ENOMEM, EOPNOTSUPP, EPERM};
    matches!(error.errno(), ENOMEM | EFAULT | EINVAL | EOPNOTSUPP | EPERM | EMFILE)
}

impl<E> Flight<E> {
    /// Registers the segments and fills in their keys.
    fn pin(
        &mut self,
        link: &Link,
        exact: bool,
        exposed: &mut Vec<Remote>,
        counters: &Arc<Counters>,
    ) -> Result<()> {
        exposed.clear();
        let mut pins = SmallVec::<[Arc<Pin>; 1]>::new();
        for (segments, is_read) in self.request.ops.iter_mut().filter_map(Op::segments_mut) {
            for segment in segments {
                let region = self.request.regions.iter().find(|region| region.holds(segment));
                let region = region.ok_or_else(|| Error::from_errno(libc::EFAULT))?;
                let pin = region.pin(link, segment, exact, counters)?;
                if pins.last().is_none_or(|last| !Arc::ptr_eq(last, &pin)) {
                    pins.push(pin);
                }
                if is_read {
                    let dafs_proto::Segment { address, len, key } = *segment;
                    exposed.push(Remote { address, len, key });
                }
            }
        }
        self.pins = pins;
        Ok(())
    }
}
