//! Contents, offline. A file's first change copies it out of the store, so that eviction and damage
//! there cannot touch an edit, and a conflict has a whole version to keep.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use dafs_proto::NodeId;
use dafs_proto::limits::MAX_OFFSET;
use rustix::fs::FallocateFlags;

use super::{Offline, fail, not_cached};
use crate::Step;
use crate::{Error, Result};

/// What a copy moves at a time.
const PIECE: usize = 1 << 20;

pub(super) fn failed(action: &str) -> impl FnOnce(std::io::Error) -> Error {
    Error::at(action, "an edit file".as_ref())
}

impl Offline {
    /// Fails unless at least some of a file's contents are at hand.
    pub fn check_cached(&self, node: NodeId) -> Result<()> {
        let object = self.get(node)?;
        let some = self.store.catalog().get(node).is_some_and(|record| record.has_blocks());
        if object.edit.is_some() || object.attr.size == 0 || some {
            return Ok(());
        }
        Err(not_cached("the file"))
    }

    /// Counts a handle. A file keeps its contents until the last one is closed.
    pub fn open(&mut self, node: NodeId) {
        self.change(node, |object| object.handles += 1);
    }

    /// Undoes [`open`](Self::open).
    pub fn close(&mut self, node: NodeId) {
        self.change(node, |object| {
            object.handles -= 1;
            object.open.take_if(|_| object.handles == 0);
        });
    }

    /// The edit file that has a node's contents, if it has been changed.
    pub(super) fn edited(&mut self, node: NodeId) -> Result<Option<Arc<File>>> {
        let object = self.get(node)?;
        match (&object.open, object.edit) {
            (Some(file), _) => Ok(Some(Arc::clone(file))),
            (None, None) => Ok(None),
            (None, Some(_)) if object.places.is_empty() => fail(libc::ESTALE),
            (None, Some(edit)) => {
                let file = Arc::new(self.log.open_edit(edit)?);
                self.keep_open(node, &file);
                Ok(Some(file))
            }
        }
    }

    fn keep_open(&mut self, node: NodeId, file: &Arc<File>) {
        self.change(node, |it| it.open = (it.handles > 0).then(|| Arc::clone(file)));
    }

    /// As `pread`.
    pub fn read(&mut self, node: NodeId, buffer: &mut [u8], offset: u64) -> Result<usize> {
        let Some(file) = self.edited(node)? else { return self.read_cached(node, buffer, offset) };
        let len = self.attr(node)?.size.saturating_sub(offset).min(buffer.len() as u64) as usize;
        file.read_exact_at(&mut buffer[..len], offset).map_err(failed("read")).map(|()| len)
    }

    /// As `pwrite`, of all of `data`.
    pub fn write(&mut self, node: NodeId, data: &[u8], offset: u64) -> Result<()> {
        if data.is_empty() {
            return Ok(());
        }
        let file = self.edit(node, u64::MAX)?;
        file.write_all_at(data, offset).map_err(failed("write"))?;
        self.grow(data.len() as u64)
    }

    /// As `truncate`.
    pub fn set_len(&mut self, node: NodeId, len: u64) -> Result<()> {
        match self.get(node)?.format() {
            libc::S_IFREG if len <= MAX_OFFSET => {
                self.edit(node, len)?.set_len(len).map_err(failed("truncate"))
            }
            libc::S_IFDIR => fail(libc::EISDIR),
            _ => fail(libc::EINVAL),
        }
    }

    /// As `fallocate`.
    pub fn allocate(&mut self, node: NodeId, mode: u32, offset: u64, len: u64) -> Result<()> {
        let (file, flags) = (self.edit(node, u64::MAX)?, FallocateFlags::from_bits_retain(mode));
        let done = rustix::fs::fallocate(&*file, flags, offset, len);
        done.map_err(|cause| failed("allocate in")(cause.into()))?;
        self.grow(len)
    }

