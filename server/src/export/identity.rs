//! Gives each file an id of its own, which outlives the server.
//!
//! An id has an inode number, which clients show, and a generation, which tells apart the files
//! that have had that number. Clients show a volume as one device, so the number must be unique in
//! the whole export: on the root's file system it is the file's own, and on any other it is mixed
//! with that file system's salt.

use std::sync::Arc;

use dafs_proto::NodeId;

use super::file_system::FileSystem;
use super::{Export, Node, overlay};
use crate::hash::mix;
use crate::storage::{File, HandleKind, Inode, Stat, Storage};

/// What the server recognizes a file by while it runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Mark {
    /// No two files that exist at one time have the same.
    pub key: Inode,
    /// Tells apart the files that have had this key.
    pub life: u64,
    pub basis: Basis,
}

/// What a [`Mark`] is made from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Basis {
    /// The inode, and the kernel's file handle, which holds its generation.
    Handle,
    /// The inode and its time of birth. That is second best: a file that is removed and another that
    /// is made within one timer tick get the same, and overlayfs changes it in a copy-up.
    Birth,
    /// The file id of an overlayfs, and the inode too if the file id may repeat in another layer.
    FileId,
    /// One name of a lower file of an overlayfs, which a copy-up would part from its other names.
    Link,
}

/// While it lives, the export gives out certain former ids. See [`Export::honor`].
pub(crate) struct Honored<'a> {
    export: &'a Export,
    ids: Vec<NodeId>,
}

/// A directory and a name in it, or a file and the empty name.
type At<'a> = (&'a File, &'a [u8]);

impl FileSystem {
    /// The mark of the file at `at`, as if a copy-up never parted its links.
    pub fn mark(&self, storage: &dyn Storage, at: At<'_>, stat: &Stat) -> Mark {
        self.mark_and_origin(storage, at, stat).0
    }

    /// As `mark`, and tells whether the file comes from a lower layer of an overlayfs.
    fn mark_and_origin(
        &self,
        storage: &dyn Storage,
        (dir, name): At<'_>,
        stat: &Stat,
    ) -> (Mark, bool) {
        let of_inode = |life, basis| Mark { key: stat.inode, life, basis };
        if let Some(handle) = storage.handle(dir, name, HandleKind::Full) {
            return (of_inode(hash(&handle), Basis::Handle), false);
        }
        let file_id =
            self.overlay.as_ref().and_then(|_| storage.handle(dir, name, HandleKind::FileId));
        let Some(file_id) = file_id else { return (of_inode(stat.birth(), Basis::Birth), false) };
        let key = match overlay::is_unique(&file_id) {
            true => {
                // A link that was copied up keeps the file id of the other links for a while. Only
                // a directory's inode number may change.
                let number =
                    if stat.attr.format() == libc::S_IFDIR { 0 } else { stat.inode.number };
                Inode { device: self.device, number: mix([hash(&file_id), number]) >> 1 }
            }
            false => stat.inode,
        };
        let mark = Mark { key, life: hash(&file_id), basis: Basis::FileId };
        (mark, overlay::has_lower_origin(&file_id))
    }

    fn id(&self, key: Inode, life: u64) -> NodeId {
        let layer = if key.device == self.device { 0 } else { mix([key.device]) >> 2 };
        let salt = self.salt ^ layer;
        NodeId { inode: key.number ^ salt, generation: mix([life, salt]).max(1) }
    }
}

