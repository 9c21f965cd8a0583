//! Waiting, and taking messages off the connection meanwhile.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use dafs_os::clock;
use dafs_os::sync::MutexGuard;
use dafs_os::thread::abort_on_panic;
use dafs_proto::{Callback, ServerMessage};

use super::parked::PromiseId;
use super::slots::{Phase, Slots};
use super::{Events, Promise, Provider, SessionConnection, protocol_error};
use crate::{Error, Result};

/// The longest that a waiting thread goes without a look at the clock.
pub(super) const SLICE: Duration = Duration::from_millis(50);

impl<E: Events> Provider<E> {
    /// Waits until `ready` says true, or for `limit`, and tells which. Whatever makes it true is a
    /// completion or a callback, or is followed by `signal`.
    pub fn wait_until(&self, limit: Option<Duration>, mut ready: impl FnMut() -> bool) -> bool {
        let deadline = limit.map(|limit| clock::now().saturating_add(limit));
        let mut visit = 1;
        loop {
            let seen = self.progress.load(SeqCst);
            if ready() {
                return true;
            }
            let left = deadline.map_or(SLICE, |deadline| deadline.saturating_sub(clock::now()));
            if left.is_zero() {
                return false;
            }
            let mut slots = self.slots.lock();
            slots.visits += visit;
            if self.progress.load(SeqCst) != seen {
                continue;
            }
            if slots.link.is_some() && !slots.reaping {
                self.reap(slots, left.min(SLICE), visit == 1);
            } else {
                slots.sleepers += 1;
                slots = self.sleepers.wait_for(slots, left.min(SLICE));
                slots.sleepers -= 1;
                self.expire_if_down(slots);
            }
            // A long wait does not spin, and lets the session thread sleep.
            visit = u64::from(self.progress.load(SeqCst) != seen);
        }
    }

    /// Waits for a promise. Unlike [`wait_until`](Self::wait_until), it sleeps through the replies
    /// to other threads.
    pub fn redeem<T>(&self, promise: &Promise<T>) -> Result<T> {
        let mut visit = 1;
        loop {
            let seen = self.progress.load(SeqCst);
            let kept = promise.lock().take();
            if let Some(result) = kept {
                // This thread may have been the reaper, or have been woken to be.
                if !self.parked.is_empty() && !self.slots.lock().reaping {
                    self.parked.wake_reaper();
                }
                return result;
            }
            let mut slots = self.slots.lock();
            slots.visits += visit;
            if self.progress.load(SeqCst) != seen {
                continue;
            }
            if slots.link.is_some() && !slots.reaping {
                self.reap_round(slots, SLICE, visit == 1);
            } else {
                let is_kept = || promise.lock().is_some();
                self.parked.sleep(PromiseId::of(promise), slots, SLICE, is_kept);
                if !is_kept() {
                    self.expire_if_down(self.slots.lock());
                }
            }
            visit = u64::from(self.progress.load(SeqCst) != seen);
        }
    }

    fn expire_if_down(&self, mut slots: MutexGuard<'_, Slots<E>>) {
        if slots.link.is_none() {
            let expired = slots.expire(self.timeout);
            drop(slots);
            self.complete(expired);
        }
    }

    /// Runs the completions that are due, unless another thread is at it.
    pub fn poll(&self) {
        let slots = self.slots.lock();
        if !slots.reaping {
            self.reap(slots, Duration::ZERO, false);
        }
    }

    /// Makes every waiting thread look at its condition again.
    pub fn signal(&self) {
        self.progress.fetch_add(1, SeqCst);
        let slots = self.slots.lock();
        if slots.sleepers > 0 {
            self.sleepers.notify_all();
        }
        match &slots.link {
            Some(link) if slots.reaping => link.connection.wake(),
            Some(_) => self.parked.wake_reaper(),
            None => {}
        }
    }

    /// Takes the reaper's role, which must be free, for one round of at most `limit`.
    pub(super) fn reap(&self, slots: MutexGuard<'_, Slots<E>>, limit: Duration, spin: bool) {
        self.reap_round(slots, limit, spin);
        self.parked.wake_reaper();
    }

