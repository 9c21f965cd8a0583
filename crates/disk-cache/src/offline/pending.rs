//! What the edits of the log come to, for people.

use std::collections::BTreeSet;

use dafs_proto::NodeId;
use rustc_hash::FxHashSet;

use super::Offline;
use crate::{Place, Step};

impl Offline {
    /// Each path that the server may have otherwise, in order, and what was done to it.
    pub fn pending(&self) -> BTreeSet<(Vec<u8>, &'static str)> {
        let (mut pending, mut made) = (BTreeSet::new(), FxHashSet::default());
        for step in self.log.steps() {
            let (path, what) = match step {
                Step::Known { .. } => continue,
                Step::Create { node, .. } => {
                    made.insert(*node);
                    (self.path(*node), "created")
                }
                Step::Link { at, .. } => (self.path_at(at), "linked"),
                _ if made.contains(&step.node()) => continue,
                Step::Write { node, .. } => (self.path(*node), "written"),
                Step::Remove { at, .. } => (self.path_at(at), "removed"),
                Step::Rename { node, .. } => (self.path(*node), "renamed"),
                Step::Change { node, .. } => (self.path(*node), "changed"),
            };
            pending.extend(path.map(|path| (path, what)));
        }
        pending
    }

    fn path_at(&self, at: &Place) -> Option<Vec<u8>> {
        Some([&self.path(at.dir)?[..], b"/", &at.name].concat())
    }

    /// A node's path: its first, if it has several, and none if it has been removed.
    fn path(&self, mut node: NodeId) -> Option<Vec<u8>> {
        let mut names = Vec::new();
        while node != self.origin.root && names.len() <= 2 * self.objects.len() {
            let place = self.objects.get(&node)?.places.first()?;
            names.extend([&place.name[..], b"/"]);
            node = place.dir;
        }
        names.reverse();
        Some(names.concat())
    }
}
