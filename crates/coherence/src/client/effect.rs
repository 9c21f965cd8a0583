//! What the driver must do.

use dafs_proto::{Failure, Range, State};
use smallvec::SmallVec;

/// The effects of one event, in the order in which they must be carried out.
pub type Effects<'a> = SmallVec<[Effect<'a>; 4]>;

/// Something that the driver must do.
#[derive(Clone, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "each variant's text explains its fields")]
pub enum Effect<'a> {
    /// Drop the clean blocks that have any of these bytes, and do not keep those being fetched.
    DropClean(Range),
    /// Drop a directory's names.
    DropNames,
    /// Drop these dirty blocks. Nothing else may drop one.
    DropDirty { blocks: Vec<u64>, why: Dropped },
    /// The dirty block `number` now ends after `len` bytes.
    Shorten { number: u64, len: u32 },
    /// The server has these blocks on stable storage.
    MarkClean(Vec<u64>),
    /// The file has got its first delayed write: see that it is written back in time.
    BecameDirty,
    /// The file has no delayed write left.
    BecameClean,
    /// Send no further request of the write-back that is under way. Its blocks may be outdated,
    /// and a later delegation would let them through.
    CancelWriteBack,
    /// Fail the next write, sync or close of each open file.
    ReportLoss(Loss<'a>),

    /// Answer the recall that the server calls `id`.
    AnswerRecall { id: u64 },
    /// The recalled range stays in use. So trust the lease no longer than it is trusted now, which
    /// ends before the server may revoke. Let the holds end, tell the watchers, give
    /// [`StopUsing`](super::Event::StopUsing), and go on as for `WriteBackForRecall`.
    PutOffRecall { key: u64 },
    /// That range is out of use, so the trust may grow again.
    EndPutOff { key: u64 },
    /// Do what [`recall_step`](super::NodeState::recall_step) says, until the recall is over.
    WriteBackForRecall { key: u64 },
    /// Tell the watchers that delegations have ended with no recall.
    AnnounceLapse,

    /// Take the node out of the table of nodes.
    Forget,
    /// Bring the disk cache up to date.
    Disk(DiskUpdate<'a>),
}

/// Why dirty blocks are dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dropped {
    /// They lie past the size that the application has cut the file to.
    Truncated,
    /// Nobody can miss them: the file is removed and closed, or a disconnect has reported them.
    Unwanted,
    /// Another client has changed the file after this one had lost its delegation.
    Overtaken,
    /// The server no longer has the file.
    FileGone,
}

impl Dropped {
    /// Whether the application must be told. [`Effect::ReportLoss`] then follows.
    pub fn is_loss(self) -> bool {
        matches!(self, Self::Overtaken | Self::FileGone)
    }
}

/// What the application counted on, and has lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loss<'a> {
    /// Delayed writes.
    Delayed(Dropped),
    /// Uncached writes, perhaps, by a sync that failed for this reason.
    FailedSync(&'a Failure),
    /// Uncached writes, perhaps, by a restart of the server's host.
    Reboot,
    /// Its locks. Changes that were begun under them must not go out.
    Locks,
}

/// What a cache on disk, which has only what the server has, must follow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DiskUpdate<'a> {
    /// The server tells a state, which may outdate the node's record.
    Validate {
        /// That state.
        state: &'a State,
        /// Whether its version is the one that was known.
        is_same_version: bool,
        /// Whether a change of this client's is under way, which explains a new change time.
        is_changing: bool,
    },
    /// The attributes or rights have changed.
    Attributes,
    /// These bytes are outdated.
    Drop(Range),
    /// The file was cut to this size. The bytes before it are as they were.
    Truncate(u64),
}
