//! Extended attributes.

use std::sync::Arc;

use dafs_coherence::Need;
use dafs_proto::limits::MAX_NAME;
use dafs_proto::{ACCESS_LIST, DEFAULT_LIST, Failure, Mode, NodeId, Outcome, Rights};
use rustix::io::Errno;

use super::grants::Offer;
use super::{Result, Step, refuse};
use crate::export::Node;
use crate::state::marks;
use crate::storage::Change;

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
        let storage = self.storage;
        let value = self.actor.act(|| storage.get_xattr(&fd, name))?;
        self.reserve(value.len())?;
        Ok(Outcome::Bytes(value))
    }

    pub(super) fn list_xattrs(&mut self, node: NodeId) -> Result<Outcome> {
        let node = self.node(node)?;
        self.claim(&[Need::attrs(node.id, Mode::Shared)])?;
        let fd = self.export.descriptor(&node, Rights::NONE)?;
        let storage = self.storage;
        let names = self.actor.act(|| storage.list_xattrs(&fd))?;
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
        self.change_attrs(&node, Change::SetXattr { file: &fd, name, value, flags })?;
        self.state(&node, None, Offer::NOTHING).map(Outcome::State)
    }

    pub(super) fn access_list(&self, node: &Arc<Node>) -> Option<Vec<u8>> {
        let file = self.export.descriptor(node, Rights::NONE).ok()?;
        self.storage.get_xattr(&file, ACCESS_LIST.as_bytes()).ok()
    }

    pub(super) fn has_default_list(&self, dir: &Arc<Node>) -> bool {
        let fd = self.export.descriptor(dir, Rights::NONE);
        fd.is_ok_and(|fd| self.storage.get_xattr(&fd, DEFAULT_LIST.as_bytes()).is_ok())
    }

    fn is_servers_record(&self, node: &Node, name: &[u8]) -> bool {
        node.id == self.export.root.id && name == marks::NAME.as_bytes()
    }
}

fn check_name(name: &[u8]) -> Result<()> {
    if name.is_empty() || name.len() > MAX_NAME { refuse(Errno::RANGE) } else { Ok(()) }
}
