//! The disk cache beneath the memory cache: it follows what the server has of each node.
//!
//! Its blocks are used only under a delegation, as those in memory are. From one session to the
//! next a node's change time vouches for them, once it is *settled*: the whole node was still held
//! a clock tick after that time was first seen, so no later change can have the same one.
//!
//! The calls in here run in completions and under a node's lock, so none of them touches a file: the
//! thread `dafs-disk` does the writing, and an application's own thread the reading.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use dafs_coherence::client::{DiskUpdate, NodeState, blocks_of};
use dafs_disk_cache::{BlockReader, Directory, Settings, Spool, Store};
use dafs_os::clock;
use dafs_os::sync::Mutex;
use dafs_os::thread::{self, Thread};
use dafs_proto::{Attr, Mode, NodeId, Range, State, Time};

use super::tell;
use crate::Result;
use crate::layer::NewNode;

/// More than a tick of the clock that Linux stamps files by.
const TICK: Duration = Duration::from_millis(12);
/// The same on a file system that keeps whole seconds.
const COARSE_TICK: Duration = Duration::from_millis(2100);
/// With this many bytes waiting for the disk, the application waits too.
const MAX_BACKLOG: usize = 8 << 20;
/// The writing thread is woken for its work, so it need hardly ever look by itself.
const WRITER_REST: Duration = Duration::from_secs(3600);
const EVERY_BLOCK: std::ops::Range<u64> = 0..u64::MAX;

/// A session's disk cache. Until a store is attached, every call does nothing.
#[derive(Default)]
pub(crate) struct DiskCache(OnceLock<Attached>);

/// What the disk cache notes of a node for one session. It is kept under the node's lock.
#[derive(Default)]
pub(crate) struct DiskMarks {
    /// The node's record has been found current, and has followed the node since.
    is_validated: bool,
    /// The directory has been listed for the disk cache.
    is_surveyed: bool,
}

impl DiskMarks {
    /// Whether the directory has yet to be listed. It says so once.
    pub fn begin_survey(&mut self) -> bool {
        !std::mem::replace(&mut self.is_surveyed, true)
    }
}

struct Attached {
    shared: Arc<Shared>,
    writer: Mutex<Option<Thread>>,
}

/// What the volume shares with the writing thread.
struct Shared {
    /// None once it is closed.
    open: Mutex<Option<Open>>,
    spool: Arc<Spool>,
}

impl Shared {
    /// Stores the spliced blocks whole, and writes all that is queued. False once it is closed.
    fn write_out(&self) -> bool {
        let Some(joints) = self.open.lock().as_ref().map(|open| open.store.joints()) else {
            return false;
        };
        for mut joint in joints {
            joint.read();
            if let Some(open) = self.open.lock().as_mut() {
                let joined = open.store.join(joint);
                open.warn_of(joined);
            }
        }
        self.spool.drain();
        true
    }
}

struct Open {
    directory: Directory,
    store: Store,
    /// When each unsettled record may be settled.
    due: BTreeMap<NodeId, Duration>,
    has_warned: bool,
}

impl Open {
    /// Drops a node's blocks if what the server tells outdates them.
    fn validate(
        &mut self,
        node: NodeId,
        marks: &mut DiskMarks,
        told: &State,
        is_same_version: bool,
        is_changing: bool,
    ) {
        let Some(record) = self.store.catalog().get(node) else {
            return marks.is_validated = true;
        };
        let (old, new) = (record.attr, told.attr);
        let stamp = |it: Attr| (it.ctime, it.mtime, it.size);
        // A change made in the export itself can show in the time before it does in the version.
        let is_current = is_same_version
            && match marks.is_validated {
                true => is_changing || new.ctime <= old.ctime,
                false => record.settled && stamp(old) == stamp(new),
            };
        if !is_current {
            self.store.discard(node, EVERY_BLOCK);
            self.store.set_node(node, old, told.rights, false);
        }
        // Without the whole range, another client may be in the middle of a change.
        marks.is_validated |= !is_current || told.granted.iter().any(|it| it.range == Range::ALL);
    }

    /// Brings a node's record up to date.
    fn keep_attributes(&mut self, node: NodeId, state: &NodeState, marks: &DiskMarks) {
        let (Self { store, due, .. }, attr) = (self, *state.attr());
        if state.is_removed() {
            return store.forget(node);
        }
        let same = store.catalog().get(node).filter(|it| it.attr.ctime == attr.ctime);
        let (is_same, settled) = (same.is_some(), same.is_some_and(|record| record.settled));
        if !marks.is_validated && !is_same {
            store.discard(node, EVERY_BLOCK);
        }
        store.set_node(node, attr, state.rights(), settled);
        if !settled && attr.format() == libc::S_IFREG {
            let at = clock::now() + tick_after(attr.ctime);
            due.entry(node).and_modify(|it| *it = if is_same { *it } else { at }).or_insert(at);
        }
    }

