//! The session's state: which requests wait, which are in flight, and how far the lease reaches.

mod broken;
mod paths;
mod recalls;

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use dafs_cache::Buffer;
use dafs_os::clock;
use dafs_proto::limits::SLOTS;
use dafs_proto::{Callback, ClientMessage, Notice, Op, Reply};
use dafs_transport::{Connection, Kind, MAX_MESSAGE, Remote};
use smallvec::SmallVec;

use self::paths::{Paths, Way};
use self::recalls::OpenRecalls;
use super::region::Pin;
use super::routes::Routes;
use super::window::Window;
use super::{Answer, Class, Done, Region, Request, SessionConnection};
use crate::types::counters::Counters;
use crate::{Error, Result};

/// The slots of each [`Class`]. Those of `Flush` are the window of asynchronous writes.
const SHARES: [usize; 4] = [2, 6, 40, 16];
const _: () = assert!(SHARES[0] + SHARES[1] + SHARES[2] + SHARES[3] == SLOTS);

/// A request that is unanswered for this long may be waiting at the server, not on the link.
const PROBE_AFTER: Duration = Duration::from_millis(20);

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
    /// Whether it may also have run on an earlier connection than that.
    is_repeat: bool,
    /// The bytes of the window that it takes.
    on_link: usize,
    /// The bytes that it moves by one-sided transfers.
    bytes: usize,
    way: Way,
}

/// Memory that a server may still write to, through a connection that is closed.
type Quarantined = (Vec<Buffer>, Vec<Arc<Region>>);

