//! The client's half of the protocol: what it may cache of one node, and what it owes the server.
//!
//! A [`NodeState`] is a state machine with no lock, clock, socket or disk in it. Its owner, the
//! *driver*, passes every [`Event`] to [`NodeState::handle`] and carries out the [`Effect`]s in their
//! order, before it lets anyone look at the node again. All other methods only ask.
//!
//! The machine knows which blocks are dirty. The driver keeps their bytes, the clean blocks and a
//! directory's names, and drops none of them unless an effect says so or they are clean.
//!
//! The machine assumes three things of its driver:
//! - Replies and recalls come in the order in which the server sent them.
//! - The cache is used only while the lease is good. The machine does not know of the lease.
//! - A change that goes past the cache lies between [`Event::ChangeBegan`] and
//!   [`Event::ChangeEnded`], and the delayed writes are written back before it is sent.
//!
//! ```
//! use dafs_coherence::client::{Effect, Effects, Event, NodeState, Reply};
//! use dafs_coherence::{Held, Mode, Range};
//!
//! let mut state = dafs_proto::State::default();
//! state.attr.mode = 0o100644;
//! state.granted.push(Held { range: Range::ALL, mode: Mode::Exclusive });
//! let (mut file, mut effects) = (NodeState::new(&state, 1, 4096), Effects::new());
//! file.handle(Event::Reply(Reply { state: &state, is_replayed: false }), &mut effects);
//! file.handle(Event::Wrote { bytes: Range::at(0, 5), time: Default::default() }, &mut effects);
//!
//! effects.clear();
//! let recall = Event::Recall { key: 1, id: 7, range: Range::ALL, downgrade: true, is_watched: false };
//! file.handle(recall, &mut effects);
//! assert_eq!(effects[..], [Effect::WriteBackForRecall { key: 1 }]);
//! assert!(!file.holds(Range::ALL, Mode::Exclusive) && file.may_write_back(Range::ALL));
//! ```

mod effect;
mod event;
mod holds;
mod invalidate;
mod invariants;
mod locks;
mod queries;
mod ranges;
mod recalls;
mod recovery;
mod replies;
mod writes;

use dafs_proto::{Attr, Rights};

pub use effect::{DiskUpdate, Dropped, Effect, Effects, Loss};
pub use event::{Event, Reply, WriteBackOutcome};
pub use holds::SoleHold;
pub use locks::Unlock;
pub use queries::{SizeHint, Unreadable};
pub use ranges::Ranges;
pub use recalls::RecallStep;
pub use writes::{WriteBackPlan, blocks_of};

/// What a client knows, holds and owes of one file or directory.
#[derive(Clone, Debug, Hash)]
pub struct NodeState {
    /// The `S_IFMT` bits, which never change.
    format: u32,
    /// The client's block size, a power of two.
    block: u32,
    known: Known,
    held: Delegations,
    generation: Generation,
    uncached: UncachedChanges,
    delayed: writes::DelayedWrites,
    presence: Presence,
    rare: Option<Box<Rare>>,
}

/// Whether the server still knows the node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Presence {
    Known,
    /// It does not, and the last attributes that it told stand.
    Ended,
    /// It has lost a file that is open here. Others may have changed that since it last told.
    Lost,
}

/// What the server has told of the node.
#[derive(Clone, Debug, Hash)]
struct Known {
    attr: Attr,
    rights: Rights,
    /// It changes when anyone but this client changes the contents.
    version: u64,
    /// The serial of the latest entry that the server has sent for the node.
    serial: u64,
    /// The file's size, with the delayed writes. It is exact while the tail is held.
    size: u64,
    /// While the tail is held, the server has no byte from here on that is not cached.
    stored: u64,
}

#[derive(Clone, Debug, Default, Hash)]
struct Delegations {
    attributes: bool,
    /// Blocks and names outside these are kept, and are good again if the version has not changed.
    ranges: Ranges,
    /// The shared ones stand only under the delegation of the whole volume.
    by_volume: bool,
    /// Calls that go to the server before a withheld delegation is asked for again.
    backoff: u8,
}

/// By these, a layer or a mount tells whether what it derived from the contents is still good.
#[derive(Clone, Debug, Default, Hash)]
struct Generation {
    /// Counts the times that cached contents were found wrong.
    invalidations: u64,
    /// Counts the restarts of the server's host.
    reboots: u32,
}

/// This client's changes that go past its cache.
#[derive(Clone, Debug, Default, Hash)]
struct UncachedChanges {
    /// Those on their way. Meanwhile the cache is not used.
    in_flight: u32,
    /// Counts those of the data that the server has made.
    made: u64,
    /// The first so many of them are committed, or reported as lost.
    committed: u64,
}

/// What few nodes have at any time. It is boxed, since a client knows up to millions of nodes.
#[derive(Clone, Debug, Hash)]
struct Rare {
    round: writes::Round,
    /// A lost delegation is being asked for. That may wait behind a recall, so it holds up no round.
    is_rescuing: bool,
    recalls: Vec<recalls::Pending>,
    holds: holds::Holds,
    set_aside: Option<recovery::SetAside>,
    locks: locks::Locks,
}

impl Rare {
    const USUAL: Self = Self {
        round: writes::Round::Idle,
        is_rescuing: false,
        recalls: Vec::new(),
        holds: holds::Holds::NONE,
        set_aside: None,
        locks: locks::Locks::NONE,
    };

