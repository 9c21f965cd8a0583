//! Reads the watcher's queue, and sorts its events into the server's own and the others.
//!
//! The queue is read right before and right after each change of the server's own, so only what
//! arrives in between, on the very node, can be its own.
//!
//! - Events on names are counted: one too many, and all are taken for outside ones.
//! - Events on a file's data cannot be counted, because the kernel merges them. An outside write
//!   at the same moment as the server's is noticed when its program writes again or closes the file.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};

use rustc_hash::FxHashMap;
use rustix::io::Errno;
use smallvec::SmallVec;

use crate::export::Node;
use crate::storage::{Event, Events, File, Watcher};

/// Changed names that wait to be acted on. With more, everything is recalled.
const MAX_PENDING: usize = 64 << 10;
/// Watches are kept for nodes that nobody refers to until there are at least this many.
const SPARE_WATCHES: usize = 1024;

pub(super) const NAMES: Events =
    Events::CREATE.union(Events::DELETE).union(Events::MOVED_FROM).union(Events::MOVED_TO);
const CONTENTS: Events = Events::MODIFY.union(Events::ATTRIB).union(Events::CLOSE_WRITE);

/// What a change of the server's own does to its nodes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Own {
    /// Writes to a file; adds, removes or replaces one name each time that a directory is listed.
    Contents,
    Attrs,
    /// Adds or removes a name of a file, which its own watch shows as a change of attributes.
    Links,
}

/// A watch, and a name in it or none for the watched node itself.
pub(super) type Spot = (i32, Box<[u8]>);

/// What has happened outside.
#[derive(Default)]
pub(super) struct OutsideChanges {
    pub spots: BTreeMap<Spot, OutsideChange>,
    /// Events were lost, so anything may have changed.
    pub overflow: bool,
    /// Something that nobody refers to has changed, or is no longer watched.
    pub elsewhere: bool,
}

pub(super) struct OutsideChange {
    pub watched: Arc<Node>,
    pub events: Events,
    /// The reading of the queue that had the latest close.
    pub closed: u64,
}

impl OutsideChange {
    /// A close alone is most often the server's own.
    pub fn is_more_than_a_close(&self) -> bool {
        self.events != Events::CLOSE_WRITE
    }
}

pub(super) struct Queue {
    watcher: Result<Arc<dyn Watcher>, Errno>,
    watches: FxHashMap<i32, Weak<Node>>,
    sweep_at: usize,
    /// The server's changes that are under way: at most one for each thread.
    active: Vec<OwnChange>,
    pending: OutsideChanges,
    /// The changed spots that are being acted on.
    in_hand: Vec<Spot>,
    /// The cookie of a rename of the server's own, of a file that had changed outside.
    follow: Option<u32>,
    readings: u64,
    noticed: u64,
    overflows: u64,
}

struct OwnChange {
    ticket: u64,
    node: Arc<Node>,
    kind: Own,
    /// The event on a name that was attributed to this change.
    named: Option<(Spot, Events)>,
}

impl Queue {
    pub fn new(watcher: Result<Box<dyn Watcher>, Errno>) -> Self {
        Self {
            watcher: watcher.map(Arc::from),
            watches: FxHashMap::default(),
            sweep_at: SPARE_WATCHES,
            active: Vec::new(),
            pending: OutsideChanges::default(),
            in_hand: Vec::new(),
            follow: None,
            readings: 0,
            noticed: 0,
            overflows: 0,
        }
    }

    pub fn counts(&self) -> (usize, u64, u64) {
        (self.watches.len(), self.noticed, self.overflows)
    }

    pub fn add(&mut self, file: &File, node: &Arc<Node>) -> Result<(), Errno> {
        let watcher = self.watcher.clone()?;
        if self.watches.len() >= self.sweep_at {
            self.sweep(&*watcher);
        }
        // The inode may still have the watch of a node that is gone. Its old events must not reach
        // the new node.
        self.read();
        let watch = watcher.add(file, b"", NAMES | CONTENTS).inspect_err(|&error| {
            if error == Errno::NOSPC {
                self.sweep_at = self.sweep_at.saturating_sub(1 + self.sweep_at / 64);
            }
        })?;
        self.watches.insert(watch, Arc::downgrade(node));
        node.watched.own.store(true, SeqCst);
        Ok(())
    }

    pub fn begin(&mut self, nodes: &[&Arc<Node>], kind: Own) -> u64 {
        let is_written = |node: &Node| kind == Own::Contents && node.is_file();
        let ended = |node: &&Arc<Node>| is_written(node).then(|| node.watched.closes_ended());
        let closes: SmallVec<[_; 2]> = nodes.iter().map(ended).collect();
        self.read();
        let ticket = self.readings;
        for (&node, closes) in nodes.iter().zip(closes) {
            if let Some(closes) = closes {
                node.watched.note_write(closes, ticket);
            }
            self.active.push(OwnChange { ticket, node: node.clone(), kind, named: None });
        }
        ticket
    }

