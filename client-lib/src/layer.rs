//! Stackable layers: the interface between the path-based API and the cached volume.
//!
//! A [`Layer`] names files by [`Node`], and opens them as [`Handle`]s. Every method passes the
//! call to the layer below unless it is overridden, so this is a whole layer:
//!
//! ```
//! use std::sync::Arc;
//! use dafs_client::layer::Layer;
//!
//! struct PassThrough(Arc<dyn Layer>);
//!
//! impl Layer for PassThrough {
//!     fn below(&self) -> Option<&dyn Layer> {
//!         Some(&*self.0)
//!     }
//! }
//! ```
//!
//! [`Client::with_layer`](crate::Client::with_layer) puts it on a stack. Layers that cache share the
//! one beneath through a [`CacheManager`].

mod handle;
mod manager;
mod tenant;
mod types;

use std::ffi::{OsStr, OsString};
use std::ops::Range;
use std::sync::Weak;

pub(crate) use handle::Guard;
pub use handle::{Handle, Hold};
pub use manager::CacheManager;
pub(crate) use tenant::Tenant;
pub use types::{Caller, Delegation, Listed, NewNode, Node, Opened, Recalled, Target, Watcher};

use crate::{Attributes, Error, Metadata, OpenOptions, Policy, Result};

pub(crate) fn unsupported() -> Error {
    Error::new(libc::EOPNOTSUPP, "no layer of this stack supports the call")
}

fn next<L: Layer + ?Sized>(layer: &L) -> Result<&dyn Layer> {
    layer.below().ok_or_else(unsupported)
}

/// One view of a volume. A name is one component, symbolic links are never followed, and the
/// umask is already applied, by [`Caller::creating`]. `ESTALE` means that a node is gone, and its
/// path should be walked again.
pub trait Layer: Send + Sync + 'static {
    /// The next layer down; none for the lowest.
    fn below(&self) -> Option<&dyn Layer>;

    /// The volume's root.
    fn root(&self) -> Result<Node> {
        next(self)?.root()
    }

    /// What `name` leads to, if anything. `..` gives the directory in which `dir` was last seen.
    fn lookup(&self, caller: &Caller, dir: &Node, name: &OsStr) -> Result<Option<Node>> {
        next(self)?.lookup(caller, dir, name)
    }

    /// The attributes, with every client's completed writes in them.
    fn metadata(&self, caller: &Caller, node: &Node) -> Result<Metadata> {
        next(self)?.metadata(caller, node)
    }

    /// Checks for the rights in `mode`: a set of `R_OK`, `W_OK` and `X_OK`.
    fn access(&self, caller: &Caller, node: &Node, mode: i32) -> Result<()> {
        next(self)?.access(caller, node, mode)
    }

    /// Changes attributes.
    fn set_attributes(&self, caller: &Caller, node: &Node, changes: &Attributes) -> Result<()> {
        next(self)?.set_attributes(caller, node, changes)
    }

    /// Opens a regular file or a directory, and creates or truncates it as `options` say. With
    /// `O_TMPFILE`, the target is the node of a directory, and the result a new file.
    fn open(&self, caller: &Caller, target: Target<'_>, options: &OpenOptions) -> Result<Opened> {
        next(self)?.open(caller, target, options)
    }

    /// Some of the names after `cookie`, which is 0 at first; none at the end. No `.` or `..`.
    fn list(&self, caller: &Caller, dir: &Node, cookie: u64) -> Result<Vec<Listed>> {
        next(self)?.list(caller, dir, cookie)
    }

    /// Makes a directory, a symbolic link or a special file.
    fn create(&self, caller: &Caller, dir: &Node, name: &OsStr, what: NewNode<'_>) -> Result<Node> {
        next(self)?.create(caller, dir, name, what)
    }

    /// Gives `node` another name.
    fn link(&self, caller: &Caller, node: &Node, dir: &Node, name: &OsStr) -> Result<()> {
        next(self)?.link(caller, node, dir, name)
    }

    /// As `rmdir` if `directory`, and else as `unlink`.
    fn remove(&self, caller: &Caller, dir: &Node, name: &OsStr, directory: bool) -> Result<()> {
        next(self)?.remove(caller, dir, name, directory)
    }

    /// As `renameat2`.
    fn rename(
        &self,
        caller: &Caller,
        from: (&Node, &OsStr),
        to: (&Node, &OsStr),
        flags: u32,
    ) -> Result<()> {
        next(self)?.rename(caller, from, to, flags)
    }

    /// The target of a symbolic link.
    fn read_link(&self, caller: &Caller, node: &Node) -> Result<OsString> {
        next(self)?.read_link(caller, node)
    }

    /// The value of an extended attribute.
    fn xattr(&self, caller: &Caller, node: &Node, name: &OsStr) -> Result<Vec<u8>> {
        next(self)?.xattr(caller, node, name)
    }

    /// The names of the extended attributes.
    fn xattr_names(&self, caller: &Caller, node: &Node) -> Result<Vec<OsString>> {
        next(self)?.xattr_names(caller, node)
    }

    /// As `setxattr`, or with no value as `removexattr`.
    fn set_xattr(
        &self,
        caller: &Caller,
        node: &Node,
        name: &OsStr,
        value: Option<&[u8]>,
        flags: i32,
    ) -> Result<()> {
        next(self)?.set_xattr(caller, node, name, value, flags)
    }

    /// As `statvfs`.
    fn usage(&self, node: &Node) -> Result<libc::statvfs> {
        next(self)?.usage(node)
    }

    /// Gives a file's priority in the cache, after setting it if there is a `new` one.
    fn priority(&self, caller: &Caller, node: &Node, new: Option<i32>) -> Result<i32> {
        next(self)?.priority(caller, node, new)
    }

    /// Gives a priority's policy, after setting it if there is a `new` one.
    fn policy(&self, caller: &Caller, priority: i32, new: Option<Policy>) -> Result<Policy> {
        next(self)?.policy(caller, priority, new)
    }

    /// What the client holds now of a node's attributes and of all of `range`. It sends nothing.
    fn delegation(&self, node: &Node, range: Range<u64>) -> Delegation {
        self.below().map_or_else(Delegation::default, |below| below.delegation(node, range))
    }

    /// Tells `watcher` of every recall from now on, for as long as it lives.
    fn watch(&self, watcher: Weak<dyn Watcher>) {
        if let Some(below) = self.below() {
            below.watch(watcher);
        }
    }

    /// The value of a counter.
    fn counter(&self, name: &str) -> Option<u64> {
        self.below()?.counter(name)
    }

    /// Puts every delayed write on the server's stable storage.
    fn flush(&self) -> Result<()> {
        next(self)?.flush()
    }

    /// Flushes and ends the session. A second call does nothing.
    fn disconnect(&self) -> Result<()> {
        next(self)?.disconnect()
    }
}
