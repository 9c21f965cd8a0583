//! `Reclaim` and `HoldVolume`: what a client may keep after a restart or an expired lease.

use std::sync::Arc;

use dafs_coherence::Need;
use dafs_os::clock;
use dafs_proto::limits::MAX_BATCH;
use dafs_proto::{Entry, Failure, Held, Mode, Outcome, Range, Reclaim, Reclaimed, Rights};
use rustix::io::Errno;

use super::grants::Offer;
use super::lookup::ENTRY_BYTES;
use super::{Result, Step, refuse};
use crate::export::Node;
use crate::storage::Stat;
use crate::volume::Phase;

/// What one more range takes in a reply.
const HELD_BYTES: usize = 17;

impl Step<'_> {
    pub(super) fn reclaim(&mut self, nodes: &[Reclaim], last: bool) -> Result<Outcome> {
        if nodes.len() > MAX_BATCH {
            let detail = format!("{} nodes are over the limit of {MAX_BATCH}", nodes.len());
            return Err(Failure::because(libc::E2BIG, detail).into());
        }
        self.block()?;
        self.require_references(nodes.len())?;
        self.reserve(nodes.iter().map(|it| ENTRY_BYTES + HELD_BYTES * it.held.len()).sum())?;
        self.volume.lock().go_on_reclaiming(self.holder);
        let _honored = self.export.honor(nodes.iter().map(|old| old.node));
        let mut reclaimed = Vec::with_capacity(nodes.len());
        let mut missing = Vec::new();
        for (index, old) in nodes.iter().enumerate() {
            let inherited = self.volume.lock().inherited_file(self.holder, old.node);
            if let Some((node, descriptor)) = inherited {
                // A client with delayed writes counts as having the file open.
                let is_open = old.access != Rights::NONE;
                self.export.descriptors.pin(&node, descriptor);
                reclaimed.push(if is_open { self.take_back(&node, old)? } else { None });
                continue;
            }
            let node = self.find(old)?;
            missing.extend(node.is_none().then_some(index));
            reclaimed.push(node.map_or(Ok(None), |node| self.take_back(&node, old))?);
        }
        if !missing.is_empty() {
            let ids: Vec<_> = missing.iter().map(|&index| nodes[index].node).collect();
            let still = self.export.renames.lock();
            let found = self.export.search(&ids);
            drop(still);
            for (index, id) in missing.into_iter().zip(ids) {
                if let Some(node) = found.get(&id).filter(|node| self.can_reach(node)) {
                    reclaimed[index] = self.take_back(node, &nodes[index])?;
                }
            }
        }
        // A server that has begun to stop has granted nothing. The client asks the next server.
        if matches!(self.volume.lock().phase, Phase::Draining | Phase::Closed) {
            return Err(self.give_up());
        }
        if last {
            self.volume.lock().recovered(self.holder);
            self.volume.await_record(self.holder);
        }
        Ok(Outcome::Reclaimed(reclaimed))
    }

    pub(super) fn hold_volume(&self, stamp: u64) -> Result<Outcome> {
        self.block()?;
        self.watch(&self.export.root, None);
        let mut core = self.volume.lock();
        if !self.may_grant(&core, &self.export.root) || !core.table.hold_volume(self.claim, stamp) {
            return refuse(Errno::STALE);
        }
        core.recovered(self.holder);
        drop(core);
        self.volume.await_record(self.holder);
        Ok(Outcome::Done)
    }

    /// The node, if the session still refers to it or it is where the client saw it.
    fn find(&self, old: &Reclaim) -> Result<Option<Arc<Node>>> {
        let core = self.volume.lock();
        let (known, parent) =
            (core.node(self.holder, old.node), core.node(self.holder, old.parent));
        drop(core);
        if known.is_some() {
            return Ok(known);
        }
        let Some((dir, fd)) = parent.and_then(|parent| self.directory(parent.id).ok()) else {
            return Ok(None);
        };
        match self.export.lookup(&dir, &fd, &old.name) {
            Err(error @ (Errno::IO | Errno::NOMEM)) => refuse(error),
            found => Ok(found.ok().flatten().map(|it| it.0).filter(|node| node.id == old.node)),
        }
    }

    /// Whether the user could have looked the node up, so that a guessed id gains nothing.
    fn can_reach(&self, node: &Arc<Node>) -> bool {
        node.ancestors().all(|dir| {
            self.export.stat(&dir).is_ok_and(|stat| self.has_right(&dir, &stat, Rights::EXECUTE))
        })
    }

    fn take_back(&self, node: &Arc<Node>, old: &Reclaim) -> Result<Option<Reclaimed>> {
        let stat = match self.export.stat(node) {
            Err(Errno::STALE) => return Ok(None),
            stat => stat?,
        };
        self.watch(node, Some(&stat));
        // The client's word that it had the file open is no proof. An owner could open it anyway.
        let mut allowed = self.session_rights(node, &stat) | Rights::EXECUTE;
        if self.actor.owns(&stat.attr) {
            let writes = if self.link.principal.read_only { Rights::NONE } else { Rights::WRITE };
            allowed = allowed | Rights::READ | writes;
        }
        let may_write = node.is_file() && allowed.contains(Rights::READ | Rights::WRITE);

        let mut core = self.volume.lock();
        let in_grace = core.is_reclaiming(self.holder);
        let referred = core.node(self.holder, node.id).is_some();
        let serial = core.refer(self.holder, node)?;
        core.table.progress(self.holder, node.id, clock::now());
        let need = |held: &Held| {
            let range = if node.is_file() { held.range } else { Range::ALL };
            Need::data(node.id, range, held.mode).in_file_of(stat.attr.size)
        };
        // An earlier attempt at this recovery may have got exclusive ranges back. They are granted
        // with no new claim, because other clients may be waiting for them.
        let (mut granted, mut claimed): (Vec<Held>, Vec<Held>) =
            old.held.iter().partition(|held| {
                held.mode == Mode::Exclusive
                    && !held.range.is_empty()
                    && core.table.holds(self.holder, need(held))
            });
        claimed.retain(|held| {
            (held.mode == Mode::Shared || may_write)
                && !held.range.is_empty()
                && self.may_grant(&core, node)
                && match in_grace {
                    // In the grace period no other client can have written to what this one held.
                    true => core.table.reinstate(self.claim, need(held)),
                    false => core.table.try_add(self.claim, &[need(held)], clock::now()),
                }
        });
        if in_grace {
            granted.append(&mut claimed);
        }
        let mut referrers = node.referrers.lock();
        let version = referrers.version(self.holder);
        if !referred {
            let has_missed_failure =
                core.sessions.get(&self.holder).is_some_and(|it| it.boot != core.boot);
            referrers.note_unsynced(self.holder, has_missed_failure && may_write);
        }
        drop((referrers, core));

        let stat = self.restat(node, stat)?;
        let unchanged =
            if referred { version == old.version } else { stat.attr.ctime == old.ctime };
        if unchanged {
            node.referrers.lock().shift_version(self.holder, old.version.wrapping_sub(version));
        }
        if unchanged {
            let table = &mut self.volume.lock().table;
            granted.extend(claimed.iter().filter_map(|held| {
                match table.offer(self.claim, need(held), clock::now()) {
                    true => Some(*held),
                    false if held.mode == Mode::Shared => None,
                    false => table.acquire(self.claim, need(held), true, clock::now()),
                }
            }));
        }
        self.open_again(node, Rights(old.access.0 & allowed.0), old.deny);
        let mut state = self.state(node, Some(&stat), Offer::ATTRS)?;
        state.granted = granted;
        let unchanged = unchanged && state.version == old.version;
        Ok(Some(Reclaimed { entry: Entry { node: node.id, serial, state }, unchanged }))
    }

    fn restat(&self, node: &Arc<Node>, stat: Stat) -> Result<Stat> {
        Ok(if stat.epoch == self.export.epoch() { stat } else { self.export.stat(node)? })
    }

    fn open_again(&self, node: &Arc<Node>, access: Rights, deny: Rights) {
        if access == Rights::NONE {
            return;
        }
        if access.contains(Rights::WRITE) {
            // The server that made the file may not have synced its name.
            node.set_unsynced(true);
        }
        let mut referrers = node.referrers.lock();
        let deny =
            if referrers.refuses(self.holder, Rights::NONE, deny) { Rights::NONE } else { deny };
        referrers.open(self.holder, access, deny);
        drop(referrers);
        if deny != Rights::NONE {
            // Others must come to the server to open it.
            self.volume.lock().recall(&[Need::attrs(node.id, Mode::Exclusive)]);
        }
    }
}
