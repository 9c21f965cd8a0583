//! The work that the disk cache needs the volume for: listing directories, and settling records.

use dafs_coherence::client::DiskUpdate;
use dafs_disk_cache::{Directory, Store};
use dafs_proto::NodeId;

use super::Volume;
use crate::Result;
use crate::disk::DiskCache;
use crate::layer::{Caller, Node};

/// The memory that blocks pass through under `cache=0`.
pub(super) const STAGING: usize = 4 << 20;
/// A directory with more pages than this is listed only when the application asks.
const SURVEY_PAGES: usize = 16;

impl Volume {
    /// Starts using a store. Nothing of the volume may have been used yet.
    pub fn attach_disk(&self, directory: Directory, store: Store) -> Result<()> {
        let boot = self.recovery.lock().boot;
        self.disk.attach(directory, store, self.block_size() as u32, boot)?;
        let mut root = self.root.state.write();
        let (state, marks) = root.with_disk_marks();
        self.disk.follow(self.root.id, state, marks, DiskUpdate::Attributes);
        Ok(())
    }

    pub fn disk(&self) -> &DiskCache {
        &self.disk
    }

    pub fn root_id(&self) -> NodeId {
        self.root.id
    }

    /// Lists a directory when it is first used, and says whether it has done so now. That validates
    /// the records of its files a page at a time, and lets offline work tell which names are free.
    #[inline]
    pub(super) fn survey(&self, caller: &Caller, dir: &Node) -> bool {
        self.disk.is_attached() && dir.format() == libc::S_IFDIR && self.list_once(caller, dir)
    }

    #[cold]
    fn list_once(&self, caller: &Caller, dir: &Node) -> bool {
        let Ok(dir) = self.shared_inode(dir) else { return false };
        if !dir.state.write().on_disk.begin_survey() {
            return false;
        }
        let mut cookie = 0;
        for _ in 0..SURVEY_PAGES {
            // A directory may be searched and not read. Any other failure comes again in the lookup.
            let page = self.page(caller, dir.clone(), cookie).unwrap_or_default();
            let Some(last) = page.last() else { break };
            cookie = last.cookie;
        }
        true
    }

    /// Settles the records that are due, and queues the index's changes.
    pub fn tend_disk(&self) {
        for node in self.disk.due() {
            let inode = self.table.lock().get(node);
            let state = inode.as_ref().map(|inode| inode.state.read());
            if self.provider.is_trusted() {
                self.disk.settle(node, state.as_deref().map(|it| (&**it, &it.on_disk)));
            }
        }
        self.disk.save_index();
    }
}
