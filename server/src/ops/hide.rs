//! Making a file that has no name outlive the server.

use std::convert::Infallible;
use std::sync::Arc;

use dafs_coherence::Holder;
use dafs_proto::Rights;

use super::Step;
use crate::export::{Descriptor, HiddenLink, Label, Node};
use crate::storage::Stat;
use crate::volume::Volume;

/// The hidden links of an operation that may yet fail. Dropping this removes them.
pub(super) struct NewLinks<'a> {
    volume: &'a Arc<Volume>,
    links: Vec<HiddenLink>,
}

impl NewLinks<'_> {
    /// For [`Core::adopt_hidden_links`](crate::volume::Core::adopt_hidden_links).
    pub fn into_links(mut self) -> Vec<HiddenLink> {
        std::mem::take(&mut self.links)
    }
}

impl Drop for NewLinks<'_> {
    fn drop(&mut self) {
        for link in self.links.drain(..) {
            self.volume.export.remove_hidden_link(&self.volume.store, link);
            // Another request may have counted the link.
            self.volume.export.advance_epoch();
        }
    }
}

impl Step<'_> {
    /// Links a regular file for each of `holders`, as far as that can be done.
    pub(super) fn hide(
        &self,
        (node, file): (&Arc<Node>, &Descriptor),
        holders: &[Holder],
        is_linkable: bool,
    ) -> NewLinks<'_> {
        let core = self.volume.lock();
        let sessions = holders.iter().filter_map(|holder| core.sessions.get(holder));
        let clients = Vec::from_iter(sessions.map(|session| session.client));
        drop(core);
        let link = |client| {
            let label = Label { client, node: node.id, is_linkable };
            let add =
                || self.export.add_hidden_link(&self.volume.store, (node, file), label).ok_or(());
            self.volume.watch.own_link(Some(node), add).ok()
        };
        NewLinks { volume: self.volume, links: clients.into_iter().map_while(link).collect() }
    }

    /// Removes the hidden link of a file that has got its first name.
    pub(super) fn unhide(&self, node: &Arc<Node>) {
        let link = self.volume.lock().take_hidden_link(self.holder, node.id);
        let links = NewLinks { volume: self.volume, links: link.into_iter().collect() };
        let remove = || {
            drop(links);
            Ok::<(), Infallible>(())
        };
        let Ok(()) = self.volume.watch.own_link(Some(node), remove);
    }

    /// Whether the user may take the name of `victim` from `dir`. A link moves a file's change time,
    /// which a removal that is refused must not.
    pub(super) fn may_remove(&self, dir: &Arc<Node>, victim: &Stat) -> bool {
        self.export.stat(dir).is_ok_and(|stat| {
            let is_guarded = stat.attr.mode & libc::S_ISVTX != 0 && !self.actor.owns(&stat.attr);
            self.has_right(dir, &stat, Rights::WRITE | Rights::EXECUTE)
                && (!is_guarded || self.actor.owns(&victim.attr))
        })
    }
}
