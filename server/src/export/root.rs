//! The export's root: what tells it from another directory, and whether its path still leads to it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use dafs_proto::{NodeId, Rights};
use rustix::io::{Errno, Result};

use super::Export;
use super::identity::Basis;
use crate::hash::mix;
use crate::state::Root;
use crate::storage::Latency;

impl Export {
    /// The root, as the state directory records it.
    pub fn describe_root(&self) -> Result<Root> {
        let (file_system, stat) = (&self.root.file_system, self.stat(&self.root)?);
        let life = self.root.place.lock().life;
        let mark = match file_system.overlay {
            // Nothing is sure to outlive the root's copy-up.
            Some(_) if self.root.basis == Basis::Birth => 0,
            Some(_) => life,
            // The root of every XFS has the same handle.
            None => mix([stat.inode.number, life, stat.birth()]),
        };
        let is_on_disk = file_system.latency == Latency::Disk;
        Ok(Root { id: self.root.id, mark, is_mount_point: stat.is_mount_root, is_on_disk })
    }

    /// Gives the root the id that it had before. Call it before anything is looked up.
    pub fn keep_root_id(&mut self, id: NodeId) {
        *self.nodes.lock() = Default::default();
        Arc::get_mut(&mut self.root).expect("nothing refers to the root yet").id = id;
        self.nodes.lock().insert(&self.root, self.root.file_system.device);
    }

    /// Whether the path led to another directory, or to none, when that was last checked.
    pub fn is_displaced(&self) -> bool {
        self.displaced.load(Relaxed)
    }

    /// Looks whether the path still leads to the root, and logs a change of that.
    pub fn check_path(&self) {
        let there = self.storage.open_root(&self.path);
        let there = there.map_err(|error| Errno::from_io_error(&error).unwrap_or(Errno::IO));
        let there = there.and_then(|root| self.stat_of(&root));
        let served = self.descriptor(&self.root, Rights::NONE).and_then(|fd| self.stat_of(&fd));
        let is_displaced = match (there, served) {
            (Ok(there), Ok(served)) => there.inode != served.inode,
            (Err(Errno::NOENT | Errno::NOTDIR), _) => true,
            _ => return,
        };
        let path = &self.path;
        match (self.displaced.swap(is_displaced, Relaxed), is_displaced) {
            (false, true) => tracing::error!(
                "{path:?} was moved, removed, unmounted or mounted over; clients still use the \
                 directory that was there, so put it back before the server restarts"
            ),
            (true, false) => tracing::info!("{path:?} is back in its place"),
            _ => {}
        }
    }
}
