//! The disk cache beneath the memory cache: it follows what the server has of each node.
//!
//! Its blocks are used only under a delegation, as those in memory are. From one session to the
//! next a node's change time vouches for them, once it is *settled*: the whole node was still held
//! a clock tick after that time was first seen, so no later change can have the same one.
//!
//! The calls in here run in completions and under a node's lock, so none of them touches a file: the
//! thread `dafs-disk` does the writing, and an application's own thread the reading.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use dafs_disk_cache::{BlockReader, Directory, Head, Settings, Spool, Store};
use dafs_os::clock;
use dafs_os::sync::Mutex;
use dafs_os::thread::{self, Thread};
use dafs_proto::{Mode, NodeId, Range, Time};

use super::Volume;
use super::blocks::{Block, numbers_of};
use super::inode::{Inode, State};
use super::names::{Names, Page};
use crate::Result;
use crate::layer::{Caller, NewNode, Node};

/// The memory that blocks pass through under `cache=0`.
pub(super) const STAGING: usize = 4 << 20;
/// More than a tick of the clock that Linux stamps files by.
const TICK: Duration = Duration::from_millis(12);
/// The same on a file system that keeps whole seconds.
const COARSE_TICK: Duration = Duration::from_millis(2100);
/// A directory with more pages than this is listed only when the application asks.
const SURVEY_PAGES: usize = 16;

/// With this many bytes waiting for the disk, the application waits too.
const MAX_BACKLOG: usize = 8 << 20;
/// The writing thread is woken for its work, so it need hardly ever look by itself.
const WRITER_REST: Duration = Duration::from_secs(3600);

pub(super) struct Disk {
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
    /// The cache only saves time, so the session goes on without what cannot be written.
    fn warn_of(&mut self, result: dafs_disk_cache::Result<()>) {
        if let Err(error) = result
            && !std::mem::replace(&mut self.has_warned, true)
        {
            crate::disk::tell(&format!("{error}; it will lack some of what is used from now on"));
        }
    }
}

fn tick_after(ctime: Time) -> Duration {
    if ctime.nanos == 0 { COARSE_TICK } else { TICK }
}

impl Volume {
    /// Starts using a store. Nothing of the volume may have been used yet.
    pub fn attach_disk(&self, directory: Directory, mut store: Store) -> Result<()> {
        let (block, boot) = (self.block_size() as u32, self.recovery.lock().boot);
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
        self.disk.get_or_init(|| Disk { shared, writer: Mutex::new(Some(writer)) });
        self.keep_attributes(&self.root, &self.root.state.read());
        Ok(())
    }

    /// Has an application's thread wait while the disk is too far behind. It must hold no lock.
    #[inline]
    pub(super) fn await_disk(&self) {
        if let Some(disk) = self.disk.get().filter(|it| it.shared.spool.backlog() > MAX_BACKLOG) {
            disk.shared.spool.drain();
        }
    }

    pub fn root_id(&self) -> NodeId {
        self.root.id
    }

    #[inline]
    fn on_disk<T>(&self, work: impl FnOnce(&mut Open) -> T) -> Option<T> {
        self.disk.get()?.shared.open.lock().as_mut().map(work)
    }

    /// Runs `work` on the store, if there is one.
    pub fn with_store<T>(&self, work: impl FnOnce(&mut Store) -> T) -> Option<T> {
        self.on_disk(|disk| work(&mut disk.store))
    }

    /// Drops a node's blocks if what the server tells, and `state` has yet to take in, outdates them.
    #[inline]
    pub(super) fn check_disk(&self, inode: &Inode, state: &mut State, told: &dafs_proto::State) {
        self.with_store(|store| {
            let Some(record) = store.catalog().get(inode.id) else {
                return state.disk_validated = true;
            };
            let (old, new) = (record.attr, told.attr);
            let is_own = state.changing > 0 || state.is_flushing();
            // A change made in the export itself can show in the time before it does in the version.
            let is_current = told.version == state.version
                && match state.disk_validated {
                    true => is_own || new.ctime <= old.ctime,
                    false => {
                        let marks = |it: dafs_proto::Attr| (it.ctime, it.mtime, it.size);
                        record.settled && marks(old) == marks(new)
                    }
                };
            if !is_current {
                store.discard(inode.id, 0..u64::MAX);
                store.set_node(inode.id, old, told.rights, false);
            }
            // Without the whole range, another client may be in the middle of a change.
            state.disk_validated |=
                !is_current || told.granted.iter().any(|it| it.range == Range::ALL);
        });
    }

