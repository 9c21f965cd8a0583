//! The thread that keeps the session alive: it reaps while nobody else does, and reconnects.

use std::sync::Arc;
use std::sync::atomic::Ordering::Release;
use std::time::Duration;

use dafs_os::clock;
use dafs_proto::Continuity;
use dafs_transport::Kind;

use super::reap::SLICE;
use super::slots::Phase;
use super::window::Window;
use super::{Dialed, Dialer, Events, Provider, SessionConnection};
use crate::types::counters::Count;
use crate::{Error, Result};

/// The session thread takes over when callers have not reaped for this long, so that no recall waits.
const GLANCE: Duration = Duration::from_millis(1);
/// The same while callers have been busy for eight times as long. Many clients on few cores would
/// otherwise spend them on glances.
const LONGEST_GLANCE: Duration = Duration::from_millis(8);
const FIRST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_millis(250);

impl<E: Events> Provider<E> {
    /// Starts the session on its first connection.
    pub fn attach(&self, dialed: &Dialed) {
        self.install(dialed);
        self.resume();
    }

    /// Runs until `end`.
    pub fn run_session(&self, mut dialer: Dialer) {
        let (mut visits, mut pause) = (0, FIRST_PAUSE);
        let mut weakest = Continuity::Resumed;
        let mut busy_for = Duration::ZERO;
        self.add_paths(&dialer);
        loop {
            let mut slots = self.slots.lock();
            let is_visited = std::mem::replace(&mut visits, slots.visits) != slots.visits;
            let glance = (busy_for / 8).clamp(GLANCE, LONGEST_GLANCE);
            busy_for = if is_visited { busy_for + glance } else { Duration::ZERO };
            match slots.phase {
                Phase::Ended => return,
                Phase::Up if is_visited => drop(self.session_thread.wait_for(slots, glance)),
                _ if slots.reaping => {
                    slots.session_thread_asleep = true;
                    drop(self.session_thread.wait_for(slots, 20 * SLICE));
                }
                Phase::Down(_) => {
                    drop(slots);
                    pause = match self.reconnect(&mut dialer, &mut weakest) {
                        Ok(()) => FIRST_PAUSE,
                        Err(why) => self.pause_after(why, pause),
                    };
                }
                _ => {
                    let limit = if slots.window.is_holding_back() {
                        SLICE
                    } else {
                        self.patience(&slots) / 8
                    };
                    self.reap(slots, limit, false);
                }
            }
        }
    }

    fn pause_after(&self, why: Error, pause: Duration) -> Duration {
        tracing::debug!(%why, "cannot reconnect yet");
        let mut slots = self.slots.lock();
        let mut finished = slots.break_link(why);
        finished.extend(slots.expire(self.timeout));
        drop(slots);
        self.complete(finished);
        let slots = self.slots.lock();
        if !matches!(slots.phase, Phase::Ended) {
            drop(self.session_thread.wait_for(slots, pause));
        }
        (pause * 2).min(LONGEST_PAUSE)
    }

    fn reconnect(&self, dialer: &mut Dialer, weakest: &mut Continuity) -> Result<()> {
        dialer.learn_standbys(&std::mem::take(&mut *self.standbys.lock()));
        let way_out = self.slots.lock().paths.way_out.take();
        way_out.inspect(|endpoint| dialer.prefer(endpoint));
        let mut dialed = dialer.dial()?;
        let Some(events) = self.events.upgrade() else { return Ok(()) };
        let continuity = dialed.welcome.continuity;
        tracing::info!(?continuity, "reconnected");
        self.counters.add(Count::Reconnects, 1);
        *weakest = match (*weakest, continuity) {
            (earlier, Continuity::Resumed) => earlier,
            (Continuity::Grace | Continuity::New, Continuity::Expired) => Continuity::New,
            (_, now) => now,
        };
        if matches!(continuity, Continuity::Grace | Continuity::New) {
            self.moves.fetch_add(1, Release);
            let abandoned = self.slots.lock().abandon_unrepeatable(continuity);
            self.complete(abandoned);
        }
        let mut slots = self.slots.lock();
        // Nobody reaps before the callbacks that came ahead of the welcome have had their turn.
        slots.reaping = true;
        slots.deferred = (*weakest != Continuity::Resumed).then(Vec::new);
        drop(slots);
        self.install(&dialed);
        dialed.early.drain(..).for_each(|callback| self.call_back(callback, &events));
        self.slots.lock().reaping = false;
        events.recover(&dialed.welcome, *weakest)?;
        *weakest = Continuity::Resumed;
        let deferred = self.slots.lock().deferred.take();
        deferred.into_iter().flatten().for_each(|callback| events.callback(callback));
        self.resume();
        self.add_paths(dialer);
        Ok(())
    }

    fn add_paths(&self, dialer: &Dialer) {
        let Some(invitation) = dialer.invitation() else { return };
        if !self.has(dafs_proto::feature::PATHS) {
            return tracing::warn!("the server takes only one connection; upgrade it for more");
        }
        let mut slots = self.slots.lock();
        let patience = self.patience(&slots) / 4;
        slots.start_paths(invitation, patience, &self.counters);
    }

    fn install(&self, dialed: &Dialed) {
        let mut slots = self.slots.lock();
        if matches!(slots.phase, Phase::Ended) {
            return dialed.connection.close();
        }
        slots.epoch += 1;
        let connection = Arc::clone(&dialed.connection);
        slots.link =
            Some(Arc::new(SessionConnection { connection, epoch: slots.epoch, number: 0 }));
        slots.kind = Some(dialed.kind);
        self.features.store(dialed.welcome.features, Release);
        slots.lease = Duration::from_millis(dialed.welcome.lease.into());
        (slots.phase, slots.last_heard) = (Phase::Recovering, clock::coarse());
        // Not at the break: a recall of the old connection may be handled after that, and needs it.
        (slots.earned, slots.caps_extended, slots.last_answered) = Default::default();
        slots.window = match dialed.kind {
            Kind::Shm => Window::unlimited(),
            _ => Window::new(slots.lease),
        };
        slots.earn(dialed.greeted);
    }

    fn resume(&self) {
        let mut slots = self.slots.lock();
        if matches!(slots.phase, Phase::Recovering) {
            (slots.phase, slots.last_served) = (Phase::Up, slots.last_heard);
            slots.renew();
            let mut finished = slots.resend(&self.counters);
            finished.extend(slots.pump(&self.counters));
            self.publish_trust(&mut slots);
            drop(slots);
            self.complete(finished);
            self.signal();
        }
    }

    /// Closes the connection and fails every request, now and from now on.
    pub fn end(&self) {
        let mut slots = self.slots.lock();
        slots.phase = Phase::Ended;
        if let Some(link) = &slots.link {
            link.connection.wake();
        }
        // A reply that is being placed must not find its buffer handed back.
        while slots.reaping {
            slots.sleepers += 1;
            slots = self.sleepers.wait_for(slots, GLANCE);
            slots.sleepers -= 1;
            if let (true, Some(link)) = (slots.reaping, &slots.link) {
                link.connection.close();
                link.connection.wake();
            }
        }
        let mut finished = slots.break_link(Error::from_errno(libc::ENOTCONN));
        finished.extend(slots.expire(Duration::ZERO));
        self.publish_trust(&mut slots);
        self.session_thread.notify_all();
        drop(slots);
        self.complete(finished);
        self.signal();
    }
}
