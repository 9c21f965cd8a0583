//! What the client knows and holds of one file or directory.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use dafs_os::sync::{Mutex, RwLock};
use dafs_proto::{Attr, Entry, Mode, NodeId, Range, Rights, Time};

use super::blocks::Blocks;
use super::names::Names;
use super::open::Opens;
use super::ranges::Ranges;
use super::recall::Pending;
use super::unlock::Leaving;
use crate::Error;
use crate::layer::Node;

pub(super) type Fence = Option<Arc<AtomicBool>>;

pub(super) struct Inode {
    pub id: NodeId,
    /// The client's own number for it.
    pub file: u64,
    pub format: u32,
    /// Since the table's last sweep.
    pub used: AtomicBool,
    /// Whether a write-back has ever failed, so that a close need not look otherwise.
    pub troubled: AtomicBool,
    pub state: RwLock<State>,
    pub opens: Mutex<Opens>,
}

#[derive(Default)]
pub(super) struct State {
    /// As the server last told.
    pub attr: Attr,
    pub rights: Rights,
    pub attrs_held: bool,
    /// Blocks and names outside these are kept, and are good again if the version has not changed.
    pub held: Ranges,
    /// The file's version, as the server last reported it.
    pub version: u64,
    /// Counts the times that cached contents were found wrong.
    pub changes: u64,
    /// Counts the restarts of the server's host.
    pub reboots: u32,
    /// The serial of the latest entry that the server has sent for the node.
    pub serial: u64,
    /// The file's size, with the delayed writes. It is exact while the tail is held.
    pub size: u64,
    /// While the tail is held, the server has no byte from here on that is not cached.
    pub stored: u64,
    /// This client's own changes that are on their way. Meanwhile the cache is not used.
    pub changing: u32,
    /// The delayed writes count as one such change, and the cache is dropped when they are written.
    pub disowning: bool,
    pub blocks: Blocks,
    pub names: Option<Box<Names>>,
    /// Where it was last seen.
    pub place: Option<(Arc<Inode>, Box<[u8]>)>,
    /// When the latest delayed write was made.
    pub written: Option<Time>,
    /// Its key in the list of dirty files.
    pub dirty_since: Option<Duration>,
    /// While a write-back is under way: the flag that keeps its requests from being sent any more.
    pub round: Option<Arc<AtomicBool>>,
    /// A lost delegation is being asked for. That may wait behind a recall, so it holds up no round.
    pub rescuing: bool,
    /// Counts the changes that went past the cache, and those of them that are committed or lost.
    pub uncached: u64,
    pub committed: u64,
    /// Reads and writes that go to the server before a withheld delegation is asked for again.
    pub acquire_backoff: u8,
    /// The shared delegations stand only under that of the volume.
    pub by_volume: bool,
    /// The server no longer knows it.
    pub gone: bool,
    /// Its record in the disk cache has been found current, and has followed it since.
    pub disk_validated: bool,
    /// The directory has been listed for the disk cache.
    pub surveyed: bool,
    rare: Option<Box<Rare>>,
}

/// What few inodes have.
#[derive(Default)]
pub(super) struct Rare {
    pub recalls: Vec<Pending>,
    /// A truncation of delayed writes is under way. What a recall takes depends on its outcome.
    pub is_cutting: bool,
    /// Holds, which put recalls off.
    pub pins: u32,
    /// For each exclusive hold of the whole file: how many breaking changes the file had had when it began.
    pub sole_pins: Vec<u64>,
    /// How many of the file's `changes` came while all of it stayed exclusive. They were not another
    /// client's, so they break no hold.
    pub excused: u64,
    /// What was held when the session lapsed, until it is reclaimed.
    pub former: Option<Ranges>,
    pub had_attrs: bool,
    /// Meanwhile: whether another client may have removed the file without this one knowing.
    pub may_be_removed: bool,
    pub locks: Vec<dafs_proto::Lock>,
    pub leaving: Vec<Leaving>,
    /// The owners under whose strong locks writes were lost.
    pub failed_lock_owners: Vec<u64>,
    /// Set when the locks are lost, which stops the changes that were begun under them.
    pub fence: Fence,
    /// Why the latest write-back failed. The data is still dirty.
    pub stuck: Option<Error>,
    /// The latest loss of data or locks, how many there were, and whether anyone was told.
    pub loss: Option<Error>,
    pub losses: u32,
    pub loss_reported: bool,
    pub link_target: Option<Box<[u8]>>,
    pub has_priority: bool,
}

