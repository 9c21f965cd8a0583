//! States and entries, with the delegations that they grant.

use std::sync::Arc;

use dafs_coherence::Need;
use dafs_os::clock;
use dafs_proto::limits::{MAX_OFFSET, MAX_REFERENCES};
use dafs_proto::{
    Attr, Entry, Failure, Held, Mode, NodeId, Outcome, Range, Rights, State, feature,
};
use rustix::io::Errno;

use super::{Result, Step, refuse};
use crate::export::Node;
use crate::storage::Stat;
use crate::volume::{Core, Phase};

/// What to grant, as far as that takes no recall.
#[derive(Clone, Copy)]
pub(super) struct Offer {
    pub attrs: bool,
    /// The mode in which to grant the whole range, if at all.
    pub range: Option<Mode>,
}

impl Offer {
    pub const NOTHING: Self = Self { attrs: false, range: None };
    pub const ATTRS: Self = Self { attrs: true, range: None };
    pub const SHARED: Self = Self { attrs: true, range: Some(Mode::Shared) };
}

impl Step<'_> {
    /// Watches for changes that are made directly in the export. Without that, nothing is granted.
    pub(super) fn watch(&self, node: &Arc<Node>, seen: Option<&Stat>) {
        self.volume.watch.cover(self.export, node, seen.map(|stat| stat.attr.links));
    }

    /// Whether `node` may be delegated to the session. Ask before the `stat` that goes with it.
    pub(super) fn may_grant(&self, core: &Core, node: &Arc<Node>) -> bool {
        node.watched.is_covered()
            && !self.link.is_fenced()
            && matches!(core.phase, Phase::Serving | Phase::Grace(_))
    }

    /// The node's state after the grants. `seen` saves a `stat` if nothing has changed since.
    pub(super) fn state(
        &self,
        node: &Arc<Node>,
        seen: Option<&Stat>,
        offer: Offer,
    ) -> Result<State> {
        if offer.attrs {
            self.watch(node, seen);
        }
        let mut state = State::default();
        let mut core = self.volume.lock();
        let mut referrers = node.referrers.lock();
        if offer.attrs && self.may_grant(&core, node) {
            let mut offer_of = |need| core.table.offer(self.claim, need, clock::now());
            state.attrs_granted = !referrers.removed
                && !referrers.is_reserved_against(self.holder)
                && offer_of(Need::attrs(node.id, Mode::Shared));
            if let Some(mode) = offer.range
                && offer_of(Need::data(node.id, Range::ALL, mode))
            {
                state.granted.push(Held { range: Range::ALL, mode });
            }
        }
        let writers = core.table.writers(node.id);
        state.exact = !state.granted.is_empty() || writers.iter().all(|&it| it == self.holder);
        state.version = referrers.version(self.holder);
        if let Some(reference) = referrers.get(self.holder) {
            reference.silent |= state.attrs_granted;
        }
        drop((referrers, core));

        let stat = match seen {
            Some(stat) if stat.epoch == self.export.epoch() => *stat,
            _ => self.stat_again(node, seen)?,
        };
        state.attr = stat.attr;
        if node.is_file() {
            self.volume.write_times.apply(node.id, &mut state.attr, !writers.is_empty());
            self.fit_to_client(&mut state.attr);
        }
        state.rights = self.session_rights(node, &stat);
        if let Some(reference) = node.referrers.lock().get(self.holder).filter(|it| it.silent) {
            reference.may = reference.may | state.rights;
        }
        Ok(state)
    }

    /// A client of the first release would take a shown change time for a device number.
    pub(super) fn fit_to_client(&self, file: &mut Attr) {
        if self.link.features & feature::SHOWN_CTIME == 0 {
            file.rdev = 0;
        }
    }

    fn stat_again(&self, node: &Arc<Node>, seen: Option<&Stat>) -> Result<Stat> {
        match (self.export.stat(node), seen) {
            // A program on the server has just removed the file.
            (Err(Errno::STALE), Some(seen)) => Ok(*seen),
            (result, _) => Ok(result?),
        }
    }

    /// Refuses an operation that could take the session over its limit of references.
    pub(super) fn require_references(&self, more: usize) -> Result<()> {
        if self.volume.lock().references(self.holder) + more <= MAX_REFERENCES {
            return Ok(());
        }
        let detail = format!("a session may refer to at most {MAX_REFERENCES} files");
        Err(Failure::because(libc::EMFILE, detail).into())
    }

    /// Makes the session refer to `node`.
    pub(super) fn entry(&self, node: &Arc<Node>, seen: &Stat, offer: Offer) -> Result<Entry> {
        let serial = self.volume.lock().refer(self.holder, node)?;
        Ok(Entry { node: node.id, serial, state: self.state(node, Some(seen), offer)? })
    }

    /// The outcome that tells what a name leads to. That node becomes the chain's current one.
    pub(super) fn named(
        &mut self,
        dir: &Arc<Node>,
        found: Option<(Arc<Node>, Entry)>,
        created: bool,
        opened: bool,
    ) -> Result<Outcome> {
        let (node, entry) = found.unzip();
        self.chain.current = node;
        Ok(Outcome::Named { dir: self.state(dir, None, Offer::SHARED)?, entry, created, opened })
    }

    pub(super) fn acquire(
        &self,
        node: NodeId,
        range: Range,
        mode: Mode,
        insist: bool,
    ) -> Result<Outcome> {
        let node = self.node(node)?;
        if range.is_empty() || range.start > MAX_OFFSET {
            return refuse(Errno::INVAL);
        }
        let stat = self.export.stat(&node)?;
        if mode == Mode::Exclusive {
            if !node.is_file() {
                return refuse(if node.is_dir() { Errno::ISDIR } else { Errno::INVAL });
            }
            self.require_access(&node, Rights::WRITE)?;
            // What the file system would refuse is better heard now than at write-back.
            self.export.descriptor(&node, Rights::WRITE)?;
            match self.may_cache_writes(&node, &stat) {
                true => {}
                false if insist => return refuse(Errno::ACCESS),
                false => return self.state(&node, Some(&stat), Offer::NOTHING).map(Outcome::State),
            }
        }
        self.watch(&node, Some(&stat));
        let size = if node.is_file() { stat.attr.size } else { 0 };
        let whole = size - size % self.link.block;
        let range = match range.widened_to(self.link.block) {
            range if range.end > whole => Range::from(range.start.min(whole)),
            range => range,
        };
        let need = Need::data(node.id, range, mode).in_file_of(size);
        self.claim(&[need])?;
        let mut core = self.volume.lock();
        // If the file may have changed, the size is sure only up to the end of the claimed range.
        let sure = stat.epoch == self.export.epoch();
        let need = if sure { need } else { need.in_file_of(size.min(range.end)) };
        let held = match self.may_grant(&core, &node) {
            true => core.table.acquire(self.claim, need, insist, clock::now()),
            false => None,
        };
        drop(core);
        let mut state = self.state(&node, Some(&stat), Offer::NOTHING)?;
        state.granted.extend(held);
        Ok(Outcome::State(state))
    }

    /// After the session has cut a file down to the claimed `tail`: gives it that tail if it holds
    /// any of the file, because every other range has to lie within the file.
    pub(super) fn keep_tail(&self, node: &Arc<Node>, tail: Range, state: &mut State) {
        let mut core = self.volume.lock();
        let holders = core.table.holders(node.id, dafs_proto::Object::Data(tail));
        if holders.contains(&self.holder) && state.granted.is_empty() {
            let writes = core.table.writers(node.id).contains(&self.holder);
            let mode = if writes { Mode::Exclusive } else { Mode::Shared };
            let need = Need::data(node.id, tail, mode).in_file_of(state.attr.size);
            // The answer to an earlier recall would take away what the client then counts on.
            if !core.table.is_recalling(self.holder, need) && self.may_grant(&core, node) {
                state.granted.extend(core.table.acquire(self.claim, need, true, clock::now()));
            }
        }
    }
}
