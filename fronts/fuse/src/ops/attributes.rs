//! Requests that read or change attributes.

use std::num::NonZeroU64;
use std::sync::Arc;
use std::time::{Duration, Instant, UNIX_EPOCH};

use dafs_client::layer::Node;
use dafs_client::{Attributes, Error, Result, Timestamp};
use zerocopy::IntoBytes;

use super::{FileSystem, Replied, Request};
use crate::abi::{self, Attr, AttrOut, set};
use crate::inodes::Inode;
use crate::kernel::Trust;
use crate::pages::WHOLE;

impl FileSystem {
    pub(super) fn attr(&self, node: &Node) -> Result<Attr> {
        Ok(Attr::from(&self.layer.metadata(&self.own, node)?))
    }

    /// As `attr`. A file that another client has just removed looks like any with no name left.
    fn attr_or_last(&self, inode: &Inode) -> Result<Attr> {
        match self.attr(&inode.node) {
            Err(error) if error.errno() == libc::ESTALE && inode.id != abi::ROOT => {
                Ok(Attr { nlink: 0, ..inode.state.lock().told })
            }
            result => result,
        }
    }

    /// Attributes for a reply that names the inode, and how long the kernel may keep them; none if
    /// it has to ask for them by themselves. The inode is counted already, so a recall finds it.
    pub(super) fn lasting_attr(&self, inode: &Inode) -> Option<(Attr, Duration)> {
        let lists = inode.state.lock().lists.epoch();
        let trust = self.kernel.trust(&*self.layer, inode, WHOLE);
        // The kernel lets such a reply undo its own invalidation after a change in a directory.
        if !is_delegated(inode, &trust) || inode.node.format() == libc::S_IFDIR {
            return None;
        }
        let attr = self.attr(&inode.node).ok()?;
        let mut state = inode.state.lock();
        let is_current = (state.epoch, state.lists.epoch()) == (trust.epoch, lists);
        let is_trusted = state.pages.are_current() && !state.lists.is_undelegated();
        if !is_current || !is_trusted {
            return None;
        }
        state.offered = Some(Instant::now());
        Some((attr, trust.left()))
    }

    pub(super) fn get_attributes(
        &self,
        inode: &Arc<Inode>,
        request: &mut Request<'_>,
    ) -> Result<Replied> {
        let trust = self.kernel.trust(&*self.layer, inode, WHOLE);
        let size_before = inode.state.lock().appends.size();
        let attr = self.attr_or_last(inode)?;
        self.kernel.await_purge(inode, None);

        let mut state = inode.state.lock();
        state.appends.resize(attr.size, size_before);
        let told = std::mem::replace(&mut state.told, attr);
        // The kernel drops this reply if an invalidation overtakes it, and the `read` that asked
        // would stop at the old end of the file. So it learns of growth in a way of its own. That
        // too makes it drop the reply, which must not happen to new permissions.
        let same_rights = (told.mode, told.uid, told.gid) == (attr.mode, attr.uid, attr.gid);
        let grown = attr.size > told.size && state.pages.is_used() && same_rights;
        let delegated = is_delegated(inode, &trust) && !state.lists.take_undelegated();
        let time =
            if delegated && state.pages.are_current() { trust.left() } else { Duration::ZERO };
        let has_run = state.run.is_some();
        drop(state);
        // The kernel asks for the attributes before it starts on its copy of a listing.
        if has_run && same_rights {
            self.kernel.drop_outdated_listing(inode, trust.held.read, false);
        }
        if let Some(size) = NonZeroU64::new(attr.size).filter(|_| grown) {
            self.kernel.device.extend(inode.id, size);
        }
        let (attr_valid, attr_valid_nsec) = (time.as_secs(), time.subsec_nanos());
        Ok(self.reply(request, AttrOut { attr_valid, attr_valid_nsec, dummy: 0, attr }.as_bytes()))
    }

    pub(super) fn set_attributes(
        &self,
        inode: &Arc<Inode>,
        request: &mut Request<'_>,
    ) -> Result<Replied> {
        let new: abi::SetattrIn = request.arguments.take()?;
        self.change(inode, &new, request)?;
        let size_before = inode.state.lock().appends.size();
        let attr = self.attr_or_last(inode)?;
        let mut state = inode.state.lock();
        state.told = attr;
        state.appends.resize(attr.size, size_before);
        drop(state);
        Ok(self.reply(request, AttrOut { attr, ..AttrOut::default() }.as_bytes()))
    }

