//! A volume without its server: the store's records, with the log's edits on top.

mod contents;
mod names;
mod pending;

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use dafs_proto::{Attr, NodeId, Rights, Time};
use rustc_hash::{FxHashMap, FxHashSet};

use super::{Base, Log, Origin, Place, Step, Store};
use crate::{Error, Result};

/// How the name of a file starts while a replay sends it.
pub const UPLOAD_PREFIX: &str = ".dafs-replay-";

/// A file, directory or symbolic link, as it is offline.
#[derive(Default)]
pub struct Object {
    attr: Attr,
    /// What the client may do to it.
    pub rights: Rights,
    /// A symbolic link's target, if that is cached.
    pub target: Option<Vec<u8>>,
    /// A directory's names, as far as they are cached.
    pub names: BTreeMap<Vec<u8>, NodeId>,
    /// Whether those are all.
    pub listed: bool,
    /// Its own names.
    pub places: Vec<Place>,
    /// The edit file that has its contents.
    pub edit: Option<u64>,
    /// Whether the log tells of it.
    known: bool,
    handles: u32,
    /// The edit file, while there are handles.
    open: Option<Arc<File>>,
}

impl Object {
    /// The `S_IFMT` bits of its mode.
    pub fn format(&self) -> u32 {
        self.attr.format()
    }

    /// Whether it is a directory.
    pub fn is_dir(&self) -> bool {
        self.format() == libc::S_IFDIR
    }
}

/// The volume as the user sees it offline. Each change is in the log before its call returns.
pub struct Offline {
    /// What is cached of the server's version.
    pub store: Store,
    /// The edits.
    pub log: Log,
    origin: Origin,
    objects: FxHashMap<NodeId, Object>,
    /// The files whose last `Write` step no replay can have seen.
    written: FxHashSet<NodeId>,
    /// What the edits take on the disk, or a little more.
    edit_bytes: u64,
}

impl Offline {
    /// Fails if the cache has never been used online.
    pub fn new(store: Store, log: Log) -> Result<Self> {
        let origin =
            log.origin().or(store.catalog().origin.as_ref()).cloned().ok_or_else(|| {
                let why = "offline: nothing is cached yet: connect once without offline=on";
                Error::new(libc::ENETDOWN, why)
            })?;
        let steps: Vec<Step> = log.steps().cloned().collect();
        let (objects, written, edit_bytes) =
            (FxHashMap::default(), FxHashSet::default(), log.bytes()?);
        let mut view = Self { store, log, origin, objects, written, edit_bytes };
        view.copy_records();
        steps.iter().for_each(|step| view.apply(step));
        Ok(view)
    }

    fn copy_records(&mut self) {
        let (root, catalog) = (self.origin.root, self.store.catalog());
        let mut pending = vec![(root, None)];
        while let Some((node, place)) = pending.pop() {
            let Some(record) = catalog.get(node) else {
                // A name whose record is lost is not cached, which is not to say that it is gone.
                if let Some(Place { dir, .. }) = place {
                    self.objects.entry(dir).and_modify(|dir| dir.listed = false);
                }
                continue;
            };
            let is_new = !self.objects.contains_key(&node);
            if !is_new && record.attr.format() == libc::S_IFDIR {
                continue;
            }
            let object = self.objects.entry(node).or_default();
            (object.attr, object.rights) = (record.attr, record.rights);
            (object.target, object.listed) = (record.target.clone(), record.listed);
            let children =
                record.names.iter().filter(|(name, _)| !name.starts_with(UPLOAD_PREFIX.as_bytes()));
            pending.extend(
                children.map(|(name, &it)| (it, Some(Place { dir: node, name: name.clone() }))),
            );
            if let Some(place) = place {
                object.places.push(place.clone());
                self.objects.entry(place.dir).or_default().names.insert(place.name, node);
            }
        }
        let attr = Attr { mode: libc::S_IFDIR | 0o755, links: 2, ..Attr::default() };
        let root = self.objects.entry(root).or_insert(Object {
            attr,
            rights: Rights(7),
            ..Object::default()
        });
        root.known = true;
    }

    /// The volume that this is a view of.
    pub fn origin(&self) -> &Origin {
        &self.origin
    }

    /// A node.
    pub fn get(&self, node: NodeId) -> Result<&Object> {
        self.objects.get(&node).ok_or_else(|| not_cached("the file"))
    }

    /// A node's attributes.
    pub fn attr(&self, node: NodeId) -> Result<Attr> {
        let object = self.get(node)?;
        let metadata = match (&object.open, object.edit) {
            (Some(file), _) => file.metadata().ok(),
            (None, Some(edit)) => fs::metadata(self.log.edit_path(edit)).ok(),
            (None, None) => None,
        };
        Ok(metadata.map_or(object.attr, |metadata| {
            let mtime = Time { seconds: metadata.mtime(), nanos: metadata.mtime_nsec() as u32 };
            let ctime = Time { seconds: metadata.ctime(), nanos: metadata.ctime_nsec() as u32 };
            Attr { size: metadata.len(), blocks: metadata.blocks(), mtime, ctime, ..object.attr }
        }))
    }