    /// As `reap`, for a caller who passes the role on to a parked thread itself.
    fn reap_round(&self, mut slots: MutexGuard<'_, Slots<E>>, limit: Duration, spin: bool) {
        let (Some(link), Some(events)) = (slots.link.clone(), self.events.upgrade()) else {
            return;
        };
        slots.reaping = true;
        drop(slots);
        if !limit.is_zero() {
            link.connection.wait(limit, spin);
        }
        let polled = abort_on_panic(|| self.take_messages(&link, &events));

        let mut slots = self.slots.lock();
        slots.reaping = false;
        let mut finished = Vec::new();
        if polled != Ok(0) {
            self.progress.fetch_add(1, SeqCst);
        }
        if slots.link.as_ref().is_some_and(|current| Arc::ptr_eq(current, &link)) {
            let polled = polled.and_then(|count| slots.tend_paths(&mut finished).map(|()| count));
            let more = match polled.and_then(|count| self.tend(&mut slots, count)) {
                Ok(()) => slots.pump(&self.counters),
                Err(why) => {
                    tracing::warn!(%why, "lost the connection to the server");
                    self.session_thread.notify_all();
                    slots.break_link(why)
                }
            };
            finished.extend(more);
            self.publish_trust(&mut slots);
        }
        if slots.sleepers > 0 {
            self.sleepers.notify_all();
        }
        if std::mem::take(&mut slots.session_thread_asleep) {
            self.session_thread.notify_all();
        }
        drop(slots);
        self.complete(finished);
    }

    fn take_messages(&self, link: &SessionConnection, events: &E) -> Result<usize> {
        let mut verdict = Ok(());
        let polled = link.connection.poll(&mut |message| {
            if verdict.is_ok() {
                verdict = self.dispatch(message.bytes, events);
            }
        });
        verdict?;
        Ok(polled?)
    }

    fn dispatch(&self, bytes: &[u8], events: &E) -> Result<()> {
        let malformed = |error: dafs_proto::Malformed| Error::new(libc::EPROTO, error.to_string());
        match dafs_proto::decode(bytes).map_err(malformed)? {
            ServerMessage::Reply(reply) => {
                let answered = self.slots.lock().answer(reply);
                if let Some((done, answer)) = answered {
                    done(events, answer);
                }
            }
            ServerMessage::Callback(callback) => {
                match callback {
                    Callback::Renewed { token: token @ 1.., .. } => {
                        self.slots.lock().renewed(Duration::from_nanos(token));
                    }
                    Callback::RecallsExtended { token, millis } => {
                        let time = Duration::from_millis(millis.into());
                        self.slots.lock().extend_caps(Duration::from_nanos(token), time);
                    }
                    _ => {}
                }
                self.call_back(callback, events);
            }
            ServerMessage::Closing => {
                let why = Error::new(libc::ESHUTDOWN, "the server has stopped");
                self.slots.lock().unsend(&why);
                return Err(why);
            }
            ServerMessage::Refused { failure, .. } => return Err(failure.into()),
            ServerMessage::Standbys(standbys) => *self.standbys.lock() = standbys,
            ServerMessage::Welcome(_)
            | ServerMessage::Volumes(_)
            | ServerMessage::Joined
            | ServerMessage::Placed { .. } => return Err(protocol_error()),
        }
        Ok(())
    }

    pub(super) fn call_back(&self, callback: Callback, events: &E) {
        if let Callback::Recall(recall) = &callback {
            self.slots.lock().note_recall(recall);
        }
        if matches!(callback, Callback::Recall(_) | Callback::GetAttr { .. })
            && let Some(deferred) = &mut self.slots.lock().deferred
        {
            return deferred.push(callback);
        }
        events.callback(callback);
    }

    /// How long the server may be silent before it counts as out of reach.
    pub(super) fn patience(&self, slots: &Slots<E>) -> Duration {
        slots.lease.min(self.timeout).max(SLICE)
    }

    /// Renews the lease when that is due, and notices a server that has fallen silent.
    fn tend(&self, slots: &mut Slots<E>, messages: usize) -> Result<()> {
        let (now, patience) = (clock::coarse(), self.patience(slots));
        // On a slow link, a long message can take more time than the server may be silent for.
        let is_quiet = now >= slots.last_heard + patience / 8;
        if messages > 0 || is_quiet && slots.is_bulk_moving() {
            slots.last_heard = now;
            if matches!(slots.phase, Phase::Up) {
                slots.last_served = now;
            }
        }
        slots.routes.drop_bounces_if_idle(now);
        if !slots.undrained.is_empty() {
            slots.release_drained();
        }
        // The last renewal's answer may be behind data that the server sends.
        if now >= slots.last_renewal + patience / 4 || slots.should_probe(now) {
            slots.renew();
        }
        let silent = now.saturating_sub(slots.last_heard.max(slots.renewing_since));
        // If a path still reaches the server, there is time to go that way before the lease ends.
        if slots.renewing && silent > patience / 4 && slots.finds_way_out(now - silent / 2) {
            return Err(Error::new(libc::ETIMEDOUT, "the server answers only on another path"));
        }
        if slots.renewing
            && silent > patience - patience / 4
            && !matches!(slots.phase, Phase::Ended)
        {
            return Err(Error::new(libc::ETIMEDOUT, "the server does not answer"));
        }
        Ok(())
    }
}
