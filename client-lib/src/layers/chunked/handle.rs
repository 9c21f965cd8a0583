//! An open file of a layer.

use std::any::Any;
use std::ops::Range;
use std::sync::Arc;

use dafs_layers::chunked::ChunkedFile;
use libc::{FALLOC_FL_KEEP_SIZE, FALLOC_FL_PUNCH_HOLE, FALLOC_FL_ZERO_RANGE};

use super::contents::Contents;
use super::{Shared, WHOLE};
use crate::layer::{Handle, Hold, Node};
use crate::types::access::{Access, check_offset};
use crate::volume::OpenFile;
use crate::{Advice, Error, Extent, Lock, Result, View};

/// A longer read or write takes several holds, so that none outlasts the lease.
const STEP: usize = 8 << 20;

pub(super) struct ChunkedHandle {
    layer: Arc<Shared>,
    node: Node,
    stored: Arc<dyn Handle>,
    contents: Arc<Contents>,
    access: Access,
}

impl ChunkedHandle {
    pub fn new(layer: Arc<Shared>, node: Node, stored: Box<dyn Handle>, access: Access) -> Self {
        let (stored, contents) = (Arc::from(stored), layer.files.of(&node));
        contents.note_open(&stored, access.write);
        Self { layer, node, stored, contents, access }
    }

    fn finish(&self) -> Result<()> {
        if self.access.write { self.contents.finish(&*self.stored) } else { Ok(()) }
    }

    /// Refuses to unlock or relock a part of an `AutoRecover` lock. The server would roll the rest
    /// back by itself, and so damage the stored file.
    fn keep_rollback_whole(&self, lock: &Lock) -> Result<()> {
        let lowest = std::iter::successors(Some(&*self.stored), |handle| handle.below()).last();
        let open = lowest.and_then(|handle| (handle as &dyn Any).downcast_ref::<OpenFile>());
        match open {
            Some(open) if lock.is_partial() && open.has_rollback(lock)? => {
                let why = "through a layer, an AUTORECOVER lock cannot be split: \
                    unlock or relock from 0 to the end";
                Err(Error::new(libc::EOPNOTSUPP, why))
            }
            _ => Ok(()),
        }
    }
}

impl Handle for ChunkedHandle {
    fn below(&self) -> Option<&dyn Handle> {
        Some(&*self.stored)
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        self.access.check_read()?;
        check_offset(offset, buffer.len())?;
        let mut done = 0;
        for part in buffer.chunks_mut(STEP) {
            let (at, held) = (offset + done as u64, self.layer.below.delegation(&self.node, WHOLE));
            let count = match self.contents.read_known(held, part, at) {
                Some(count) => count,
                None => self.contents.read(&*self.stored, part, at)?,
            };
            done += count;
            if count < part.len() {
                break;
            }
        }
        Ok(done)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> Result<usize> {
        self.access.check_write()?;
        check_offset(offset, data.len())?;
        for (part, at) in data.chunks(STEP).zip((offset..).step_by(STEP)) {
            self.contents.change(&*self.stored, |file, backing| file.write(backing, part, at))?;
        }
        Ok(data.len())
    }

    fn append(&self, data: &[u8]) -> Result<Range<u64>> {
        self.access.check_write()?;
        self.contents.change(&*self.stored, |file, backing| {
            let size = file.size(backing)?;
            file.write(backing, data, size).map(|()| size..size + data.len() as u64)
        })
    }

    fn set_len(&self, len: u64) -> Result<()> {
        self.access.check_set_len(len)?;
        self.contents.change(&*self.stored, |file, backing| file.set_len(backing, len))
    }

    /// It reserves no space: a write never goes where an earlier one lies.
    fn allocate(&self, mode: i32, offset: u64, len: u64) -> Result<()> {
        self.access.check_allocate(offset, len)?;
        let keeps_size = mode & FALLOC_FL_KEEP_SIZE != 0;
        let zeroes = match mode & !FALLOC_FL_KEEP_SIZE {
            0 => false,
            FALLOC_FL_ZERO_RANGE => true,
            FALLOC_FL_PUNCH_HOLE if keeps_size => true,
            _ => {
                let why = "through a layer, fallocate can only extend a file or zero a range";
                return Err(Error::new(libc::EOPNOTSUPP, why));
            }
        };
        self.contents.change(&*self.stored, |file, backing| {
            if zeroes {
                file.zero(backing, offset..offset + len)?;
            }
            let size = file.size(backing)?;
            file.set_len(backing, if keeps_size { size } else { size.max(offset + len) })
        })
    }

    fn find_extent(&self, offset: u64, what: Extent) -> Result<Option<u64>> {
        self.contents.find_extent(&*self.stored, offset, what)
    }

    fn view(&self, offset: u64) -> Result<View> {
        check_offset(offset, 0)?;
        let block = self.layer.block as u64;
        let mut bytes = vec![0; (block - offset % block).min(i64::MAX as u64 - offset) as usize];
        let count = self.read_at(&mut bytes, offset)?;
        bytes.truncate(count);
        Ok(bytes.into())
    }

    fn sync(&self) -> Result<()> {
        if self.access.write {
            self.contents.change(&*self.stored, ChunkedFile::prepare_sync)?;
        }
        self.stored.sync()
    }

    fn check(&self) -> Result<()> {
        self.finish().and_then(|()| self.stored.check())
    }

    fn lock(&self, lock: &Lock, patience: Option<&dyn Fn() -> bool>) -> Result<()> {
        self.access.check_lock(lock)?;
        // The server would put back those offsets of the stored file, and so damage it.
        if lock.rolls_back_a_part() {
            let why =
                "through a layer, only a whole file can be rolled back: lock from 0 to the end";
            return Err(Error::new(libc::EOPNOTSUPP, why));
        }
        self.keep_rollback_whole(lock)?;
        self.stored.lock(lock, patience)
    }

    fn unlock(&self, lock: &Lock) -> Result<()> {
        self.keep_rollback_whole(lock)?;
        self.stored.unlock(lock)
    }

    /// Advice on a part of the contents says nothing of any part of the stored file.
    fn advise(&self, range: Range<u64>, advice: Advice) -> Result<()> {
        let is_of_range = matches!(advice, Advice::WillNeed | Advice::DontNeed);
        if is_of_range && range != WHOLE { Ok(()) } else { self.stored.advise(WHOLE, advice) }
    }

    fn set_temporary_priority(&self, _: Range<u64>, _: i32) -> Result<()> {
        let why = "through a layer, blocks have no priorities of their own: set the file's";
        Err(Error::new(libc::EOPNOTSUPP, why))
    }

    fn hold(&self, _: Range<u64>, exclusive: bool) -> Result<Hold> {
        self.contents.lend(&*self.stored, exclusive)
    }
}

impl Drop for ChunkedHandle {
    fn drop(&mut self) {
        // It may be the one report of a lost write.
        if let Err(error) = self.finish() {
            self.layer.unreported.lock().get_or_insert(error);
        }
        self.layer.files.keep(&self.node, &self.contents);
    }
}
