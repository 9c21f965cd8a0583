//! Contents, offline. A file's first change copies it out of the store, so that eviction and damage
//! there cannot touch an edit, and a conflict has a whole version to keep.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use dafs_proto::NodeId;

use super::{Offline, not_cached};
use crate::disk::{BLOCK, Step};
use crate::{Error, Result};

impl Offline {
    /// Fails unless at least some of a file's contents are at hand.
    pub fn check_cached(&self, node: NodeId) -> Result<()> {
        let object = self.get(node)?;
        let some = self.store.catalog().get(node).is_some_and(|it| it.sums().next().is_some());
        if object.edit.is_some() || object.attr.size == 0 || some {
            return Ok(());
        }
        Err(not_cached("the file"))
    }

    /// The edit file that has a node's contents, if it has been changed.
    pub fn edited(&mut self, node: NodeId) -> Result<Option<Arc<File>>> {
        let object = self.get(node)?;
        if let Some(file) = object.open.upgrade() {
            return Ok(Some(file));
        }
        let Some(edit) = object.edit.filter(|_| !object.places.is_empty()) else { return Ok(None) };
        let file = Arc::new(self.log.open_edit(edit)?);
        self.change(node, |object| object.open = Arc::downgrade(&file));
        Ok(Some(file))
    }

    /// Reads a file that has not been changed.
    pub fn read_cached(&mut self, node: NodeId, buffer: &mut [u8], offset: u64) -> Result<usize> {
        let len =
            self.get(node)?.attr.size.saturating_sub(offset).min(buffer.len() as u64) as usize;
        let (mut done, mut block) = (0, vec![0; BLOCK]);
        while done < len {
            let position = offset + done as u64;
            let reader = self.store.block(node, position / BLOCK as u64);
            let reader = reader.ok_or_else(|| not_cached("this part of the file"))?;
            let bytes = reader.read(&mut block).ok_or_else(|| {
                let why = "offline: the cached copy is damaged, so this part is not cached";
                Error::new(libc::EIO, format!("{why}: read it again with the server"))
            })?;
            let bytes = bytes.get(position as usize % BLOCK..).filter(|rest| !rest.is_empty());
            let bytes = bytes.ok_or_else(|| not_cached("this part of the file"))?;
            let count = bytes.len().min(len - done);
            buffer[done..done + count].copy_from_slice(&bytes[..count]);
            done += count;
        }
        Ok(len)
    }

    /// The edit file of a node that is about to change. Of the old contents, `keep` bytes matter.
    pub fn edit(&mut self, node: NodeId, keep: u64) -> Result<Arc<File>> {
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
        self.change(node, |it| (it.edit, it.open) = (Some(number), Arc::downgrade(&file)));
        self.store.discard(node, 0..u64::MAX);
        self.grow(len)?;
        Ok(file)
    }

    fn copy(&mut self, node: NodeId, len: u64, to: &File, number: u64) -> Result<()> {
        let (path, mut buffer) = (self.log.edit_path(number), vec![0; BLOCK]);
        for offset in (0..len).step_by(BLOCK) {
            let part = &mut buffer[..(len - offset).min(BLOCK as u64) as usize];
            self.read_cached(node, part, offset)?;
            to.write_all_at(part, offset).map_err(Error::at("write", &path))?;
        }
        // Half a copy would be replayed as if the user had cut the file short.
        if len > 0 { to.sync_data().map_err(Error::at("sync", &path)) } else { Ok(()) }
    }

    /// Evicts cached contents to make room for `bytes` more of edits. Edits are never refused for
    /// their size.
    pub fn grow(&mut self, bytes: u64) -> Result<()> {
        self.edit_bytes = self.edit_bytes.saturating_add(bytes);
        if self.store.would_evict_for(self.edit_bytes) {
            self.edit_bytes = self.log.bytes()?;
        }
        self.store.reserve(self.edit_bytes);
        Ok(())
    }

    /// Puts every edit on stable storage.
    pub fn sync(&mut self) -> Result<()> {
        for edit in self.written.iter().filter_map(|node| self.objects.get(node)?.edit) {
            let path = self.log.edit_path(edit);
            if path.exists() {
                File::open(&path)
                    .and_then(|file| file.sync_all())
                    .map_err(Error::at("sync", &path))?;
            }
        }
        self.log.sync()
    }
}