    pub fn end(&mut self, ticket: u64, succeeded: bool) {
        self.read();
        let ended: SmallVec<[_; 2]> =
            self.active.extract_if(.., |it| it.ticket == ticket).collect();
        for OwnChange { node, named, .. } in ended {
            if let Some((spot, events)) = named.filter(|_| !succeeded) {
                self.note(spot, node, events);
            }
        }
    }

    /// What has happened since the last call. Call `done` after acting on it.
    pub fn take(&mut self) -> Option<OutsideChanges> {
        self.read();
        let OutsideChanges { spots, overflow, elsewhere } = &self.pending;
        if spots.is_empty() && !overflow && !elsewhere {
            return None;
        }
        let changed = spots.iter().filter(|(_, change)| change.is_more_than_a_close());
        self.in_hand = changed.map(|(spot, _)| spot.clone()).collect();
        Some(std::mem::take(&mut self.pending))
    }

    pub fn done(&mut self, noticed: usize) {
        self.read();
        self.in_hand.clear();
        self.noticed += noticed as u64;
    }

    fn read(&mut self) {
        self.readings += 1;
        let Ok(watcher) = self.watcher.clone() else { return };
        // An endless flood is left for later. What the server does meanwhile is at worst taken for
        // an outside change.
        watcher.read(MAX_PENDING, &mut |event| self.sort(event));
    }

    fn sort(&mut self, Event { watch, name, events, cookie }: Event<'_>) {
        if events.contains(Events::QUEUE_OVERFLOW) {
            return self.overflow();
        }
        let Some(watched) = self.watches.get(&watch).map(Weak::upgrade) else { return };
        if events.contains(Events::IGNORED) {
            self.watches.remove(&watch);
            watched.inspect(|node| node.watched.own.store(false, SeqCst));
            return;
        }
        let Some(watched) = watched else {
            self.pending.elsewhere = true;
            return;
        };
        if events.intersects(NAMES) {
            return self.sort_named((watch, name.into()), watched, events, cookie);
        }
        let is_own = |it: &OwnChange| {
            let is_expected = match it.kind {
                Own::Contents => it.node.is_file() && events == Events::MODIFY,
                Own::Attrs => events != Events::CLOSE_WRITE,
                Own::Links => events == Events::ATTRIB && name.is_empty(),
            };
            is_expected
                && if name.is_empty() {
                    Arc::ptr_eq(&it.node, &watched)
                } else {
                    it.node.has_name(&watched, name)
                }
        };
        if !self.active.iter().any(is_own) {
            self.note((watch, name.into()), watched, events);
        }
    }

    fn sort_named(&mut self, spot: Spot, dir: Arc<Node>, events: Events, cookie: u32) {
        // A change that is known only by the file's name must follow the file to its new name.
        if events == Events::MOVED_FROM
            && (self.pending.spots.get(&spot).is_some_and(OutsideChange::is_more_than_a_close)
                || self.in_hand.binary_search(&spot).is_ok())
        {
            self.follow = Some(cookie);
        } else if events == Events::MOVED_TO && self.follow.take_if(|it| *it == cookie).is_some() {
            self.note(spot.clone(), dir.clone(), Events::MODIFY);
        }
        let here = |it: &&mut OwnChange| it.kind == Own::Contents && Arc::ptr_eq(&it.node, &dir);
        if let Some(free) = self.active.iter_mut().filter(here).find(|it| it.named.is_none()) {
            free.named = Some((spot, events));
            return;
        }
        let doubted: Vec<_> =
            self.active.iter_mut().filter(here).filter_map(|it| it.named.clone()).collect();
        for (spot, events) in doubted.into_iter().chain([(spot, events)]) {
            self.note(spot, dir.clone(), events);
        }
    }

    fn note(&mut self, spot: Spot, watched: Arc<Node>, events: Events) {
        if self.pending.spots.len() >= MAX_PENDING {
            return self.overflow();
        }
        let fresh = OutsideChange { watched, events, closed: 0 };
        let change = self.pending.spots.entry(spot).or_insert(fresh);
        change.events |= events;
        if events.contains(Events::CLOSE_WRITE) {
            change.closed = self.readings;
        }
    }

    fn overflow(&mut self) {
        self.overflows += u64::from(!self.pending.overflow);
        self.pending.overflow = true;
    }

    fn sweep(&mut self, watcher: &dyn Watcher) {
        for (watch, _) in self.watches.extract_if(|_, node| node.strong_count() == 0) {
            watcher.remove(watch);
            self.pending.elsewhere = true;
        }
        self.sweep_at = SPARE_WATCHES + 2 * self.watches.len();
    }
}
