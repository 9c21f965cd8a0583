//! The part of etcd that a cluster uses.

use std::time::Duration;

/// The reason why a call failed. It may have taken effect all the same, even later.
pub type Trouble = String;

/// One key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pair {
    /// Without the cluster's prefix.
    pub key: String,
    /// Its value.
    pub value: Vec<u8>,
    /// The lease that it ends with.
    pub lease: i64,
    /// The revision that last wrote it.
    pub modified: i64,
}

/// The cluster's keys, by a linearizable read.
#[derive(Clone, Debug)]
pub struct Reading {
    /// etcd's revision.
    pub revision: i64,
    /// The term of etcd's leader.
    pub term: u64,
    /// None if the revision is the one that the caller knows.
    pub pairs: Option<Vec<Pair>>,
}

/// A lease that was renewed.
#[derive(Clone, Copy, Debug)]
pub struct Renewal {
    /// How long it now lasts at least.
    pub time: Duration,
    /// The term of etcd's leader.
    pub term: u64,
}

/// etcd, or a simulator in its place. Every call has a time limit.
pub trait Registry: Send + Sync {
    /// Makes a lease of at least `seconds`.
    fn grant(&self, seconds: u64) -> Result<i64, Trouble>;

    /// None if the lease has ended.
    fn renew(&self, lease: i64) -> Result<Option<Renewal>, Trouble>;

    /// Ends a lease, and its keys with it.
    fn revoke(&self, lease: i64) -> Result<(), Trouble>;

    /// Reads every key, unless nothing has changed since the revision `known`.
    fn read(&self, known: i64) -> Result<Reading, Trouble>;

    /// If `key` was last written at `modified`, which is 0 for a missing one: gives it a value and
    /// a lease, or else deletes it.
    fn swap(&self, key: &str, modified: i64, new: Option<(&[u8], i64)>) -> Result<(), Trouble>;

    /// Waits a while for a key to change after `revision`, and tells whether one may have.
    fn watch(&self, revision: i64) -> Result<bool, Trouble>;
}