    /// Brings a node's record up to date.
    #[inline]
    pub(super) fn keep_attributes(&self, inode: &Inode, state: &State) {
        self.on_disk(|Open { store, due, .. }| {
            if state.attr.links == 0 {
                return store.forget(inode.id);
            }
            let same = store.catalog().get(inode.id).filter(|it| it.attr.ctime == state.attr.ctime);
            let (is_same, settled) = (same.is_some(), same.is_some_and(|record| record.settled));
            if !state.disk_validated && !is_same {
                store.discard(inode.id, 0..u64::MAX);
            }
            store.set_node(inode.id, state.attr, state.rights, settled);
            if !settled && inode.format == libc::S_IFREG {
                let at = clock::now() + tick_after(state.attr.ctime);
                due.entry(inode.id)
                    .and_modify(|it| *it = if is_same { *it } else { at })
                    .or_insert(at);
            }
        });
    }

    /// Where the disk cache has a block of a file, which the caller holds.
    #[inline]
    pub(super) fn find_on_disk(
        &self,
        inode: &Inode,
        state: &mut State,
        number: u64,
    ) -> Option<BlockReader> {
        self.with_store(|store| {
            if !std::mem::replace(&mut state.disk_validated, true) {
                // Only this range is held, and the time of the others may be yet to move.
                store.discard(inode.id, 0..u64::MAX);
            }
            store.block(inode.id, number)
        })?
    }

    /// Keeps a block as the server now has it.
    #[inline]
    pub(super) fn keep_block(&self, inode: &Inode, number: u64, block: &Block) {
        if self.disk.get().is_none() {
            return;
        }
        let (from, known) = (block.from as usize, &block.buffer.bytes()[..block.len as usize]);
        self.on_disk(|disk| {
            if from == 0 {
                let kept = disk.store.put_block(inode.id, number, known);
                disk.warn_of(kept);
            } else if let Some(head) = disk.store.take_head(inode.id, number) {
                disk.store.splice((inode.id, number), head, from, &known[from..]);
            }
        });
    }

    /// Takes the block that `size` lies inside out of the disk cache, ahead of a cut to that size.
    #[inline]
    pub(super) fn head_on_disk(&self, inode: &Inode, size: u64) -> Option<Head> {
        let block = self.block_size() as u64;
        let is_inside = !size.is_multiple_of(block);
        self.with_store(|store| is_inside.then(|| store.take_head(inode.id, size / block))?)?
    }

    /// Puts that block back, after the cut.
    pub(super) fn keep_head(&self, inode: &Inode, size: u64, head: Head) {
        let block = self.block_size() as u64;
        let (place, kept) = ((inode.id, size / block), (size % block) as usize);
        self.with_store(|store| store.splice(place, head, kept, &[]));
    }

    #[inline]
    pub(super) fn drop_from_disk(&self, inode: &Inode, bytes: Range) {
        self.with_store(|store| store.discard(inode.id, numbers_of(bytes, self.block_size())));
    }

    #[inline]
    pub(super) fn keep_name(&self, dir: &Inode, name: &[u8], node: Option<NodeId>) {
        self.with_store(|store| store.set_name(dir.id, name, node));
    }

    /// Keeps a page of a listing. After the last, `names` tells which older names are gone.
    pub(super) fn keep_page(&self, dir: &Inode, page: &Page, names: Option<&mut Box<Names>>) {
        self.with_store(|store| {
            page.iter().for_each(|(name, _, inode)| store.set_name(dir.id, name, Some(inode.id)));
            let Some(names) = names.filter(|names| names.is_complete()) else { return };
            let kept = store.catalog().get(dir.id).into_iter().flat_map(|it| it.names.keys());
            let gone: Vec<_> = kept.filter(|name| names.lacks(name)).cloned().collect();
            gone.iter().for_each(|name| store.set_name(dir.id, name, None));
            store.set_listed(dir.id, true);
        });
    }