pub(super) struct Slots<E> {
    pub phase: Phase,
    pub link: Option<Arc<SessionConnection>>,
    pub paths: Paths,
    recalls: OpenRecalls,
    pub epoch: u64,
    pub kind: Option<Kind>,
    pub lease: Duration,
    pub last_heard: Duration,
    /// As `last_heard`, but a connection on which the session never recovers does not count.
    pub last_served: Duration,
    pub last_renewal: Duration,
    /// Whether a renewal awaits its answer, and since when one has.
    pub renewing: bool,
    pub renewing_since: Duration,
    pub window: Window,
    bulk_progress: Option<u64>,
    /// When the host last woke from a suspend, and how far the lease had reached then.
    woken: Option<(Duration, Duration)>,
    /// How far answered messages have renewed the lease.
    pub earned: Duration,
    pub caps: Vec<Duration>,
    /// How far the server has since put off the revocation of all recalls.
    pub caps_extended: Duration,
    /// When the latest renewal that was answered went out.
    pub last_answered: Duration,
    pub reaping: bool,
    /// While the client reclaims, it cannot tell what it holds. These callbacks wait until it can.
    pub deferred: Option<Vec<Callback>>,
    pub sleepers: usize,
    pub session_thread_asleep: bool,
    /// Waits that other threads than the session thread have begun.
    pub visits: u64,
    pub elastic: Option<Arc<Region>>,
    pub routes: Routes,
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
            paths: Paths::default(),
            recalls: OpenRecalls::default(),
            epoch: 0,
            kind: None,
            lease: Duration::ZERO,
            last_heard: Duration::ZERO,
            last_served: Duration::ZERO,
            last_renewal: Duration::ZERO,
            renewing: false,
            renewing_since: Duration::ZERO,
            window: Window::unlimited(),
            bulk_progress: None,
            woken: None,
            earned: Duration::ZERO,
            caps: Vec::new(),
            caps_extended: Duration::ZERO,
            last_answered: Duration::ZERO,
            reaping: false,
            deferred: None,
            sleepers: 0,
            session_thread_asleep: false,
            visits: 0,
            elastic: None,
            routes: Routes::default(),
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
        self.caps.iter().map(|&cap| self.reach_of(cap)).fold(earned, Duration::min)
    }

    fn reach_of(&self, cap: Duration) -> Duration {
        let is_void = self.woken.is_some_and(|(_, void_until)| cap <= void_until);
        if is_void { self.caps_extended } else { cap.max(self.caps_extended) }
    }

    /// The server revokes no recall for `time` after the renewal that went out at `sent`.
    pub fn extend_caps(&mut self, sent: Duration, time: Duration) {
        if self.woken.is_none_or(|(woken, _)| sent > woken) {
            let lasts = (time - time / 8).saturating_sub(clock::COARSE_LAG + self.lease / 16);
            self.caps_extended = self.caps_extended.max(sent.min(self.last_renewal) + lasts);
        }
    }

    /// Whether a cap has been reached for good. The server may have put the revocation off while it
    /// waited for its disk or the link, so a cap that has just been reached has it asked.
    pub fn is_cap_spent(&mut self, cap: Duration) -> bool {
        let reach = self.reach_of(cap);
        if reach > clock::coarse() {
            return false;
        }
        let is_known = self.last_answered >= reach || matches!(self.phase, Phase::Ended);
        if !is_known && self.last_renewal < reach {
            self.renew();
        }
        is_known
    }

    /// The host has been suspended, so the times of all that was sent before say nothing.
    pub fn void_lease(&mut self) {
        let reached = self.caps.iter().copied().fold(self.earned, Duration::max);
        (self.woken, self.earned) = (Some((clock::coarse(), reached)), Duration::ZERO);
        self.caps_extended = Duration::ZERO;
    }

    /// A message that went out at `sent` was answered. The margin allows for clocks that drift.
    pub fn earn(&mut self, sent: Duration) {
        let lasts = (self.lease - self.lease / 8).saturating_sub(clock::COARSE_LAG);
        // A recall's time runs from when it came, not from when it is handled.
        if self.deferred.as_ref().is_none_or(Vec::is_empty)
            && self.woken.is_none_or(|(woken, _)| sent > woken)
        {
            self.earned = self.earned.max(sent + lasts);
        }
    }

    pub fn renew(&mut self) {
        if self.link.is_some() {
            self.last_renewal = clock::coarse();
            if !std::mem::replace(&mut self.renewing, true) {
                self.renewing_since = self.last_renewal;
            }
            let token = (self.last_renewal.as_nanos() as u64).max(1);
            self.send_plain(&ClientMessage::Notice(Notice::Renew { token }));
        }
    }

    /// Takes the answer to the renewal that went out at `sent`.
    pub fn renewed(&mut self, sent: Duration) {
        let sent = sent.min(self.last_renewal);
        (self.renewing, self.renewing_since) = (sent < self.last_renewal, self.last_renewal);
        self.last_answered = self.last_answered.max(sent);
        self.earn(sent);
        self.window.renewed(clock::coarse().saturating_sub(sent));
        // What the renewal has overtaken is waiting at the server, and leaves the link to others.
        for flight in self.flights.iter_mut().flatten() {
            if flight.sent.is_some_and(|it| it + PROBE_AFTER <= sent) {
                self.window.leave(std::mem::take(&mut flight.on_link));
            }
        }
    }

    /// Whether a renewal should find out if the requests that fill the window are on the link.
    pub fn should_probe(&self, now: Duration) -> bool {
        let is_late =
            |it: &Flight<E>| it.on_link > 0 && it.sent.is_some_and(|it| it + PROBE_AFTER <= now);
        self.window.is_holding_back()
            && !self.renewing
            && self.flights.iter().flatten().any(is_late)
    }

    /// Whether a long message has moved on since the last look.
    pub fn is_bulk_moving(&mut self) -> bool {
        let progress = self.link.as_ref().and_then(|link| link.connection.bulk_progress());
        std::mem::replace(&mut self.bulk_progress, progress) != progress && progress.is_some()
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
            Phase::Down(why) if clock::coarse() >= since.max(self.last_served) + timeout => {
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
        mut request: Request,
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
        let (pins, submitted, on_link) = (SmallVec::new(), clock::coarse(), 0);
        let flight = Flight {
            bytes: request.bytes(),
            way: Way::Main,
            request,
            done,
            pins,
            sequence: 0,
            submitted,
            sent: None,
            is_repeat: false,
            on_link,
        };
        self.backlog[flight.request.class as usize].push_back(flight);
        self.pump(counters)
    }

    /// Sends what has a slot.
    pub fn pump(&mut self, counters: &Arc<Counters>) -> Finished<E> {
        self.release_answers();
        let mut finished = Vec::new();
        let classes = match self.phase {
            Phase::Up => SHARES.len(),
            Phase::Recovering => 1,
            _ => 0,
        };
        // Once data has to wait for the window, that of later classes does not pass it.
        let mut is_full = false;
        for (class, share) in SHARES.into_iter().enumerate().take(classes) {
            while self.busy[class] < share
                && let Some(slot) = self.flights.iter().position(Option::is_none)
                && let Some(mut flight) = self.backlog[class].pop_front()
            {
                let bytes = flight.bytes;
                if bytes > 0 && (is_full || !self.window.admits(bytes)) {
                    self.backlog[class].push_front(flight);
                    is_full = true;
                    break;
                }
                self.sequence += 1;
                flight.sequence = self.sequence;
                match self.send(slot, &mut flight, counters) {
                    Ok(()) => {
                        self.busy[class] += 1;
                        self.window.enter(bytes);
                        flight.on_link = bytes;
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
        let path = self.choose_path(flight);
        let Some(link) = path.as_ref().or(self.link.as_ref()) else { return Ok(()) };
        flight.take_way(link, counters);
        if flight.request.void.as_ref().is_some_and(|void| void.load(Relaxed)) {
            return Err(Error::from_errno(libc::ECANCELED));
        }
        let mut exposed = Vec::new();
        let mut pinned = flight.pin(link, false, &mut exposed, counters);
        for exact in [false, true] {
            if pinned.as_ref().is_err_and(|error| error.errno() == libc::ENOMEM) {
                self.routes.drop_bounces();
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
            only_if_held: flight.request.only_if_held,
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
        flight.is_repeat = flight.sent.replace(clock::coarse()).is_some();
        counters.add_request(&flight.request.ops);
        let _ = link.connection.send(&self.scratch, &exposed);
        Ok(())
    }

    /// Frees the slot that `reply` answers.
    pub fn answer(&mut self, reply: Reply) -> Option<(Done<E>, Answer)> {
        let reply = self.unless_placing(reply)?;
        let slot = self.flights.get_mut(usize::from(reply.slot))?;
        let flight = slot.take_if(|flight| flight.sequence == reply.sequence)?;
        self.busy[flight.request.class as usize] -= 1;
        if flight.on_link > 0 {
            let time = clock::coarse().saturating_sub(flight.sent.unwrap_or_default());
            self.window.answered(flight.on_link, time);
        }
        // A replayed reply may answer an earlier sending.
        if let (Some(sent), false) = (flight.sent, reply.replayed) {
            self.earn(sent);
        }
        let Reply { outcomes, failure, replayed, .. } = reply;
        let answer = Answer { outcomes: outcomes.into_iter(), failure, replayed, uncertain: false };
        Some((flight.done, answer))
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
        link: &SessionConnection,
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_recall_that_is_handled_late_has_the_time_that_it_came_with() {
        let mut slots = Slots::<()>::new();
        (slots.phase, slots.lease) = (Phase::Up, Duration::from_secs(8));
        slots.earn(Duration::from_secs(1));
        let earned = slots.trust();
        assert!(earned > Duration::from_secs(7));
        slots.deferred = Some(vec![Callback::GetAttr { id: 1, node: dafs_proto::NodeId::CURRENT }]);
        slots.earn(Duration::from_secs(5));
        slots.break_link(Error::from_errno(libc::ECONNRESET));
        assert_eq!((slots.earned, slots.trust()), (earned, Duration::ZERO));
    }

    #[test]
    fn nothing_is_sent_between_a_servers_farewell_and_the_end_of_its_connection() {
        let mut slots = Slots::<()>::new();
        slots.phase = Phase::Up;
        slots.unsend(&Error::from_errno(libc::ESHUTDOWN));
        let request = Request::new(vec![dafs_proto::Op::Usage]);
        assert!(slots.submit(request, Box::new(|_, _| {}), &Arc::default()).is_empty());
        assert!(slots.flights.iter().all(Option::is_none));
    }
}
