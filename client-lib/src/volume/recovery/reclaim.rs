//! After a reconnect: finding out what of the cache, the opens and the locks still stands.

use std::sync::Arc;

use dafs_coherence::client::{Event, Reply};
use dafs_proto::limits::MAX_BATCH;
use dafs_proto::{Callback, Continuity, Notice, Op, Outcome, Reclaim, Reclaimed, Rights, Welcome};

use crate::Result;
use crate::provider::{Class, Events, Request, protocol_error};
use crate::types::counters::Count;
use crate::volume::Volume;
use crate::volume::node::inode::Inode;

/// What one `Reclaim` and its answer may take, with this much for each node and range.
const BATCH_BYTES: usize = 110 << 10;
const NODE_BYTES: usize = 200;
const RANGE_BYTES: usize = 17;
const MAX_RANGES: usize = 4096;
const MAX_DEPTH: usize = 2048;
const MAX_LOST: usize = 1024;

pub(in crate::volume) struct Recovery {
    pub boot: u64,
    /// The first connection to the server's current boot.
    pub booted_before: u64,
    /// Counts the times that the session has lapsed.
    pub sessions: u64,
    /// A change may or may not have run, so no cached name or attribute is sure.
    pub in_doubt: bool,
    /// The volume's, when the cache was last known to be good.
    stamp: Option<u64>,
    /// Recent lapses of the session, and renewals that found the volume changed.
    lapses: u32,
    mutations: u32,
    /// Files that are gone with delayed writes, for the disconnect to report.
    lost: Vec<Arc<Inode>>,
}

impl Recovery {
    pub fn new(boot: u64) -> Self {
        let (booted_before, sessions, in_doubt, stamp, lapses, mutations, lost) =
            Default::default();
        Self { boot, booted_before, sessions, in_doubt, stamp, lapses, mutations, lost }
    }

    pub fn take_lost(&mut self) -> Vec<Arc<Inode>> {
        std::mem::take(&mut self.lost)
    }

    /// The cost rule of volume callbacks: one pays while lapses are more frequent than changes,
    /// each of which breaks it. Older events count for less and less.
    fn volume_pays(&mut self) -> bool {
        self.lapses += 2;
        let pays = self.lapses > self.mutations;
        (self.lapses, self.mutations) = (self.lapses / 2, self.mutations / 2);
        pays
    }
}

impl Events for Volume {
    fn callback(&self, callback: Callback) {
        match callback {
            Callback::Recall(recall) => self.recalled(recall),
            Callback::GetAttr { id, node } => self.tell_attributes(id, node),
            Callback::Locked { ticket, failure } => self.locked(ticket, failure),
            Callback::RecallsExtended { .. } => {}
            Callback::Renewed { stamp, .. } => {
                // During a recovery the stamp says nothing of what is cached.
                let is_up = self.provider.is_up();
                let mut recovery = self.recovery.lock();
                if is_up && recovery.stamp.replace(stamp).is_some_and(|old| old != stamp) {
                    recovery.mutations = recovery.mutations.saturating_add(2).min(64);
                }
            }
        }
    }

