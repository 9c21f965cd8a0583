//! The lowest layer of a client that is offline.

use std::ffi::{OsStr, OsString};
use std::ops::Range;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use dafs_disk_cache::{Directory, Offline, Place};
use dafs_os::sync::Mutex;
use dafs_proto::{NewTime, NodeId, Rights};
use rustc_hash::FxHashMap;

use super::offline_file::OfflineFile;
use crate::layer::{Caller, Delegation, Layer, Listed, NewNode, Node, Opened, Target};
use crate::types::counters::counter_names;
use crate::types::error::fail;
use crate::types::posix::{check_name, device_of, statvfs_of};
use crate::{Attributes, Error, Metadata, OpenOptions, Policy, Result};

/// Names in a page of a listing.
const PAGE: usize = 256;
/// How far ahead a delegation is promised. Nobody is there to recall it.
const LASTS: Duration = Duration::from_secs(3600);

pub(crate) struct Disconnected {
    me: Weak<Self>,
    directory: Directory,
    root: NodeId,
    /// None after the disconnect.
    view: Mutex<Option<Offline>>,
    /// Locked after `view`, as `cookies` is.
    numbers: Mutex<FxHashMap<NodeId, u64>>,
    cookies: Mutex<Cookies>,
    pub blocks_read: AtomicU64,
}

/// A number for each name that was listed, so that a listing goes on after a name that is gone.
#[derive(Default)]
struct Cookies {
    numbers: FxHashMap<Vec<u8>, u64>,
    names: Vec<Vec<u8>>,
}

impl Cookies {
    fn of(&mut self, name: &[u8]) -> u64 {
        *self.numbers.entry(name.to_vec()).or_insert_with(|| {
            self.names.push(name.to_vec());
            self.names.len() as u64
        })
    }
}

pub(super) fn needs_server(errno: i32, what: &str) -> Error {
    Error::new(errno, format!("offline: {what} the server: connect without offline=on"))
}

/// A replay acts as the key's own user, so nobody else may leave edits for it.
fn check_own(caller: &Caller) -> Result<()> {
    match caller.identity {
        None => Ok(()),
        Some(_) => Err(needs_server(libc::EPERM, "acting for another user needs")),
    }
}

fn id(node: &Node) -> Result<NodeId> {
    let foreign = || Error::new(libc::EXDEV, "the node belongs to another volume");
    node.inner().copied().ok_or_else(foreign)
}

fn place(dir: &Node, name: &OsStr) -> Result<Place> {
    check_name(name.as_bytes())?;
    Ok(Place { dir: id(dir)?, name: name.as_bytes().to_vec() })
}

impl Disconnected {
    pub fn new(directory: Directory, view: Offline) -> Arc<Self> {
        Arc::new_cyclic(|me| Self {
            me: me.clone(),
            directory,
            root: view.origin().root,
            view: Mutex::new(Some(view)),
            numbers: Mutex::default(),
            cookies: Mutex::default(),
            blocks_read: AtomicU64::new(0),
        })
    }

    pub fn with<T>(&self, work: impl FnOnce(&mut Offline) -> Result<T>) -> Result<T> {
        self.view.lock().as_mut().map_or_else(|| fail(libc::ENOTCONN), work)
    }

    fn node(&self, view: &Offline, id: NodeId) -> Result<Node> {
        let format = view.get(id)?.format();
        let mut numbers = self.numbers.lock();
        let next = numbers.len() as u64 + 1;
        Ok(Node::new(*numbers.entry(id).or_insert(next), format, Arc::new(id)))
    }

    /// What an open is of, and whether that has made it.
    fn find(
        view: &mut Offline,
        target: Target<'_>,
        options: &OpenOptions,
    ) -> Result<(NodeId, bool)> {
        let at = match target {
            Target::Node(node) => return Ok((id(node)?, false)),
            Target::Name(dir, name) => place(dir, name)?,
        };
        match view.find(&at)? {
            Some(_) if options.has(libc::O_CREAT | libc::O_EXCL) => fail(libc::EEXIST),
            Some(node) => Ok((node, false)),
            None if options.has(libc::O_CREAT) => {
                Ok((view.create(at, libc::S_IFREG | options.mode, &[])?, true))
            }
            None => {
                view.lookup(&at)?;
                let why = "No such file in the cached listing (offline: a newer one is not cached)";
                Err(Error::new(libc::ENOENT, why))
            }
        }
    }