    fn is_usual(&self) -> bool {
        (self.round == writes::Round::Idle && !self.is_rescuing && self.recalls.is_empty())
            && (self.holds.is_empty() && self.set_aside.is_none() && self.locks.is_empty())
    }
}

impl NodeState {
    /// A node of which nothing is held yet. `block` is the client's block size, a power of two.
    pub fn new(state: &dafs_proto::State, serial: u64, block: u32) -> Self {
        let dafs_proto::State { attr, rights, version, .. } = *state;
        Self {
            format: attr.format(),
            block,
            known: Known { attr, rights, version, serial, size: attr.size, stored: attr.size },
            held: Delegations::default(),
            generation: Generation::default(),
            uncached: UncachedChanges::default(),
            delayed: writes::DelayedWrites::default(),
            presence: Presence::Known,
            rare: None,
        }
    }

    /// Takes in an event, and adds what the driver must do about it to `effects`.
    // Inlined, so that a caller with a known event pays for no dispatch.
    #[inline(always)]
    pub fn handle<'a>(&mut self, event: Event<'a>, effects: &mut Effects<'a>) {
        let before = cfg!(debug_assertions).then(|| invariants::Before::of(self, &event, effects));
        match event {
            Event::Reply(reply) => self.take_reply(reply, effects),
            Event::Entry { serial, reply } => {
                self.known.serial = self.known.serial.max(serial);
                self.take_reply(reply, effects);
            }
            Event::Acquired(reply) => self.acquired(reply, effects),
            Event::AcquireSkipped => self.skip_acquire(),

            Event::ChangeBegan => self.uncached.in_flight += 1,
            Event::ChangeEnded => self.uncached.in_flight -= 1,
            Event::Changed { reply, bytes } => self.take_own_change(reply, bytes, effects),
            Event::AttributesChanged(reply) => self.take_own_attributes(reply, effects),
            Event::LinksChanged(attr) => self.take_links(attr, effects),
            Event::ChangeInDoubt => self.distrust(effects),
            Event::Committed { earlier } => self.committed(earlier),
            Event::CommitFailed(cause) => self.commit_failed(cause, effects),

            Event::Wrote { bytes, time } => self.wrote(bytes, time, effects),
            Event::WriteBackBegan { blocks_below } => self.begin_write_back(blocks_below),
            Event::WriteBackEnded(outcome) => self.end_write_back(outcome, effects),
            Event::RescueBegan => self.rare_mut().is_rescuing = true,
            Event::RescueEnded(outcome) => self.end_rescue(outcome, effects),
            Event::TruncationBegan => self.rare_mut().round = writes::Round::Truncating,
            Event::Truncated { reply, size, time } => self.truncated(reply, size, time, effects),
            Event::TruncationFailed => self.rare_mut().round = writes::Round::Idle,

            Event::AttributesUnheld => self.held.attributes = false,
            Event::Recall { key, id, range, downgrade, is_watched } => {
                let recall = recalls::Pending::new(key, id, range, downgrade);
                self.recalled(recall, is_watched, effects);
            }
            Event::Announcing { key, is_on } => self.set_announcing(key, is_on),
            Event::StopUsing { key } => self.stop_using(key, effects),
            Event::TryAnswer { key } => self.try_answer(key, effects),
            Event::HoldTaken(sole) => self.rare_mut().holds.add(sole),
            Event::HoldDropped(sole) => self.rare_mut().holds.remove(sole),

            Event::Rebooted => self.rebooted(effects),
            Event::Lapsed { continuity, has_rebooted } => {
                self.lapsed(continuity, has_rebooted, effects);
            }
            Event::VolumeHeld => self.hold_by_volume(),
            Event::VolumeRecalled => self.stop_holding_by_volume(),
            Event::Reclaimed { serial, reply, is_unchanged } => {
                self.reclaimed(serial, reply, is_unchanged, effects);
            }
            Event::NotReclaimed { is_open } => self.not_reclaimed(is_open, effects),
            Event::Destroyed => {
                self.known.attr.links = 0;
                self.forget(Dropped::Unwanted, effects);
            }
            Event::Forgotten => self.forget(Dropped::Unwanted, effects),

            Event::Locked(lock) => self.rare_mut().locks.add(lock),
            Event::Unlocked(lock) => self.rare_mut().locks.remove(&lock),
            Event::UnlockBegan(unlock) => self.rare_mut().locks.begin_unlock(unlock),
            Event::UnlockEnded(unlock) => self.rare_mut().locks.end_unlock(unlock),
            Event::LocksLost => self.lose_locks(effects),
        }
        self.rare.take_if(|rare| rare.is_usual());
        if let Some(before) = before {
            self.check_invariants(&before, effects);
        }
    }

    #[inline]
    fn rare(&self) -> &Rare {
        static USUAL: Rare = Rare::USUAL;
        self.rare.as_deref().unwrap_or(&USUAL)
    }

    fn rare_mut(&mut self) -> &mut Rare {
        self.rare.get_or_insert_with(|| Box::new(Rare::USUAL))
    }

    #[inline]
    fn block(&self) -> u64 {
        self.block.into()
    }

    fn is_file(&self) -> bool {
        self.format == libc::S_IFREG
    }
}
