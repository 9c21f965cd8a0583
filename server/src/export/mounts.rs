//! What an export does with the file systems that are mounted inside it.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use dafs_proto::Rights;
use rustix::io::{Errno, Result};

use super::{Export, Node};
use crate::storage::{Latency, Mount};

impl Export {
    /// Visits each file system that is mounted at several places in the export, at the first of
    /// them by name. Otherwise its inode numbers would depend on which place a client uses first.
    pub fn visit_repeated_mounts(&self) -> io::Result<()> {
        let mounts = self.mounts()?;
        for mount in &mounts {
            if mounts.iter().filter(|other| other.device == mount.device).count() > 1 {
                // What the server cannot reach, no client can.
                let _ = self.resolve(&mount.point);
            }
        }
        Ok(())
    }

    /// Syncs every file system of the export, and says whether it had reason to: this server has
    /// written, or one before it may have left data in this host's cache of a network file system.
    pub fn sync_file_systems(&self) -> io::Result<bool> {
        let is_remote = self.file_systems.lock().values().any(|it| it.latency == Latency::Remote);
        if !is_remote && !self.has_written.load(Relaxed) {
            return Ok(false);
        }
        let sync = |top: &Arc<Node>| match top.is_dir() || top.is_file() {
            true => self.storage.sync_file_system(&*self.descriptor(top, Rights::READ)?),
            false => Ok(()),
        };
        // One that fails is no reason to leave the others unsynced.
        let mut result = sync(&self.root);
        for mount in self.mounts()? {
            match self.resolve(&mount.point) {
                // The server cannot reach it, or another mount hides it.
                Err(Errno::ACCESS | Errno::NOENT | Errno::NOTDIR) => {}
                top => result = result.and(top.and_then(|top| sync(&top))),
            }
        }
        Ok(result.map(|()| true)?)
    }

    /// The mounts inside the export, in order, with their paths from its root.
    fn mounts(&self) -> io::Result<Vec<Mount>> {
        self.storage.mounts(&*self.descriptor(&self.root, Rights::NONE)?)
    }

    fn resolve(&self, path: &Path) -> Result<Arc<Node>> {
        path.iter().try_fold(self.root.clone(), |dir, name| {
            let fd = self.descriptor(&dir, Rights::NONE)?;
            Ok(self.lookup(&dir, &fd, name.as_bytes())?.ok_or(Errno::NOENT)?.0)
        })
    }
}
