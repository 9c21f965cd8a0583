//! Reading the name space: `Lookup`, `List`, `ReadLink` and `Usage`.

use std::ops::ControlFlow;

use dafs_coherence::Need;
use dafs_proto::limits::MAX_LISTED;
use dafs_proto::{Entry, Listed, Mode, NodeId, Outcome, Rights, State, Usage};
use rustix::fs::FileType;
use rustix::io::Errno;

use super::grants::Offer;
use super::{Result, Step, refuse};
use crate::export::is_reserved;

/// The most that an entry with one range takes in a reply, with a cookie and a name's length.
pub(super) const ENTRY_BYTES: usize = 148;

impl Step<'_> {
    pub(super) fn lookup(&mut self, dir: NodeId, name: &[u8]) -> Result<Outcome> {
        let (dir, fd) = self.directory(dir)?;
        let found = self.export.lookup(&dir, &fd, name)?;
        self.claim(&[Need::names(dir.id, Mode::Shared)])?;
        let found = match found {
            Some((node, stat)) => Some((node.clone(), self.entry(&node, &stat, Offer::SHARED)?)),
            None => None,
        };
        self.named(&dir, found, false, false)
    }

    pub(super) fn list(&mut self, dir: NodeId, cookie: u64) -> Result<Outcome> {
        let dir = self.node(dir)?;
        if !dir.is_dir() {
            return refuse(Errno::NOTDIR);
        }
        self.block_on_disk()?;
        self.require_access(&dir, Rights::READ)?;
        self.require_references(MAX_LISTED)?;
        self.watch(&dir, None);
        self.claim(&[Need::names(dir.id, Mode::Shared)])?;
        let searchable = self.has_right(&dir, &self.export.stat(&dir)?, Rights::EXECUTE);
        let fd = self.export.descriptor(&dir, Rights::NONE)?;
        let fd = self.export.reopen(&dir, &fd, Rights::READ)?;

        let mut page = Vec::new();
        let end = self.storage.list(&fd, cookie, &mut |it| {
            let name = it.name;
            if is_reserved(name) {
                return Ok(ControlFlow::Continue(()));
            }
            if page.len() == MAX_LISTED || self.reserve(ENTRY_BYTES + name.len()).is_err() {
                return Ok(ControlFlow::Break(()));
            }
            page.push((name.to_vec(), it.cookie, it.inode, it.format));
            Ok(ControlFlow::Continue(()))
        })?;
        if page.is_empty() && !end {
            return Err(super::claims::would_wait());
        }
        let mut names = Vec::with_capacity(page.len());
        for (name, cookie, inode, format) in page {
            let entry = match searchable.then(|| self.export.lookup(&dir, &fd, &name)) {
                Some(Ok(Some((node, stat)))) => self.entry(&node, &stat, Offer::SHARED)?,
                Some(Ok(None)) => continue,
                // A name whose `stat` fails is listed all the same.
                Some(Err(_)) | None => bare_entry(inode, format),
            };
            names.push(Listed { name, cookie, entry });
        }
        Ok(Outcome::Listing { dir: self.state(&dir, None, Offer::SHARED)?, names, end })
    }

    pub(super) fn read_link(&mut self, node: NodeId) -> Result<Outcome> {
        let node = self.node(node)?;
        if node.format != libc::S_IFLNK {
            return refuse(Errno::INVAL);
        }
        let fd = self.export.descriptor(&node, Rights::NONE)?;
        let target = self.storage.read_link(&fd)?;
        self.reserve(target.len())?;
        Ok(Outcome::Bytes(target))
    }

    pub(super) fn usage(&self) -> Result<Outcome> {
        let usage =
            self.storage.usage(&*self.export.descriptor(&self.export.root, Rights::NONE)?)?;
        let read_only = self.link.principal.read_only || usage.read_only;
        Ok(Outcome::Usage(Usage { read_only, ..usage }))
    }
}

fn bare_entry(inode: u64, format: FileType) -> Entry {
    let mut state = State::default();
    if format != FileType::Unknown {
        state.attr.mode = format.as_raw_mode();
    }
    Entry { node: NodeId { inode, generation: 0 }, serial: 0, state }
}
