//! Hidden links, by which a removed file that is still open outlives the server.
//!
//! There is one for each client that has the file open. They lie in the state directory if that is
//! on the export's mount, and else in a directory in the export's root that no client can reach.
//! `docs/formats.md` specifies both.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use dafs_os::sync::Mutex;
use dafs_proto::{NewNode, NewTime, NodeId, Rights};
use rustix::io::{Errno, Result};

use super::{Descriptor, Export, Node};
use crate::state::Store;
use crate::storage::{Area, Change, File, Stat};

const IN_STATE: &str = "removed";
const IN_EXPORT: &str = ".dafs-removed-files";
const VERSION: &str = "1";

/// Whether clients may neither see nor make this name. That holds in every directory, since one
/// export may lie within another.
pub(crate) fn is_reserved(name: &[u8]) -> bool {
    name.eq_ignore_ascii_case(IN_EXPORT.as_bytes())
}

/// A name that keeps a file for one client. Dropping this leaves the name on the disk.
pub(crate) struct HiddenLink {
    dir: Arc<Directory>,
    pub label: Label,
}

/// What a link's name says.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Label {
    pub client: u64,
    pub node: NodeId,
    /// The file was made with no name, and may be given one.
    pub is_linkable: bool,
}

/// A link of an earlier server, and its file unless that cannot be opened.
pub(crate) type Inherited = (HiddenLink, Option<(Arc<Node>, Arc<Descriptor>)>);

struct Directory {
    file: File,
    area: Area,
}

/// Each is opened when it is first needed. The flag is set once the export may have one.
#[derive(Default)]
pub(super) struct Directories(Mutex<Opened>, AtomicBool);

#[derive(Default)]
struct Opened {
    in_state: Option<Arc<Directory>>,
    in_export: Option<Arc<Directory>>,
    /// No link leads from the export's root into the state directory.
    is_state_apart: bool,
    /// The failures that the log has told of.
    told: Vec<Errno>,
}

impl Label {
    fn name(self) -> String {
        let Self { client, node: NodeId { inode, generation }, is_linkable } = self;
        let kind = if is_linkable { "unnamed" } else { "removed" };
        format!("{VERSION}-{client:016x}-{inode:016x}-{generation:016x}-{kind}")
    }

    fn parse(name: &[u8]) -> Option<Self> {
        let mut parts = str::from_utf8(name).ok()?.split('-').skip(1);
        let mut number = || u64::from_str_radix(parts.next()?, 16).ok();
        let (client, node) = (number()?, NodeId { inode: number()?, generation: number()? });
        let label = Self { client, node, is_linkable: parts.next()? == "unnamed" };
        (label.name().as_bytes() == name).then_some(label)
    }
}

impl Export {
    /// Links `file`, which is `node`. A failure is logged, and leaves the file to end with the server.
    pub fn add_hidden_link(
        &self,
        store: &Store,
        (node, file): (&Node, &Descriptor),
        label: Label,
    ) -> Option<HiddenLink> {
        let link_in = |area| {
            // Linking would copy a lower file up, only because someone reads it.
            let may_be_lower =
                node.file_system.overlay.is_some() && !file.access.contains(Rights::WRITE);
            if may_be_lower || !node.shares_file_system(&self.root) {
                return Err(Errno::XDEV);
            }
            let (dir, name) = (self.hidden_directory(store, area, true)?, label.name());
            let link = Change::Link { file, dir: &dir.file, name: name.as_bytes() };
            self.change_hidden(store, area, link).map(|()| HiddenLink { dir, label })
        };
        let linked = link_in(Area::State).or_else(|errno| {
            let linked = link_in(Area::Export);
            if errno == Errno::XDEV && linked.is_ok() {
                self.hidden.0.lock().is_state_apart = true;
            }
            linked
        });
        linked.inspect_err(|&errno| self.tell_unkept(node, errno)).ok()
    }

    /// A failure is logged, and leaves the link to the next server.
    pub fn remove_hidden_link(&self, store: &Store, HiddenLink { dir, label }: HiddenLink) {
        let name = label.name();
        let remove = Change::Remove { dir: &dir.file, name: name.as_bytes(), directory: false };
        match self.change_hidden(store, dir.area, remove) {
            Err(errno) if errno != Errno::NOENT && store.ownership.holds() => tracing::warn!(
                export = ?self.path,
                "a removed file keeps its space until the server restarts: cannot remove its \
                 hidden link {name}: {errno}"
            ),
            _ => {}
        }
    }