    fn recover(&self, welcome: &Welcome, continuity: Continuity) -> Result<()> {
        let epoch = self.provider.epoch();
        let mut recovery = self.recovery.lock();
        let has_rebooted = std::mem::replace(&mut recovery.boot, welcome.boot) != welcome.boot;
        if has_rebooted {
            recovery.booted_before = epoch;
        }
        let (in_doubt, has_lapsed) =
            (std::mem::take(&mut recovery.in_doubt), continuity != Continuity::Resumed);
        recovery.sessions += u64::from(has_lapsed);
        let pays = has_lapsed && recovery.volume_pays();
        let stamp = recovery.stamp.take_if(|_| has_lapsed);
        drop(recovery);
        self.disk.keep_boot(welcome.boot);
        if !has_lapsed && !in_doubt {
            return Ok(());
        }

        let inodes = self.table.lock().all();
        let mut denies = false;
        for inode in &inodes {
            let mut state = inode.state.write();
            denies |= inode.opens.lock().denies();
            // A change of a file's data has put that in doubt already, when it was answered.
            let is_file = inode.format == libc::S_IFREG;
            let events = [
                in_doubt.then_some(if is_file {
                    Event::AttributesUnheld
                } else {
                    Event::ChangeInDoubt
                }),
                has_rebooted.then_some(Event::Rebooted),
                has_lapsed.then_some(Event::Lapsed { continuity, has_rebooted }),
            ];
            events.into_iter().flatten().for_each(|event| self.apply(inode, &mut state, event));
        }
        let by_stamp = continuity == Continuity::Expired
            && !denies
            && self.options.volume_callback.unwrap_or(pays);
        let result = match stamp.filter(|_| by_stamp) {
            _ if !has_lapsed => Ok(()),
            Some(stamp) if self.hold_volume(stamp, &inodes)? => Ok(()),
            _ => self.reclaim_all(inodes),
        };
        self.announce_lapse();
        // Other clients cannot see delayed writes whose delegation is lost.
        for inode in self
            .dirty
            .oldest(std::time::Duration::MAX, usize::MAX)
            .iter()
            .filter(|_| result.is_ok())
        {
            self.start_flush(inode, crate::volume::data::flush::Why::Age);
        }
        result
    }
}

impl Volume {
    /// Presents the stamp. If nothing has changed, all that was held is good again, as shared.
    fn hold_volume(&self, stamp: u64, inodes: &[Arc<Inode>]) -> Result<bool> {
        let request = Request::new(vec![Op::HoldVolume { stamp }]).of_class(Class::Recovery);
        let inodes = inodes.to_vec();
        self.provider.call(request, move |volume, mut answer| {
            if answer.failed_with(libc::ESTALE) {
                return Ok(false);
            }
            answer.take()?;
            inodes.iter().for_each(|inode| volume.lock_and_apply(inode, Event::VolumeHeld));
            volume.recovery.lock().stamp = Some(stamp);
            volume.counters.add(Count::VolumeValidations, 1);
            Ok(true)
        })
    }

    /// Takes the delegations one by one that the volume's stood for, and then gives that back.
    pub(in crate::volume) fn return_volume(&self, id: u64) {
        let inodes = self.table.lock().all();
        inodes.iter().for_each(|inode| self.lock_and_apply(inode, Event::VolumeRecalled));
        let session = self.recovery.lock().sessions;
        self.run_in_background(move |volume| {
            let reclaimed = volume.reclaim(inodes, Class::Urgent);
            volume.tell_watchers(|watcher| watcher.lapsed());
            if reclaimed.is_ok() && volume.recovery.lock().sessions == session {
                volume.provider.notify(Notice::Returned { recall: id, opens: None });
            }
        });
    }

    fn reclaim_all(&self, inodes: Vec<Arc<Inode>>) -> Result<()> {
        let has_locks = |inode: &&Arc<Inode>| !inode.state.read().locks().is_empty();
        let locked: Vec<_> = inodes.iter().filter(has_locks).cloned().collect();
        self.reclaim(inodes, Class::Recovery)?;
        for inode in locked {
            let locks = inode.state.read().locks().to_vec();
            for lock in locks {
                let op = Op::Lock { node: inode.id, lock, ticket: None, reclaim: true };
                let epoch = self.provider.epoch();
                if let Err(error) = self.ask(Request::new(vec![op]).of_class(Class::Recovery)) {
                    if !self.provider.is_connected(epoch) {
                        return Err(error);
                    }
                    self.lock_and_apply(&inode, Event::LocksLost);
                }
            }
        }
        let last = Op::Reclaim { nodes: Vec::new(), last: true };
        self.ask(Request::new(vec![last]).of_class(Class::Recovery)).map(drop)
    }

