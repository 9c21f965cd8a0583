//! Request slots and the reply cache, which make a retry run once.

use std::time::Duration;

use dafs_proto::limits::SLOTS;
use dafs_proto::{Failure, Op, Outcome, Reply};

/// What to do with a request.
#[derive(Debug, PartialEq)]
pub(crate) enum Admission {
    Run,
    Replay(Reply),
    /// The same request is still running, and will be answered.
    Ignore,
    /// The client broke the rules.
    Refuse(&'static str),
}

/// One session's slots.
#[derive(Default)]
pub(crate) struct Slots(Vec<Slot>);

#[derive(Default)]
struct Slot {
    sequence: u64,
    running: bool,
    /// Since when the server has been working on the request. None while the request waits for other
    /// clients.
    working: Option<Duration>,
    /// None if the request may simply run again.
    reply: Option<Reply>,
}

impl Slots {
    pub fn admit(&mut self, slot: u16, sequence: u64) -> Admission {
        let index = usize::from(slot);
        if index >= SLOTS {
            return Admission::Refuse("a request's slot is over the limit of 64");
        }
        if index >= self.0.len() {
            self.0.resize_with(index + 1, Slot::default);
        }
        let slot = &mut self.0[index];
        match &slot.reply {
            _ if sequence < slot.sequence => Admission::Refuse("a request's sequence went back"),
            _ if slot.running && sequence == slot.sequence => Admission::Ignore,
            _ if slot.running => Admission::Refuse("a request's slot is in use"),
            Some(reply) if sequence == slot.sequence => Admission::Replay(replay(reply)),
            _ => {
                *slot = Slot { sequence, running: true, working: None, reply: None };
                Admission::Run
            }
        }
    }

    pub fn set_working(&mut self, slot: u16, since: Option<Duration>) {
        if let Some(slot) = self.0.get_mut(usize::from(slot)) {
            slot.working = since;
        }
    }

    /// Since when the server has been at the oldest request that does not wait for other clients.
    pub fn working_since(&self) -> Option<Duration> {
        self.0.iter().filter_map(|slot| slot.working).min()
    }

    /// Frees the slot. With no reply, a retry runs.
    pub fn finish(&mut self, slot: u16, reply: Option<Reply>) {
        if let Some(slot) = self.0.get_mut(usize::from(slot)) {
            (slot.running, slot.working) = (false, None);
            slot.reply = reply;
        }
    }
}

/// Whether a chain with this operation has to be answered from the cache.
pub(crate) fn needs_reply_cache(op: &Op) -> bool {
    match op {
        Op::WriteBack { .. } | Op::Lock { .. } | Op::Commit { .. } => true,
        // A second run would leave a file that the client never hears of.
        Op::OpenUnnamed { .. } => true,
        op => !op.is_repeatable(),
    }
}

/// Data that was placed by one-sided writes may have been lost with the connection.
fn replay(reply: &Reply) -> Reply {
    let mut reply = Reply { replayed: true, ..reply.clone() };
    if let Some(read) = reply.outcomes.iter().position(|it| matches!(it, Outcome::Read(1..))) {
        reply.outcomes.truncate(read);
        let detail = "the connection broke during a chain that reads and writes; it ran once, \
            but the data that it read is lost";
        reply.failure = Some(Failure::because(libc::EIO, detail));
    }
    reply
}