    fn drop_bytes(&mut self, node: NodeId, bytes: Range) {
        self.store.discard(node, blocks_of(bytes, self.block()));
    }

    /// Drops the bytes from `size` on, and keeps the start of the block that it lies inside.
    fn truncate(&mut self, node: NodeId, size: u64) {
        let (number, kept) = (size / self.block(), (size % self.block()) as usize);
        let head = (kept > 0).then(|| self.store.take_head(node, number)).flatten();
        self.drop_bytes(node, Range::from(size));
        head.into_iter().for_each(|head| self.store.splice((node, number), head, kept, &[]));
    }

    fn block(&self) -> u64 {
        self.store.catalog().settings.block.into()
    }

    /// The cache only saves time, so the session goes on without what cannot be written.
    fn warn_of(&mut self, result: dafs_disk_cache::Result<()>) {
        if let Err(error) = result
            && !std::mem::replace(&mut self.has_warned, true)
        {
            tell(&format!("{error}; it will lack some of what is used from now on"));
        }
    }
}

fn tick_after(ctime: Time) -> Duration {
    if ctime.nanos == 0 { COARSE_TICK } else { TICK }
}

impl DiskCache {
    /// Starts using a store. Nothing of the volume may have been used yet.
    pub fn attach(
        &self,
        directory: Directory,
        mut store: Store,
        block: u32,
        boot: u64,
    ) -> Result<()> {
        store.configure(Settings { block, boot, ..store.catalog().settings });
        let spool = store.start_spooling();
        let open = Open { directory, store, due: BTreeMap::new(), has_warned: false };
        let shared = Arc::new(Shared { open: Mutex::new(Some(open)), spool });
        let written = Arc::clone(&shared);
        let writer = thread::spawn("dafs-disk", move || {
            while written.write_out() {
                written.spool.wait(WRITER_REST);
            }
        })?;
        self.0.get_or_init(|| Attached { shared, writer: Mutex::new(Some(writer)) });
        Ok(())
    }

    #[inline]
    pub fn is_attached(&self) -> bool {
        self.0.get().is_some()
    }

    /// Has an application's thread wait while the disk is too far behind. It must hold no lock.
    #[inline]
    pub fn await_backlog(&self) {
        if let Some(disk) = self.0.get().filter(|it| it.shared.spool.backlog() > MAX_BACKLOG) {
            disk.shared.spool.drain();
        }
    }

    #[inline]
    fn if_open<T>(&self, work: impl FnOnce(&mut Open) -> T) -> Option<T> {
        self.0.get()?.shared.open.lock().as_mut().map(work)
    }

    /// Runs `work` on the store, if there is one.
    #[inline]
    pub fn with_store<T>(&self, work: impl FnOnce(&mut Store) -> T) -> Option<T> {
        self.if_open(|open| work(&mut open.store))
    }

    /// Carries out an effect of the node's state machine. That is how it hears of every change of
    /// a file's data and of any node's attributes.
    #[inline]
    pub fn follow(
        &self,
        node: NodeId,
        state: &NodeState,
        marks: &mut DiskMarks,
        update: DiskUpdate<'_>,
    ) {
        self.if_open(|open| match update {
            DiskUpdate::Validate { state: told, is_same_version, is_changing } => {
                open.validate(node, marks, told, is_same_version, is_changing);
            }
            DiskUpdate::Attributes => open.keep_attributes(node, state, marks),
            DiskUpdate::Drop(bytes) => open.drop_bytes(node, bytes),
            DiskUpdate::Truncate(size) => open.truncate(node, size),
        });
    }

    /// Where it has a block of a file. The caller holds the block's delegation.
    #[inline]
    pub fn find_block(
        &self,
        node: NodeId,
        marks: &mut DiskMarks,
        number: u64,
    ) -> Option<BlockReader> {
        self.with_store(|store| {
            if !std::mem::replace(&mut marks.is_validated, true) {
                // Only this range is held, and the time of the others may be yet to move.
                store.discard(node, EVERY_BLOCK);
            }
            store.block(node, number)
        })?
    }

