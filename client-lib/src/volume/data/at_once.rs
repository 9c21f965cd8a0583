//! Calls that the cache answers alone. Each declines, and changes nothing, where it would wait.

use std::sync::atomic::Ordering::Relaxed;

use dafs_proto::Range;

use super::handle::OpenFile;
use crate::types::counters::Count;
use crate::volume::Volume;
use crate::volume::node::blocks::numbers_of;
use crate::volume::node::inode::Inode;
use crate::{Metadata, Result};

impl Volume {
    pub(crate) fn metadata_at_once(&self, path: &[u8]) -> Option<Metadata> {
        let inode = self.provider.is_trusted().then(|| self.cached_path(path))??;
        self.known_metadata(&inode).filter(|metadata| !metadata.is_symlink())
    }

    fn known_metadata(&self, inode: &Inode) -> Option<Metadata> {
        self.provider.is_trusted().then(|| self.cached_metadata(inode))?.ok()?
    }
}

impl OpenFile {
    pub(crate) fn metadata_at_once(&self) -> Option<Metadata> {
        self.volume.known_metadata(&self.inode)
    }

    /// The inode number and generation, which together name the file to any client.
    pub(crate) fn identity(&self) -> (u64, u64) {
        let metadata = self.volume.describe(&self.inode, self.inode.state.read().attributes());
        (metadata.inode(), metadata.generation())
    }

    pub(crate) fn read_at_once(&self, buffer: &mut [u8], offset: u64) -> Option<usize> {
        let (volume, block) = (&*self.volume, self.volume.block_size());
        let pool = volume.pool.as_ref().filter(|_| self.is_cached())?;
        self.check_read(offset, buffer.len()).ok()?;
        if !volume.provider.is_trusted() || self.no_reuse.load(Relaxed) {
            return None;
        }
        let state = self.inode.state.read();
        let count = state.readable(offset, buffer.len()).ok()?;
        if count == 0 {
            return Some(0);
        }
        if state.obstacle(offset, count, block).is_some() {
            return None;
        }
        self.copy_out(pool, &state, &mut buffer[..count], offset);
        drop(state);
        let numbers = numbers_of(Range::at(offset, count as u64), block);
        volume.counters.add(Count::ReadHits, numbers.end - numbers.start);
        self.passed(pool, numbers);
        Some(count)
    }

    /// Writes all of `data` at `offset`, or with none at the end, and tells where.
    pub(crate) fn write_at_once(
        &self,
        data: &[u8],
        offset: Option<u64>,
    ) -> Option<Result<std::ops::Range<u64>>> {
        let (volume, start) = (&*self.volume, offset.unwrap_or(0));
        let pool = volume.pool.as_ref().filter(|_| self.is_cached())?;
        let fits = !data.is_empty()
            && volume.options.cache != Some(0)
            && volume.step(pool, start, data.len()) == data.len()
            && pool.cache.dirty_bytes() + data.len() < volume.dirty.high;
        if !fits || !volume.provider.is_trusted() || self.inode.troubled.load(Relaxed) {
            return None;
        }
        self.check_write(start, data.len()).ok()?;
        self.write_if_unhindered(pool, data, offset)
    }

    /// Whether neither `check` nor the close itself has anything to send, or to report.
    pub(crate) fn closes_at_once(&self) -> bool {
        let state = self.inode.state.read();
        let must_flush = self.volume.options.close_flushes && state.is_dirty();
        self.volume.provider.is_trusted()
            && state.holds_attributes()
            && state.locks().is_empty()
            && !self.inode.troubled.load(Relaxed)
            && !(must_flush && self.is_writable())
    }
}
