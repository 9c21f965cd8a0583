//! One file or directory: its state machine, and what the machine's effects act on.

use std::ops::Deref;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use dafs_coherence::client::{Effects, Event, NodeState};
use dafs_os::sync::{Mutex, RwLock};
use dafs_proto::{Entry, NodeId};

use super::blocks::Blocks;
use super::losses::Losses;
use super::names::Names;
use super::opens::Opens;
use crate::Error;
use crate::disk::DiskMarks;
use crate::layer::Node;

/// A flag that, once set, keeps the requests that carry it from being sent.
pub(in crate::volume) type Fence = Option<Arc<AtomicBool>>;

pub(in crate::volume) struct Inode {
    me: Weak<Inode>,
    pub id: NodeId,
    /// The client's own number for it.
    pub file: u64,
    pub format: u32,
    /// Whether it was used since the table's last sweep.
    pub used: AtomicBool,
    /// Whether a write-back has ever failed, so that a close need not look otherwise.
    pub troubled: AtomicBool,
    /// Whether a write waits for another thread's uncached change to end.
    pub has_waiting_writer: AtomicBool,
    pub state: RwLock<State>,
    pub opens: Mutex<Opens>,
}

/// All that a node's lock guards. It answers the state machine's questions as its own.
pub(in crate::volume) struct State {
    machine: NodeState,
    pub blocks: Blocks,
    pub names: Option<Box<Names>>,
    /// The directory and the name under which it was last seen.
    pub place: Option<(Arc<Inode>, Box<[u8]>)>,
    /// Its key in the list of dirty files.
    pub dirty_since: Option<Duration>,
    /// The fence of the write-back that is under way.
    pub write_back_fence: Fence,
    pub on_disk: DiskMarks,
    rare: Option<Box<Rare>>,
}

/// What few inodes have.
#[derive(Default)]
pub(in crate::volume) struct Rare {
    /// Set when the locks are lost, which stops the changes that were begun under them.
    pub lock_fence: Fence,
    /// Why the latest write-back failed. The data is still dirty.
    pub stuck: Option<Error>,
    pub losses: Losses,
    pub link_target: Option<Box<[u8]>>,
    pub has_priority: bool,
}

static USUAL: Rare = Rare {
    lock_fence: None,
    stuck: None,
    losses: Losses::NONE,
    link_target: None,
    has_priority: false,
};

impl Inode {
    pub fn new(entry: &Entry, file: u64, block: usize) -> Arc<Self> {
        let format = entry.state.attr.format();
        let state = State {
            machine: NodeState::new(&entry.state, entry.serial, block as u32),
            blocks: Blocks::default(),
            names: (format == libc::S_IFDIR).then(Box::default),
            place: None,
            dirty_since: None,
            write_back_fence: None,
            on_disk: DiskMarks::default(),
            rare: None,
        };
        Arc::new_cyclic(|me| Self {
            me: me.clone(),
            id: entry.node,
            file,
            format,
            used: AtomicBool::new(false),
            troubled: AtomicBool::new(false),
            has_waiting_writer: AtomicBool::new(false),
            state: RwLock::new(state),
            opens: Mutex::default(),
        })
    }

    /// Another reference to it. There is none once a sweep has taken it out of the table.
    pub fn shared(&self) -> Option<Arc<Self>> {
        self.me.upgrade()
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
}

impl Deref for State {
    type Target = NodeState;

    #[inline]
    fn deref(&self) -> &NodeState {
        &self.machine
    }
}

impl State {
    /// Only for `Volume::apply`, which carries the effects out.
    #[inline(always)]
    pub fn handle<'a>(&mut self, event: Event<'a>, effects: &mut Effects<'a>) {
        self.machine.handle(event, effects);
    }

    /// The machine, beside the disk cache's marks for writing.
    pub fn with_disk_marks(&mut self) -> (&NodeState, &mut DiskMarks) {
        (&self.machine, &mut self.on_disk)
    }

    #[inline]
    pub fn rare(&self) -> &Rare {
        self.rare.as_deref().unwrap_or(&USUAL)
    }

    pub fn rare_mut(&mut self) -> &mut Rare {
        self.rare.get_or_insert_default()
    }

    /// Its last known name, for people.
    pub fn name(&self) -> String {
        self.place.as_ref().map(|(_, name)| name.escape_ascii().to_string()).unwrap_or_default()
    }
}
