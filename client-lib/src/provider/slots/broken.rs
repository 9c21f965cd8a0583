//! What becomes of requests when the connection breaks.

use std::sync::Arc;
use std::time::Duration;

use dafs_proto::limits::SLOTS;
use dafs_proto::{Continuity, Op};

use super::{Finished, Flight, Phase, Quarantined, Slots};
use crate::Error;
use crate::provider::{Answer, Class};
use crate::types::counters::Counters;

impl<E> Slots<E> {
    /// Ends the connection. Requests wait for the next one, except those of a recovery.
    pub fn break_link(&mut self, why: Error) -> Finished<E> {
        if let Some(link) = self.link.take() {
            link.connection.close();
            self.undrained.push(Arc::clone(&link.connection));
        }
        self.end_paths();
        // The server sends these recalls again.
        self.recalls = Default::default();
        for flight in self.flights.iter_mut().flatten() {
            flight.pins.clear();
            self.window.leave(std::mem::take(&mut flight.on_link));
        }
        self.elastic.iter().for_each(|region| region.unpin());
        self.routes.drop_bounces();
        self.renewing = false;
        if !matches!(self.phase, Phase::Ended) {
            self.phase = Phase::Down(why.clone());
        }
        self.abandon(false, |_, flight| {
            (flight.request.class == Class::Recovery).then(|| why.clone())
        })
    }

    /// Fails the requests that have waited long enough for a connection.
    pub fn expire(&mut self, timeout: Duration) -> Finished<E> {
        self.abandon(false, |slots, flight| slots.reason_to_give_up(flight.submitted, timeout))
    }

    /// Fails the requests that a server which has lost its reply cache may have run.
    pub fn abandon_unrepeatable(&mut self, continuity: Continuity) -> Finished<E> {
        // The client has kept what it held, so setting the same bytes again is harmless.
        let in_place = |op: &Op| continuity == Continuity::Grace && is_in_place(op);
        self.abandon(true, |_, flight| {
            let safe = flight.request.ops.iter().all(|op| op.is_repeatable() || in_place(op));
            let why = "the server restarted, and the call may or may not have taken effect: check";
            (flight.sent.is_some() && !safe).then(|| Error::new(libc::EIO, why))
        })
    }

    /// The server has said that it ran none of the requests that it has not answered. No more
    /// are sent, since those would count as in doubt.
    pub fn unsend(&mut self, why: &Error) {
        // Until they are sent again, the requests in the slots are an earlier connection's.
        if matches!(self.phase, Phase::Up) {
            let first_tries = self.flights.iter_mut().flatten().filter(|flight| !flight.is_repeat);
            first_tries.for_each(|flight| flight.sent = None);
            self.phase = Phase::Down(why.clone());
        }
    }

    /// A request stays while an old server can reach the application's memory, unless that server is
    /// `deposed` and could only read there: what it reads then goes nowhere.
    fn abandon(
        &mut self,
        deposed: bool,
        reason: impl Fn(&Self, &Flight<E>) -> Option<Error>,
    ) -> Finished<E> {
        self.release_drained();
        let exposed = |flight: &Flight<E>| flight.sent.is_some() && !self.undrained.is_empty();
        let verdict = |flight: &Flight<E>| {
            let fills = flight.request.ops.iter().any(|op| matches!(op, Op::Read { .. }));
            let stays = flight.request.lent && exposed(flight) && (fills || !deposed);
            reason(self, flight).filter(|_| !stays)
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

/// Whether running it twice in a row leaves the file as running it once does.
fn is_in_place(op: &Op) -> bool {
    const SHIFTS: u32 = (libc::FALLOC_FL_COLLAPSE_RANGE | libc::FALLOC_FL_INSERT_RANGE) as u32;
    match op {
        Op::Allocate { mode, .. } => mode & SHIFTS == 0,
        _ => matches!(op, Op::Write { .. } | Op::SetAttr { .. }),
    }
}

impl<E> Drop for Slots<E> {
    fn drop(&mut self) {
        self.release_drained();
        // A stopped server may wake and write there, so it is never used again.
        std::mem::forget(std::mem::take(&mut self.quarantine));
    }
}
