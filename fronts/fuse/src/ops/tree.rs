//! Requests that look names up or change them.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::Duration;

use dafs_client::Result;
use dafs_client::layer::{NewNode, Node};
use zerocopy::IntoBytes;

use super::{FileSystem, Replied, Request};
use crate::abi::{self, Attr, EntryOut, opcode};
use crate::inodes::Inode;
use crate::kernel::Trust;
use crate::pages::WHOLE;

/// A name is looked up again this often while others keep replacing its file.
const STALE_RETRIES: u32 = 100;

impl FileSystem {
    pub(super) fn lookup(&self, dir: &Arc<Inode>, request: &mut Request<'_>) -> Result<Replied> {
        let name = request.arguments.name()?;
        let mut retries = 0;
        let (trust, found) = loop {
            match self.find(dir, name, request) {
                Err(error) if error.errno() == libc::ESTALE && retries < STALE_RETRIES => {
                    retries += 1;
                }
                result => break result?,
            }
        };
        let Some((node, attr)) = found else {
            let entry_valid_nsec = dir.give_name(&trust, name, false).subsec_nanos();
            let absent = EntryOut { entry_valid_nsec, ..EntryOut::default() };
            return Ok(self.reply(request, absent.as_bytes()));
        };
        let (inode, known) = self.kernel.inodes.refer(node);
        if known && trust.held.read {
            self.kernel.unconfirmed.add(&request.header);
        }
        let attr = self.lasting_attr(&inode).unwrap_or((attr, Duration::ZERO));
        Ok(self.reply_entry(request, (dir, &trust, name), &inode, attr, &[]))
    }

    fn find(
        &self,
        dir: &Inode,
        name: &OsStr,
        request: &Request<'_>,
    ) -> Result<(Trust, Option<(Node, Attr)>)> {
        let mut trust = self.trust_names(dir);
        let mut found = self.layer.lookup(&self.own, &dir.node, name)?;
        if !trust.held.read {
            // The lookup itself may have brought the delegation.
            trust = self.trust_names(dir);
            if trust.held.read {
                found = self.layer.lookup(&self.own, &dir.node, name)?;
            }
        }
        let Some(node) = found else { return Ok((trust, None)) };
        self.keep_for_retry(&request.header, &node)?;
        let attr = self.attr(&node)?;
        Ok((trust, Some((node, attr))))
    }

    pub(super) fn make(&self, dir: &Arc<Inode>, request: &mut Request<'_>) -> Result<Replied> {
        let (arguments, user) = (&mut request.arguments, self.user(&request.header));
        let (user, what, name) = match request.header.opcode {
            opcode::MKDIR => {
                let abi::MkdirIn { mode, umask } = arguments.take()?;
                let (user, mode) = user.creating(mode & 0o7777, umask);
                (user, NewNode::Directory(mode), arguments.name()?)
            }
            opcode::MKNOD => {
                let abi::MknodIn { mode, rdev, umask, .. } = arguments.take()?;
                let (user, mode) = user.creating(mode, umask);
                (user, NewNode::Special(mode, rdev.into()), arguments.name()?)
            }
            _ => {
                let name = arguments.name()?;
                (user, NewNode::Symlink(arguments.name()?), name)
            }
        };
        let trust = self.change_names(dir);
        let node = self.layer.create(&user, &dir.node, name, what)?;
        self.reply_made(request, (dir, &trust, name), node)
    }

    pub(super) fn link(&self, dir: &Arc<Inode>, request: &mut Request<'_>) -> Result<Replied> {
        let node = self.kernel.inodes.get(request.arguments.take()?)?.node.clone();
        let (name, trust) = (request.arguments.name()?, self.change_names(dir));
        self.layer.link(&self.user(&request.header), &node, &dir.node, name)?;
        self.reply_made(request, (dir, &trust, name), node)
    }

    pub(super) fn remove(&self, dir: &Arc<Inode>, request: &mut Request<'_>) -> Result<Replied> {
        let (name, directory) = (request.arguments.name()?, request.header.opcode == opcode::RMDIR);
        dir.spoil_run();
        self.layer.remove(&self.user(&request.header), &dir.node, name, directory)?;
        Ok(self.reply(request, &[]))
    }