    /// Reads a file that has not been changed.
    fn read_cached(&mut self, node: NodeId, buffer: &mut [u8], offset: u64) -> Result<usize> {
        let len =
            self.get(node)?.attr.size.saturating_sub(offset).min(buffer.len() as u64) as usize;
        let size = u64::from(self.store.catalog().settings.block);
        let (mut done, mut block) = (0, vec![0; size as usize]);
        while done < len {
            let position = offset + done as u64;
            let reader = self.store.block(node, position / size);
            if !reader.ok_or_else(|| not_cached("this part of the file"))?.read(&mut block) {
                let why = "offline: the cached copy is damaged, so this part is not cached";
                return Err(Error::new(libc::EIO, format!("{why}: read it again with the server")));
            }
            let bytes = &block[(position % size) as usize..];
            let count = bytes.len().min(len - done);
            buffer[done..done + count].copy_from_slice(&bytes[..count]);
            done += count;
        }
        Ok(len)
    }

    /// The edit file of a node that is about to change. Of the old contents, `keep` bytes matter.
    pub(super) fn edit(&mut self, node: NodeId, keep: u64) -> Result<Arc<File>> {
        let Some(file) = self.edited(node)? else { return self.copy_out(node, keep) };
        let object = self.get(node)?;
        if let Some(file) = object.edit.filter(|_| !object.places.is_empty())
            && !self.written.contains(&node)
        {
            // A replay that was cut short may have sent the file already.
            self.take(Step::Write { node, file })?;
            self.log.sync()?;
            self.written.insert(node);
        }
        Ok(file)
    }

    fn copy_out(&mut self, node: NodeId, keep: u64) -> Result<Arc<File>> {
        let (number, len) = (dafs_os::random(), self.get(node)?.attr.size.min(keep));
        let file = Arc::new(self.log.draft(number)?);
        let copied = self.copy(node, len, &file, number);
        if copied.is_err() || self.get(node)?.places.is_empty() {
            self.log.remove_draft(number)?;
            copied?;
        } else {
            self.take(Step::Write { node, file: number })?;
            self.log.publish(number)?;
            self.written.insert(node);
        }
        self.change(node, |object| object.edit = Some(number));
        self.keep_open(node, &file);
        self.store.discard(node, 0..u64::MAX);
        self.grow(len)?;
        Ok(file)
    }

    fn copy(&mut self, node: NodeId, len: u64, to: &File, number: u64) -> Result<()> {
        let (path, mut buffer) = (self.log.edit_path(number), vec![0; PIECE.min(len as usize)]);
        for offset in (0..len).step_by(PIECE) {
            let part = &mut buffer[..(len - offset).min(PIECE as u64) as usize];
            self.read_cached(node, part, offset)?;
            to.write_all_at(part, offset).map_err(Error::at("write", &path))?;
        }
        // Half a copy would be replayed as if the user had cut the file short.
        if len > 0 { to.sync_data().map_err(Error::at("sync", &path)) } else { Ok(()) }
    }

    /// Evicts cached contents to make up for `bytes` more of edits. Edits are never refused for
    /// their size.
    pub(super) fn grow(&mut self, bytes: u64) -> Result<()> {
        self.edit_bytes = self.edit_bytes.saturating_add(bytes);
        if self.store.would_evict_for(self.edit_bytes) {
            self.edit_bytes = self.log.bytes()?;
        }
        self.store.reserve(self.edit_bytes);
        Ok(())
    }

    /// Puts a node's contents on stable storage, and every edit of names and attributes.
    pub fn sync_node(&mut self, node: NodeId) -> Result<()> {
        self.sync_contents(node)?;
        self.log.sync()
    }

    /// Puts every edit on stable storage.
    pub fn sync(&mut self) -> Result<()> {
        self.written.iter().try_for_each(|&node| self.sync_contents(node))?;
        self.log.sync()
    }

    pub(super) fn sync_contents(&self, node: NodeId) -> Result<()> {
        let object = self.get(node)?;
        let Some(edit) = object.edit.filter(|_| !object.places.is_empty()) else { return Ok(()) };
        let path = self.log.edit_path(edit);
        match File::open(&path).and_then(|file| file.sync_all()) {
            // A loss of power has taken a file that was never synced, and it counts as empty.
            Err(cause) if cause.kind() == std::io::ErrorKind::NotFound => Ok(()),
            synced => synced.map_err(Error::at("sync", &path)),
        }
    }
}
