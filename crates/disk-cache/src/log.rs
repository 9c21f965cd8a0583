//! The log of offline edits, and the files that hold their contents.

use std::fs::{self, File};
use std::path::PathBuf;

use borsh::{BorshDeserialize, BorshSerialize};
use dafs_proto::{Attr, NodeId, Time};
use rustc_hash::FxHashSet;

use super::catalog::{Catalog, Origin, Place};
use super::directory::{self, Directory, LOG, footprint, private};
use super::frames::{self, Writer};
use super::packs::Sum;
use crate::{Error, Result};

const MAGIC: &[u8; 8] = b"dafs-log";
const EDIT: &str = "edit";
const DRAFT: &str = "draft";
/// The generation of every node that was made offline.
const MADE_OFFLINE: u64 = u64::MAX;

/// The server's version of a node, as it was cached.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct Base {
    /// Its attributes.
    pub attr: Attr,
    /// Whether an equal change time proves it unchanged.
    pub settled: bool,
    /// The checksum of a file that was cached whole.
    pub sum: Option<Sum>,
    /// A symbolic link's target.
    pub target: Option<Vec<u8>>,
}

/// One edit.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
#[allow(missing_docs)]
pub enum Step {
    /// No edit: it tells of a node of the server before the first step that needs it.
    Known {
        node: NodeId,
        places: Vec<Place>,
        base: Base,
    },
    /// A directory, a symbolic link, or a file whose contents are in the edit file `file`.
    Create {
        node: NodeId,
        at: Place,
        mode: u32,
        time: Time,
        target: Vec<u8>,
        file: u64,
    },
    /// The contents are in the edit file `file` from now on, or have changed there.
    Write {
        node: NodeId,
        file: u64,
    },
    Link {
        node: NodeId,
        at: Place,
    },
    Remove {
        node: NodeId,
        at: Place,
    },
    Rename {
        node: NodeId,
        from: Place,
        to: Place,
        victim: Option<NodeId>,
    },
    Change {
        node: NodeId,
        mode: Option<u32>,
        mtime: Option<Time>,
    },
}

impl Step {
    /// The node that it is about.
    pub fn node(&self) -> NodeId {
        let (Self::Known { node, .. }
        | Self::Create { node, .. }
        | Self::Write { node, .. }
        | Self::Link { node, .. }
        | Self::Remove { node, .. }
        | Self::Rename { node, .. }
        | Self::Change { node, .. }) = self;
        *node
    }
}

/// An entry of the log. Steps are numbered from 0, in order.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
#[allow(missing_docs)]
pub enum Entry {
    /// The first entry. `tag` sets this log's conflict names apart, and its checksums of files are
    /// made of blocks of `block` bytes.
    Start {
        origin: Origin,
        tag: u32,
        block: u32,
    },
    Step(Step),
    /// A replay is about to put the server's node `moved`, or contents of this length and
    /// checksum, at `at`.
    Begun {
        step: u64,
        at: Place,
        moved: Option<NodeId>,
        contents: Option<(u64, Sum)>,
    },
    /// The step is on the server's stable storage, and has left its node at `at`. `note` says why
    /// it was not made as it was offline.
    Done {
        step: u64,
        at: Option<Place>,
        note: Option<String>,
    },
    /// Every step is done, and the edit files may go.
    Finished,
}

/// The edits that the server may lack.
pub struct Log {
    directory: Directory,
    entries: Vec<Entry>,
    /// None until the first entry is added.
    writer: Option<Writer>,
    end: u64,
    /// For the first entry.
    block: u32,
    /// Whether entries were lost other than by a crash in the middle of the last one.
    pub damaged: bool,
    /// Whether a file was made or renamed since the last sync.
    names_changed: bool,
}

impl Log {
    /// Reads the log that goes with a store's records. Contents whose entries are lost become new
    /// files in the root.
    pub fn open(directory: &Directory, catalog: &Catalog) -> Result<Self> {
        let contents = frames::read::<Entry>(&directory.path().join(LOG), MAGIC)?;
        let frames::Contents { entries, end, damaged } = contents;
        let (directory, block) = (directory.clone(), catalog.settings.block);
        let mut log =
            Self { directory, entries, writer: None, end, block, damaged, names_changed: true };
        if matches!(log.entries.last(), Some(Entry::Finished)) {
            log.entries.clear();
            if log.directory.is_locked() {
                log.clear()?;
            }
        } else if log.directory.is_locked() {
            for (file, _) in log.directory.files(DRAFT)? {
                directory::remove(&log.directory.file(file, DRAFT))?;
            }
            if let Some(origin) = log.origin().or(catalog.origin.as_ref()).cloned() {
                log.rescue(&origin)?;
            }
        }
        Ok(log)
    }

