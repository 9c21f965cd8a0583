//! Which client each hidden link is for, and when it ends.
//!
//! A link lasts as long as its client's reference to the file, except that a server which stops
//! leaves the links of its sessions to the next one. That one ends each link whose client comes back
//! without the file, or stays away for too long.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use dafs_coherence::Holder;
use dafs_os::clock;
use dafs_proto::NodeId;

use super::{Core, Locked, Phase, Volume};
use crate::export::{Descriptor, HiddenLink, Inherited, Node};

/// For this many leases of silence, a client may still come back to the removed files that it has
/// open. Then their space is freed.
pub(super) const REMOVED_FILE_LEASES: u32 = 5;

#[derive(Default)]
pub(crate) struct RemovedFiles {
    /// By client and file.
    links: BTreeMap<u64, BTreeMap<NodeId, Kept>>,
    /// The links that the pool has yet to remove.
    ended: Vec<Kept>,
    is_scheduled: bool,
    /// When the inherited links end that no client has come back for.
    inherited_until: Option<Duration>,
}

struct Kept {
    link: HiddenLink,
    /// The file, from the start of the server until its client has recovered.
    inherited: Option<(Arc<Node>, Arc<Descriptor>)>,
}

impl RemovedFiles {
    pub(super) fn inherit(inherited: Vec<Inherited>, lease: Duration) -> Self {
        let until = clock::now() + lease * REMOVED_FILE_LEASES;
        let inherited_until = (!inherited.is_empty()).then_some(until);
        let mut files = Self { inherited_until, ..Self::default() };
        inherited.into_iter().for_each(|(link, inherited)| files.insert(Kept { link, inherited }));
        files
    }

    /// Whether the timer has nothing to wait for.
    pub(super) fn is_idle(&self) -> bool {
        self.inherited_until.is_none()
    }

    fn insert(&mut self, kept: Kept) {
        let label = kept.link.label;
        let replaced = self.links.entry(label.client).or_default().insert(label.node, kept);
        self.ended.extend(replaced);
    }

    fn take(&mut self, client: u64, node: NodeId) -> Option<Kept> {
        let of_client = self.links.get_mut(&client)?;
        let kept = of_client.remove(&node);
        if of_client.is_empty() {
            self.links.remove(&client);
        }
        kept
    }

    pub(super) fn end(&mut self, client: u64, node: NodeId) {
        let kept = self.take(client, node);
        self.ended.extend(kept);
    }

    pub(super) fn end_all(&mut self, client: u64) {
        self.ended.extend(self.links.remove(&client).into_iter().flat_map(BTreeMap::into_values));
    }
}

impl Core {
    /// Takes new links over. Their node is marked as removed already.
    pub fn adopt_hidden_links(&mut self, links: Vec<HiddenLink>) {
        for link in links {
            let (client, node) = (link.label.client, link.label.node);
            self.removed_files.insert(Kept { link, inherited: None });
            // The reference may have ended while the link was being made.
            let is_referred = self.holder_of(client).and_then(|it| self.node(it, node)).is_some();
            if !is_referred {
                self.removed_files.end(client, node);
            }
        }
    }

    /// Gives up the session's link to a file that has got a name, for the caller to remove.
    pub fn take_hidden_link(&mut self, holder: Holder, node: NodeId) -> Option<HiddenLink> {
        let client = self.sessions.get(&holder)?.client;
        Some(self.removed_files.take(client, node)?.link)
    }

    /// A removed file that an earlier server kept for this session's client.
    pub fn inherited_file(
        &self,
        holder: Holder,
        id: NodeId,
    ) -> Option<(Arc<Node>, Arc<Descriptor>)> {
        let client = self.sessions.get(&holder)?.client;
        self.removed_files.links.get(&client)?.get(&id)?.inherited.clone()
    }

    /// Ends the client's links to the files that it does not refer to.
    pub(super) fn prune_hidden_links(&mut self, client: u64) {
        let links = self.removed_files.links.remove(&client);
        self.adopt_hidden_links(links.into_iter().flatten().map(|(_, kept)| kept.link).collect());
    }
}

impl Locked<'_> {
    /// The timer's part.
    pub(super) fn age_removed_files(&mut self, now: Duration) {
        if !matches!(self.phase, Phase::Serving) {
            return;
        }
        if self.removed_files.inherited_until.take_if(|until| *until <= now).is_some() {
            let clients = Vec::from_iter(self.removed_files.links.keys().copied());
            clients.into_iter().for_each(|client| self.prune_hidden_links(client));
        }
    }

    /// Has the pool remove the links that have ended.
    pub(super) fn schedule_link_removal(&mut self) {
        let files = &self.removed_files;
        if !files.ended.is_empty() && !files.is_scheduled && !matches!(self.phase, Phase::Closed) {
            self.removed_files.is_scheduled = true;
            let volume = self.volume.clone();
            self.run_in_pool(move || {
                volume.remove_ended_links();
                volume.lock().removed_files.is_scheduled = false;
            });
        }
    }
}

impl Volume {
    pub(super) fn remove_ended_links(self: &Arc<Self>) {
        let ended = std::mem::take(&mut self.lock().removed_files.ended);
        ended.into_iter().for_each(|kept| self.export.remove_hidden_link(&self.store, kept.link));
    }
}