static USUAL: Rare = Rare {
    recalls: Vec::new(),
    is_cutting: false,
    pins: 0,
    sole_pins: Vec::new(),
    excused: 0,
    former: None,
    had_attrs: false,
    may_be_removed: false,
    locks: Vec::new(),
    leaving: Vec::new(),
    failed_lock_owners: Vec::new(),
    fence: None,
    stuck: None,
    loss: None,
    losses: 0,
    loss_reported: false,
    link_target: None,
    has_priority: false,
};

impl Inode {
    pub fn new(entry: &Entry, file: u64) -> Self {
        let told = &entry.state;
        let format = told.attr.format();
        let state = State {
            attr: told.attr,
            rights: told.rights,
            version: told.version,
            serial: entry.serial,
            size: told.attr.size,
            stored: told.attr.size,
            names: (format == libc::S_IFDIR).then(Box::default),
            ..State::default()
        };
        Self {
            id: entry.node,
            file,
            format,
            used: AtomicBool::new(false),
            troubled: AtomicBool::new(false),
            state: RwLock::new(state),
            opens: Mutex::default(),
        }
    }

    #[inline]
    pub fn mark_used(&self) {
        if !self.used.load(Relaxed) {
            self.used.store(true, Relaxed);
        }
    }

    #[inline]
    pub fn into_node(self: Arc<Self>) -> Node {
        self.mark_used();
        Node::new(self.file, self.format, self)
    }

    /// Has the next write, sync or close of each open file fail with `error`.
    pub fn report_loss(&self, state: &mut State, error: Error) {
        let owners = state.strong_owners();
        let rare = state.rare_mut();
        rare.failed_lock_owners = owners;
        (rare.loss, rare.loss_reported) = (Some(error), false);
        rare.losses += 1;
        self.troubled.store(true, Relaxed);
    }
}

impl State {
    #[inline]
    pub fn rare(&self) -> &Rare {
        self.rare.as_deref().unwrap_or(&USUAL)
    }

    pub fn rare_mut(&mut self) -> &mut Rare {
        self.rare.get_or_insert_default()
    }

    /// Frees the rare part if nothing is in it.
    pub fn shed_rare(&mut self) {
        self.rare.take_if(|rare| {
            (rare.recalls.is_empty() && rare.locks.is_empty() && rare.pins == 0)
                && (rare.former.is_none() && rare.stuck.is_none() && rare.loss.is_none())
                && (rare.link_target.is_none() && !rare.has_priority && rare.leaving.is_empty())
                && !rare.is_cutting
        });
    }

    #[inline]
    pub fn is_dirty(&self) -> bool {
        !self.blocks.dirty().is_empty()
    }

    pub fn is_flushing(&self) -> bool {
        self.round.is_some()
    }

    /// The blocks of the write-back that is under way may be outdated, and a later delegation
    /// would let them through.
    pub fn void_round(&self) {
        self.round.iter().for_each(|void| void.store(true, Relaxed));
    }

    /// Stops counting on the delegated ranges. Delayed writes keep them, only to be written back.
    pub fn disown_ranges(&mut self) {
        if !self.is_dirty() {
            // A hold of the whole file keeps its ranges right, and could not ask for them again.
            if self.rare().sole_pins.is_empty() || self.is_sole_hold_broken() {
                self.held = Ranges::default();
            }
        } else if !std::mem::replace(&mut self.disowning, true) {
            self.changing += 1;
        }
    }

    /// Whether uncached changes may not be on stable storage yet.
    pub fn is_unsynced(&self) -> bool {
        self.uncached > self.committed && !self.gone
    }

    /// Whether the cache may answer for `range`.
    #[inline]
    pub fn serves(&self, range: Range, mode: Mode) -> bool {
        self.changing == 0 && self.held.covers(range, mode)
    }

    /// What must be held to touch `len` bytes at `offset`: a tail if they reach past the end.
    #[inline]
    pub fn extent(&self, offset: u64, len: usize) -> Range {
        let range = Range::at(offset, len as u64);
        if range.end > self.size { Range::from(offset.min(self.size)) } else { range }
    }

    /// Whether the server still counts on this client for the delayed writes in `range`.
    pub fn may_write_back(&self, range: Range) -> bool {
        self.held.covers(range, Mode::Exclusive)
            || self.rare().recalls.iter().any(|recall| recall.allows_writeback(range))
    }

    /// The attributes with the delayed writes in them.
    pub fn attributes(&self) -> Attr {
        let mut attr = Attr { size: self.size, ..self.attr };
        if let Some(written) = self.written {
            attr.add_delayed_writes(written);
        }
        attr
    }

    /// Its last known name, for people.
    pub fn name(&self) -> String {
        self.place.as_ref().map(|(_, name)| name.escape_ascii().to_string()).unwrap_or_default()
    }

    pub fn unreported_loss(&self) -> Option<&Error> {
        self.rare().loss.as_ref().filter(|_| !self.rare().loss_reported)
    }
}
