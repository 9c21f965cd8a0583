//! Finds nodes that are not where they were last seen.
//!
//! That happens after a rename made directly in the export, or made by another client before the
//! server restarted. Linux can open a file by its handle, but only for root and not confined to a
//! directory, so the server walks the export.

use std::collections::VecDeque;
use std::ops::ControlFlow;
use std::sync::Arc;

use dafs_proto::{NodeId, Rights};
use rustc_hash::{FxHashMap, FxHashSet};
use rustix::fs::FileType;
use rustix::io::{Errno, Result};

use super::{Export, Node};

/// The most names that one search reads.
const MAX_SEARCHED: usize = 4 << 20;

struct Search {
    wanted: FxHashSet<NodeId>,
    inodes: FxHashSet<u64>,
    found: FxHashMap<NodeId, Arc<Node>>,
    directories: VecDeque<Arc<Node>>,
    visited: FxHashSet<NodeId>,
    names_left: usize,
    /// An error that may have made the search miss a node.
    failure: Option<Errno>,
}

impl Export {
    /// Those of `wanted` that are in the export, each with a name that leads to it. The caller
    /// holds `renames`.
    pub fn search(&self, wanted: &[NodeId]) -> FxHashMap<NodeId, Arc<Node>> {
        self.walk(wanted).found
    }

    /// The node, or `ESTALE` if it surely is not in the export.
    pub fn find_by_id(&self, id: NodeId) -> Result<Arc<Node>> {
        self.known_by_id(id).map(Ok).unwrap_or_else(|| {
            let _still = self.renames.lock();
            let mut search = self.walk(&[id]);
            let failure = search.failure.or((search.names_left == 0).then_some(Errno::TOOBIG));
            search.found.remove(&id).ok_or(failure.unwrap_or(Errno::STALE))
        })
    }

    fn walk(&self, wanted: &[NodeId]) -> Search {
        let mut search = Search {
            wanted: wanted.iter().copied().collect(),
            inodes: wanted.iter().map(|id| id.inode).collect(),
            found: FxHashMap::default(),
            directories: VecDeque::from([self.root.clone()]),
            visited: FxHashSet::default(),
            names_left: MAX_SEARCHED,
            failure: None,
        };
        while !search.wanted.is_empty()
            && search.names_left > 0
            && let Some(dir) = search.directories.pop_front()
        {
            if search.visited.insert(dir.id) {
                match self.search_in(&dir, &mut search) {
                    // What the server cannot read, it cannot serve either.
                    Ok(()) | Err(Errno::ACCESS | Errno::STALE | Errno::NOENT) => {}
                    Err(error) => search.failure = Some(error),
                }
            }
        }
        search
    }

    fn search_in(&self, dir: &Arc<Node>, search: &mut Search) -> Result<()> {
        let fd = self.reopen(dir, &*self.descend_to(dir)?, Rights::READ)?;
        // Some file systems list other inode numbers than `stat` gives, and ids have the listed ones
        // only on the root's.
        let may_be_listed_right = dir.file_system.salt == 0 && dir.file_system.overlay.is_none();
        let mut is_listed_right = false;
        self.storage
            .list(&fd, 0, &mut |entry| {
                if (!is_listed_right
                    || search.inodes.contains(&entry.inode)
                    || matches!(entry.format, FileType::Directory | FileType::Unknown))
                    && let Some((node, _)) = self.lookup(dir, &fd, entry.name)?
                {
                    is_listed_right |=
                        may_be_listed_right && !node.is_dir() && node.id.inode == entry.inode;
                    if search.wanted.remove(&node.id) {
                        search.found.insert(node.id, node.clone());
                    }
                    if node.is_dir() {
                        search.directories.push_back(node);
                    }
                }
                search.names_left -= 1;
                let done = search.names_left == 0 || search.wanted.is_empty();
                Ok(if done { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
            })
            .map(drop)
    }
}
