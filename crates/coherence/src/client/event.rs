//! What happens to a node.

use dafs_proto::{Attr, Continuity, Failure, Lock, Range, State, Time};

use super::{SoleHold, Unlock};

/// What a reply tells of a node.
#[derive(Clone, Copy, Debug)]
pub struct Reply<'a> {
    /// The node's state, with the grants.
    pub state: &'a State,
    /// The server sent it before, on a connection that broke. Recalls and later replies may have
    /// passed it since, so it grants nothing and its state may be outdated.
    pub is_replayed: bool,
}

/// How a write-back or a rescue has ended.
#[derive(Clone, Copy, Debug)]
pub enum WriteBackOutcome<'a> {
    /// The server has done it.
    Done {
        /// The state afterwards.
        reply: Reply<'a>,
        /// False if the server's host has restarted since the first of the writes was sent.
        is_durable: bool,
    },
    /// The server has revoked the delegation.
    NotHeld,
    /// The server no longer has the file.
    Stale {
        /// Whether this client has it open.
        is_open: bool,
    },
    /// Nothing is known to have changed, and the blocks stay dirty.
    Failed,
}

/// Something that has happened to a node.
#[derive(Clone, Copy, Debug)]
#[expect(missing_docs, reason = "each variant's text explains its fields")]
pub enum Event<'a> {
    /// A reply to a request that did not change the node's data.
    Reply(Reply<'a>),
    /// The same for a reply that gives the session a reference to the node, numbered `serial`.
    Entry { serial: u64, reply: Reply<'a> },
    /// The reply to an `Acquire` that the server was free to withhold.
    Acquired(Reply<'a>),
    /// A call goes to the server, because [`may_acquire`](super::NodeState::may_acquire) said no.
    AcquireSkipped,

    /// A change is about to go past the cache.
    ChangeBegan,
    /// That change has been answered, or has failed.
    ChangeEnded,
    /// The server has changed `bytes` for this client. They are empty for a change of attributes.
    Changed { reply: Reply<'a>, bytes: Range },
    /// Follows `Changed` if the server claimed the attributes for the change, so that no other
    /// change of them can have crossed it.
    AttributesChanged(Reply<'a>),
    /// This client has added, moved or removed a name of the node.
    LinksChanged(&'a Attr),
    /// A change of this client's may or may not have run.
    ChangeInDoubt,
    /// The latest `Changed` was committed in its own request. So were the `earlier` changes, which
    /// [`uncached_changes`](super::NodeState::uncached_changes) counted when that was sent.
    Committed { earlier: u64 },
    /// The server's disk has failed a sync of the file.
    CommitFailed(&'a Failure),

    /// The driver has put `bytes` into its cache, under an exclusive delegation, at `time`.
    Wrote { bytes: Range, time: Time },
    /// The [`writable_blocks`](super::NodeState::writable_blocks) below this number are being
    /// sent, with a commit behind them.
    WriteBackBegan { blocks_below: u64 },
    /// That commit has been answered, or a write before it has failed.
    WriteBackEnded(WriteBackOutcome<'a>),
    /// The delegation of dirty blocks, which was lost, is being asked for again.
    RescueBegan,
    /// That request has been answered.
    RescueEnded(WriteBackOutcome<'a>),
    /// A truncation is being sent although there are delayed writes. It takes the place of a
    /// write-back, since one that came after it would undo it.
    TruncationBegan,
    /// The server has truncated the file to `size`, at `time`.
    Truncated { reply: Reply<'a>, size: u64, time: Time },
    /// The server has not.
    TruncationFailed,

    /// The attributes are recalled, or an own change has left them in doubt.
    AttributesUnheld,
    /// The server recalls `range`. `id` is its number for the recall, and `key` is the driver's,
    /// which is never used again. If the node `is_watched`, the watchers must hear of it first.
    Recall { key: u64, id: u64, range: Range, downgrade: bool, is_watched: bool },
    /// The driver begins or ends telling the watchers of a recall. They may take holds meanwhile.
    Announcing { key: u64, is_on: bool },
    /// A recall that was put off can wait no longer, or need not.
    StopUsing { key: u64 },
    /// The driver is ready to answer a recall.
    TryAnswer { key: u64 },
    /// A layer puts recalls off. If it holds all of the file exclusively, it gives the
    /// [`sole_hold`](super::NodeState::sole_hold).
    HoldTaken(Option<SoleHold>),
    /// That hold has ended.
    HoldDropped(Option<SoleHold>),

    /// The server's host has restarted, and may have lost what was not synced.
    Rebooted,
    /// The session was not resumed, so nothing is held until it is reclaimed.
    Lapsed { continuity: Continuity, has_rebooted: bool },
    /// Nothing in the volume has changed during the lapse, and the whole volume is delegated.
    VolumeHeld,
    /// The server recalls the volume.
    VolumeRecalled,
    /// The server has found the node again, and tells whether it `is_unchanged` since the lapse.
    Reclaimed { serial: u64, reply: Reply<'a>, is_unchanged: bool },
    /// The server cannot find it.
    NotReclaimed { is_open: bool },
    /// This client has removed the node's last name, and nobody had it open.
    Destroyed,
    /// The session gives up its reference to the node.
    Forgotten,

    /// The server has granted a lock, or is about to hear that one is now shared.
    Locked(Lock),
    /// The server has dropped a lock in favour of one that waits.
    Unlocked(Lock),
    /// An unlock is about to be sent.
    UnlockBegan(Unlock),
    /// The server has confirmed or refused that unlock.
    UnlockEnded(Unlock),
    /// The server has refused to give a lock back after a restart.
    LocksLost,
}
