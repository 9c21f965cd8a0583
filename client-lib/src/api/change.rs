//! Waiting for a file to change.

use std::sync::Arc;
use std::time::Duration;

use dafs_os::clock;
use dafs_os::sync::{Condvar, Mutex};

use crate::{File, Metadata, Result};

/// The longest time between two looks at the file. No recall tells of this client's own changes,
/// or of any while it holds no delegation. Under a delegation a look sends nothing.
const LOOK: Duration = Duration::from_millis(50);

impl File {
    /// Waits until the file or directory differs from `seen`, which [`metadata`](Self::metadata)
    /// gave earlier, and gives its new attributes. Gives none once `limit` has passed.
    ///
    /// A write, a change of attributes or links, and a change of a directory's names all count. It
    /// may also return when a delayed write that `seen` already showed reaches the server.
    pub fn wait_for_change(
        &self,
        seen: &Metadata,
        limit: Option<Duration>,
    ) -> Result<Option<Metadata>> {
        let deadline = limit.map_or(Duration::MAX, |limit| clock::now().saturating_add(limit));
        let recalled = Arc::new((Mutex::new(false), Condvar::new()));
        let shared = Arc::clone(&recalled);
        let _subscription = self.on_recall(move |_| {
            *shared.0.lock() = true;
            shared.1.notify_all();
        })?;
        loop {
            let now = self.metadata()?;
            if differs(seen, &now) {
                return Ok(Some(now));
            }
            let left = deadline.saturating_sub(clock::now());
            if left.is_zero() {
                return Ok(None);
            }
            let mut is_recalled = recalled.0.lock();
            if !*is_recalled {
                is_recalled = recalled.1.wait_for(is_recalled, left.min(LOOK));
            }
            *is_recalled = false;
        }
    }
}

/// A read moves the access time, and a write-back the count of blocks, so those are left out.
fn differs(Metadata { attr: a, .. }: &Metadata, Metadata { attr: b, .. }: &Metadata) -> bool {
    (a.size, a.mtime, a.shown_ctime(), a.mode, a.links, a.uid, a.gid)
        != (b.size, b.mtime, b.shown_ctime(), b.mode, b.links, b.uid, b.gid)
}