impl Export {
    /// Has files take these ids, if they once had them, in place of the ones that they would get now.
    ///
    /// The first release made other ids on overlayfs and on every file system but the root's, and
    /// clients and stored locks bring those along through an upgrade. A file keeps such an id for as
    /// long as anyone refers to it.
    pub fn honor(&self, ids: impl IntoIterator<Item = NodeId>) -> Honored<'_> {
        let ids: Vec<_> = ids.into_iter().collect();
        let mut honored = self.honored.lock();
        ids.iter().for_each(|&id| *honored.entry(id).or_default() += 1);
        Honored { export: self, ids }
    }

    /// The node of `name` in `dir`. `at` leads to the file too: by that name, or by none if its
    /// descriptor is the file's own.
    pub(super) fn identify(
        &self,
        (dir, name): (&Node, &[u8]),
        file_system: Arc<FileSystem>,
        at: At<'_>,
        stat: &Stat,
    ) -> Arc<Node> {
        let (plain, mark) = self.marks(&file_system, at, stat);
        if let Some(node) = self.known(mark.key).filter(|node| self.bears(node, mark, stat)) {
            return node;
        }
        let by_mark = file_system.id(plain.key, plain.life);
        let by_name = || {
            let place = [dir.id.inode, dir.id.generation].into_iter();
            let hash = mix(place.chain(name.iter().map(|&byte| byte.into())));
            NodeId { inode: hash >> 1, generation: mix([hash]).max(1) }
        };
        let mut id = if mark.basis == Basis::Link { by_name() } else { by_mark };
        if file_system.salt != 0 || file_system.overlay.is_some() {
            let first = first_release_id(mark, stat, self.root.file_system.device);
            // A link has become a file like any other if it was copied up, and the other way round.
            let former = [id, first, by_mark, by_name()];
            let honored = self.honored.lock();
            id = former.into_iter().find(|id| honored.contains_key(id)).unwrap_or(id);
        }
        self.intern(Node::new(id, mark, file_system, stat))
    }

    /// Whether the file that `stat` describes is `node`, and not a later one with its inode.
    pub(super) fn is(&self, node: &Node, at: At<'_>, stat: &Stat) -> bool {
        let file_system = &node.file_system;
        if file_system.overlay.is_none() {
            return stat.inode == node.key
                && (node.place.lock().seen == stat.fingerprint()
                    || self.bears(node, file_system.mark(&*self.storage, at, stat), stat));
        }
        // Another overlay of the same lower layer gives the same file ids.
        (stat.inode.device == file_system.device || !node.is_dir())
            && self.bears(node, self.marks(file_system, at, stat).1, stat)
    }

    /// Two marks of a file: as if a copy-up never parted its links, and the one that allows for that.
    fn marks(&self, of: &FileSystem, at: At<'_>, stat: &Stat) -> (Mark, Mark) {
        let (plain, is_lower) = of.mark_and_origin(&*self.storage, at, stat);
        let overlay = of.overlay.as_ref().filter(|_| stat.attr.format() == libc::S_IFREG);
        // A file that was known with one link has got the others after its copy-up.
        let is_linked = is_lower && stat.attr.links > 1 && self.known(plain.key).is_none();
        let split = overlay
            .and_then(|overlay| overlay.split_number(&*self.storage, at, plain.life, is_linked));
        let link = split.map(|number| Mark {
            key: Inode { device: !of.device, number },
            life: plain.life,
            basis: Basis::Link,
        });
        (plain, link.unwrap_or(plain))
    }

    fn bears(&self, node: &Node, mark: Mark, stat: &Stat) -> bool {
        if mark.key != node.key {
            return false;
        }
        if node.place.lock().life == mark.life {
            return true;
        }
        // No other file can take the inode of one that is open, so this may be its copy-up.
        let open = node.follows_birth().then(|| node.descriptor()).flatten();
        let now = open.and_then(|descriptor| self.stat_of(&descriptor).ok());
        now.inspect(|now| node.note_birth(now)).is_some_and(|now| now.born == stat.born)
    }
}

impl Honored<'_> {
    /// Honors the ids for as long as the export is open.
    pub fn for_good(mut self) {
        self.ids.clear();
    }
}

impl Drop for Honored<'_> {
    fn drop(&mut self) {
        let mut honored = self.export.honored.lock();
        for id in &self.ids {
            match honored.get_mut(id) {
                Some(count) if *count > 1 => *count -= 1,
                _ => drop(honored.remove(id)),
            }
        }
    }
}

/// The id that the first release gave. On the root's file system, but for overlayfs, it is today's.
pub(super) fn first_release_id(mark: Mark, stat: &Stat, root_device: u64) -> NodeId {
    let life = if mark.basis == Basis::Handle { mark.life } else { stat.birth() };
    let device = if stat.inode.device == root_device { 0 } else { stat.inode.device };
    NodeId { inode: stat.inode.number, generation: mix([life, device]).max(1) }
}

fn hash(handle: &[u8]) -> u64 {
    mix(handle.iter().map(|&byte| byte.into()))
}
