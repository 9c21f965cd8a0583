//! `Open`, `Reopen` and `Close`.

use std::sync::Arc;

use dafs_coherence::Need;
use dafs_proto::{Entry, Failure, Mode, NewMode, NodeId, OpenFlags, Opens, Outcome, Range, Rights};
use rustix::io::Errno;
use smallvec::SmallVec;

use super::grants::Offer;
use super::permission::has_set_id;
use super::{Result, Step, Stop, refuse};
use crate::export::{Descriptor, Node};
use crate::storage::{Change, Stat};

const READ_WRITE: Rights = Rights(Rights::READ.0 | Rights::WRITE.0);

impl Step<'_> {
    pub(super) fn open(&mut self, dir: NodeId, name: &[u8], flags: OpenFlags) -> Result<Outcome> {
        let (dir, fd) = self.directory(dir)?;
        let names = Need::names(dir.id, Mode::Shared);
        let Some((node, stat)) = self.export.lookup(&dir, &fd, name)? else {
            return match flags.create {
                Some(mode) => self.create_file(&dir, &fd, name, mode, flags),
                None => self.claim(&[names]).and_then(|()| self.named(&dir, None, false, false)),
            };
        };
        if flags.exclusive && flags.create.is_some() {
            return refuse(Errno::EXIST);
        }
        let opens = node.is_file() || node.is_dir();
        let entry = if opens {
            self.open_node(&node, &stat, flags, Some(names))?
        } else {
            self.claim(&[names])?;
            self.entry(&node, &stat, Offer::SHARED)?
        };
        self.named(&dir, Some((node, entry)), false, opens)
    }

    pub(super) fn reopen(&mut self, node: NodeId, flags: OpenFlags) -> Result<Outcome> {
        let node = self.node(node)?;
        if !node.is_file() && !node.is_dir() {
            return refuse(if node.format == libc::S_IFLNK { Errno::LOOP } else { Errno::NXIO });
        }
        let entry = self.open_node(&node, &self.export.stat(&node)?, flags, None)?;
        self.chain.current = Some(node);
        Ok(Outcome::Entry(entry))
    }

    pub(super) fn open_unnamed(&mut self, dir: NodeId, flags: OpenFlags) -> Result<Outcome> {
        let (dir, fd) = self.directory(dir)?;
        self.require_to_name(&dir, None)?;
        self.require_references(1)?;
        let descriptors = &self.export.descriptors;
        if descriptors.pinned() >= descriptors.max_pinned {
            let detail = format!(
                "the server is at its limit of {} open files with no name; close some, or raise \
                 the server's `ulimit -n`",
                descriptors.max_pinned
            );
            return Err(Failure::because(libc::ENFILE, detail).into());
        }
        self.claim(&[Need::attrs(dir.id, Mode::Shared)])?;
        let NewMode { masked, umasked } = flags.create.unwrap_or(0).into();
        let mode =
            self.mode_to_create(masked | if self.has_default_list(&dir) { umasked } else { 0 });
        let create = Change::CreateUnnamed { dir: &fd, mode };
        let file = self.change(&[], create)?.into_file();
        let node = self.export.adopt_unnamed(&dir, file)?;
        let mut referrers = node.referrers.lock();
        (referrers.removed, referrers.is_linkable) = (true, !flags.exclusive);
        drop(referrers);
        let file = self.export.descriptor(&node, Rights::NONE)?;
        let links = self.hide((&node, &file), &[self.holder], !flags.exclusive);
        let stat = self.finish_creating(&dir, &node, self.export.stat(&node)?, mode)?;
        let entry = self.opened(&node, &stat, flags, true)?;
        self.volume.lock().adopt_hidden_links(links.into_links());
        self.chain.current = Some(node);
        Ok(Outcome::Entry(entry))
    }

    pub(super) fn close(&self, node: NodeId, opens: Opens) -> Result<Outcome> {
        let node = self.node(node)?;
        let referrers = node.referrers.lock();
        let leaves_writes = (referrers.removed && opens.access == Rights::NONE)
            && referrers.has_unsynced_writer(|it| it == self.holder)
            && referrers.iter().any(|it| it.holder != self.holder);
        drop(referrers);
        if leaves_writes {
            self.sync_for_leavers(&node)?;
        }
        self.volume.lock().report(self.holder, &node, opens);
        Ok(Outcome::Done)
    }

    fn create_file(
        &mut self,
        dir: &Arc<Node>,
        fd: &Descriptor,
        name: &[u8],
        mode: u32,
        flags: OpenFlags,
    ) -> Result<Outcome> {
        let mode = self.prepare_to_create(dir, mode.into())?;
        let file = match self.change(&[dir], Change::CreateFile { dir: fd, name, mode }) {
            // A program on the server has just created the name.
            Err(Stop::Fail(Failure { code: libc::EEXIST, .. })) => return Err(Stop::Again),
            result => result?.into_file(),
        };
        let (node, stat) = self.export.adopt(dir, name, file)?;
        let stat = self.finish_creating(dir, &node, stat, mode)?;
        let entry = self.opened(&node, &stat, flags, true)?;
        self.named(dir, Some((node, entry)), true, true)
    }

    fn open_node(
        &self,
        node: &Arc<Node>,
        stat: &Stat,
        flags: OpenFlags,
        names: Option<Need<NodeId>>,
    ) -> Result<Entry> {
        let truncating = if flags.truncate { Rights::WRITE } else { Rights::NONE };
        let access = Rights(flags.access.0 & READ_WRITE.0) | truncating;
        let writes = access.contains(Rights::WRITE);
        if node.is_dir() && (writes || flags.create.is_some()) {
            return refuse(Errno::ISDIR);
        }
        self.require(node, stat, access)?;
        if flags.truncate {
            self.block_if_large(stat)?;
        }

        // A client that holds the attributes opens and closes without a message. To check a share
        // reservation, the server must recall them.
        let is_reserved = || node.referrers.lock().is_reserved_against(self.holder);
        let must_know = flags.deny != Rights::NONE || is_reserved();
        let exclusive = must_know || flags.truncate && has_set_id(stat);
        let mut needs: SmallVec<[_; 3]> = names.into_iter().collect();
        needs.push(Need::attrs(node.id, if exclusive { Mode::Exclusive } else { Mode::Shared }));
        if flags.truncate {
            needs.push(Need::data(node.id, Range::ALL, Mode::Exclusive));
        }
        self.claim(&needs)?;
        if !must_know && is_reserved() {
            return Err(Stop::Again);
        }
        if node.referrers.lock().refuses(self.holder, access, flags.deny) {
            let detail = "another client's open conflicts with a share reservation";
            return Err(Failure::because(libc::EBUSY, detail).into());
        }

        if writes {
            let fd = self.export.descriptor(node, access)?;
            if flags.truncate {
                self.change(&[node], Change::SetSize { file: &fd, size: 0 })?;
            }
        }
        let mut entry = self.opened(node, stat, flags, false)?;
        if flags.truncate {
            self.keep_tail(node, Range::ALL, &mut entry.state);
        }
        Ok(entry)
    }

    fn opened(&self, node: &Arc<Node>, stat: &Stat, flags: OpenFlags, new: bool) -> Result<Entry> {
        let writes = flags.access.contains(Rights::WRITE);
        let range = match (node.is_dir(), flags.cache, writes) {
            (true, ..) | (_, true, false) => Some(Mode::Shared),
            (_, true, true) if new || self.may_cache_writes(node, stat) => Some(Mode::Exclusive),
            _ => None,
        };
        let entry = self.entry(node, stat, Offer { attrs: true, range })?;
        let data = |rights: Rights| Rights(rights.0 & READ_WRITE.0);
        node.referrers.lock().open(self.holder, data(flags.access), data(flags.deny));
        Ok(entry)
    }
}
