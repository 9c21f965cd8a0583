//! The exported directory: nodes, the way to each, and the calls that touch them.
//!
//! Every step down from the root is one name, opened by `openat2` without following a link. It is
//! opened as `O_PATH`, and reopened for I/O only once it is known to be a regular file or a
//! directory, so no device or FIFO is ever opened.

mod descriptors;
mod file_system;
mod identity;
mod mounts;
mod names;
mod node;
mod overlay;
mod root;
mod search;
mod stat;
mod unnamed;

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use dafs_os::sync::Mutex;
use dafs_proto::{NodeId, Rights};
use rustc_hash::FxHashMap;
use rustix::fs::{self, AtFlags, Mode, OFlags, ResolveFlags};
use rustix::io::{Errno, Result};
use rustix::path::DecInt;

pub(crate) use descriptors::{Descriptor, Descriptors, sync};
use file_system::FileSystem;
pub(crate) use file_system::Storage;
pub(crate) use identity::mix;
pub(crate) use names::read_names;
pub(crate) use node::Node;
pub(crate) use stat::{Inode, Stat};

const BENEATH: ResolveFlags = ResolveFlags::BENEATH.union(ResolveFlags::NO_SYMLINKS);

/// One exported directory.
pub(crate) struct Export {
    pub root: Arc<Node>,
    pub path: PathBuf,
    pub descriptors: Arc<Descriptors>,
    /// `/proc/self/fd`, for the calls that do not take an `O_PATH` descriptor.
    own_descriptors: OwnedFd,
    nodes: Mutex<Index>,
    /// Those that lookups have met, by their devices.
    file_systems: Mutex<FxHashMap<u64, Arc<FileSystem>>>,
    /// The former ids that files may take, each with how many have asked for that.
    honored: Mutex<FxHashMap<NodeId, usize>>,
    /// Whether any file was opened for writing.
    has_written: AtomicBool,
    displaced: AtomicBool,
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
    pub fn open(path: &Path, descriptors: Arc<Descriptors>) -> io::Result<Self> {
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let fd = fs::open(path, flags, Mode::empty())?;
        let needs = |what: &str, error| io::Error::other(format!("it needs {what}: {error}"));
        fs::openat2(&fd, c".", flags, Mode::empty(), BENEATH).map_err(|error| match error {
            Errno::NOSYS => needs("openat2, of Linux 5.6", error),
            _ => error.into(),
        })?;
        let own_descriptors = fs::open(c"/proc/self/fd", flags, Mode::empty())
            .map_err(|error| needs("/proc to be mounted", error))?;
        let stat = Stat::of(&fd)?;
        let device = stat.inode.device;
        let file_system = Arc::new(FileSystem::of_root(fd.as_fd(), &stat)?);
        let mark = file_system.mark(fd.as_fd(), b"", &stat);
        // Disk caches and clusters know a volume by this id.
        let id = identity::first_release_id(mark, &stat, device);
        let root = Arc::new(Node::new(id, mark, file_system.clone(), &stat));
        root.place.lock().descriptor = Some(Descriptor::permanent(fd));
        let mut index = Index::default();
        index.insert(&root, device);
        Ok(Self {
            root,
            path: std::path::absolute(path)?,
            file_systems: Mutex::new([(device, file_system)].into_iter().collect()),
            honored: Mutex::default(),
            has_written: AtomicBool::new(false),
            displaced: AtomicBool::new(false),
            descriptors,
            own_descriptors,
            nodes: Mutex::new(index),
            changes: AtomicU64::new(1),
            renames: Mutex::new(()),
        })
    }

    /// Moves whenever a change is complete, before its claim ends.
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

    /// `new`, unless another thread has just made a node for the same file.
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
        let stat = Stat { epoch, ..Stat::of(&*self.descriptor(node, Rights::NONE)?)? };
        if node.follows_birth() {
            node.note_birth(&stat);
        }
        Ok(stat)
    }

    /// A descriptor that is open for at least `access`. `NONE` may give an `O_PATH` one.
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

    fn keep(&self, node: &Arc<Node>, fd: OwnedFd, access: Rights) -> Arc<Descriptor> {
        if access.contains(Rights::WRITE) {
            self.has_written.store(true, Ordering::Relaxed);
        }
        self.descriptors.keep(node, fd, access)
    }

    /// Opens what `found` stands for again, with an offset of its own.
    pub fn reopen(&self, node: &Node, found: &Descriptor, access: Rights) -> Result<OwnedFd> {
        let writes = access.contains(Rights::WRITE);
        let flags = match node.format {
            libc::S_IFDIR if writes => return Err(Errno::ISDIR),
            libc::S_IFREG if access == Rights::WRITE => OFlags::WRONLY,
            libc::S_IFREG if writes => OFlags::RDWR,
            libc::S_IFREG | libc::S_IFDIR => OFlags::RDONLY,
            _ => return Err(Errno::INVAL),
        } | OFlags::CLOEXEC;
        let (dir, name) = self.path_of(found);
        let open = || {
            self.descriptors.with_room(|| fs::openat(dir, name.as_c_str(), flags, Mode::empty()))
        };
        match open() {
            Err(Errno::ACCESS) => {}
            result => return result,
        }
        // A client may have the file open from before its mode was narrowed, or have created it
        // read-only. An owner who is not root gets back in only by widening the mode for a moment.
        let _one_at_a_time = node.place.lock();
        let mode = Stat::of(found)?.attr.mode;
        let set =
            |mode| fs::chmodat(dir, name.as_c_str(), Mode::from_raw_mode(mode), AtFlags::empty());
        set(mode | u32::from(access.0) << 6).map_err(|_| Errno::ACCESS)?;
        let result = open();
        set(mode).and(result)
    }

    /// A directory and a name in it that lead to what `descriptor` stands for, and no further.
    pub fn path_of(&self, descriptor: &Descriptor) -> (BorrowedFd<'_>, DecInt) {
        (self.own_descriptors.as_fd(), DecInt::new(descriptor.as_fd().as_raw_fd()))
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
        let fd = match self.open_in(dir, name, OFlags::PATH, Mode::empty()) {
            Err(Errno::NOENT) => return Err(Errno::STALE),
            result => result?,
        };
        if !self.is(node, fd.as_fd(), b"", &Stat::of(&fd)?) {
            return Err(Errno::STALE);
        }
        Ok(self.descriptors.keep(node, fd, Rights::NONE))
    }

    fn open_in(&self, dir: impl AsFd, name: &[u8], flags: OFlags, mode: Mode) -> Result<OwnedFd> {
        let flags = flags | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        self.descriptors.with_room(|| fs::openat2(&dir, name, flags, mode, BENEATH))
    }
}
