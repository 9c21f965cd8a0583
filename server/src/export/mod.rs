//! The nodes of a volume: the id of each, the names that lead to it, and its open file.
//!
//! An export reaches its files through a [`Storage`], one name at a time from the root.

mod descriptors;
mod file_system;
mod hidden;
mod identity;
mod mounts;
mod names;
mod node;
mod overlay;
mod root;
mod search;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use dafs_os::sync::Mutex;
use dafs_proto::{NodeId, Rights};
use rustc_hash::FxHashMap;
use rustix::io::{Errno, Result};

pub(crate) use descriptors::{Descriptor, Descriptors};
use file_system::FileSystem;
pub(crate) use hidden::{HiddenLink, Inherited, Label, is_reserved};
pub(crate) use node::Node;

use crate::storage::{Applied, Change, File, Inode, Stat, Storage};

/// One exported directory.
pub(crate) struct Export {
    pub root: Arc<Node>,
    pub path: PathBuf,
    pub descriptors: Arc<Descriptors>,
    pub storage: Arc<dyn Storage>,
    nodes: Mutex<Index>,
    /// The file systems that lookups have met, by their devices.
    file_systems: Mutex<FxHashMap<u64, Arc<FileSystem>>>,
    /// The former ids that files may take, each with the number of [`Export::honor`] calls that name
    /// it.
    honored: Mutex<FxHashMap<NodeId, usize>>,
    /// Whether any file was opened for writing.
    has_written: AtomicBool,
    displaced: AtomicBool,
    hidden: hidden::Directories,
    /// Counts the changes that are complete, so that a `stat` can be known to be still good.
    changes: AtomicU64,
    /// Held while a rename is ahead of the nodes' names, and by a search, which it would mislead.
    pub renames: Mutex<()>,
}

#[derive(Default)]
struct Index {
    by_key: FxHashMap<Inode, Weak<Node>>,
    /// The nodes whose keys do not follow from their ids.
    by_id: FxHashMap<NodeId, Weak<Node>>,
    /// Dead entries are swept when `by_key` has grown to this, or `by_id` has.
    sweep_at: usize,
}

impl Index {
    fn insert(&mut self, node: &Arc<Node>, root_device: u64) {
        if self.by_key.len().max(self.by_id.len()) >= self.sweep_at {
            self.by_key.retain(|_, node| node.strong_count() > 0);
            self.by_id.retain(|_, node| node.strong_count() > 0);
            self.sweep_at = 1024 + 2 * self.by_key.len().max(self.by_id.len());
        }
        self.by_key.insert(node.key, Arc::downgrade(node));
        if node.key != (Inode { device: root_device, number: node.id.inode }) {
            self.by_id.insert(node.id, Arc::downgrade(node));
        }
    }
}

impl Export {
    pub fn open(
        storage: Arc<dyn Storage>,
        path: &Path,
        descriptors: Arc<Descriptors>,
    ) -> io::Result<Self> {
        let file = storage.open_root(path)?;
        let stat = storage.stat(&file, b"")?;
        let device = stat.inode.device;
        let file_system = Arc::new(FileSystem::new(storage.file_system(&file)?, device, 0));
        let mark = file_system.mark(&*storage, (&file, b""), &stat);
        // Disk caches and clusters know a volume by this id.
        let id = identity::first_release_id(mark, &stat, device);
        let root = Arc::new(Node::new(id, mark, file_system.clone(), &stat));
        root.place.lock().descriptor = Some(Descriptor::permanent(file));
        let mut index = Index::default();
        index.insert(&root, device);
        Ok(Self {
            root,
            path: std::path::absolute(path)?,
            file_systems: Mutex::new([(device, file_system)].into_iter().collect()),
            honored: Mutex::default(),
            has_written: AtomicBool::new(false),
            displaced: AtomicBool::new(false),
            hidden: Default::default(),
            descriptors,
            storage,
            nodes: Mutex::new(index),
            changes: AtomicU64::new(1),
            renames: Mutex::new(()),
        })
    }

    /// A count that grows whenever a change is complete, before that change's claim ends. If it has
    /// not moved since a `stat`, that `stat` is still right.
    pub fn epoch(&self) -> u64 {
        self.changes.load(Ordering::SeqCst)
    }

    pub fn advance_epoch(&self) {
        self.changes.fetch_add(1, Ordering::SeqCst);
    }

    /// The node that has this key, if anyone refers to it.
    fn known(&self, key: Inode) -> Option<Arc<Node>> {
        self.nodes.lock().by_key.get(&key)?.upgrade()
    }

    /// The node that `id` names, if anyone refers to it.
    pub fn known_by_id(&self, id: NodeId) -> Option<Arc<Node>> {
        let key = Inode { device: self.root.file_system.device, number: id.inode };
        let native = self.known(key).filter(|node| node.id == id);
        native.or_else(|| self.nodes.lock().by_id.get(&id)?.upgrade())
    }

    /// Every node that anyone refers to.
    pub fn all_known(&self) -> Vec<Arc<Node>> {
        self.nodes.lock().by_key.values().filter_map(Weak::upgrade).collect()
    }

    /// Adds `new` to the index, or gives the node that another thread has just made for the same
    /// file.
    fn intern(&self, new: Node) -> Arc<Node> {
        let life = new.place.lock().life;
        let mut index = self.nodes.lock();
        let known = index.by_key.get(&new.key).and_then(Weak::upgrade);
        if let Some(node) = known.filter(|node| node.place.lock().life == life) {
            return node;
        }
        let node = Arc::new(new);
        index.insert(&node, self.root.file_system.device);
        node
    }

