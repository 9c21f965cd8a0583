//! `GetAttr` and `SetAttr`.

use std::sync::Arc;

use dafs_coherence::Need;
use dafs_proto::limits::MAX_OFFSET;
use dafs_proto::{Changes, Mode, NewTime, NodeId, Outcome, Range, Rights};
use rustix::io::Errno;

use super::claims::would_wait;
use super::grants::Offer;
use super::{Result, Step, Stop, refuse};
use crate::export::Node;
use crate::storage::{Change, Stat};

impl Step<'_> {
    pub(super) fn get_attr(&self, node: NodeId) -> Result<Outcome> {
        let node = self.node(node)?;
        self.claim(&[Need::attrs(node.id, Mode::Shared)])?;
        let mut core = self.volume.lock();
        let answers = core.waiting.take_answers(self.claim);
        if answers.is_none() {
            let mut writers = core.table.writers(node.id);
            writers.retain(|&writer| writer != self.holder);
            if !writers.is_empty() && !self.is_first() {
                return Err(would_wait());
            }
            if !writers.is_empty() {
                core.ask(self.claim, node.id, &writers);
                return Err(Stop::Wait);
            }
        }
        drop(core);
        let mut state = self.state(&node, None, Offer::SHARED)?;
        // A writer that came after the questions is concurrent with this operation.
        if !std::mem::replace(&mut state.exact, true)
            && let Some(answers) = answers
        {
            let attr = &mut state.attr;
            attr.size = attr.size.max(answers.size.unwrap_or(0));
            if let Some(written) = answers.mtime {
                let mtime = attr.mtime.min(attr.shown_ctime()).max(written);
                attr.add_delayed_writes(written);
                attr.mtime = mtime;
                self.fit_to_client(attr);
            }
        }
        Ok(Outcome::State(state))
    }

    pub(super) fn set_attr(&self, node: NodeId, changes: &Changes) -> Result<Outcome> {
        let node = self.node(node)?;
        self.require_writable()?;
        let stat = self.export.stat(&node)?;
        let changes = Changes {
            uid: changes.uid.filter(|&id| id != u32::MAX),
            gid: changes.gid.filter(|&id| id != u32::MAX),
            ..*changes
        };
        self.check_changes(&node, &stat, &changes)?;

        let sets_time = changes.atime.is_some() || changes.mtime.is_some();
        let only_size = changes.size.is_some()
            && changes == Changes { size: changes.size, ..Changes::default() };
        let tail = changes.size.map(|size| size.min(stat.attr.size));
        let tail = tail.map(|start| Range::from(start).widened_to(self.link.block));
        // Delayed writes would come too late to clear a set-id bit, or would clear a new one.
        let sets_id = changes.mode.is_some_and(|mode| mode & 0o6000 != 0) && node.is_file();
        let range = if sets_time || sets_id { Some(Range::ALL) } else { tail };
        let attrs = Need::attrs(node.id, Mode::Exclusive);
        match range {
            Some(tail) if only_size => self.claim_to_write(&node, &stat, tail)?,
            Some(range) => self.claim(&[attrs, Need::data(node.id, range, Mode::Exclusive)])?,
            None => self.claim(&[attrs])?,
        }

        self.apply(&node, &stat, &changes)?;
        let mut state = self.state(&node, None, Offer::NOTHING)?;
        if let Some(tail) = tail {
            self.keep_tail(&node, tail, &mut state);
        }
        Ok(Outcome::State(state))
    }

    fn check_changes(&self, node: &Arc<Node>, stat: &Stat, changes: &Changes) -> Result<()> {
        let (actor, attr) = (self.actor, &stat.attr);
        if changes.uid.is_some() || changes.gid.is_some() {
            let keeps_owner = changes.uid.is_none_or(|uid| uid == attr.uid);
            let has_group = changes.gid.is_none_or(|gid| gid == attr.gid || actor.is_member(gid));
            let allowed = || actor.is_root() || actor.owns(attr) && keeps_owner && has_group;
            self.unless_kernel_checks(allowed, Errno::PERM)?;
        }
        if changes.mode.is_some() {
            if node.format == libc::S_IFLNK {
                return refuse(Errno::OPNOTSUPP);
            }
            self.require_owner(stat)?;
        }
        if let Some(size) = changes.size {
            if !node.is_file() || size > MAX_OFFSET {
                return refuse(if node.is_dir() { Errno::ISDIR } else { Errno::INVAL });
            }
            self.require_access(node, Rights::WRITE)?;
            self.block_if_large(stat)?;
        }
        let is_invalid = |time| matches!(time, Some(NewTime::At(it)) if it.nanos >= 1_000_000_000);
        match (changes.atime, changes.mtime) {
            (atime, mtime) if is_invalid(atime) || is_invalid(mtime) => refuse(Errno::INVAL),
            (None, None) => Ok(()),
            (Some(NewTime::Now), Some(NewTime::Now)) => {
                let allowed = || actor.owns(attr) || self.has_right(node, stat, Rights::WRITE);
                self.unless_kernel_checks(allowed, Errno::ACCESS)
            }
            _ => self.require_owner(stat),
        }
    }

    fn apply(&self, node: &Arc<Node>, stat: &Stat, changes: &Changes) -> Result<()> {
        let access = if changes.size.is_some() { Rights::WRITE } else { Rights::NONE };
        let file = &self.export.descriptor(node, access)?;
        let Changes { uid, gid, atime, mtime, .. } = *changes;
        // `chown(-1, -1)` is all that is left if nothing else is asked for. It sets the change time.
        if uid.is_some() || gid.is_some() || *changes == Changes::default() {
            self.change_attrs(node, Change::SetOwner { file, uid, gid })?;
        }
        if let Some(mode) = changes.mode {
            let is_servers = self.actor.user.uid != stat.attr.uid;
            let mode = if is_servers { self.mode_to_create(mode) } else { mode };
            self.change_attrs(node, Change::SetMode { file, mode })?;
        }
        if let Some(size) = changes.size {
            let truncate = Change::SetSize { file, size };
            if size == stat.attr.size {
                self.change_attrs(node, truncate)?;
                // The size stays, but the truncation must still void the delayed writes of a client
                // that has lost its delegation.
                node.referrers.lock().note_change(Some(self.holder));
            } else {
                self.change(&[node], truncate)?;
            }
        }
        if atime.is_some() || mtime.is_some() {
            self.change_attrs(node, Change::SetTimes { file, atime, mtime })?;
        }
        Ok(())
    }
}