    /// Keeps a block as the server now has it. Of the block, `bytes` are known, which start at `from`.
    #[inline]
    pub fn keep_block(&self, node: NodeId, number: u64, from: u32, bytes: &[u8]) {
        self.if_open(|open| {
            if from == 0 {
                let kept = open.store.put_block(node, number, bytes);
                open.warn_of(kept);
            } else if let Some(head) = open.store.take_head(node, number) {
                open.store.splice((node, number), head, from as usize, bytes);
            }
        });
    }

    /// Drops bytes that have turned out to be damaged.
    pub fn drop_bytes(&self, node: NodeId, bytes: Range) {
        self.if_open(|open| open.drop_bytes(node, bytes));
    }

    #[inline]
    pub fn keep_name(&self, dir: NodeId, name: &[u8], node: Option<NodeId>) {
        self.with_store(|store| store.set_name(dir, name, node));
    }

    /// Keeps a page of a listing. Once the listing is whole, `lacks` tells which older names are gone.
    pub fn keep_page<'a>(
        &self,
        dir: NodeId,
        page: impl Iterator<Item = (&'a [u8], NodeId)>,
        lacks: Option<impl Fn(&[u8]) -> bool>,
    ) {
        self.with_store(|store| {
            page.for_each(|(name, node)| store.set_name(dir, name, Some(node)));
            let Some(lacks) = lacks else { return };
            let kept = store.catalog().get(dir).into_iter().flat_map(|it| it.names.keys());
            let gone: Vec<_> = kept.filter(|name| lacks(name)).cloned().collect();
            gone.iter().for_each(|name| store.set_name(dir, name, None));
            store.set_listed(dir, true);
        });
    }

    pub fn keep_target(&self, link: NodeId, target: &[u8]) {
        self.with_store(|store| store.set_target(link, target));
    }

    /// Keeps what is known of a node that this client has just made.
    pub fn keep_new(&self, node: NodeId, what: NewNode<'_>) {
        match what {
            NewNode::Directory(_) => _ = self.with_store(|store| store.set_listed(node, true)),
            NewNode::Symlink(target) => self.keep_target(node, target.as_encoded_bytes()),
            NewNode::Special(..) => {}
        }
    }

    pub fn keep_boot(&self, boot: u64) {
        self.with_store(|store| store.configure(Settings { boot, ..store.catalog().settings }));
    }

    /// The nodes whose records are due to be settled.
    pub fn due(&self) -> Vec<NodeId> {
        let due = self.if_open(|open| {
            let now = clock::now();
            open.due.iter().filter(|(_, at)| **at <= now).map(|(node, _)| *node).collect()
        });
        due.unwrap_or_default()
    }

    /// Settles a record that is due, while the lease is good. `known` is none if the session has
    /// forgotten the node.
    pub fn settle(&self, node: NodeId, known: Option<(&NodeState, &DiskMarks)>) {
        self.if_open(|Open { store, due, .. }| {
            let is_busy = known.is_some_and(|(state, _)| state.is_busy());
            if is_busy || due.get(&node).is_none_or(|at| *at > clock::now()) {
                return;
            }
            // One that is not held is due again when the server next tells of it.
            due.remove(&node);
            if let Some((state, DiskMarks { is_validated: true, .. })) = known
                && state.holds(Range::ALL, Mode::Shared)
                && store.catalog().get(node).is_some()
            {
                store.set_node(node, *state.attr(), state.rights(), true);
            }
        });
    }

    /// Queues the index's changes.
    pub fn save_index(&self) {
        self.if_open(|open| {
            let saved = open.store.save();
            open.warn_of(saved);
        });
    }

    /// Waits until all is written. `tend` settles what is due, and saves the index.
    pub fn save(&self, tend: impl Fn()) {
        let Some(disk) = self.0.get() else { return };
        disk.shared.write_out();
        tend();
        disk.shared.spool.drain();
        // This reports a write that has failed, and removes its pack.
        tend();
        disk.shared.spool.drain();
    }

    /// Settles what it can within a tick, and lets the next user in.
    pub fn close(&self, tend: impl Fn()) {
        let Some(disk) = self.0.get() else { return };
        let now = clock::now();
        let last = self.if_open(|it| it.due.values().copied().filter(|at| *at <= now + TICK).max());
        thread::sleep(last.flatten().unwrap_or(now).saturating_sub(now));
        self.save(tend);
        let Some(open) = disk.shared.open.lock().take() else { return };
        disk.shared.spool.wake();
        disk.writer.lock().take().into_iter().for_each(Thread::join);
        disk.shared.spool.drain();
        open.directory.unlock();
    }
}
