//! What identifies a file on overlayfs.
//!
//! The first change of a lower file copies it up, which gives it a new time of birth. Inode numbers
//! may repeat between layers, and those of directories may change at any time. Only the *file id*,
//! which Linux gives from 6.6 on, stays the same through all that.

use std::sync::Arc;

use dafs_os::sync::Mutex;
use dafs_proto::Rights;
use rustc_hash::FxHashSet;

use super::{Export, Node};
use crate::storage::{Events, File, Storage, Watcher};

/// Where the kernel's `struct ovl_fh` has its flags and the UUID of the file's layer.
const FLAGS_AT: usize = 6;
const UUID_AT: std::ops::Range<usize> = 8..24;
/// The flag of a file that has no origin in a lower layer.
const UPPER: u8 = 4;

/// One overlayfs.
pub(super) struct Overlay {
    /// Without `index=on`, a copy-up takes one name of a lower file away from its other names. So
    /// each name is a file of its own from the start, although all have one file id.
    splits_links: bool,
    split: Mutex<Split>,
}

#[derive(Default)]
struct Split {
    /// The hashes of the file ids that several files may share.
    lives: FxHashSet<u64>,
    /// Nobody reads its events. It has one watch for each inode in the kernel, and so tells whether
    /// two names lead to the same, which `stat` does not. A watch also keeps that inode's file id.
    watcher: Option<Box<dyn Watcher>>,
}

/// Whether no file of another layer can have this file id.
pub(super) fn is_unique(file_id: &[u8]) -> bool {
    file_id.get(UUID_AT).is_some_and(|uuid| uuid.iter().any(|&byte| byte != 0))
}

/// Whether the file is in a lower layer, or was copied up from one.
pub(super) fn has_lower_origin(file_id: &[u8]) -> bool {
    file_id.get(FLAGS_AT).is_some_and(|flags| flags & UPPER == 0)
}

impl Overlay {
    pub fn new(splits_links: bool) -> Self {
        Self { splits_links, split: Mutex::default() }
    }

    /// If other files may share the file id of `name` in `dir`: a number that only this file has,
    /// for as long as the server runs. `life` is the hash of that id, and `is_linked` tells whether
    /// the file has several links and a lower origin.
    pub fn split_number(
        &self,
        storage: &dyn Storage,
        (dir, name): (&File, &[u8]),
        life: u64,
        is_linked: bool,
    ) -> Option<u64> {
        let mut split = self.split.lock();
        if !(self.splits_links && is_linked || split.lives.contains(&life)) {
            return None;
        }
        if split.watcher.is_none() {
            split.watcher = storage.watcher().ok();
        }
        let watch = split.watcher.as_ref()?.add(dir, name, Events::DELETE_SELF).ok()?;
        split.lives.insert(life);
        Some(watch as u64)
    }
}

impl Export {
    /// Call it before a file that is open loses a name. A client may have opened a lower file for
    /// writing without a word, and a file that has no name cannot be copied up.
    pub fn copy_up_for_writers(&self, node: &Arc<Node>) {
        let may_be_written = || {
            let referrers = node.referrers.lock();
            referrers.iter().any(|it| it.may_be_open() && it.may.contains(Rights::WRITE))
        };
        if node.file_system.overlay.is_some() && node.is_file() && may_be_written() {
            // If this fails, so does the write, and its client hears of that.
            let _ = self.descriptor(node, Rights::READ | Rights::WRITE);
        }
    }
}
