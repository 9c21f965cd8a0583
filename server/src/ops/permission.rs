//! What the user and the session may do to a node.

use std::sync::Arc;

use dafs_proto::{Failure, Rights};
use rustix::io::Errno;

use super::{Result, Step, refuse};
use crate::export::{Descriptor, Node};
use crate::identity::Actor;
use crate::storage::Stat;

/// Whether a write by anyone but root changes the mode.
pub(super) fn has_set_id(stat: &Stat) -> bool {
    stat.attr.mode & (libc::S_ISUID | libc::S_ISGID) != 0
}

impl Step<'_> {
    /// What the session's own identity may do, whomever this request is for.
    pub(super) fn session_rights(&self, node: &Arc<Node>, stat: &Stat) -> Rights {
        let principal = &self.link.principal;
        let actor = Actor {
            user: &principal.identity,
            stands_for_all_but_root: principal.stands_for_all_but_root(),
            ..self.actor
        };
        let rights = actor.rights(&stat.attr, || self.access_list(node));
        let is_read_only = rights.contains(Rights::WRITE)
            && (principal.read_only || self.is_mounted_read_only(node));
        if is_read_only { Rights(rights.0 & !Rights::WRITE.0) } else { rights }
    }

    /// For a node that is not open, such as one in a listing, this goes by the root: it is not worth
    /// an open.
    fn is_mounted_read_only(&self, node: &Arc<Node>) -> bool {
        let refuses_writes = |file: Arc<Descriptor>| self.storage.is_read_only(&file);
        let root = &self.export.root;
        let of_root =
            *self.root_is_read_only.get_or_init(|| root.descriptor().is_some_and(refuses_writes));
        if !of_root && node.shares_file_system(root) {
            return false;
        }
        node.descriptor().map_or(of_root, refuses_writes)
    }

    pub(super) fn has_right(&self, node: &Arc<Node>, stat: &Stat, wanted: Rights) -> bool {
        self.actor.rights(&stat.attr, || self.access_list(node)).contains(wanted)
    }

    pub(super) fn require(&self, node: &Arc<Node>, stat: &Stat, wanted: Rights) -> Result<()> {
        if wanted.contains(Rights::WRITE) {
            self.require_writable()?;
        }
        if self.has_right(node, stat, wanted) { Ok(()) } else { refuse(Errno::ACCESS) }
    }

    pub(super) fn may_have_open(&self, node: &Node, access: Rights) -> bool {
        node.referrers.lock().get(self.holder).is_some_and(|it| it.may.contains(access))
    }

    /// As [`require`](Self::require), but an open outlives a change of mode.
    pub fn require_access(&self, node: &Arc<Node>, access: Rights) -> Result<()> {
        if self.may_have_open(node, access) {
            return Ok(());
        }
        self.require(node, &self.export.stat(node)?, access)
    }

    /// A writer's cache reads the rest of each block that it writes to, so an exclusive delegation
    /// lets it read. An owner could give itself that right anyway.
    pub(super) fn may_cache_writes(&self, node: &Arc<Node>, stat: &Stat) -> bool {
        self.actor.owns(&stat.attr)
            || self.may_have_open(node, Rights::READ)
            || self.has_right(node, stat, Rights::READ)
    }

    pub(super) fn require_writable(&self) -> Result<()> {
        let principal = &self.link.principal;
        if principal.read_only {
            let detail = format!("{} may only read this volume", principal.name);
            return Err(Failure::because(libc::EROFS, detail).into());
        }
        Ok(())
    }

    /// For a change of `dir`'s names, which takes away `victim`'s if there is one.
    pub(super) fn require_to_name(&self, dir: &Arc<Node>, victim: Option<&Stat>) -> Result<()> {
        self.require_writable()?;
        if self.actor.is_checked_by_kernel() {
            return Ok(());
        }
        let stat = self.export.stat(dir)?;
        self.require(dir, &stat, Rights::WRITE | Rights::EXECUTE)?;
        let guarded = stat.attr.mode & libc::S_ISVTX != 0 && !self.actor.owns(&stat.attr);
        match victim {
            Some(victim) if guarded => self.require_owner(victim),
            _ => Ok(()),
        }
    }

    /// For what the kernel allows only to the owner.
    pub(super) fn require_owner(&self, stat: &Stat) -> Result<()> {
        self.unless_kernel_checks(|| self.actor.owns(&stat.attr), Errno::PERM)
    }

    pub(super) fn unless_kernel_checks(
        &self,
        allowed: impl FnOnce() -> bool,
        errno: Errno,
    ) -> Result<()> {
        if self.actor.is_checked_by_kernel() || allowed() { Ok(()) } else { refuse(errno) }
    }
}
