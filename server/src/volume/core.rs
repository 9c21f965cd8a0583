//! What one lock guards in a volume: the coherence table, the sessions and the waiting requests.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use dafs_coherence::{Claim, Event, Holder, Need, Table};
use dafs_os::clock;
use dafs_proto::{Callback, Failure, Mode, NodeId, Notice, Object, Opens, Reply, feature};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::Locked;
use super::grace::Grace;
use super::questions::Questions;
use super::records::Records;
use super::removed_files::RemovedFiles;
use super::session::Session;
use super::waiting::Waiting;
use crate::export::Node;
use crate::link::SessionLink;
use crate::locks::LockTable;
use crate::tally::Tally;
use crate::task::Task;

/// The holder of the claims that the server makes for itself.
pub(crate) const SERVER: Holder = Holder(0);

pub(crate) enum Phase {
    /// Only the clients of the last server are served, and only to reclaim.
    Grace(Grace),
    Serving,
    /// The server is stopping, and serves only what clients need to write their delayed data back.
    Draining,
    Closed,
}

pub(crate) struct Core {
    pub table: Table<NodeId>,
    pub phase: Phase,
    pub sessions: BTreeMap<Holder, Session>,
    pub questions: Questions,
    pub records: Records,
    pub removed_files: RemovedFiles,
    /// Changes when writes that were not committed may be lost.
    pub boot: u64,
    /// The addresses of the servers that would take the volume over.
    pub(super) standbys: Vec<String>,
    pub locks: LockTable,
    pub tally: Tally,
    /// The sessions that have not ended, by their clients' numbers.
    pub(super) clients: FxHashMap<u64, Holder>,
    pub(super) last_holder: Holder,
    pub waiting: Waiting,
    /// The version at which the latest reference began. The next reference begins far from it.
    version: u64,
    /// References that have ended. The last one closes its file, which may wait for the disk.
    pub(super) released: SmallVec<[Arc<Node>; 2]>,
    /// Connections to close, which may wait for the peer.
    pub(super) hung_up: Vec<Arc<SessionLink>>,
}

impl Core {
    pub(super) fn new(
        root: NodeId,
        lease: Duration,
        phase: Phase,
        records: Records,
        boot: u64,
    ) -> Self {
        Self {
            table: Table::new(root, lease, dafs_os::random()),
            phase,
            sessions: BTreeMap::new(),
            questions: Questions::default(),
            records,
            removed_files: RemovedFiles::default(),
            boot,
            hung_up: Vec::new(),
            standbys: Vec::new(),
            locks: LockTable::default(),
            tally: Tally::default(),
            clients: FxHashMap::default(),
            last_holder: SERVER,
            waiting: Waiting::default(),
            version: dafs_os::random(),
            released: SmallVec::new(),
        }
    }

    pub fn link(&self, holder: Holder) -> Option<&Arc<SessionLink>> {
        self.sessions.get(&holder)?.link.as_ref()
    }

    pub fn holder_of(&self, client: u64) -> Option<Holder> {
        self.clients.get(&client).copied()
    }

    /// Whether the session's lease is running.
    pub fn is_live(&self, holder: Holder) -> bool {
        self.sessions.get(&holder).is_some_and(Session::is_live)
    }

    pub fn node(&self, holder: Holder, id: NodeId) -> Option<Arc<Node>> {
        self.sessions.get(&holder)?.nodes.get(&id).cloned()
    }

    pub fn references(&self, holder: Holder) -> usize {
        self.sessions.get(&holder).map_or(0, |session| session.nodes.len())
    }

    /// Makes the session refer to `node`, and gives the serial of the entry that will tell it.
    pub fn refer(&mut self, holder: Holder, node: &Arc<Node>) -> Result<u64, Failure> {
        let session = self.sessions.get_mut(&holder).filter(|session| !session.has_ended());
        let session = session.ok_or(Failure::new(libc::ESTALE))?;
        session.add_node(node)?;
        // Far apart, so that no version of an earlier reference comes again.
        self.version = self.version.wrapping_add(0x9e37_79b9_7f4a_7c15);
        node.referrers.lock().refer(holder, session.serial, self.version);
        Ok(session.serial)
    }

    /// Ends a reference, with its delegations and opens.
    pub fn forget(&mut self, holder: Holder, node: &Node) {
        self.table.forget(holder, node.id, clock::now());
        let mut referrers = node.referrers.lock();
        referrers.remove(holder);
        if let Some(session) = self.sessions.get(&holder).filter(|_| referrers.removed) {
            self.removed_files.end(session.client, node.id);
        }
        if referrers.iter().next().is_none() {
            // The file no longer counts against the limit of pinned descriptors, though the pool may
            // close it a little later.
            node.unpin();
        }
        drop(referrers);
        let session = self.sessions.get_mut(&holder);
        self.released.extend(session.and_then(|session| session.nodes.remove(&node.id)));
    }

