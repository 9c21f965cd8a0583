//! Finds the nodes that outside changes have touched, and recalls them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use dafs_coherence::Need;
use dafs_os::clock;
use dafs_proto::{Mode, NodeId, Range, Rights};
use rustc_hash::FxHashMap;

use super::queue::{NAMES, OutsideChange, OutsideChanges};
use crate::export::Node;
use crate::storage::Events;
use crate::volume::Volume;

/// Acting on changes takes at most one part in this many of the time, once it is slow.
const DUTY: u32 = 5;
const SLOW: Duration = Duration::from_millis(1);
const LONGEST_REST: Duration = Duration::from_millis(300);
/// Nodes that are recalled without letting go of the volume's core.
const BATCH: usize = 256;

/// Each node with whether its data or names have changed, and not only its attributes.
#[derive(Default)]
struct Touched(BTreeMap<NodeId, (Arc<Node>, bool)>);

impl Touched {
    fn add(&mut self, node: Arc<Node>, contents: bool) {
        self.0.entry(node.id).or_insert((node, contents)).1 |= contents;
    }
}

impl Volume {
    /// Acts on the outside changes so far. A request that is about to look a name up calls it too,
    /// so that what it is granted is not recalled at once for a change that it has seen.
    pub fn catch_up(self: &Arc<Self>) {
        if self.export.storage.take_unseen_change() {
            let all = self.export.all_known().into_iter().map(|node| (node, true));
            return self.recall_touched(&Vec::from_iter(all));
        }
        let Some(mut not_before) = self.watch.acting.try_lock() else { return };
        if !not_before.is_zero() && clock::now() < *not_before {
            return;
        }
        let Some(changes) = self.watch.queue.lock().take() else { return };
        let start = clock::now();
        let outside = changes.elsewhere || changes.overflow;
        let outside = outside || changes.spots.values().any(OutsideChange::is_more_than_a_close);
        let touched: Vec<_> = self.find_touched(&changes).0.into_values().collect();
        self.watch.queue.lock().done(touched.len());
        if outside {
            self.export.advance_epoch();
            // No node has this id, so this only moves the stamp and recalls the volume.
            self.lock().recall(&[Need::attrs(NodeId::CURRENT, Mode::Exclusive)]);
        }
        touched.chunks(BATCH).for_each(|batch| self.recall_touched(batch));
        let (end, took) = (clock::now(), clock::now() - start);
        *not_before =
            if took < SLOW { Duration::ZERO } else { end + (took * DUTY).min(LONGEST_REST) };
    }

    fn recall_touched(self: &Arc<Self>, touched: &[(Arc<Node>, bool)]) {
        self.export.advance_epoch();
        let mut core = self.lock();
        for (node, contents) in touched {
            let mut referrers = node.referrers.lock();
            if *contents {
                referrers.note_change(None);
            }
            if referrers.iter().next().is_some() {
                let (id, mode) = (node.id, Mode::Exclusive);
                drop(referrers);
                core.recall(&[Need::attrs(id, mode), Need::data(id, Range::ALL, mode)]);
            }
        }
    }

    fn find_touched(&self, changes: &OutsideChanges) -> Touched {
        let mut touched = Touched::default();
        if changes.overflow {
            tracing::warn!(
                volume = ?self.name,
                "recalling everything: there were more changes in the export than \
                 fs.inotify.max_queued_events"
            );
            self.export.all_known().into_iter().for_each(|node| touched.add(node, true));
        }
        // What each name that may have changed hands leads to now.
        let mut renamed = FxHashMap::default();
        for ((_, name), change) in &changes.spots {
            let OutsideChange { watched, events, .. } = change;
            let node =
                if name.is_empty() { Some(watched.clone()) } else { self.find(watched, name) };
            if events.intersects(NAMES) {
                touched.add(watched.clone(), true);
            }
            let lost = node.is_none() && change.is_more_than_a_close();
            if lost || events.intersects(NAMES - Events::CREATE) {
                renamed.insert((watched.id, &name[..]), node.as_ref().map(|node| node.id));
            }
            let Some(node) = node else { continue };
            if events.intersects(NAMES | Events::MODIFY)
                || node.watched.was_closed_by_another(change.closed)
            {
                touched.add(node, true);
            } else if events.contains(Events::ATTRIB) {
                touched.add(node, false);
            }
        }
        let mut moved_a_directory = changes.overflow;
        // There is no index of nodes by name: it would cost every lookup, and this is rare.
        for node in if renamed.is_empty() { Vec::new() } else { self.export.all_known() } {
            for (dir, name) in node.names() {
                if renamed.get(&(dir.id, &name[..])).is_some_and(|now| *now != Some(node.id)) {
                    node.remove_name(&dir, &name);
                    moved_a_directory |= node.is_dir();
                    touched.add(node.clone(), true);
                }
            }
        }
        if moved_a_directory {
            // It may have left the export, with all that is open beneath it.
            self.export.descriptors.clear();
        }
        touched
    }

    fn find(&self, dir: &Arc<Node>, name: &[u8]) -> Option<Arc<Node>> {
        let descriptor = self.export.descriptor(dir, Rights::NONE).ok()?;
        Some(self.export.lookup(dir, &descriptor, name).ok()??.0)
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;
    use crate::host::Host;
    use crate::server::open_volume;
    use crate::watch::Own;

    #[test]
    fn a_close_is_an_outside_change_only_if_it_is_not_the_servers_own() {
        let [dir, state] = [(); 2].map(|()| tempfile::TempDir::new().unwrap());
        let mut outsider = std::fs::File::create(dir.path().join("file")).unwrap();
        let host = Arc::new(Host::new(Duration::from_secs(20), Default::default()));
        let volume = open_volume(&host, "data", dir.path(), state.path(), None).unwrap();
        // The test alone looks for changes from here on.
        volume.close();
        let (export, watch) = (&volume.export, &volume.watch);
        let node = volume.find(&export.root, b"file").unwrap();
        watch.cover(export, &node, Some(1));
        let noticed = || {
            *watch.acting.lock() = Duration::ZERO;
            volume.catch_up();
            watch.counts().1
        };

        let replaced = export.descriptor(&node, Rights::WRITE).unwrap();
        let current = export.descriptor(&node, Rights::READ | Rights::WRITE).unwrap();
        let data = &[std::io::IoSlice::new(b"x")];
        let write = crate::storage::Change::Write { file: &current, offset: 0, data };
        watch.own(&[&node], Own::Contents, || export.apply(write)).unwrap();
        drop(replaced);
        assert_eq!(noticed(), 0);

        // A write at the same moment as the server's shows only in the close.
        watch.own(&[&node], Own::Contents, || outsider.write_all(b"y")).unwrap();
        assert_eq!(noticed(), 0);
        drop(outsider);
        assert_eq!(noticed(), 1);

        // The server renames the file while the watcher is looking at its close.
        drop(current);
        export.descriptors.clear();
        assert!(watch.queue.lock().take().is_some());
        let rename = || std::fs::rename(dir.path().join("file"), dir.path().join("new"));
        watch.own(&[&export.root, &export.root], Own::Contents, rename).unwrap();
        watch.queue.lock().done(0);
        assert_eq!(noticed(), 1);
        host.pool.close();
    }
}