    /// Validates, in batches and parents first, the nodes that have something set aside.
    fn reclaim(&self, mut inodes: Vec<Arc<Inode>>, class: Class) -> Result<()> {
        inodes.sort_by_cached_key(|inode| {
            let parent =
                |it: &Arc<Inode>| it.state.read().place.as_ref().map(|it| Arc::clone(&it.0));
            std::iter::successors(parent(inode), parent).take(MAX_DEPTH).count()
        });
        let mut wanted =
            inodes.into_iter().filter_map(|it| Some((self.claim(&it)?, it))).peekable();
        while wanted.peek().is_some() {
            let (mut nodes, mut batch, mut bytes) = (Vec::new(), Vec::new(), 0);
            while let Some((claim, inode)) = wanted.next_if(|(claim, _)| {
                bytes += NODE_BYTES.max(100 + claim.name.len()) + claim.held.len() * RANGE_BYTES;
                nodes.is_empty() || (nodes.len() < MAX_BATCH && bytes <= BATCH_BYTES)
            }) {
                batch.push((inode, (claim.access, claim.deny)));
                nodes.push(claim);
            }
            let request = Request::new(vec![Op::Reclaim { nodes, last: false }]).of_class(class);
            self.provider.call(request, move |volume, mut answer| match answer.take()? {
                Outcome::Reclaimed(told) if told.len() == batch.len() => {
                    for ((inode, claimed), told) in batch.iter().zip(told) {
                        volume.reclaimed(inode, *claimed, told, answer.replayed);
                    }
                    Ok(())
                }
                _ => Err(protocol_error()),
            })?;
        }
        Ok(())
    }

    fn claim(&self, inode: &Inode) -> Option<Reclaim> {
        let state = inode.state.read();
        let held = state.to_reclaim()?.iter().take(MAX_RANGES).collect();
        let (access, deny) = inode.opens.lock().summary(&state);
        let place = state.place.as_ref().filter(|_| inode.id != self.root.id);
        Some(Reclaim {
            node: inode.id,
            parent: place.map_or(self.root.id, |(dir, _)| dir.id),
            name: place.map(|(_, name)| name.to_vec()).unwrap_or_default(),
            version: state.version(),
            ctime: state.attr().ctime,
            access,
            deny,
            held,
        })
    }

    /// `claimed` is how the claim had the node open.
    fn reclaimed(
        &self,
        inode: &Arc<Inode>,
        claimed: (Rights, Rights),
        mut told: Option<Reclaimed>,
        is_replayed: bool,
    ) {
        let mut state = inode.state.write();
        let is_over = |it: &mut Reclaimed| state.ends_with_reboot(&it.entry.state);
        if let Some(Reclaimed { entry, .. }) =
            told.take_if(|it| state.place.is_some() && is_over(it))
        {
            self.provider.notify(Notice::Forget(vec![(inode.id, entry.serial)]));
        }
        let Some(Reclaimed { entry, unchanged }) = told else {
            let (losses, is_open) = (state.rare().losses.count(), inode.opens.lock().any());
            self.apply(inode, &mut state, Event::NotReclaimed { is_open });
            let has_lost = state.rare().losses.count() != losses;
            drop(state);
            let mut recovery = self.recovery.lock();
            if has_lost && recovery.lost.len() < MAX_LOST {
                recovery.lost.push(Arc::clone(inode));
            }
            return;
        };
        let reply = Reply { state: &entry.state, is_replayed };
        let event = Event::Reclaimed { serial: entry.serial, reply, is_unchanged: unchanged };
        self.apply(inode, &mut state, event);
        // The server takes a report that has crossed the claim for an outdated one.
        let has_closed = inode.opens.lock().summary(&state) != claimed;
        drop(state);
        if has_closed {
            self.report_opens(inode);
        }
    }
}