    fn admit(view: &mut Offline, node: NodeId, options: &OpenOptions) -> Result<()> {
        let (truncates, is_dir) = (options.has(libc::O_TRUNC), view.get(node)?.is_dir());
        let writes = options.write || truncates;
        if is_dir && (writes || options.has(libc::O_CREAT)) {
            return fail(libc::EISDIR);
        }
        view.allowed(node, Rights(u8::from(options.read) * 4 + u8::from(writes) * 2))?;
        if truncates {
            view.set_len(node, 0)?;
        } else if !is_dir && !writes {
            // A mount opens for writing first, and truncates then.
            view.check_cached(node)?;
        }
        Ok(())
    }
}

impl Layer for Disconnected {
    fn below(&self) -> Option<&dyn Layer> {
        None
    }

    fn root(&self) -> Result<Node> {
        self.with(|view| self.node(view, self.root))
    }

    fn lookup(&self, _: &Caller, dir: &Node, name: &OsStr) -> Result<Option<Node>> {
        self.with(|view| {
            let found = match name.as_bytes() {
                b".." => Some(view.get(id(dir)?)?.places.first().map_or(self.root, |it| it.dir)),
                _ => view.lookup(&place(dir, name)?)?,
            };
            found.map(|found| self.node(view, found)).transpose()
        })
    }

    fn metadata(&self, _: &Caller, node: &Node) -> Result<Metadata> {
        let (id @ NodeId { inode, generation }, device) = (id(node)?, device_of(self.root));
        self.with(|view| {
            let block_size = view.store.catalog().settings.block;
            Ok(Metadata { attr: view.attr(id)?, inode, generation, device, block_size })
        })
    }

    fn access(&self, _: &Caller, node: &Node, mode: i32) -> Result<()> {
        self.with(|view| Ok(view.allowed(id(node)?, Rights(mode as u8 & 7)).map(drop)?))
    }

    fn set_attributes(&self, caller: &Caller, node: &Node, changes: &Attributes) -> Result<()> {
        check_own(caller)?;
        let (node, changes) = (id(node)?, changes.on_wire());
        self.with(|view| {
            let attr = view.attr(node)?;
            let differs = |new: Option<u32>, old| new.is_some_and(|new| new != old);
            if differs(changes.uid, attr.uid) || differs(changes.gid, attr.gid) {
                return Err(needs_server(libc::EPERM, "a change of owner needs"));
            }
            changes.size.map_or(Ok(()), |size| view.set_len(node, size))?;
            let mtime = changes.mtime.map(|time| match time {
                NewTime::Now => dafs_os::clock::wall().into(),
                NewTime::At(time) => time,
            });
            Ok(view.set_attributes(node, changes.mode, mtime)?)
        })
    }

    fn open(&self, caller: &Caller, target: Target<'_>, options: &OpenOptions) -> Result<Opened> {
        check_own(caller)?;
        if options.deny_read || options.deny_write {
            return Err(needs_server(libc::ENOLCK, "a share reservation needs"));
        }
        if options.has(libc::O_TMPFILE) {
            return Err(needs_server(libc::EOPNOTSUPP, "O_TMPFILE needs"));
        }
        let Some(me) = self.me.upgrade() else { return fail(libc::ENOTCONN) };
        self.with(|view| {
            let (id, created) = Self::find(view, target, options)?;
            let node = self.node(view, id)?;
            if !matches!(node.format(), libc::S_IFREG | libc::S_IFDIR) {
                return Ok(Opened::new(node, None, false));
            }
            if !created {
                Self::admit(view, id, options)?;
            }
            Ok(Opened::new(node, Some(Box::new(OfflineFile::new(me, view, id, options))), created))
        })
    }

    fn list(&self, _: &Caller, dir: &Node, cookie: u64) -> Result<Vec<Listed>> {
        self.with(|view| {
            let mut cookies = self.cookies.lock();
            let after = match cookie.checked_sub(1).map(|index| cookies.names.get(index as usize)) {
                None => Vec::new(),
                Some(Some(name)) => [name, &[0][..]].concat(),
                Some(None) => return fail(libc::EINVAL),
            };
            let names = view.listing(id(dir)?)?.names.range(after..).take(PAGE);
            let listed = |(name, &id): (&Vec<u8>, &NodeId)| {
                let (cookie, name) = (cookies.of(name), OsString::from_vec(name.clone()));
                Ok(Listed::new(name, cookie, id.inode, self.node(view, id)?))
            };
            names.map(listed).collect()
        })
    }

