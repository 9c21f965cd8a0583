//! A file or directory that the server knows, and where it is.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use dafs_os::sync::Mutex;
use dafs_proto::NodeId;
use smallvec::SmallVec;

use super::Descriptor;
use super::file_system::FileSystem;
use super::identity::{Basis, Mark};
use crate::references::Referrers;
use crate::storage::{Inode, Latency, Stat};
use crate::watch::Watched;

/// Directories between the root and a node that the server can open by its names.
pub(super) const MAX_DEPTH: usize = 1 << 16;
/// Hard links that are remembered. The others are found by a search.
const MAX_NAMES: usize = 8;

/// The known names of a node, each with its directory. The one that was seen latest is last.
pub(crate) type Names = SmallVec<[(Arc<Node>, Arc<[u8]>); 1]>;

/// A node lives while a session refers to it or to something beneath it.
pub(crate) struct Node {
    pub id: NodeId,
    /// The node's [`Mark`] is made of this, `basis` and `Location::life`.
    pub(super) key: Inode,
    pub(super) basis: Basis,
    pub(super) file_system: Arc<FileSystem>,
    /// A network file system is mounted on a name in this directory.
    has_remote_mount: AtomicBool,
    /// The `S_IFMT` bits of the mode.
    pub format: u32,
    pub referrers: Mutex<Referrers>,
    pub watched: Watched,
    /// Held during a sync of the file, so that syncs run one at a time.
    pub syncing: Mutex<()>,
    pub(super) place: Mutex<Location>,
}

#[derive(Default)]
pub(super) struct Location {
    names: Names,
    pub descriptor: Option<Arc<Descriptor>>,
    /// Set while the descriptor is the only way to the file, so that it is not evicted.
    pub pin: Option<super::descriptors::Pin>,
    /// The descriptor was used since eviction last came by.
    pub used: bool,
    /// The file was removed, or a search did not find it, so no search is made for it again.
    pub lost: bool,
    /// The file has no name but its hidden links.
    pub is_removed: bool,
    /// The file's name may not be on stable storage, so a commit syncs its directory too.
    unsynced: bool,
    /// The file's fingerprint when it was last identified. While that holds, it needs no new handle.
    pub seen: u64,
    /// Tells the file from the other files that have had its inode number.
    pub life: u64,
}

impl Node {
    pub(super) fn new(id: NodeId, mark: Mark, file_system: Arc<FileSystem>, stat: &Stat) -> Self {
        let Mark { key, life, basis } = mark;
        Self {
            id,
            key,
            basis,
            file_system,
            has_remote_mount: AtomicBool::new(false),
            format: stat.attr.format(),
            referrers: Mutex::default(),
            watched: Watched::default(),
            syncing: Mutex::default(),
            place: Mutex::new(Location { seen: stat.fingerprint(), life, ..Location::default() }),
        }
    }

    /// What a call on this node, or on a name in it, may cost.
    pub fn latency(&self) -> Latency {
        if self.has_remote_mount.load(Relaxed) { Latency::Remote } else { self.file_system.latency }
    }

    pub fn shares_file_system(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.file_system, &other.file_system)
    }

    pub(super) fn note_remote_mount(&self) {
        self.has_remote_mount.store(true, Relaxed);
    }

    /// Whether the node is recognized by its time of birth, on an overlayfs whose copy-up changes
    /// that.
    pub(super) fn follows_birth(&self) -> bool {
        self.basis == Basis::Birth && self.file_system.overlay.is_some()
    }

    pub(super) fn note_birth(&self, stat: &Stat) {
        self.place.lock().life = stat.birth();
    }

    pub fn is_dir(&self) -> bool {
        self.format == libc::S_IFDIR
    }

    pub fn is_file(&self) -> bool {
        self.format == libc::S_IFREG
    }

    pub fn descriptor(&self) -> Option<Arc<Descriptor>> {
        let mut place = self.place.lock();
        place.used = true;
        place.descriptor.clone()
    }

    pub fn names(&self) -> Names {
        self.place.lock().names.clone()
    }

    /// The directories above it, nearest first.
    pub fn ancestors(&self) -> impl Iterator<Item = Arc<Self>> {
        let parent = |node: &Self| node.names().pop().map(|(dir, _)| dir);
        std::iter::successors(parent(self), move |dir| parent(dir)).take(MAX_DEPTH)
    }

    /// The path from the root as far as it is known, for people.
    pub fn path(&self) -> Vec<u8> {
        let above = |(dir, _): &(Arc<Node>, _)| dir.names().pop();
        let steps = std::iter::successors(self.names().pop(), above).take(MAX_DEPTH);
        let mut names: Vec<_> = steps.map(|(_, name)| name).collect();
        names.reverse();
        names.join(&b'/')
    }

    pub fn add_name(&self, dir: &Arc<Node>, name: &[u8]) {
        // A bind mount can show a directory inside itself.
        if std::ptr::eq(self, &**dir) {
            return;
        }
        let mut place = self.place.lock();
        place.lost = false;
        if place.names.iter().any(|known| Arc::ptr_eq(&known.0, dir) && *known.1 == *name) {
            return;
        }
        let full = place.names.len() >= if self.is_dir() { 1 } else { MAX_NAMES };
        let _oldest = full.then(|| place.names.remove(0));
        place.names.push((dir.clone(), name.into()));
    }

    pub fn remove_name(&self, dir: &Arc<Node>, name: &[u8]) {
        self.place.lock().names.retain(|known| !Arc::ptr_eq(&known.0, dir) || *known.1 != *name);
    }

    pub fn has_name(&self, dir: &Arc<Node>, name: &[u8]) -> bool {
        self.place.lock().names.iter().any(|known| Arc::ptr_eq(&known.0, dir) && *known.1 == *name)
    }

    /// Whether the node has no known name but this one.
    pub fn has_only_name(&self, dir: &Arc<Node>, name: &[u8]) -> bool {
        self.place.lock().names.iter().all(|known| Arc::ptr_eq(&known.0, dir) && *known.1 == *name)
    }

    /// Notes that a file which was made with no name has got one. `add_name` cannot tell: a lookup
    /// may bring it a name that has just been removed.
    pub fn mark_named(&self) {
        self.place.lock().is_removed = false;
    }

    /// Notes that the file has no link left, so that no search is made for it.
    pub fn mark_removed(&self) {
        let mut place = self.place.lock();
        (place.lost, place.is_removed) = (true, true);
        place.seen = 0;
        let _names = std::mem::take(&mut place.names);
    }

    /// Closes the descriptor, unless it is the only way to the node.
    pub fn close(&self) {
        let mut place = self.place.lock();
        let stays = place.pin.is_some() || place.descriptor.as_ref().is_some_and(|fd| fd.is_root());
        let closed = if stays { None } else { place.descriptor.take() };
        drop(place);
        drop(closed);
    }

    pub fn unpin(&self) {
        self.place.lock().pin = None;
    }

    pub fn is_unsynced(&self) -> bool {
        self.place.lock().unsynced
    }

    pub fn set_unsynced(&self, unsynced: bool) {
        self.place.lock().unsynced = unsynced;
    }
}

impl Drop for Node {
    /// Frees a long line of ancestors in a loop, where recursion would overflow the stack.
    fn drop(&mut self) {
        let mut names = std::mem::take(&mut self.place.lock().names);
        while let Some((dir, _)) = names.pop() {
            if let Some(dir) = Arc::into_inner(dir) {
                names.append(&mut dir.place.lock().names);
            }
        }
    }
}