    /// The node's attributes now.
    pub fn stat(&self, node: &Arc<Node>) -> Result<Stat> {
        let epoch = self.epoch();
        let file = self.descriptor(node, Rights::NONE)?;
        let is_root = Arc::ptr_eq(node, &self.root);
        let mut stat = if is_root { self.stat_root(&file) } else { self.stat_of(&file) }?;
        stat.epoch = epoch;
        if node.place.lock().is_removed {
            // Its hidden links do not count.
            stat.attr.links = 0;
        }
        if node.follows_birth() {
            node.note_birth(&stat);
        }
        Ok(stat)
    }

    pub fn stat_of(&self, file: &File) -> Result<Stat> {
        self.storage.stat(file, b"")
    }

    /// A descriptor that is open for at least `access`.
    pub fn descriptor(&self, node: &Arc<Node>, access: Rights) -> Result<Arc<Descriptor>> {
        let found = match node.descriptor() {
            Some(descriptor) if descriptor.access.contains(access) => return Ok(descriptor),
            Some(descriptor) => descriptor,
            None => self.reach(node)?,
        };
        if access == Rights::NONE {
            return Ok(found);
        }
        let access = access | found.access;
        let fd = self.reopen(node, &found, access)?;
        Ok(self.keep(node, fd, access))
    }

    fn keep(&self, node: &Arc<Node>, fd: File, access: Rights) -> Arc<Descriptor> {
        if access.contains(Rights::WRITE) {
            self.has_written.store(true, Ordering::Relaxed);
        }
        self.descriptors.keep(node, fd, access)
    }

    /// Opens what `found` stands for again, with an offset of its own.
    pub fn reopen(&self, node: &Node, found: &File, access: Rights) -> Result<File> {
        match node.format {
            libc::S_IFDIR if access.contains(Rights::WRITE) => return Err(Errno::ISDIR),
            libc::S_IFREG | libc::S_IFDIR => {}
            _ => return Err(Errno::INVAL),
        }
        let open = || self.descriptors.with_room(|| self.storage.reopen(found, access));
        match open() {
            Err(Errno::ACCESS) => {}
            result => return result,
        }
        // A client may have the file open from before its mode was narrowed, or have created it
        // read-only. An owner who is not root gets back in only by widening the mode for a moment.
        let _one_at_a_time = node.place.lock();
        let mode = self.stat_of(found)?.attr.mode;
        let set = |mode| self.storage.apply(Change::SetMode { file: found, mode });
        set(mode | u32::from(access.0) << 6).map_err(|_| Errno::ACCESS)?;
        let result = open();
        set(mode).and(result)
    }

    /// Makes a change. One that creates a file may have to close others first.
    pub fn apply(&self, change: Change<'_>) -> Result<Applied> {
        match change {
            Change::CreateFile { name, .. }
            | Change::CreateNode { name, .. }
            | Change::Link { name, .. }
            | Change::Rename { to: (_, name), .. }
                if is_reserved(name) =>
            {
                Err(Errno::PERM)
            }
            Change::CreateFile { .. } | Change::CreateUnnamed { .. } => {
                self.descriptors.with_room(|| self.storage.apply(change))
            }
            _ => self.storage.apply(change),
        }
    }

    fn reach(&self, node: &Arc<Node>) -> Result<Arc<Descriptor>> {
        let is_stale = |result: &Result<_>| matches!(result, Err(Errno::STALE));
        // A request that takes away its last name meanwhile opens it first.
        let find = || self.descend(node).or_else(|error| node.descriptor().ok_or(error));
        let mut result = find();
        if is_stale(&result) {
            let _still = self.renames.lock();
            result = find();
            if is_stale(&result) && !node.place.lock().lost {
                self.search(&[node.id]);
                result = find();
                node.place.lock().lost = is_stale(&result);
            }
        }
        result
    }

    /// Opens the node by its known names, from the nearest directory that is open.
    fn descend(&self, node: &Arc<Node>) -> Result<Arc<Descriptor>> {
        let names = node.names();
        let mut failure = Errno::STALE;
        for (parent, name) in names {
            match self.descend_to(&parent).and_then(|dir| self.step(&dir, &name, node)) {
                Err(Errno::STALE) => {}
                Err(error) => failure = error,
                found => return found,
            }
        }
        Err(failure)
    }

    fn descend_to(&self, dir: &Arc<Node>) -> Result<Arc<Descriptor>> {
        let mut steps = Vec::new();
        let mut at = dir.clone();
        let mut descriptor = loop {
            if let Some(descriptor) = at.descriptor() {
                break descriptor;
            }
            let (parent, name) = at.names().pop().ok_or(Errno::STALE)?;
            steps.push((name, std::mem::replace(&mut at, parent)));
            if steps.len() > node::MAX_DEPTH {
                return Err(Errno::STALE);
            }
        };
        for (name, node) in steps.iter().rev() {
            descriptor = self.step(&descriptor, name, node)?;
        }
        Ok(descriptor)
    }

    fn step(&self, dir: &Descriptor, name: &[u8], node: &Arc<Node>) -> Result<Arc<Descriptor>> {
        let fd = match self.open_in(dir, name) {
            Err(Errno::NOENT) => return Err(Errno::STALE),
            result => result?,
        };
        if !self.is(node, (&fd, b""), &self.stat_of(&fd)?) {
            return Err(Errno::STALE);
        }
        Ok(self.descriptors.keep(node, fd, Rights::NONE))
    }

    fn open_in(&self, dir: &File, name: &[u8]) -> Result<File> {
        self.descriptors.with_room(|| self.storage.open(dir, name))
    }
}