    /// Applies a client's report of how it has `node` open.
    pub fn report(&mut self, holder: Holder, node: &Node, opens: Opens) {
        let holds_attrs = self.table.holds(holder, Need::attrs(node.id, Mode::Shared));
        let mut referrers = node.referrers.lock();
        let removed = referrers.removed;
        let Some(reference) = referrers.get(holder) else { return };
        reference.report(opens, holds_attrs);
        if removed && !reference.may_be_open() {
            drop(referrers);
            self.forget(holder, node);
        }
    }

    pub fn free_slot(&mut self, holder: Holder, slot: u16, reply: Option<Reply>) {
        if let Some(session) = self.sessions.get_mut(&holder) {
            session.slots.finish(slot, reply);
        }
    }

    /// Ends a request's claim.
    pub fn release(&mut self, holder: Holder, claim: Claim) {
        self.table.release(claim, clock::now());
        if self.waiting.remove(claim) {
            self.questions.withdraw(claim);
        }
        if let Some(session) = self.sessions.get_mut(&holder) {
            session.running -= 1;
            if session.has_ended() {
                self.remove_if_idle(holder);
            }
        }
    }

    /// Drops a request that has had no effect. If it is sent again, it runs.
    pub fn abandon(&mut self, task: &Task) {
        self.free_slot(task.link.holder, task.slot(), None);
        self.release(task.link.holder, task.claim);
    }
}

impl Locked<'_> {
    /// Acts on what the table has decided.
    pub(super) fn act_on_events(&mut self) {
        loop {
            self.answer_lock_waiters();
            let Some(event) = self.table.next_event() else { return };
            match event {
                Event::Recall(holder, recall) => {
                    if let Some(link) = self.link(holder) {
                        link.call_back(Callback::Recall(recall.into()));
                    }
                }
                Event::Ready(claim) => self.wake(claim),
                Event::Revoked(holder, recall) => {
                    let node = self.node(holder, recall.node);
                    let path = node.map(|node| node.path()).unwrap_or_default();
                    let (volume, path) = (&self.volume.name, path.escape_ascii());
                    tracing::warn!(
                        ?volume,
                        session = holder.0,
                        "revoked a delegation of \"{path}\": its recall got no answer for a lease"
                    );
                }
                Event::Unresponsive(holder) => self.expire(holder, "it does not answer recalls"),
            }
        }
    }

    /// Takes the answer to a recall.
    fn returned(&mut self, holder: Holder, id: u64, opens: Option<Opens>) {
        let (now, sent) = (clock::now(), self.table.sent_at(holder, id));
        let Some(recall) = self.table.returned(holder, id, now) else { return };
        if let Some(took) = sent.map(|sent| now.saturating_sub(sent)) {
            self.tally.recalls.add(took);
            let line = self.slow_line(holder, "recall", Some((recall.node, b"")), took);
            line.into_iter().for_each(|line| self.run_in_pool(move || line.log()));
        }
        if let (Object::Attrs, Some(opens)) = (recall.object, opens)
            && let Some(node) = self.node(holder, recall.node)
        {
            self.report(holder, &node, opens);
        }
        self.trust_again(holder);
    }

    /// Takes a notice in, on a thread that must not wait for the disk.
    pub fn notice(&mut self, link: &SessionLink, notice: Notice) {
        let holder = link.holder;
        if self.hear(link).is_none() {
            return;
        }
        if link.main.is_some() {
            return link.answer_on_path(&notice);
        }
        match notice {
            Notice::Renew { token } => {
                if link.features & feature::RECALLS_EXTENDED != 0
                    && let Some(time) = self.table.revocation_time(holder)
                {
                    let millis = time.saturating_sub(clock::now()).as_millis() as u32;
                    link.call_back(Callback::RecallsExtended { token, millis });
                }
                link.call_back(Callback::Renewed { token, stamp: self.table.stamp(holder) });
            }
            Notice::Returned { recall, opens } => self.returned(holder, recall, opens),
            Notice::Attrs { id, size, mtime } => self.answer(holder, id, size, mtime),
            Notice::Forget(nodes) => {
                for (id, serial) in nodes {
                    let Some(node) = self.node(holder, id) else { continue };
                    if node.referrers.lock().get(holder).is_some_and(|it| it.serial > serial) {
                        continue;
                    }
                    match id == self.volume.export.root.id {
                        true => self.table.forget(holder, id, clock::now()),
                        false => self.forget(holder, &node),
                    }
                }
            }
        }
        self.release_in_pool();
    }

    /// Has the pool drop the references that have ended.
    pub(super) fn release_in_pool(&mut self) {
        if !self.released.is_empty() {
            let released = std::mem::take(&mut self.released);
            self.run_in_pool(move || drop(released));
        }
    }
}