    pub(super) fn keep_target(&self, inode: &Inode, target: &[u8]) {
        self.with_store(|store| store.set_target(inode.id, target));
    }

    /// Keeps what is known of a node that this client has just made.
    pub(super) fn keep_new(&self, inode: &Inode, what: NewNode<'_>) {
        match what {
            NewNode::Directory(_) => _ = self.with_store(|store| store.set_listed(inode.id, true)),
            NewNode::Symlink(target) => self.keep_target(inode, target.as_encoded_bytes()),
            NewNode::Special(..) => {}
        }
    }

    pub(super) fn keep_boot(&self, boot: u64) {
        self.with_store(|store| store.configure(Settings { boot, ..store.catalog().settings }));
    }

    /// Lists a directory when it is first used, and says whether it has done so now. That validates
    /// the records of its files a page at a time, and lets offline work tell which names are free.
    #[inline]
    pub(super) fn survey(&self, caller: &Caller, dir: &Node) -> bool {
        self.disk.get().is_some() && dir.format() == libc::S_IFDIR && self.list_once(caller, dir)
    }

    #[cold]
    fn list_once(&self, caller: &Caller, dir: &Node) -> bool {
        let Ok(dir) = self.shared_inode(dir) else { return false };
        if std::mem::replace(&mut dir.state.write().surveyed, true) {
            return false;
        }
        let mut cookie = 0;
        for _ in 0..SURVEY_PAGES {
            // A directory may be searched and not read. Any other failure comes again in the lookup.
            let page = self.page(caller, dir.clone(), cookie).unwrap_or_default();
            let Some(last) = page.last() else { break };
            cookie = last.cookie;
        }
        true
    }

    /// Settles the records that are due, and queues the index's changes.
    pub fn tend_disk(&self) {
        let due = self.on_disk(|disk| {
            let now = clock::now();
            disk.due.iter().filter(|(_, at)| **at <= now).map(|(id, _)| *id).collect::<Vec<_>>()
        });
        for id in due.unwrap_or_default() {
            let inode = self.table.lock().get(id);
            let state = inode.as_ref().map(|inode| inode.state.read());
            let is_trusted = self.provider.is_trusted();
            self.on_disk(|Open { store, due, .. }| {
                let is_busy = state.as_ref().is_some_and(|it| it.changing > 0 || it.is_flushing());
                if is_busy || !is_trusted || due.get(&id).is_none_or(|at| *at > clock::now()) {
                    return;
                }
                // One that is not held is due again when the server next tells of it.
                due.remove(&id);
                let held = state
                    .filter(|it| it.disk_validated && it.held.covers(Range::ALL, Mode::Shared));
                if let Some(state) = held.filter(|_| store.catalog().get(id).is_some()) {
                    store.set_node(id, state.attr, state.rights, true);
                }
            });
        }
        self.on_disk(|disk| {
            let saved = disk.store.save();
            disk.warn_of(saved);
        });
    }

    /// As [`tend_disk`](Self::tend_disk), and waits until all is written.
    pub fn save_disk(&self) {
        let Some(disk) = self.disk.get() else { return };
        disk.shared.write_out();
        self.tend_disk();
        disk.shared.spool.drain();
        // This reports a write that has failed, and removes its pack.
        self.tend_disk();
        disk.shared.spool.drain();
    }

    /// Settles what it can within a tick, and lets the next user in.
    pub(super) fn close_disk(&self) {
        let Some(disk) = self.disk.get() else { return };
        let now = clock::now();
        let last = self.on_disk(|it| it.due.values().copied().filter(|at| *at <= now + TICK).max());
        thread::sleep(last.flatten().unwrap_or(now).saturating_sub(now));
        self.save_disk();
        let Some(open) = disk.shared.open.lock().take() else { return };
        disk.shared.spool.wake();
        disk.writer.lock().take().into_iter().for_each(Thread::join);
        disk.shared.spool.drain();
        open.directory.unlock();
    }
}
