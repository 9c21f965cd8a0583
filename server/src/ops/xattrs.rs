//! Extended attributes.

use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;

use dafs_coherence::Need;
use dafs_proto::limits::{MAX_NAME, MAX_XATTR};
use dafs_proto::{ACCESS_LIST, DEFAULT_LIST, Failure, Mode, NodeId, Outcome, Rights};
use rustix::buffer::spare_capacity;
use rustix::fs::{self, XattrFlags};
use rustix::io::Errno;

use super::grants::Offer;
use super::{Result, Step, refuse};
use crate::export::{Descriptor, Node};
use crate::state::marks;

impl Step<'_> {
    pub(super) fn get_xattr(&mut self, node: NodeId, name: &[u8]) -> Result<Outcome> {
        let node = self.node(node)?;
        check_name(name)?;
        if self.is_servers_record(&node, name) {
            return refuse(Errno::NODATA);
        }
        self.claim(&[Need::attrs(node.id, Mode::Shared)])?;
        if name.starts_with(b"user.") {
            let stat = self.export.stat(&node)?;
            self.unless_kernel_checks(
                || self.has_right(&node, &stat, Rights::READ),
                Errno::ACCESS,
            )?;
        }
        let fd = self.export.descriptor(&node, Rights::NONE)?;
        let value = self.actor.act(|| get(&fd, name))?;
        self.reserve(value.len())?;
        Ok(Outcome::Bytes(value))
    }

    pub(super) fn list_xattrs(&mut self, node: NodeId) -> Result<Outcome> {
        let node = self.node(node)?;
        self.claim(&[Need::attrs(node.id, Mode::Shared)])?;
        let fd = self.export.descriptor(&node, Rights::NONE)?;
        let mut names = Vec::with_capacity(MAX_XATTR);
        self.actor.act(|| fs::listxattr(path_of(&fd), spare_capacity(&mut names)))?;
        let is_shown = |ended: &&[u8]| !self.is_servers_record(&node, &ended[..ended.len() - 1]);
        let names = Vec::from_iter(names.split_inclusive(|&byte| byte == 0).filter(is_shown));
        let names = names.concat();
        self.reserve(names.len())?;
        Ok(Outcome::Bytes(names))
    }

    pub(super) fn set_xattr(
        &self,
        node: NodeId,
        name: &[u8],
        value: Option<&[u8]>,
        flags: u32,
    ) -> Result<Outcome> {
        let node = self.node(node)?;
        check_name(name)?;
        self.require_writable()?;
        if self.is_servers_record(&node, name) {
            let detail = "the server keeps a record of its own under that name: choose another";
            return Err(Failure::because(libc::EPERM, detail).into());
        }
        let stat = self.export.stat(&node)?;
        if !name.starts_with(b"user.") || node.is_dir() && stat.attr.mode & libc::S_ISVTX != 0 {
            self.require_owner(&stat)?;
        } else {
            let allowed = || self.has_right(&node, &stat, Rights::WRITE);
            self.unless_kernel_checks(allowed, Errno::ACCESS)?;
        }
        self.claim(&[Need::attrs(node.id, Mode::Exclusive)])?;
        let fd = self.export.descriptor(&node, Rights::NONE)?;
        self.change_attrs(&node, || match value {
            Some(value) => {
                fs::setxattr(path_of(&fd), name, value, XattrFlags::from_bits_retain(flags))
            }
            None => fs::removexattr(path_of(&fd), name),
        })?;
        self.state(&node, None, Offer::NOTHING).map(Outcome::State)
    }

    pub(super) fn access_list(&self, node: &Arc<Node>) -> Option<Vec<u8>> {
        get(&*self.export.descriptor(node, Rights::NONE).ok()?, ACCESS_LIST.as_bytes()).ok()
    }

    pub(super) fn has_default_list(&self, dir: &Arc<Node>) -> bool {
        let fd = self.export.descriptor(dir, Rights::NONE);
        fd.is_ok_and(|fd| fs::getxattr(path_of(&fd), DEFAULT_LIST, &mut [0; 0]).is_ok())
    }

    fn is_servers_record(&self, node: &Node, name: &[u8]) -> bool {
        node.id == self.export.root.id && name == marks::NAME.as_bytes()
    }
}

fn check_name(name: &[u8]) -> Result<()> {
    if name.is_empty() || name.len() > MAX_NAME { refuse(Errno::RANGE) } else { Ok(()) }
}

/// These calls take neither an `O_PATH` descriptor nor a directory. The path ends at the node, even
/// if that is a symbolic link.
fn path_of(fd: &Descriptor) -> String {
    format!("/proc/self/fd/{}", fd.as_fd().as_raw_fd())
}

fn get(fd: &Descriptor, name: &[u8]) -> rustix::io::Result<Vec<u8>> {
    let path = path_of(fd);
    let within = |room| {
        let mut value = Vec::with_capacity(room);
        fs::getxattr(&path, name, spare_capacity(&mut value)).map(|_| value)
    };
    // The kernel clears as many bytes as there is room for.
    match within(1024) {
        Err(Errno::RANGE) => within(MAX_XATTR),
        result => result,
    }
}
