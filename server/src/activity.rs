//! How many requests of each kind were answered, how much they moved, and how long they took.

use std::time::Duration;

use dafs_proto::{Data, NodeId, Op, Outcome};

/// The upper bounds of a [`Histogram`]'s buckets, in microseconds. One more holds the rest.
pub(crate) const BOUNDS: [u64; 19] = [
    10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000,
    1_000_000, 2_500_000, 10_000_000, 60_000_000,
];

/// What a request is mainly for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Lookup,
    Open,
    List,
    Stat,
    Read,
    Write,
    Sync,
    Create,
    Remove,
    Rename,
    SetAttr,
    Xattr,
    Lock,
    Delegate,
    Recover,
    Other,
}

/// The name of each [`Kind`], in order.
pub(crate) const KINDS: [&str; Kind::Other as usize + 1] = [
    "lookup", "open", "list", "stat", "read", "write", "sync", "create", "remove", "rename",
    "setattr", "xattr", "lock", "delegate", "recover", "other",
];

/// Sums over requests.
#[derive(Clone, Copy, Default)]
pub(crate) struct Count {
    pub requests: u64,
    pub failed: u64,
    pub read: u64,
    pub written: u64,
    /// The sum of the times from each request's arrival to its reply.
    pub nanos: u64,
}

/// A [`Count`] for each kind.
#[derive(Default)]
pub(crate) struct Activity {
    pub kinds: [Count; KINDS.len()],
    /// When the latest request was answered.
    pub latest: Duration,
}

/// Times, sorted by [`BOUNDS`].
#[derive(Clone, Copy, Default)]
pub(crate) struct Histogram {
    pub buckets: [u64; BOUNDS.len() + 1],
    pub sum: Duration,
}

impl Kind {
    /// A chain counts as a sync if it has one, since that takes its time, and else as its first
    /// operation that does more than close.
    pub fn of(ops: &[Op]) -> Self {
        if ops.iter().any(|op| matches!(op, Op::Commit { .. })) {
            return Self::Sync;
        }
        match ops.iter().find(|op| !matches!(op, Op::Close { .. })) {
            Some(Op::Lookup { .. } | Op::ReadLink { .. }) => Self::Lookup,
            Some(Op::Open { .. } | Op::Reopen { .. } | Op::OpenUnnamed { .. }) => Self::Open,
            Some(Op::List { .. }) => Self::List,
            Some(Op::GetAttr { .. } | Op::Usage) => Self::Stat,
            Some(Op::Read { .. } | Op::ReadSmall { .. } | Op::Seek { .. }) => Self::Read,
            Some(Op::Write { .. } | Op::Append { .. } | Op::WriteBack { .. }) => Self::Write,
            Some(Op::Allocate { .. } | Op::Copy { .. }) => Self::Write,
            Some(Op::Create { .. } | Op::Link { .. }) => Self::Create,
            Some(Op::Remove { .. }) => Self::Remove,
            Some(Op::Rename { .. }) => Self::Rename,
            Some(Op::SetAttr { .. }) => Self::SetAttr,
            Some(Op::GetXattr { .. } | Op::ListXattrs { .. } | Op::SetXattr { .. }) => Self::Xattr,
            Some(Op::Lock { .. } | Op::Unlock { .. }) => Self::Lock,
            Some(Op::TestLock { .. } | Op::CancelLock { .. }) => Self::Lock,
            Some(Op::Acquire { .. }) => Self::Delegate,
            Some(Op::Reclaim { .. } | Op::HoldVolume { .. }) => Self::Recover,
            _ => Self::Other,
        }
    }

    pub fn name(self) -> &'static str {
        KINDS[self as usize]
    }
}

/// The file that a request is about: a node, and a name in it or none.
pub(crate) fn subject(ops: &[Op]) -> Option<(NodeId, &[u8])> {
    ops.iter().find_map(|op| match op {
        Op::Lookup { dir, name }
        | Op::Open { dir, name, .. }
        | Op::Create { dir, name, .. }
        | Op::Link { dir, name, .. }
        | Op::Remove { dir, name, .. }
        | Op::Rename { from_dir: dir, from: name, .. } => Some((*dir, &name[..])),
        Op::List { dir: node, .. }
        | Op::OpenUnnamed { dir: node, .. }
        | Op::Copy { to: node, .. }
        | Op::Reopen { node, .. }
        | Op::ReadLink { node }
        | Op::GetAttr { node }
        | Op::SetAttr { node, .. }
        | Op::Acquire { node, .. }
        | Op::Read { node, .. }
        | Op::Seek { node, .. }
        | Op::Write { node, .. }
        | Op::Append { node, .. }
        | Op::WriteBack { node, .. }
        | Op::Commit { node, .. }
        | Op::Allocate { node, .. }
        | Op::GetXattr { node, .. }
        | Op::ListXattrs { node }
        | Op::SetXattr { node, .. }
        | Op::Lock { node, .. }
        | Op::Unlock { node, .. } => Some((*node, &[][..])),
        _ => None,
    })
}

impl Count {
    /// One request, without its time.
    pub fn of(ops: &[Op], outcomes: &[Outcome]) -> Self {
        let failed = u64::from(outcomes.len() < ops.len());
        let mut sum = Self { requests: 1, failed, ..Self::default() };
        for pair in ops.iter().zip(outcomes) {
            match pair {
                (_, Outcome::Read(count)) => sum.read += u64::from(*count),
                (_, Outcome::Inline(bytes)) => sum.read += bytes.len() as u64,
                // A copy moves no bytes to or from the client.
                (Op::Copy { .. }, _) => {}
                (_, Outcome::Wrote { count, .. }) => sum.written += u64::from(*count),
                (Op::WriteBack { data: Data::Inline(bytes), .. }, _) => {
                    sum.written += bytes.len() as u64
                }
                (Op::WriteBack { data: Data::Direct(segments), .. }, _) => {
                    sum.written += segments.iter().map(|it| u64::from(it.len)).sum::<u64>();
                }
                _ => {}
            }
        }
        sum
    }

    fn add(&mut self, other: &Self) {
        self.requests += other.requests;
        self.failed += other.failed;
        self.read += other.read;
        self.written += other.written;
        self.nanos = self.nanos.wrapping_add(other.nanos);
    }
}

impl Activity {
    pub fn add(&mut self, kind: Kind, count: &Count, now: Duration) {
        self.kinds[kind as usize].add(count);
        self.latest = now;
    }

    pub fn total(&self) -> Count {
        let mut total = Count::default();
        self.kinds.iter().for_each(|count| total.add(count));
        total
    }
}

impl Histogram {
    pub fn add(&mut self, time: Duration) {
        self.buckets[BOUNDS.partition_point(|&bound| Duration::from_micros(bound) < time)] += 1;
        self.sum += time;
    }
}