    pub(super) fn rename(&self, from: &Arc<Inode>, request: &mut Request<'_>) -> Result<Replied> {
        let arguments = &mut request.arguments;
        let abi::Rename2In { newdir, flags, .. } = match request.header.opcode {
            opcode::RENAME2 => arguments.take()?,
            _ => abi::Rename2In { newdir: arguments.take()?, ..Default::default() },
        };
        let (name, new_name) = (arguments.name()?, arguments.name()?);
        let to = self.kernel.inodes.get(newdir)?;
        let (from_trust, to_trust) = (self.change_names(from), self.change_names(&to));
        let user = self.user(&request.header);
        self.layer.rename(&user, (&from.node, name), (&to.node, new_name), flags)?;
        from.move_name(name, &to, &to_trust, new_name);
        if flags & libc::RENAME_EXCHANGE != 0 {
            to.move_name(new_name, from, &from_trust, name);
        }
        Ok(self.reply(request, &[]))
    }

    pub(super) fn read_link(
        &self,
        link: &Arc<Inode>,
        request: &mut Request<'_>,
    ) -> Result<Replied> {
        Ok(self.reply(request, self.layer.read_link(&self.own, &link.node)?.as_bytes()))
    }

    pub(super) fn trust_names(&self, dir: &Inode) -> Trust {
        self.kernel.trust(&*self.layer, dir, WHOLE)
    }

    /// As `trust_names`, before this mount changes them.
    pub(super) fn change_names(&self, dir: &Inode) -> Trust {
        dir.spoil_run();
        self.trust_names(dir)
    }

    fn reply_made(
        &self,
        request: &Request<'_>,
        place: (&Inode, &Trust, &OsStr),
        node: Node,
    ) -> Result<Replied> {
        // It has been made, so the kernel must not try again even if it is gone already.
        let attr = match self.attr(&node) {
            Err(error) if error.errno() == libc::ESTALE => {
                Attr { mode: node.format(), ..Attr::default() }
            }
            result => result?,
        };
        Ok(self.reply_entry(
            request,
            place,
            &self.kernel.inodes.refer(node).0,
            (attr, Duration::ZERO),
            &[],
        ))
    }

    /// Replies with an inode that has just been counted, and then `more`.
    ///
    /// After a change of names, the attributes must be valid for no time: there the kernel would
    /// let them undo an invalidation that overtook the reply.
    pub(super) fn reply_entry(
        &self,
        request: &Request<'_>,
        place: (&Inode, &Trust, &OsStr),
        inode: &Inode,
        attr: (Attr, Duration),
        more: &[u8],
    ) -> Replied {
        let replied = self.reply_with(request, entry(place, inode, attr).as_bytes(), more);
        if replied == Replied::Lost {
            self.kernel.inodes.forget(inode.id, 1);
        }
        replied
    }
}

/// Records that the kernel is told of a name and its inode, and gives what to tell it.
pub(super) fn entry(
    (dir, trust, name): (&Inode, &Trust, &OsStr),
    inode: &Inode,
    (attr, attr_time): (Attr, Duration),
) -> EntryOut {
    let mut state = inode.state.lock();
    let new = state.told.mode == 0;
    state.told = Attr { size: attr.size.min(if new { u64::MAX } else { state.told.size }), ..attr };
    state.appends.reach(attr.size);
    if state.place.as_ref().is_none_or(|(id, known)| (*id, &**known) != (dir.id, name)) {
        state.place = Some((dir.id, name.into()));
    }
    drop(state);
    let time = dir.give_name(trust, name, inode.node.format() == libc::S_IFDIR);
    EntryOut {
        nodeid: inode.id,
        entry_valid_nsec: time.subsec_nanos(),
        attr_valid: attr_time.as_secs(),
        attr_valid_nsec: attr_time.subsec_nanos(),
        attr,
        ..EntryOut::default()
    }
}
