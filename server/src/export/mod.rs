//! The exported directory: nodes, the way to each, and the calls that touch them.
//!
//! Every step down from the root is one name, opened by `openat2` without following a link. It is
//! opened as `O_PATH`, and reopened for I/O only once it is known to be a regular file or a
//! directory, so no device or FIFO is ever opened.

mod descriptors;
mod generation;
mod names;
mod node;
mod search;
mod stat;

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use dafs_os::sync::Mutex;
use dafs_proto::{NodeId, Rights};
use rustc_hash::FxHashMap;
use rustix::fs::{self, AtFlags, Mode, OFlags, ResolveFlags};
use rustix::io::{Errno, Result};
use rustix::path::DecInt;

pub(crate) use descriptors::{Descriptor, Descriptors, sync};
pub(crate) use generation::mix;
pub(crate) use names::read_names;
pub(crate) use node::Node;
pub(crate) use stat::{Inode, Stat};

const BENEATH: ResolveFlags = ResolveFlags::BENEATH.union(ResolveFlags::NO_SYMLINKS);

/// What a call into the file system under an export may cost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Storage {
    /// Nothing waits.
    Memory,
    /// A read that misses the page cache waits, and so does a sync.
    Disk,
    /// Anything may wait.
    Remote,
}

/// One exported directory.
pub(crate) struct Export {
    pub root: Arc<Node>,
    pub storage: Storage,
    pub descriptors: Arc<Descriptors>,
    /// `/proc/self/fd`, for the calls that do not take an `O_PATH` descriptor.
    own_descriptors: OwnedFd,
    nodes: Mutex<Index>,
    /// Counts the changes that are complete, so that a `stat` can be known to be still good.
    changes: AtomicU64,
    /// Held while a rename is ahead of the nodes' names, and by a search, which it would mislead.
    pub renames: Mutex<()>,
}

#[derive(Default)]
struct Index {
    by_inode: FxHashMap<Inode, Weak<Node>>,
    /// Dead entries are swept when the map has grown to this.
    sweep_at: usize,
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
        let storage = storage_of(fd.as_fd())?;
        let stat = Stat::of(&fd)?;
        let id = generation::identify(fd.as_fd(), b"", &stat, stat.inode.device);
        let root = Arc::new(Node::new(id, &stat));
        root.place.lock().descriptor = Some(Descriptor::permanent(fd));
        let mut index = Index::default();
        index.by_inode.insert(stat.inode, Arc::downgrade(&root));
        Ok(Self {
            root,
            storage,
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

    /// The node that has this inode, if anyone refers to it.
    pub fn known(&self, inode: Inode) -> Option<Arc<Node>> {
        self.nodes.lock().by_inode.get(&inode)?.upgrade()
    }

    /// The node that `id` names, if it is on the root's file system and anyone refers to it.
    pub fn known_by_id(&self, id: NodeId) -> Option<Arc<Node>> {
        self.known(Inode { device: self.root.inode.device, number: id.inode })
            .filter(|node| node.id == id)
    }

    /// Every node that anyone refers to.
    pub fn all_known(&self) -> Vec<Arc<Node>> {
        self.nodes.lock().by_inode.values().filter_map(Weak::upgrade).collect()
    }

    fn intern(&self, id: NodeId, stat: &Stat) -> Arc<Node> {
        let mut index = self.nodes.lock();
        let known = index.by_inode.get(&stat.inode).and_then(Weak::upgrade);
        if let Some(node) = known.filter(|node| node.id == id) {
            return node;
        }
        if index.by_inode.len() >= index.sweep_at {
            index.by_inode.retain(|_, node| node.strong_count() > 0);
            index.sweep_at = 1024 + 2 * index.by_inode.len();
        }
        let node = Arc::new(Node::new(id, stat));
        index.by_inode.insert(stat.inode, Arc::downgrade(&node));
        node
    }

    /// The node's attributes now.
    pub fn stat(&self, node: &Arc<Node>) -> Result<Stat> {
        let epoch = self.epoch();
        Ok(Stat { epoch, ..Stat::of(&*self.descriptor(node, Rights::NONE)?)? })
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
        Ok(self.descriptors.keep(node, fd, access))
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
        let mut result = self.descend(node);
        if is_stale(&result) {
            let _still = self.renames.lock();
            result = self.descend(node);
            if is_stale(&result) && !node.place.lock().lost {
                self.search(&[node.id]);
                result = self.descend(node);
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

    /// Whether the file that `stat` describes is `node`, and not a later one with its inode.
    fn is(&self, node: &Node, dir: BorrowedFd<'_>, name: &[u8], stat: &Stat) -> bool {
        stat.inode == node.inode
            && (node.place.lock().seen == stat.fingerprint()
                || self.identify(dir, name, stat) == node.id)
    }

    fn identify(&self, dir: BorrowedFd<'_>, name: &[u8], stat: &Stat) -> NodeId {
        generation::identify(dir, name, stat, self.root.inode.device)
    }
}

fn storage_of(fd: BorrowedFd<'_>) -> Result<Storage> {
    const RAMFS: u32 = 0x8584_58f6;
    const ZFS: u32 = 0x2fc1_2fc1;
    let is = |kind: u32, magics: &[libc::c_long]| magics.iter().any(|&magic| magic as u32 == kind);
    let disks = [
        libc::EXT4_SUPER_MAGIC,
        libc::XFS_SUPER_MAGIC,
        libc::BTRFS_SUPER_MAGIC,
        libc::F2FS_SUPER_MAGIC,
        libc::OVERLAYFS_SUPER_MAGIC,
    ];
    if let Some(simulator) = dafs_os::simulation::simulator() {
        return Ok(if simulator.is_storage_remote() { Storage::Remote } else { Storage::Disk });
    }
    Ok(match fs::fstatfs(fd)?.f_type as u32 {
        kind if kind == RAMFS || is(kind, &[libc::TMPFS_MAGIC]) => Storage::Memory,
        kind if kind == ZFS || is(kind, &disks) => Storage::Disk,
        _ => Storage::Remote,
    })
}
