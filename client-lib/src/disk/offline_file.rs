//! A file or directory that is open offline.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use dafs_disk_cache::Offline;
use dafs_proto::NodeId;

use super::offline::{Disconnected, needs_server};
use crate::layer::{Handle, Hold};
use crate::types::access::{Access, check_offset};
use crate::types::error::fail;
use crate::{Advice, Error, Lock, OpenOptions, Result, View};

pub(super) struct OfflineFile {
    volume: Arc<Disconnected>,
    node: NodeId,
    access: Access,
    block: u64,
}

impl OfflineFile {
    pub fn new(
        volume: Arc<Disconnected>,
        view: &mut Offline,
        node: NodeId,
        options: &OpenOptions,
    ) -> Self {
        view.open(node);
        let block = view.store.catalog().settings.block.into();
        Self { volume, node, access: Access { read: options.read, write: options.write }, block }
    }

    fn change<T>(
        &self,
        work: impl FnOnce(&mut Offline) -> dafs_disk_cache::Result<T>,
    ) -> Result<T> {
        self.access.check_write()?;
        self.volume.with(|view| Ok(work(view)?))
    }
}

fn no_locks() -> Error {
    needs_server(libc::ENOLCK, "a lock needs")
}

impl Handle for OfflineFile {
    fn below(&self) -> Option<&dyn Handle> {
        None
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        self.access.check_read()?;
        check_offset(offset, buffer.len())?;
        let count = self.volume.with(|view| match view.get(self.node)?.is_dir() {
            true => fail(libc::EISDIR),
            false => Ok(view.read(self.node, buffer, offset)?),
        })?;
        self.volume.blocks_read.fetch_add((count as u64).div_ceil(self.block), Relaxed);
        Ok(count)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> Result<usize> {
        check_offset(offset, data.len())?;
        self.change(|view| view.write(self.node, data, offset)).map(|()| data.len())
    }

    fn append(&self, data: &[u8]) -> Result<Range<u64>> {
        self.change(|view| {
            let end = view.attr(self.node)?.size;
            view.write(self.node, data, end).map(|()| end..end + data.len() as u64)
        })
    }

    fn set_len(&self, len: u64) -> Result<()> {
        self.access.check_set_len(len)?;
        self.change(|view| view.set_len(self.node, len))
    }

    fn allocate(&self, mode: i32, offset: u64, len: u64) -> Result<()> {
        self.access.check_allocate(offset, len)?;
        self.change(|view| view.allocate(self.node, mode as u32, offset, len))
    }

    fn view(&self, offset: u64) -> Result<View> {
        let mut bytes = vec![0; (self.block - offset % self.block) as usize];
        let count = self.read_at(&mut bytes, offset)?;
        bytes.truncate(count);
        Ok(bytes.into())
    }

    fn sync(&self) -> Result<()> {
        self.volume.with(|view| Ok(view.sync_node(self.node)?))
    }

    /// No write is delayed.
    fn write_back(&self) -> Result<()> {
        Ok(())
    }

    fn check(&self) -> Result<()> {
        Ok(())
    }

    fn lock(&self, _: &Lock, _: Option<&dyn Fn() -> bool>) -> Result<()> {
        Err(no_locks())
    }

    fn test_lock(&self, _: &Lock) -> Result<Option<Lock>> {
        Err(no_locks())
    }

    /// None is held.
    fn unlock(&self, _: &Lock) -> Result<()> {
        Ok(())
    }

    fn advise(&self, _: Range<u64>, _: Advice) -> Result<()> {
        Ok(())
    }

    fn set_temporary_priority(&self, _: Range<u64>, _: i32) -> Result<()> {
        Ok(())
    }

    fn hold(&self, _: Range<u64>, _: bool) -> Result<Hold> {
        self.volume.with(|view| Ok(Hold::new(0, ()).with_len(view.attr(self.node)?.size)))
    }
}

impl Drop for OfflineFile {
    fn drop(&mut self) {
        // After a disconnect there is nothing left to close.
        let _ = self.volume.with(|view| {
            view.close(self.node);
            Ok(())
        });
    }
}