    fn create(&self, caller: &Caller, dir: &Node, name: &OsStr, what: NewNode<'_>) -> Result<Node> {
        check_own(caller)?;
        let (mode, target) = match what {
            NewNode::Directory(mode) => (libc::S_IFDIR | mode, &[][..]),
            NewNode::Symlink(target) => (libc::S_IFLNK | 0o777, target.as_bytes()),
            NewNode::Special(mode, _) if matches!(mode & libc::S_IFMT, 0 | libc::S_IFREG) => {
                (libc::S_IFREG | mode, &[][..])
            }
            NewNode::Special(..) => return Err(needs_server(libc::EPERM, "a special file needs")),
        };
        self.with(|view| {
            let made = view.create(place(dir, name)?, mode, target)?;
            self.node(view, made)
        })
    }

    fn link(&self, caller: &Caller, node: &Node, dir: &Node, name: &OsStr) -> Result<()> {
        check_own(caller)?;
        self.with(|view| Ok(view.link(id(node)?, place(dir, name)?)?))
    }

    fn remove(&self, caller: &Caller, dir: &Node, name: &OsStr, directory: bool) -> Result<()> {
        check_own(caller)?;
        self.with(|view| Ok(view.remove(place(dir, name)?, directory)?))
    }

    fn rename(
        &self,
        caller: &Caller,
        from: (&Node, &OsStr),
        to: (&Node, &OsStr),
        flags: u32,
    ) -> Result<()> {
        check_own(caller)?;
        if flags & !libc::RENAME_NOREPLACE != 0 {
            return Err(needs_server(libc::EINVAL, "an exchange of names needs"));
        }
        self.with(|view| Ok(view.rename(place(from.0, from.1)?, place(to.0, to.1)?, flags == 0)?))
    }

    fn read_link(&self, _: &Caller, node: &Node) -> Result<OsString> {
        self.with(|view| Ok(OsString::from_vec(view.target(id(node)?)?)))
    }

    fn xattr(&self, _: &Caller, _: &Node, _: &OsStr) -> Result<Vec<u8>> {
        Err(no_xattrs())
    }

    fn xattr_names(&self, caller: &Caller, _: &Node) -> Result<Vec<OsString>> {
        check_own(caller)?;
        Err(no_xattrs())
    }

    fn set_xattr(&self, _: &Caller, _: &Node, _: &OsStr, _: Option<&[u8]>, _: i32) -> Result<()> {
        Err(no_xattrs())
    }

    /// That of the disk which takes the edits.
    fn usage(&self, _: &Node) -> Result<libc::statvfs> {
        let it = rustix::fs::statvfs(self.directory.path()).map_err(std::io::Error::from)?;
        let usage = dafs_proto::Usage {
            block_size: it.f_frsize,
            blocks: it.f_blocks,
            blocks_free: it.f_bfree,
            blocks_available: it.f_bavail,
            files: it.f_files,
            files_free: it.f_ffree,
            read_only: false,
        };
        Ok(statvfs_of(&usage, device_of(self.root)))
    }

    /// With no memory cache, a hint has nothing to steer.
    fn priority(&self, _: &Caller, _: &Node, _: Option<i32>) -> Result<i32> {
        Ok(0)
    }

    fn policy(&self, _: &Caller, _: i32, _: Option<Policy>) -> Result<Policy> {
        Ok(Policy::default())
    }

    fn delegation(&self, _: &Node, _: Range<u64>) -> Delegation {
        Delegation { attributes: true, read: true, write: true, version: 0, lasts: LASTS }
    }

    fn counter(&self, name: &str) -> Option<u64> {
        match name {
            "offline" => Some(1),
            "blocks_from_disk" => Some(self.blocks_read.load(Relaxed)),
            _ => counter_names().any(|known| known == name).then_some(0),
        }
    }

    fn flush(&self) -> Result<()> {
        self.with(|view| Ok(view.sync()?))
    }

    fn disconnect(&self) -> Result<()> {
        let mut view = self.view.lock();
        let Some(mut view) = view.take() else { return Ok(()) };
        let synced = view.sync().and(view.store.save());
        self.directory.unlock();
        Ok(synced?)
    }
}

fn no_xattrs() -> Error {
    needs_server(libc::EOPNOTSUPP, "extended attributes are not cached, and need")
}