    /// The root's attributes as they would be without the hidden directory.
    pub(super) fn stat_root(&self, root: &File) -> Result<Stat> {
        if !self.hidden.1.load(SeqCst) {
            let stat = self.stat_of(root)?;
            if !self.hidden.1.load(SeqCst) {
                return Ok(stat);
            }
        }
        // The lock is held while the directory is being made.
        let opened = self.hidden.0.lock();
        let mut stat = self.stat_of(root)?;
        // btrfs counts no subdirectories.
        stat.attr.links -= u32::from(opened.in_export.is_some() && stat.attr.links > 2);
        Ok(stat)
    }

    /// Takes the hidden directory out of the export, if it is empty. That moves the root's change
    /// time, so it is done only when the server stops.
    pub fn remove_hidden_directory(&self, store: &Store) {
        let mut opened = self.hidden.0.lock();
        if opened.in_export.take_if(|dir| Arc::strong_count(dir) == 1).is_some()
            && let Some(root) = self.root.descriptor()
        {
            let remove = Change::Remove { dir: &root, name: IN_EXPORT.as_bytes(), directory: true };
            // A link that could not be removed has been logged.
            let _ = self.change_parent(store, (Area::Export, &root), remove);
        }
    }

    /// Makes or removes a hidden directory, and keeps the modification time of its parent.
    fn change_parent(
        &self,
        store: &Store,
        (area, parent): (Area, &File),
        change: Change<'_>,
    ) -> Result<()> {
        self.storage.await_writable(area)?;
        let mtime = Some(NewTime::At(self.stat_of(parent)?.attr.mtime));
        self.change_hidden(store, area, change)?;
        if area == Area::Export {
            // Only the root's owner may set it.
            let _ = self.change_hidden(
                store,
                area,
                Change::SetTimes { file: parent, atime: None, mtime },
            );
        }
        self.advance_epoch();
        Ok(())
    }

    /// Finds the links that earlier servers left, and opens their files as removed ones.
    pub fn inherit_hidden_links(&self, store: &Store) -> Vec<Inherited> {
        let mut by_file = BTreeMap::<NodeId, Vec<HiddenLink>>::new();
        for area in [Area::State, Area::Export] {
            match self.list_hidden(store, area) {
                Ok(links) => links.into_iter().for_each(|link| {
                    by_file.entry(link.label.node).or_default().push(link);
                }),
                Err(Errno::NOENT) => {}
                Err(errno) => tracing::warn!(
                    export = ?self.path,
                    "cannot look for the removed files that were open before the restart: {errno}"
                ),
            }
        }
        let _honored = self.honor(by_file.keys().copied());
        let mut inherited = Vec::new();
        for links in by_file.into_values() {
            match self.open_hidden(&links[0], links.len()) {
                Ok(None) => links.into_iter().for_each(|link| self.remove_hidden_link(store, link)),
                opened => {
                    let opened = opened.inspect_err(|&errno| {
                        tracing::warn!(export = ?self.path, "cannot open a removed file: {errno}");
                    });
                    let file = opened.ok().flatten();
                    inherited.extend(links.into_iter().map(|link| (link, file.clone())));
                }
            }
        }
        inherited
    }

    /// The file of `count` hidden links. None if it has another name, because the last server died
    /// as it removed or named the file; or if it is only a copy of the one that the label names.
    fn open_hidden(
        &self,
        link: &HiddenLink,
        count: usize,
    ) -> Result<Option<(Arc<Node>, Arc<Descriptor>)>> {
        let file = self.open_in(&link.dir.file, link.label.name().as_bytes())?;
        let stat = self.stat_of(&file)?;
        if stat.attr.format() != libc::S_IFREG || stat.attr.links as usize > count {
            return Ok(None);
        }
        let file_system = self.root.file_system.clone();
        let node = self.identify((&self.root, b""), file_system, (&file, b""), &stat);
        if node.id != link.label.node {
            return Ok(None);
        }
        node.mark_removed();
        let mut referrers = node.referrers.lock();
        (referrers.removed, referrers.is_linkable) = (true, link.label.is_linkable);
        drop(referrers);
        let descriptor = self.keep(&node, file, Rights::NONE);
        self.descriptors.pin(&node, descriptor.clone());
        Ok(Some((node, descriptor)))
    }