    /// Gives a name to each edit file that no entry tells of.
    pub fn rescue(&mut self, origin: &Origin) -> Result<()> {
        let told = self.steps().filter_map(|step| match *step {
            Step::Create { file, .. } | Step::Write { file, .. } => Some(file),
            _ => None,
        });
        let told: FxHashSet<u64> = told.collect();
        for (file, len) in self.directory.files(EDIT)? {
            if told.contains(&file) {
                continue;
            } else if len == 0 {
                self.remove_edit(file)?;
                continue;
            }
            let at = Place { dir: origin.root, name: format!("dafs-recovered-{file:016x}").into() };
            let (node, mode, time) = (Self::new_node(file), libc::S_IFREG | 0o600, Time::default());
            self.add_step(origin, Step::Create { node, at, mode, time, target: Vec::new(), file })?;
            self.damaged = true;
        }
        Ok(())
    }

    /// The id of a node that is made offline.
    pub(super) fn new_node(number: u64) -> NodeId {
        NodeId { inode: number >> 2 | 1 << 62, generation: MADE_OFFLINE }
    }

    /// Every entry, in order.
    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    /// Every step, in order.
    pub fn steps(&self) -> impl Iterator<Item = &Step> {
        self.entries
            .iter()
            .filter_map(|it| if let Entry::Step(step) = it { Some(step) } else { None })
    }

    /// The volume that the edits are of; none if there is no edit.
    pub fn origin(&self) -> Option<&Origin> {
        if let Some(Entry::Start { origin, .. }) = self.entries.first() {
            Some(origin)
        } else {
            None
        }
    }

    /// Whether checksums of files in blocks of this size can go in the log.
    pub(super) fn takes_sums_of(&self, size: u32) -> bool {
        !matches!(self.entries.first(), Some(Entry::Start { block, .. }) if *block != size)
    }

    /// Adds an edit of `origin`.
    pub(super) fn add_step(&mut self, origin: &Origin, step: Step) -> Result<()> {
        if self.entries.is_empty() {
            let (tag, block) = (dafs_os::random() as u32, self.block);
            self.add(Entry::Start { origin: origin.clone(), tag, block })?;
        }
        self.add(Entry::Step(step))
    }

    /// Adds an entry, which outlives the process at once and the machine after [`sync`](Self::sync).
    pub fn add(&mut self, entry: Entry) -> Result<()> {
        let writer = match &mut self.writer {
            Some(writer) => writer,
            none => none.insert(Writer::open(&self.directory.path().join(LOG), MAGIC, self.end)?),
        };
        let mut bytes = Vec::new();
        frames::push(&mut bytes, &entry);
        writer.append(&bytes)?;
        self.end = writer.end;
        self.entries.push(entry);
        Ok(())
    }

    /// Puts the entries, and the names of the edit files, on stable storage.
    pub fn sync(&mut self) -> Result<()> {
        if self.writer.is_none() && self.end > 0 {
            self.writer = Some(Writer::open(&self.directory.path().join(LOG), MAGIC, self.end)?);
        }
        self.writer.as_ref().map_or(Ok(()), Writer::sync)?;
        if self.names_changed {
            self.directory.sync()?;
        }
        self.names_changed = false;
        Ok(())
    }

    /// Drops the log and the edit files, once the server has them all.
    pub fn finish(&mut self) -> Result<()> {
        self.add(Entry::Finished)?;
        self.sync()?;
        self.clear()
    }

    fn clear(&mut self) -> Result<()> {
        self.directory.files(EDIT)?.into_iter().try_for_each(|(file, _)| self.remove_edit(file))?;
        // An edit file that outlived the log would be taken for one to rescue.
        self.directory.sync()?;
        directory::remove(&self.directory.path().join(LOG))?;
        (self.entries, self.writer, self.end, self.names_changed) = (Vec::new(), None, 0, true);
        Ok(())
    }

    /// What the log and the edit files take on the disk.
    pub fn bytes(&self) -> Result<u64> {
        let edits = self.directory.files(EDIT)?;
        Ok(footprint(self.end) + edits.iter().map(|&(_, len)| footprint(len)).sum::<u64>())
    }

    /// Where an edit file is.
    pub fn edit_path(&self, file: u64) -> PathBuf {
        self.directory.file(file, EDIT)
    }

    /// Opens an edit file, and makes it if a loss of power took it.
    pub(super) fn open_edit(&mut self, file: u64) -> Result<File> {
        let path = self.edit_path(file);
        self.names_changed |= !path.exists();
        private().create(true).open(&path).map_err(Error::at("open", &path))
    }

    /// Makes an edit file that counts only after [`publish`](Self::publish).
    pub(super) fn draft(&self, file: u64) -> Result<File> {
        let path = self.directory.file(file, DRAFT);
        private().create_new(true).open(&path).map_err(Error::at("create", &path))
    }

    pub(super) fn publish(&mut self, file: u64) -> Result<()> {
        let path = self.edit_path(file);
        self.names_changed = true;
        fs::rename(self.directory.file(file, DRAFT), &path).map_err(Error::at("create", &path))
    }

    pub(super) fn remove_draft(&self, file: u64) -> Result<()> {
        directory::remove(&self.directory.file(file, DRAFT))
    }

    pub(super) fn remove_edit(&self, file: u64) -> Result<()> {
        directory::remove(&self.edit_path(file))
    }
}
