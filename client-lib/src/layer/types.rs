//! What layers pass to each other.

use std::any::Any;
use std::ffi::{OsStr, OsString};
use std::fmt;
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::Duration;

use dafs_proto::{Identity, NewMode};

use super::{Handle, Layer, Tenant};
use crate::{Attributes, OpenOptions, Result};

/// A file or directory. While it lives, every name of that file gives the same [`id`](Self::id).
#[derive(Clone)]
pub struct Node {
    id: u64,
    format: u32,
    inner: Arc<dyn Any + Send + Sync>,
}

impl Node {
    /// For a layer that has nodes of its own.
    pub fn new(id: u64, format: u32, inner: Arc<dyn Any + Send + Sync>) -> Self {
        Self { id, format, inner }
    }

    /// What it was made with, if that is a `T`.
    #[inline]
    pub fn inner<T: Any>(&self) -> Option<&T> {
        self.inner.downcast_ref()
    }

    pub(crate) fn shared<T: Any + Send + Sync>(&self) -> Option<Arc<T>> {
        Arc::clone(&self.inner).downcast().ok()
    }

    /// Alive for as long as the layer that made the node may give it out again.
    pub(crate) fn life(&self) -> Weak<dyn Any + Send + Sync> {
        Arc::downgrade(&self.inner)
    }

    /// A number that no other node of this client ever has.
    #[inline]
    pub fn id(&self) -> u64 {
        self.id
    }

    /// The `S_IFMT` bits of its mode.
    #[inline]
    pub fn format(&self) -> u32 {
        self.format
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Node({})", self.id)
    }
}

/// On whose behalf a call is made: a user, and a manager of the cache.
#[derive(Clone, Debug, Default)]
pub struct Caller {
    pub(crate) identity: Option<Arc<Identity>>,
    pub(crate) tenant: Option<Arc<Tenant>>,
    /// Of the file that this call may create.
    pub(crate) new_mode: Option<NewMode>,
}

impl Caller {
    /// The same manager as another user, which the server allows only to a key marked for it.
    ///
    /// What the cache answers by itself is checked only for the session's own user. Whoever serves
    /// other users checks their permissions first, as the kernel does for a mount.
    pub fn acting_for(&self, uid: u32, gid: u32, groups: Vec<u32>) -> Self {
        Self { identity: Some(Arc::new(Identity { uid, gid, groups })), ..self.clone() }
    }

    /// The caller and the mode for a call that creates a file with `mode` under `umask`.
    ///
    /// The mode has the umask applied. The caller remembers what that took, for the server to give
    /// back if the directory has a default access list.
    pub fn creating(&self, mode: u32, umask: u32) -> (Self, u32) {
        let umasked = mode & umask & 0o777;
        let masked = mode & !umasked;
        (Self { new_mode: Some(NewMode { masked, umasked }), ..self.clone() }, masked)
    }

    /// If a layer has chosen another mode on the way down, that one stands as it is.
    pub(crate) fn mode_on_wire(&self, masked: u32) -> u32 {
        let asked = self.new_mode.filter(|asked| asked.masked == masked);
        asked.unwrap_or(NewMode { masked, umasked: 0 }).into()
    }
}

/// What to open.
#[derive(Clone, Copy, Debug)]
pub enum Target<'a> {
    /// This node.
    Node(&'a Node),
    /// A name in a directory. If it is missing and not created, that is `ENOENT`.
    Name(&'a Node, &'a OsStr),
}

/// The result of an open.
#[non_exhaustive]
pub struct Opened {
    /// What was found or made.
    pub node: Node,
    /// None if the node is neither a regular file nor a directory.
    pub handle: Option<Box<dyn Handle>>,
    /// Whether this call made it.
    pub created: bool,
}

impl Opened {
    /// From its fields.
    pub fn new(node: Node, handle: Option<Box<dyn Handle>>, created: bool) -> Self {
        Self { node, handle, created }
    }

    /// Does the `O_TRUNC` of `options` through `layer`, which has kept it from the one beneath.
    pub(crate) fn truncated_as_asked(
        self,
        layer: &dyn Layer,
        caller: &Caller,
        options: &OpenOptions,
    ) -> Result<Self> {
        match &self.handle {
            Some(_) if !options.has(libc::O_TRUNC) || self.created => {}
            Some(handle) if options.write => handle.set_len(0)?,
            Some(_) => layer.set_attributes(caller, &self.node, &Attributes::new().len(0))?,
            None => {}
        }
        Ok(self)
    }
}

/// One name of a directory.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Listed {
    /// The name.
    pub name: OsString,
    /// Where the listing goes on after it.
    pub cookie: u64,
    /// The inode number.
    pub inode: u64,
    /// The `S_IFMT` bits of the mode.
    pub format: u32,
    /// None in a directory that may be read but not searched.
    pub node: Option<Node>,
}

impl Listed {
    /// From its fields.
    pub fn new(name: OsString, cookie: u64, inode: u64, node: Node) -> Self {
        Self { name, cookie, inode, format: node.format(), node: Some(node) }
    }
}

/// What [`Layer::create`](super::Layer::create) makes.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum NewNode<'a> {
    /// A directory with these permissions.
    Directory(u32),
    /// A symbolic link to this target.
    Symlink(&'a OsStr),
    /// What `mknod` makes of this mode and device number.
    Special(u32, u64),
}

/// What a client may do with a node without asking the server.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Delegation {
    /// Nobody else can change its mode, owner or links.
    pub attributes: bool,
    /// Nobody else can change the bytes, or a directory's names.
    pub read: bool,
    /// Nobody else can read them either.
    pub write: bool,
    /// It differs from its earlier values once the client has learnt that another changed the
    /// data or names, or that its own delayed writes were lost.
    pub version: u64,
    /// How much longer this holds for sure, unless it is recalled: what is left of the lease.
    pub lasts: Duration,
}

/// What the server wants back.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Recalled {
    /// The attributes.
    Attributes,
    /// These bytes, or a directory's names. A range that ends at `u64::MAX` includes the size.
    Data(Range<u64>),
    /// The right to write these bytes. Reading them stays delegated.
    Writing(Range<u64>),
}

/// Keeps something that is true only under a delegation. It is called on the client's own threads.
pub trait Watcher: Send + Sync {
    /// The client gives a delegation back when this returns. [`Layer::delegation`] already leaves
    /// it out, but until then the range can still be read, written and held.
    ///
    /// [`Layer::delegation`]: super::Layer::delegation
    fn recalled(&self, node: &Node, what: &Recalled);

    /// Any delegation may have ended with no recall: the lease ran out, or the server restarted.
    fn lapsed(&self);
}