    fn list_hidden(&self, store: &Store, area: Area) -> Result<Vec<HiddenLink>> {
        let (dir, mut links) = (self.hidden_directory(store, area, false)?, Vec::new());
        self.storage.list(&self.storage.reopen(&dir.file, Rights::READ)?, 0, &mut |entry| {
            match Label::parse(entry.name) {
                Some(label) => links.push(HiddenLink { dir: dir.clone(), label }),
                None => tracing::warn!(
                    export = ?self.path,
                    "leaving \"{}\" among the hidden links alone: it may be of a newer dafs",
                    entry.name.escape_ascii()
                ),
            }
            Ok(ControlFlow::Continue(()))
        })?;
        links.sort_by_key(|link| link.label.client);
        Ok(links)
    }

    fn hidden_directory(&self, store: &Store, area: Area, makes: bool) -> Result<Arc<Directory>> {
        let mut opened = self.hidden.0.lock();
        let known = match area {
            Area::State if opened.is_state_apart => return Err(Errno::XDEV),
            Area::State => &mut opened.in_state,
            Area::Export => &mut opened.in_export,
        };
        if let Some(dir) = known {
            return Ok(dir.clone());
        }
        let (state, root) = (std::cell::OnceCell::new(), self.root.descriptor());
        let (parent, name) = match area {
            Area::State => {
                let errno = |error| Errno::from_io_error(&error).unwrap_or(Errno::IO);
                let dir = self.storage.open_root(store.path()).map_err(errno)?;
                (state.get_or_init(|| dir), IN_STATE.as_bytes())
            }
            Area::Export => (&**root.as_deref().ok_or(Errno::STALE)?, IN_EXPORT.as_bytes()),
        };
        let file = match self.open_in(parent, name) {
            Err(Errno::NOENT) if makes => {
                let (mode, what) = (libc::S_IFDIR | 0o700, &NewNode::Directory);
                let create = Change::CreateNode { dir: parent, name, mode, what };
                self.hidden.1.fetch_or(area == Area::Export, SeqCst);
                self.change_parent(store, (area, parent), create)?;
                self.open_in(parent, name)
            }
            found => found,
        }?;
        // Someone who may write to the export's root could have made it, to read or plant files.
        let attr = self.stat_of(&file)?.attr;
        if attr.mode & (libc::S_IFMT | 0o077) != libc::S_IFDIR
            || attr.uid != rustix::process::geteuid().as_raw()
        {
            return Err(Errno::ACCESS);
        }
        self.hidden.1.fetch_or(area == Area::Export, SeqCst);
        Ok(known.insert(Arc::new(Directory { file, area })).clone())
    }

    fn change_hidden(&self, store: &Store, area: Area, change: Change<'_>) -> Result<()> {
        self.storage.await_writable(area)?;
        if store.ownership.holds() {
            self.storage.apply(change).map(drop)
        } else {
            Err(Errno::STALE)
        }
    }

    fn tell_unkept(&self, node: &Node, errno: Errno) {
        let told = &mut self.hidden.0.lock().told;
        if errno != Errno::STALE && !told.contains(&errno) {
            told.push(errno);
            let path = self.path.join(std::ffi::OsStr::from_bytes(&node.path()));
            tracing::warn!(
                "{path:?} is open with no name, and will not survive a restart of the server: \
                 cannot link it into the state directory, nor into {IN_EXPORT} in the export's \
                 root: {errno}; further such files are not logged"
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_names_of_version_1_are_read() {
        let name = "1-00000000000000a1-000000000000000c-0000000000000022-unnamed";
        let node = NodeId { inode: 12, generation: 34 };
        let label = Label { client: 0xa1, node, is_linkable: true };
        assert_eq!(Label::parse(name.as_bytes()), Some(label));
        let removed = name.replace("unnamed", "removed");
        assert_eq!(Label::parse(removed.as_bytes()), Some(Label { is_linkable: false, ..label }));
        for other in [name.replacen('1', "2", 1), format!("{name}-more"), ".nfs0001".to_owned()] {
            assert_eq!(Label::parse(other.as_bytes()), None);
        }
    }
}
