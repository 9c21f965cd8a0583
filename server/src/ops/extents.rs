//! `Seek` and `Copy`: work on a file's data that moves none of it to the client.

use std::sync::Arc;

use dafs_coherence::Need;
use dafs_proto::limits::{MAX_COPY, MAX_OFFSET};
use dafs_proto::{Mode, NodeId, Outcome, Range, Rights};
use rustix::io::Errno;

use super::claims::bytes;
use super::grants::Offer;
use super::permission::has_set_id;
use super::{Result, Step, refuse};
use crate::export::Node;
use crate::storage::{Change, Stat};

impl Step<'_> {
    pub(super) fn seek(&self, node: NodeId, offset: u64, hole: bool) -> Result<Outcome> {
        let node = self.file(node)?;
        if offset > MAX_OFFSET {
            return Ok(Outcome::Offset(None));
        }
        let access =
            if self.may_have_open(&node, Rights::WRITE) { Rights::WRITE } else { Rights::READ };
        self.require_access(&node, access)?;
        self.block_on_disk()?;
        // Another client's delayed write may fill any hole.
        self.claim(&[bytes(&node, &self.export.stat(&node)?, Range::from(offset), Mode::Shared)])?;
        let fd = match self.export.descriptor(&node, Rights::NONE)? {
            fd if fd.access == Rights::NONE => self.export.descriptor(&node, access)?,
            fd => fd,
        };
        Ok(Outcome::Offset(self.storage.seek(&fd, offset, hole)?))
    }

    /// The kernel shares the blocks where the file system can.
    pub(super) fn copy(
        &self,
        (from, from_offset): (NodeId, u64),
        (to, offset): (NodeId, u64),
        len: u64,
    ) -> Result<Outcome> {
        let (from, to) = (self.file(from)?, self.file(to)?);
        if from_offset > MAX_OFFSET || offset > MAX_OFFSET {
            return refuse(Errno::INVAL);
        }
        self.require_access(&from, Rights::READ)?;
        self.require_access(&to, Rights::WRITE)?;
        self.block()?;
        let (source, target) = (self.export.stat(&from)?, self.export.stat(&to)?);
        let len = len.min(source.attr.size.saturating_sub(from_offset));
        // The kernel sees only one part of a long copy.
        if from.id == to.id && from_offset.abs_diff(offset) < len {
            return refuse(Errno::INVAL);
        }
        let len = len.min(MAX_COPY);
        if Range::at(offset, len).end > MAX_OFFSET {
            return refuse(Errno::FBIG);
        }

        // One byte more takes in the size, if that is what has cut the copy short.
        let read = bytes(&from, &source, Range::at(from_offset, len + 1), Mode::Shared);
        self.claim_to_copy(read, &to, &target, Range::at(offset, len))?;

        let mut count = 0;
        if len > 0 {
            let reader = self.export.descriptor(&from, Rights::READ)?;
            let writer = self.export.descriptor(&to, Rights::WRITE)?;
            let copy = Change::Copy {
                from: (&reader, from_offset),
                to: (&writer, offset),
                len: len as usize,
            };
            count = self.change(&[&to], copy)?.count;
        }
        let state = self.state(&to, None, Offer::NOTHING)?;
        Ok(Outcome::Wrote { offset, count: count as u32, state })
    }

    fn claim_to_copy(
        &self,
        read: Need<NodeId>,
        to: &Arc<Node>,
        target: &Stat,
        range: Range,
    ) -> Result<()> {
        if range.is_empty() {
            return self.claim(&[read]);
        }
        let written = bytes(to, target, range, Mode::Exclusive);
        if has_set_id(target) {
            return self.claim(&[read, written, Need::attrs(to.id, Mode::Exclusive)]);
        }
        // Within the session's delegation it passes the waiters, as a write does. They wait for this
        // client, whose other writes wait for the copy.
        let is_held = || self.volume.lock().table.holds(self.holder, written);
        if is_held() {
            if !self.pass(read) {
                self.claim(&[read])?;
            }
            self.claim_to_write(to, target, range)?;
            // Without the delegation, the second claim has replaced the first.
            if is_held() {
                return Ok(());
            }
        }
        self.claim(&[read, written])
    }
}
