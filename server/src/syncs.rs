//! Syncing a file, so that a failure reaches every session that may have lost writes by it.
//!
//! Linux reports a failed write-back once to each open file, and drops the pages. The server has
//! one open file for all clients, so it passes the failure on itself.

use std::sync::Arc;

use rustix::io::{Errno, Result};

use crate::export::Node;
use crate::storage::File;
use crate::volume::Volume;

/// The syncs of one file, which are numbered from 1 and run one at a time.
#[derive(Default)]
pub(crate) struct Syncs {
    begun: u64,
    last_success: u64,
    /// The volume's count of failed syncs after this file's latest, or 0.
    last_failure: u64,
}

/// What one session's writes to a file have to do with its syncs.
#[derive(Default)]
pub(crate) struct Unsynced {
    /// The first sync that began, or will begin, after the session's latest write.
    covered_by: u64,
    failure: Option<Box<SyncFailure>>,
}

struct SyncFailure {
    errno: Errno,
    /// The connection on which the session was told of the failure. On another it is told again: the
    /// reply may have been lost.
    told_on: Option<u64>,
}

impl Syncs {
    /// Whether a sync has failed since the volume's count of failures was `count`.
    pub fn has_failed_since(&self, count: u64) -> bool {
        self.last_failure > count
    }
}

impl Unsynced {
    pub fn note_write(&mut self, syncs: &Syncs) {
        self.covered_by = syncs.begun + 1;
    }

    pub fn is_covered(&self, syncs: &Syncs) -> bool {
        self.covered_by <= syncs.last_success
    }

    pub fn note_failure(&mut self, errno: Errno) {
        self.failure = Some(Box::new(SyncFailure { errno, told_on: None }));
    }

    /// The failure that a commit on this connection has to report.
    pub fn take_failure(&mut self, connection: u64) -> Option<Errno> {
        self.failure.take_if(|failure| failure.told_on == Some(connection));
        let failure = self.failure.as_mut()?;
        failure.told_on = Some(connection);
        Some(failure.errno)
    }
}

impl Volume {
    /// Syncs `node`, which is open as `file`. Callers that arrive during one sync share the next.
    pub fn sync(self: &Arc<Self>, node: &Node, file: &File) -> Result<()> {
        let needed = node.referrers.lock().syncs.begun + 1;
        // A second sync at the same time could succeed before the failure of the first is noted.
        let _turn = node.syncing.lock();
        let mut referrers = node.referrers.lock();
        if referrers.syncs.last_success >= needed {
            return Ok(());
        }
        referrers.syncs.begun += 1;
        let number = referrers.syncs.begun;
        drop(referrers);
        let Err(errno) = self.export.storage.sync(file) else {
            node.referrers.lock().syncs.last_success = number;
            return Ok(());
        };
        let path = node.path();
        let (volume, path) = (&self.name, path.escape_ascii());
        tracing::error!(?volume, "cannot sync \"{path}\": {errno}; check the export's disk");
        let count = self.count_failed_sync();
        let mut referrers = node.referrers.lock();
        referrers.syncs.last_failure = count;
        let exposed = referrers.unsynced().filter(|writes| writes.covered_by >= number);
        exposed.for_each(|writes| writes.note_failure(errno));
        Err(errno)
    }
}
