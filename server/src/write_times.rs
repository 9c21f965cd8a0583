//! The times that a file shows after a write-back: those of the writes, not of their arrival.
//!
//! `Commit` sets the time of modification in the export. No call can set a change time, so the
//! server remembers the one to show, for as long as the export's own stays as the write-back left
//! it. Only `stat` sees it: caches are validated by the export's own, so forgetting it is safe.

use dafs_os::sync::Mutex;
use dafs_proto::{Attr, NodeId, Time};
use rustc_hash::FxHashMap;

/// At least this many files are remembered, and at most twice as many. The number is the most that
/// fits a hash table of 2^17 slots.
const GENERATION: usize = 7 << 14;

#[derive(Default)]
pub(crate) struct WriteTimes(Mutex<Generations>);

#[derive(Default)]
struct Generations {
    young: FxHashMap<NodeId, Times>,
    old: FxHashMap<NodeId, Times>,
}

#[derive(Clone, Copy)]
struct Times {
    ctime: Time,
    mtime: Time,
    /// The export's change time after the latest write-back.
    real_ctime: Time,
    /// Requests that are writing the file back.
    writers: u32,
    /// Whether a `Commit` has dated what was written back. Until then, the times are the earlier ones.
    is_committed: bool,
}

impl Times {
    /// Whether nothing but write-backs has changed a file that has this change time in the export.
    fn explains(&self, real_ctime: Time) -> bool {
        self.writers > 0 || real_ctime <= self.real_ctime
    }
}

impl Generations {
    fn get(&mut self, node: NodeId) -> Option<&mut Times> {
        self.young.get_mut(&node).or_else(|| self.old.get_mut(&node))
    }

    fn remove(&mut self, node: NodeId) -> Option<Times> {
        self.young.remove(&node).or_else(|| self.old.remove(&node))
    }
}

impl WriteTimes {
    /// A request is about to write back a file that has these attributes in the export.
    pub fn begin(&self, node: NodeId, &Attr { mtime, ctime, .. }: &Attr) {
        let mut all = self.0.lock();
        // A write puts a time of modification that lies in the future back.
        let (mtime, real_ctime) = (mtime.min(ctime), ctime);
        let first = Times { ctime, mtime, real_ctime, writers: 0, is_committed: false };
        let times = all.remove(node).filter(|times| times.explains(ctime)).unwrap_or(first);
        if all.young.len() >= GENERATION {
            all.old = std::mem::take(&mut all.young);
        }
        all.young.insert(node, Times { writers: times.writers + 1, is_committed: false, ..times });
    }

    /// The writes were made at `written`. Gives the time of modification to set, unless another
    /// change has dated the file since `begin`. A client that `keeps_order` dates a write after the
    /// changes that it knows of, even if its clock is behind.
    pub fn commit(&self, node: NodeId, written: Time, keeps_order: bool) -> Option<Time> {
        let mut all = self.0.lock();
        let times = all.get(node)?;
        let later =
            |time: Time| if time.is_far_ahead_of(written) { written } else { time.max(written) };
        times.ctime = later(times.ctime);
        times.mtime = if keeps_order { later(times.mtime) } else { written };
        times.is_committed = true;
        Some(times.mtime)
    }

    /// The request is done, and has left this change time in the export.
    pub fn end(&self, node: NodeId, real_ctime: Option<Time>) {
        if let Some(times) = self.0.lock().get(node) {
            times.writers = times.writers.saturating_sub(1);
            times.real_ctime = times.real_ctime.max(real_ctime.unwrap_or_default());
        }
    }

    pub fn forget(&self, node: NodeId) {
        self.0.lock().remove(node);
    }

    /// Puts the times into attributes from the export. While the file `has_writers`, they can tell
    /// when the writes were made that are not committed yet; otherwise nobody can.
    pub fn apply(&self, node: NodeId, attr: &mut Attr, has_writers: bool) {
        let times = self.0.lock().get(node).copied().filter(|times| times.explains(attr.ctime));
        let Some(times) = times.filter(|times| times.is_committed || has_writers) else { return };
        attr.show_ctime(times.ctime);
        if !times.is_committed || times.writers > 0 {
            attr.mtime = times.mtime;
        }
    }
}
