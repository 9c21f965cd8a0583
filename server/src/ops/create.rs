//! New names: `Create` and `Link`.

use std::sync::Arc;

use dafs_coherence::Need;
use dafs_proto::limits::MAX_PATH;
use dafs_proto::{Mode, NewMode, NewNode, NodeId, Outcome, Rights};
use rustix::fs::FileType;
use rustix::io::Errno;
use smallvec::SmallVec;

use super::grants::Offer;
use super::permission::has_set_id;
use super::{Result, Step, refuse};
use crate::export::{Descriptor, Node};
use crate::storage::{Change, Stat};
use crate::watch::Own;

impl Step<'_> {
    pub(super) fn create(
        &mut self,
        dir: NodeId,
        name: &[u8],
        mode: u32,
        what: &NewNode,
    ) -> Result<Outcome> {
        let format = match (what, mode & libc::S_IFMT) {
            (NewNode::Directory, _) => FileType::Directory,
            (NewNode::Symlink(target), _) if target.is_empty() => return refuse(Errno::NOENT),
            (NewNode::Symlink(target), _) if target.len() > MAX_PATH => {
                return refuse(Errno::NAMETOOLONG);
            }
            (NewNode::Symlink(_), _) => FileType::Symlink,
            (_, 0) => FileType::RegularFile,
            (_, libc::S_IFDIR) => return refuse(Errno::PERM),
            (_, format) => match FileType::from_raw_mode(format) {
                FileType::Symlink | FileType::Unknown => return refuse(Errno::INVAL),
                format => format,
            },
        };
        let (dir, fd) = self.vacant(dir, name)?;
        let mode = self.prepare_to_create(&dir, mode.into())?;
        if matches!(format, FileType::BlockDevice | FileType::CharacterDevice) {
            self.unless_kernel_checks(|| self.actor.is_root(), Errno::PERM)?;
        }
        self.change(
            &[&dir],
            Change::CreateNode { dir: &fd, name, mode: mode | format.as_raw_mode(), what },
        )?;
        let (node, stat) = self.export.lookup(&dir, &fd, name)?.ok_or(Errno::NOENT)?;
        let stat = self.finish_creating(&dir, &node, stat, mode)?;
        let entry = self.entry(&node, &stat, Offer::SHARED)?;
        self.named(&dir, Some((node, entry)), true, false)
    }

    pub(super) fn link(&mut self, node: NodeId, dir: NodeId, name: &[u8]) -> Result<Outcome> {
        let node = self.node(node)?;
        let (dir, fd) = self.vacant(dir, name)?;
        let stat = self.export.stat(&node)?;
        // As `fs.protected_hardlinks`.
        let is_safe = || {
            let open_to_user = self.has_right(&node, &stat, Rights::READ | Rights::WRITE);
            self.actor.owns(&stat.attr) || node.is_file() && !has_set_id(&stat) && open_to_user
        };
        self.unless_kernel_checks(is_safe, Errno::PERM)?;
        self.prepare_to_name(&dir, &[Need::attrs(node.id, Mode::Exclusive)])?;
        let referrers = node.referrers.lock();
        let (was_unnamed, is_linkable) = (referrers.removed, referrers.is_linkable);
        drop(referrers);
        // The file system would allow it, for the sake of the hidden links.
        if was_unnamed && !is_linkable {
            return refuse(Errno::NOENT);
        }
        let source = self.export.descriptor(&node, Rights::NONE)?;
        let link = Change::Link { file: &source, dir: &fd, name };
        self.volume.watch.own_link(Some(&node), || self.change(&[&dir], link))?;
        if was_unnamed {
            self.unhide(&node);
            node.mark_named();
        }
        node.add_name(&dir, name);
        node.set_unsynced(true);
        node.unpin();
        let mut referrers = node.referrers.lock();
        (referrers.removed, referrers.is_linkable) = (false, false);
        drop(referrers);
        let entry = self.entry(&node, &stat, Offer::SHARED)?;
        self.named(&dir, Some((node, entry)), true, false)
    }

    fn vacant(&self, dir: NodeId, name: &[u8]) -> Result<(Arc<Node>, Arc<Descriptor>)> {
        let (dir, fd) = self.directory(dir)?;
        match self.export.lookup(&dir, &fd, name)? {
            Some(_) => refuse(Errno::EXIST),
            None => Ok((dir, fd)),
        }
    }

    /// Checks and claims what a new file in `dir` needs, and gives the mode to make it with.
    pub(super) fn prepare_to_create(&self, dir: &Arc<Node>, mode: NewMode) -> Result<u32> {
        if mode.umasked == 0 || !self.has_default_list(dir) {
            return self.prepare_to_name(dir, &[]).map(|()| self.mode_to_create(mode.masked));
        }
        // The list takes the place of the umask, so it must stay until the file is made.
        self.prepare_to_name(dir, &[Need::attrs(dir.id, Mode::Shared)])?;
        Ok(self.mode_to_create(mode.masked | mode.umasked))
    }

    /// Checks and claims what a new name in `dir` needs.
    fn prepare_to_name(&self, dir: &Arc<Node>, also: &[Need<NodeId>]) -> Result<()> {
        self.require_to_name(dir, None)?;
        self.require_references(1)?;
        let mut needs = SmallVec::<[_; 2]>::from_slice(also);
        needs.push(Need::names(dir.id, Mode::Exclusive));
        self.claim(&needs)
    }

    /// A file that a server without root makes for another user is the server's own, so it must not
    /// run with its owner's rights.
    pub(super) fn mode_to_create(&self, mode: u32) -> u32 {
        mode & if self.actor.is_checked_by_kernel() { 0o7777 } else { 0o1777 }
    }

    /// Sets the mode bits that the server's umask cleared, because the client has applied its own
    /// umask already.
    pub(super) fn finish_creating(
        &self,
        dir: &Arc<Node>,
        node: &Arc<Node>,
        stat: Stat,
        mode: u32,
    ) -> Result<Stat> {
        node.set_unsynced(true);
        let taken = mode & self.volume.host.umask & !stat.attr.mode;
        // Under a default access list, the umask plays no part.
        if taken == 0 || node.format == libc::S_IFLNK || self.has_default_list(dir) {
            return Ok(stat);
        }
        let fd = self.export.descriptor(node, Rights::NONE)?;
        let chmod = Change::SetMode { file: &fd, mode: stat.attr.mode | taken };
        self.volume.watch.own(&[node], Own::Attrs, || self.export.apply(chmod))?;
        Ok(self.export.stat(node)?)
    }
}
