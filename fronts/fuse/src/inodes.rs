//! The files and directories that the kernel knows.

use std::ffi::OsStr;
use std::sync::Arc;
use std::time::Instant;

use dafs_client::layer::Node;
use dafs_client::{Error, Result};
use dafs_os::sync::{Condvar, Mutex};
use rustc_hash::FxHashMap;

use crate::abi::{self, Attr};
use crate::access_lists::AccessLists;
use crate::appends::Appends;
use crate::listings::Run;
use crate::names::Names;
use crate::ops::Holders;
use crate::pages::Pages;

pub struct Inode {
    /// What the kernel calls it.
    pub id: u64,
    pub node: Node,
    /// No other lock is taken, and the client is not called, while this is held.
    pub state: Mutex<State>,
    /// Signals the end of an invalidation or a recall, and the release of locks by a close.
    pub changed: Condvar,
}

#[derive(Default)]
pub struct State {
    /// Grows whenever what has been fetched for the kernel may no longer be cached there.
    pub epoch: u64,
    /// How many of its recalls are in progress.
    pub recalls: u32,
    /// The latest attributes that the kernel was given, with a size that it has at least.
    pub told: Attr,
    /// When a reply that may create the kernel's inode last let it keep the attributes.
    pub offered: Option<Instant>,
    /// The directory and the name by which the kernel last reached it.
    pub place: Option<(u64, Box<OsStr>)>,
    pub appends: Appends,
    pub pages: Pages,
    pub names: Names,
    pub run: Option<Box<Run>>,
    pub holders: Holders,
    pub lists: AccessLists,
}

pub struct Inodes {
    root: u64,
    /// Each with the number of replies that named it, less those that the kernel has forgotten.
    known: Mutex<FxHashMap<u64, (Arc<Inode>, u64)>>,
}

impl Inodes {
    pub fn new(root: Node) -> Self {
        let inodes = Self { root: root.id(), known: Mutex::default() };
        inodes.refer(root);
        inodes
    }

    pub fn get(&self, id: u64) -> Result<Arc<Inode>> {
        let known = self.known.lock().get(&id).map(|(inode, _)| Arc::clone(inode));
        known.ok_or_else(|| Error::from_errno(libc::ESTALE))
    }

    pub fn find(&self, node: &Node) -> Option<Arc<Inode>> {
        self.get(self.id(node)).ok()
    }

    pub fn count(&self) -> usize {
        self.known.lock().len()
    }

    pub fn all(&self) -> Vec<Arc<Inode>> {
        self.known.lock().values().map(|(inode, _)| Arc::clone(inode)).collect()
    }

    /// Counts a reply that names `node`, and tells whether the kernel may know it already.
    pub fn refer(&self, node: Node) -> (Arc<Inode>, bool) {
        let id = self.id(&node);
        let mut known = self.known.lock();
        let (inode, references) = known.entry(id).or_insert_with(|| {
            let (state, changed) = Default::default();
            (Arc::new(Inode { id, node: node.clone(), state, changed }), 0)
        });
        *references += 1;
        (Arc::clone(inode), *references > 1)
    }

    pub fn forget(&self, id: u64, count: u64) {
        let mut known = self.known.lock();
        let Some((_, references)) = known.get_mut(&id) else { return };
        *references = references.saturating_sub(count);
        if *references == 0 && id != abi::ROOT {
            let last = known.remove(&id);
            // Dropping a node calls the client.
            drop(known);
            drop(last);
        }
    }

    fn id(&self, node: &Node) -> u64 {
        if node.id() == self.root { abi::ROOT } else { node.id().wrapping_add(abi::ROOT + 1) }
    }
}