    fn change(&self, inode: &Inode, new: &abi::SetattrIn, request: &Request<'_>) -> Result<()> {
        let has = |field| new.valid & field != 0;
        let time = |field, now, seconds, nanos| match (has(field), has(now)) {
            (_, true) => Ok(Some(Timestamp::Now)),
            (true, _) => timestamp(seconds, nanos).map(Some),
            _ => Ok(None),
        };
        let mut changes = Attributes::new();
        changes.mode = has(set::MODE).then_some(new.mode & 0o7777);
        changes.owner = has(set::UID).then_some(new.uid);
        changes.group = has(set::GID).then_some(new.gid);
        changes.accessed = time(set::ATIME, set::ATIME_NOW, new.atime, new.atimensec)?;
        changes.modified = time(set::MTIME, set::MTIME_NOW, new.mtime, new.mtimensec)?;
        if has(set::SIZE) {
            // A truncation sets the time by itself, with no need to own the file.
            changes.modified.take_if(|time| *time == Timestamp::Now);
            if has(set::FH) {
                self.opens.get(new.fh)?.handle.set_len(new.size)?;
            } else {
                changes.len = Some(new.size);
            }
        }
        if changes != Attributes::new() {
            let changed =
                self.layer.set_attributes(&self.user(&request.header), &inode.node, &changes);
            if changes.mode.is_some() {
                inode.state.lock().lists.invalidate();
            }
            changed?;
        }
        if has(set::KILL_SUIDGID) {
            self.drop_privileges(inode)?;
        }
        Ok(())
    }

    /// Clears the set-id bits, as a change by an unprivileged user does. The server cannot do it
    /// for a delayed write, which reaches it under the mount's identity.
    pub(super) fn drop_privileges(&self, inode: &Inode) -> Result<()> {
        let bits = |mode: u32| {
            mode & (libc::S_ISUID | if mode & libc::S_IXGRP != 0 { libc::S_ISGID } else { 0 })
        };
        if bits(inode.state.lock().told.mode) == 0 {
            return Ok(());
        }
        let mode = self.attr(&inode.node)?.mode;
        let changes = Attributes::new().mode(mode & !bits(mode));
        let result = self.layer.set_attributes(&self.own, &inode.node, &changes);
        self.kernel.device.invalidate_attributes(inode.id);
        // A mount that may not is itself unprivileged, so its write clears them.
        result.or_else(|error| if error.errno() == libc::EPERM { Ok(()) } else { Err(error) })
    }

    pub(super) fn usage(&self, inode: &Arc<Inode>, request: &mut Request<'_>) -> Result<Replied> {
        let usage = self.layer.usage(&inode.node)?;
        let reply = abi::StatfsOut {
            blocks: usage.f_blocks,
            bfree: usage.f_bfree,
            bavail: usage.f_bavail,
            files: usage.f_files,
            ffree: usage.f_ffree,
            bsize: usage.f_bsize as u32,
            namelen: usage.f_namemax as u32,
            frsize: usage.f_frsize as u32,
            spare: [0; 7],
        };
        Ok(self.reply(request, reply.as_bytes()))
    }
}

/// Whether all that `stat` shows is delegated. Only files and directories have contents that change.
fn is_delegated(inode: &Inode, trust: &Trust) -> bool {
    let fixed = ![libc::S_IFREG, libc::S_IFDIR].contains(&inode.node.format());
    trust.held.attributes && (trust.held.read || fixed)
}

fn timestamp(seconds: i64, nanos: u32) -> Result<Timestamp> {
    let whole = Duration::from_secs(seconds.unsigned_abs());
    let time =
        if seconds < 0 { UNIX_EPOCH.checked_sub(whole) } else { UNIX_EPOCH.checked_add(whole) };
    let time = time.and_then(|time| time.checked_add(Duration::from_nanos(nanos.into())));
    time.map(Timestamp::At).ok_or_else(|| Error::from_errno(libc::EINVAL))
}