    /// Logs a step, after what it needs to be replayed without the store, and takes it.
    fn take(&mut self, step: Step) -> Result<()> {
        let needed = match &step {
            Step::Create { at, .. } => vec![at.dir],
            Step::Link { node, at } => vec![*node, at.dir],
            Step::Rename { node, to, victim, .. } => {
                [*node, to.dir].into_iter().chain(*victim).collect()
            }
            Step::Known { .. } => Vec::new(),
            Step::Write { node, .. } | Step::Remove { node, .. } | Step::Change { node, .. } => {
                vec![*node]
            }
        };
        needed.into_iter().try_for_each(|node| self.introduce(node))?;
        self.log.add_step(&self.origin, step.clone())?;
        self.apply(&step);
        // A generous bound on one entry: `grow` counts again before it evicts.
        self.grow(1024)
    }

    fn introduce(&mut self, node: NodeId) -> Result<()> {
        let object = self.get(node)?;
        if object.known {
            return Ok(());
        }
        let catalog = self.store.catalog();
        let (record, block) = (catalog.get(node), catalog.settings.block);
        let sum = record.and_then(|record| record.sum()).filter(|_| self.log.takes_sums_of(block));
        let settled = record.is_some_and(|record| record.settled);
        let base = Base { attr: object.attr, settled, sum, target: object.target.clone() };
        let places = object.places.clone();
        places.iter().try_for_each(|place| self.introduce(place.dir))?;
        self.take(Step::Known { node, places, base })
    }

    fn apply(&mut self, step: &Step) {
        match step {
            Step::Known { node, places, base } => {
                let rights = owner_rights(base.attr.mode);
                let lost = || Object { attr: base.attr, rights, ..Object::default() };
                let object = self.objects.entry(*node).or_insert_with(lost);
                (object.known, object.target) = (true, base.target.clone());
                places.iter().for_each(|place| self.attach(*node, place));
            }
            Step::Create { node, at, mode, time, target, file } => {
                let parent = self.objects.get(&at.dir).map(|dir| dir.attr).unwrap_or_default();
                let (mode, format, time) = (*mode, mode & libc::S_IFMT, *time);
                let (links, size) = (1 + u32::from(format == libc::S_IFDIR), target.len() as u64);
                let attr = Attr { mode, links, size, blocks: 0, rdev: 0, ..parent };
                let object = Object {
                    attr: Attr { atime: time, mtime: time, ctime: time, ..attr },
                    rights: owner_rights(mode),
                    target: (format == libc::S_IFLNK).then(|| target.clone()),
                    listed: true,
                    edit: (format == libc::S_IFREG).then_some(*file),
                    known: true,
                    ..Object::default()
                };
                self.objects.insert(*node, object);
                self.attach(*node, at);
            }
            // With no file, the process ended before the copy was complete, or the node is removed.
            Step::Write { node, file } if self.log.edit_path(*file).exists() => {
                self.change(*node, |object| object.edit = Some(*file));
            }
            Step::Write { .. } => {}
            Step::Link { node, at } => {
                self.attach(*node, at);
                self.change(*node, |object| object.attr.links += 1);
            }
            Step::Remove { node, at } => self.unlink(*node, at),
            Step::Rename { node, from, to, victim } => {
                victim.iter().for_each(|&victim| self.unlink(victim, to));
                self.detach(*node, from);
                self.attach(*node, to);
            }
            Step::Change { node, mode, mtime } => self.change(*node, |object| {
                if let Some(mode) = *mode {
                    object.attr.mode = object.attr.format() | mode;
                    object.rights = owner_rights(object.attr.mode);
                }
                object.attr.mtime = mtime.unwrap_or(object.attr.mtime);
            }),
        }
    }

    fn change(&mut self, node: NodeId, change: impl FnOnce(&mut Object)) {
        self.objects.entry(node).and_modify(change);
    }

    fn attach(&mut self, node: NodeId, at: &Place) {
        self.change(at.dir, |dir| _ = dir.names.insert(at.name.clone(), node));
        self.change(node, |object| {
            object.places.retain(|place| place != at);
            object.places.push(at.clone());
        });
    }

    fn detach(&mut self, node: NodeId, at: &Place) {
        self.change(at.dir, |dir| _ = dir.names.remove(&at.name));
        self.change(node, |object| object.places.retain(|place| place != at));
    }

    fn unlink(&mut self, node: NodeId, at: &Place) {
        self.detach(node, at);
        self.change(node, |Object { attr, .. }| {
            attr.links =
                if attr.format() == libc::S_IFDIR { 0 } else { attr.links.saturating_sub(1) };
        });
    }
}

/// The rights that a mode gives its owner, which is the best guess without the server.
fn owner_rights(mode: u32) -> Rights {
    let anyway = match rustix::process::geteuid().is_root() {
        true => 6 | u8::from(mode & libc::S_IFMT == libc::S_IFDIR),
        false => 0,
    };
    Rights((mode >> 6) as u8 & 7 | anyway)
}

/// The error for anything that only the server could answer.
pub(super) fn not_cached(what: &str) -> Error {
    let why = format!("offline: {what} is not cached: use it once with the server first");
    Error::new(libc::ENETDOWN, why)
}

fn fail<T>(errno: i32) -> Result<T> {
    Err(Error::new(errno, ""))
}
