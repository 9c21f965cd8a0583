//! When an operation may run, and the bookkeeping around a change.

use std::sync::Arc;

use dafs_coherence::Need;
use dafs_os::clock;
use dafs_proto::{Failure, Mode, NodeId, Op, Range};

use super::permission::has_set_id;
use super::read::room_in;
use super::{Result, Step, Stop};
use crate::export::Node;
use crate::storage::{Applied, Area, Change, Stat};
use crate::volume::{Core, Phase};
use crate::watch::Own;

/// The claim on bytes of a file. One that reaches past the end takes in the size.
pub(super) fn bytes(node: &Node, stat: &Stat, range: Range, mode: Mode) -> Need<NodeId> {
    let size = stat.attr.size;
    let range = if range.end > size { Range::from(range.start.min(size)) } else { range };
    Need::data(node.id, range, mode).in_file_of(size)
}

impl Step<'_> {
    pub(super) fn is_first(&self) -> bool {
        self.chain.outcomes.is_empty()
    }

    /// Holds back what may not run in a grace period, or while the server stops.
    pub(super) fn enter(&self, op: &Op) -> Result<()> {
        if !self.volume.is_owner() {
            return Err(self.give_up());
        }
        if self.volume.is_serving() {
            return Ok(());
        }
        let mut core = self.volume.lock();
        let passes = match *op {
            Op::WriteBack { .. } | Op::Commit { .. } => true,
            Op::Status | Op::StatusOf { .. } | Op::Activity | Op::Evict { .. } | Op::Goodbye => {
                true
            }
            // The session must hold the whole range. Any other part may belong to a client that has
            // yet to reclaim it.
            Op::Read { node, offset, ref into } => {
                let range = Range::at(offset, room_in(into) as u64);
                core.table.holds(self.holder, Need::data(node, range, Mode::Shared))
            }
            Op::Write { node, .. }
            | Op::Append { node, .. }
            | Op::Allocate { node, .. }
            | Op::SetAttr { node, .. } => {
                matches!(core.phase, Phase::Draining)
                    && core.table.writers(node).contains(&self.holder)
            }
            Op::Reclaim { .. } | Op::Lock { reclaim: true, .. } => core.is_reclaiming(self.holder),
            _ => false,
        };
        match core.phase {
            Phase::Serving => Ok(()),
            Phase::Grace(_) | Phase::Draining if passes => Ok(()),
            // The chain of a request that has begun is finished, so that its reply tells all.
            Phase::Draining | Phase::Closed if !self.is_first() => Ok(()),
            Phase::Draining | Phase::Closed => Err(Stop::Drop),
            Phase::Grace(_) if !self.is_first() => Err(would_wait()),
            Phase::Grace(_) => {
                core.waiting.await_end_of_grace(self.claim);
                Err(Stop::Wait)
            }
        }
    }

    /// Claims `needs`. On success, all that the operation has seen of them is still true.
    pub fn claim(&self, needs: &[Need<NodeId>]) -> Result<()> {
        let mut core = self.volume.lock();
        if needs.iter().all(|&need| core.table.covers(self.claim, need)) {
            return Ok(());
        }
        if self.is_first() {
            if !core.table.wait_for(self.claim, needs, clock::now()) {
                return Err(Stop::Wait);
            }
        } else if !core.table.try_add(self.claim, needs, clock::now()) {
            return Err(would_wait());
        }
        if self.export.epoch() == self.epoch { Ok(()) } else { Err(Stop::Again) }
    }

    /// Claims `need` ahead of all waiting claims if the session has it delegated, and tells whether
    /// it has.
    pub(super) fn pass(&self, need: Need<NodeId>) -> bool {
        self.volume.lock().table.pass(self.claim, need, clock::now())
    }

    /// Claims what a write touches. Within the session's own delegation it passes all waiters, who
    /// may be waiting for the very client that is writing.
    pub(super) fn claim_to_write(&self, node: &Arc<Node>, stat: &Stat, range: Range) -> Result<()> {
        let data = bytes(node, stat, range, Mode::Exclusive);
        let keeps_set_id = self.actor.is_root() && self.actor.server.uid == 0;
        let attrs = [Need::attrs(node.id, Mode::Exclusive)];
        let attrs = if has_set_id(stat) && !keeps_set_id { &attrs[..] } else { &[] };
        if self.volume.lock().table.holds(self.holder, data) {
            self.claim(attrs)?;
            let mut core = self.volume.lock();
            self.follow_resizes(&mut core, data)?;
            let is_outdated = self.only_if_held && core.table.is_revoked(self.holder, data);
            if !is_outdated && core.table.pass(self.claim, data, clock::now()) {
                drop(core);
                // An append or a truncation rests on the size that the operation saw, so that must
                // still hold.
                let is_stale = self.export.epoch() != self.epoch
                    && self.export.stat(node)?.attr.size != stat.attr.size;
                return if is_stale { Err(Stop::Again) } else { Ok(()) };
            }
        }
        match attrs {
            _ if self.only_if_held => Err(Failure::new(Failure::NOT_HELD).into()),
            [] => self.claim(&[data]),
            _ => self.claim(&[data, attrs[0]]),
        }
    }

    /// Holds a write back while another request of the session has claimed the size. That one's reply
    /// could come after this one's, with the size from before the write.
    pub(super) fn follow_resizes(&self, core: &mut Core, write: Need<NodeId>) -> Result<()> {
        if !self.is_first() && core.table.resizing_beside(self.claim, write).is_some() {
            return Err(would_wait());
        }
        if core.table.wait_for_resize(self.claim, write) { Ok(()) } else { Err(Stop::Wait) }
    }

    /// Ends the request without this operation, so that the client can send that again.
    pub(super) fn give_up(&self) -> Stop {
        match (self.acted.get(), self.is_first()) {
            (true, _) => {
                Failure::because(libc::EIO, "the server lost the volume in mid-call").into()
            }
            (false, true) => Stop::Drop,
            (false, false) => would_wait(),
        }
    }

    /// Changes the export, as the user. `changed` are the nodes whose data or names that touches.
    pub fn change(&self, changed: &[&Arc<Node>], change: Change<'_>) -> Result<Applied> {
        self.require_writable()?;
        self.storage.await_writable(Area::Export)?;
        let (volume, export) = (self.volume, self.export);
        let apply = || volume.is_owner().then(|| export.apply(change)).transpose();
        let act = || self.actor.act(apply);
        let Some(result) = self.volume.watch.own(changed, Own::Contents, act).transpose() else {
            return Err(self.give_up());
        };
        self.acted.set(true);
        for node in changed.iter().filter(|_| result.is_ok()) {
            let mut referrers = node.referrers.lock();
            referrers.note_change(Some(self.holder));
            let may_be_dropped = referrers.syncs.has_failed_since(self.chain.failed_syncs);
            referrers.note_unsynced(self.holder, may_be_dropped);
            drop(referrers);
            self.redate(node);
        }
        self.export.advance_epoch();
        Ok(result?)
    }

    /// As [`change`](Self::change), of a node's attributes alone.
    pub(super) fn change_attrs(&self, node: &Arc<Node>, change: Change<'_>) -> Result<()> {
        let changed = self.volume.watch.own(&[node], Own::Attrs, || self.change(&[], change));
        changed.map(|_| self.redate(node))
    }

    /// After any change but a write-back, a file shows the times that the export gives it.
    fn redate(&self, node: &Node) {
        if node.is_file() && self.chain.writing_back.is_none() {
            self.volume.write_times.forget(node.id);
        }
    }
}

pub(super) fn would_wait() -> Stop {
    Stop::Fail(Failure::new(Failure::WOULD_WAIT))
}
