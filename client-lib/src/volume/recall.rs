//! Giving delegations back.
//!
//! A recalled range goes out of use when the recall arrives, unless a hold or a watcher still needs
//! it. Then the client's trust in its lease stops growing instead, so it ends before a revocation.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::Duration;

use dafs_os::sync::Mutex;
use dafs_proto::{Mode, NodeId, Notice, Object, Opens, Range, Recall};

use super::Volume;
use super::blocks::numbers_of;
use super::flush::Why;
use super::inode::{Inode, State};
use crate::counters::Count;
use crate::layer::{Recalled, Watcher};

/// Between tries of a write-back that fails, until the server revokes the delegation.
const RETRY: Duration = Duration::from_millis(200);

#[derive(Default)]
pub(super) struct Recalls {
    watchers: Mutex<Vec<Weak<dyn Watcher>>>,
    /// Files that may have a recall whose range is still in use.
    put_off: Mutex<Vec<Arc<Inode>>>,
    announcing_lapse: AtomicBool,
}

/// A recall of data that is not answered yet.
pub(super) struct Pending {
    /// Unlike the server's number, it is never used again.
    key: u64,
    id: u64,
    pub range: Range,
    /// The part of `range` that the server has asked for. It counts the rest as still held.
    asked: Range,
    downgrade: bool,
    /// While the range is in use: the limit on trust.
    cap: Option<Duration>,
    /// Watchers are being told, and may take holds.
    pub announcing: bool,
    /// Another client has changed the file since it came: in this range too, if it was revoked.
    pub saw_change: bool,
    /// What was held exclusively when it went out of use, unless that is revoked.
    writeback_allowed: super::ranges::Ranges,
}

impl Pending {
    /// Whether delayed writes in `range` can still be written back under it.
    pub fn allows_writeback(&self, range: Range) -> bool {
        self.writeback_allowed.covers(range, Mode::Exclusive)
    }

    pub fn writeback_allowed(&self) -> impl Iterator<Item = dafs_proto::Held> {
        self.writeback_allowed.iter()
    }

    pub fn revoke_within(&mut self, range: Range) {
        self.writeback_allowed.remove(range);
    }

    /// The server grants what it has recalled only if it has revoked that meanwhile.
    pub fn granted_again(&mut self, range: Range) {
        self.revoke_within(Range::new(
            range.start.max(self.asked.start),
            range.end.min(self.asked.end),
        ));
    }

    pub fn takes(&self, range: Range, mode: Mode) -> bool {
        self.range.overlaps(range) && (mode == Mode::Exclusive || !self.downgrade)
    }
}

impl State {
    /// What stays must lie within the file, or be a tail. A size that a delayed write has made goes
    /// back with the tail, even if the recall dates from when the file was longer.
    fn range_to_return(&self, asked: Range, block: usize) -> Range {
        let last = Range::new(self.size.saturating_sub(1), self.size);
        let is_end_dirty = self.is_dirty_in(last, block);
        if asked.end <= self.size || !is_end_dirty && self.held.tail().is_none() {
            return asked;
        }
        let kept = if is_end_dirty { last.start } else { last.end };
        Range::from(asked.start.min(kept)).widened_to(block as u64)
    }

    /// A truncation has left delayed writes in the block `last`. If what lies behind it is being
    /// recalled, the block goes back with that, and so it must be written before the answer.
    pub(super) fn return_with_tail(&mut self, last: Range) {
        let tail = Range::from(last.start);
        if self.held.covers(tail, Mode::Shared) || !self.held.covers(last, Mode::Exclusive) {
            return;
        }
        for pending in self.rare_mut().recalls.iter_mut().filter(|it| it.range.overlaps(tail)) {
            pending.range.start = pending.range.start.min(last.start);
            pending.writeback_allowed.add(dafs_proto::Held { range: last, mode: Mode::Exclusive });
        }
    }

    fn is_dirty_in(&self, range: Range, block: usize) -> bool {
        let numbers = numbers_of(range, block);
        !numbers.is_empty() && self.blocks.dirty().range(numbers).next().is_some()
    }

    fn pending(&mut self, key: u64) -> Option<&mut Pending> {
        self.rare_mut().recalls.iter_mut().find(|pending| pending.key == key)
    }
}

impl Volume {
    pub(super) fn add_watcher(&self, watcher: Weak<dyn Watcher>) {
        let mut watchers = self.recalls.watchers.lock();
        watchers.retain(|watcher| watcher.strong_count() > 0);
        watchers.push(watcher);
    }

    pub(super) fn tell_watchers(&self, tell: impl Fn(&dyn Watcher)) {
        let watchers =
            Vec::from_iter(self.recalls.watchers.lock().iter().filter_map(Weak::upgrade));
        for watcher in watchers {
            // A watcher may be the application's code. Its panic must not keep a recall waiting.
            if catch_unwind(AssertUnwindSafe(|| tell(&*watcher))).is_err() {
                tracing::error!("a watcher has panicked, so what it caches may be stale");
            }
        }
    }

    fn is_watched(&self) -> bool {
        self.recalls.watchers.lock().iter().any(|watcher| watcher.strong_count() > 0)
    }

    /// Tells the watchers that delegations may have ended with no recall.
    pub(super) fn announce_lapse(&self) {
        if self.is_watched() && !self.recalls.announcing_lapse.swap(true, SeqCst) {
            self.run_in_background(|volume| {
                volume.recalls.announcing_lapse.store(false, SeqCst);
                volume.tell_watchers(|watcher| watcher.lapsed());
            });
        }
    }

    pub(super) fn recalled(&self, recall: Recall) {
        self.counters.add(Count::Recalls, 1);
        let inode = self.table.lock().get(recall.node);
        match (recall.object, inode) {
            (Object::Volume, _) => self.return_volume(recall.id),
            (Object::Attrs, Some(inode)) => self.return_attributes(inode, recall.id),
            (Object::Data(range), Some(inode)) => self.return_data(inode, recall, range),
            (object, None) => {
                let closed = Opens { turn: self.next_serial(), ..Opens::default() };
                let opens = (object == Object::Attrs).then_some(closed);
                self.provider.notify(Notice::Returned { recall: recall.id, opens });
            }
        }
    }

    fn return_attributes(&self, inode: Arc<Inode>, id: u64) {
        inode.state.write().attrs_held = false;
        let session = self.recovery.lock().sessions;
        let answer = move |volume: &Volume, inode: &Inode| {
            let state = inode.state.read();
            let opens = Some(volume.opens_on_wire(inode, &state));
            if volume.recovery.lock().sessions == session {
                volume.provider.notify(Notice::Returned { recall: id, opens });
            }
        };
        if !self.is_watched() {
            return answer(self, &inode);
        }
        self.run_in_background(move |volume| {
            let node = Arc::clone(&inode).into_node();
            volume.tell_watchers(|it| it.recalled(&node, &Recalled::Attributes));
            answer(volume, &inode);
        });
    }

    fn return_data(&self, inode: Arc<Inode>, Recall { id, downgrade, .. }: Recall, asked: Range) {
        let is_watched = self.is_watched();
        let mut state = inode.state.write();
        if state.rare().recalls.iter().any(|pending| pending.id == id) {
            return;
        }
        let range = state.range_to_return(asked, self.block_size());
        let is_put_off = is_watched || state.rare().pins > 0;
        let must_wait = state.rare().is_cutting || state.is_dirty_in(range, self.block_size());
        if !is_put_off && !must_wait {
            strip(&mut state, range, downgrade);
            return self.answer_recall(&mut state, id, asked);
        }
        let (key, cap) = (self.next_serial(), Some(self.provider.cap_trust()));
        let (announcing, saw_change, writeback_allowed) = Default::default();
        let pending = Pending {
            key,
            id,
            range,
            asked,
            downgrade,
            cap,
            announcing,
            saw_change,
            writeback_allowed,
        };
        state.rare_mut().recalls.push(pending);
        if is_put_off {
            self.recalls.put_off.lock().push(Arc::clone(&inode));
        } else {
            self.stop_using(&mut state, key);
        }
        drop(state);
        self.run_in_background(move |volume| {
            if is_put_off {
                volume.announce(&inode, key);
            }
            volume.write_back_and_answer(&inode, key);
        });
    }

    fn answer_recall(&self, state: &mut State, id: u64, asked: Range) {
        // Others may have the range from now on, though a recall that overlaps it is still pending.
        if !state.rare().recalls.is_empty() {
            state.rare_mut().recalls.iter_mut().for_each(|other| other.revoke_within(asked));
        }
        self.provider.notify(Notice::Returned { recall: id, opens: None });
    }

    fn stop_using(&self, state: &mut State, key: u64) {
        let mut writeback_allowed = state.held.clone();
        let Some(pending) = state.pending(key) else { return };
        let Some(cap) = pending.cap.take() else { return };
        let (range, downgrade) = (pending.range, pending.downgrade);
        writeback_allowed.retain(Mode::Exclusive);
        writeback_allowed.remove(Range::new(0, range.start));
        writeback_allowed.remove(Range::from(range.end));
        pending.writeback_allowed = writeback_allowed;
        strip(state, range, downgrade);
        self.provider.uncap_trust(cap);
    }

    /// Lets holds end, tells the watchers, and takes the range out of use.
    fn announce(&self, inode: &Arc<Inode>, key: u64) {
        let when_free = |step: &mut dyn FnMut(&mut State)| {
            self.provider.wait_until(None, || {
                let mut state = inode.state.write();
                let cap = state.pending(key).and_then(|pending| pending.cap);
                let is_free =
                    state.rare().pins == 0 || cap.is_none_or(|it| self.provider.is_cap_spent(it));
                is_free.then(|| step(&mut state)).is_some()
            })
        };
        let mut what = None;
        when_free(&mut |state| {
            what = state.pending(key).map(|pending| {
                pending.announcing = true;
                let bytes = pending.range.start..pending.range.end;
                if pending.downgrade { Recalled::Writing(bytes) } else { Recalled::Data(bytes) }
            });
        });
        if let Some(what) = what {
            let node = Arc::clone(inode).into_node();
            self.provider.signal();
            self.tell_watchers(|watcher| watcher.recalled(&node, &what));
        }
        inode.state.write().pending(key).into_iter().for_each(|it| it.announcing = false);
        when_free(&mut |state| self.stop_using(state, key));
        let mut put_off = self.recalls.put_off.lock();
        if let Some(at) = put_off.iter().position(|other| Arc::ptr_eq(other, inode)) {
            put_off.swap_remove(at);
        }
    }

    /// Takes out of use the ranges that have been kept for as long as the lease allows.
    pub(super) fn hurry_recalls(&self) {
        let inodes = self.recalls.put_off.lock().clone();
        for inode in inodes {
            let mut state = inode.state.write();
            let is_due = |it: &&Pending| it.cap.is_some_and(|cap| self.provider.is_cap_spent(cap));
            let keys: Vec<_> =
                state.rare().recalls.iter().filter(is_due).map(|it| it.key).collect();
            keys.into_iter().for_each(|key| self.stop_using(&mut state, key));
        }
    }

    /// The answer cannot travel with the write-back: if that reply were lost in a restart, the client
    /// would reclaim what it had given up, and write the blocks again over newer ones.
    fn write_back_and_answer(&self, inode: &Arc<Inode>, key: u64) {
        let size = self.block_size() as u64;
        loop {
            let mut state = inode.state.write();
            let Some(pending) = state.rare().recalls.iter().find(|it| it.key == key) else {
                return;
            };
            if state.rare().is_cutting {
                drop(state);
                self.provider.wait_until(None, || !inode.state.read().rare().is_cutting);
                continue;
            }
            let (id, asked) = (pending.id, pending.asked);
            let numbers = numbers_of(pending.range, self.block_size());
            // An overlapping recall may be the one that allows the write-back of what this answer would give up.
            let may_write_back = |number: &u64| {
                state
                    .rare()
                    .recalls
                    .iter()
                    .any(|it| it.allows_writeback(Range::at(number * size, size)))
            };
            if numbers.is_empty() || !state.blocks.dirty().range(numbers).any(may_write_back) {
                state.rare_mut().recalls.retain(|pending| pending.key != key);
                self.answer_recall(&mut state, id, asked);
                drop(state);
                return self.provider.signal();
            }
            drop(state);
            match self.flush_once(inode, Why::Recall) {
                Err(error) if error.errno() == libc::ENOTCONN => return,
                Err(_) => dafs_os::thread::sleep(RETRY),
                Ok(_) => {}
            }
        }
    }

    /// Drops the recalls of a session that has lapsed.
    pub(super) fn void_recalls(&self, state: &mut State) {
        if !state.rare().recalls.is_empty() {
            let caps = state.rare_mut().recalls.drain(..).filter_map(|pending| pending.cap);
            caps.for_each(|cap| self.provider.uncap_trust(cap));
        }
    }

    /// Tells the server what delayed writes have made of a file.
    pub(super) fn tell_attributes(&self, id: u64, node: NodeId) {
        let inode = self.table.lock().get(node);
        let state = inode.as_ref().map(|inode| inode.state.read());
        let size = state.as_ref().filter(|it| it.may_write_back(Range::from(Range::TAIL - 1)));
        let (size, mtime) = (size.map(|it| it.size), state.as_ref().and_then(|it| it.written));
        self.provider.notify(Notice::Attrs { id, size, mtime });
    }
}

fn strip(state: &mut State, range: Range, downgrade: bool) {
    if downgrade { state.held.downgrade(range) } else { state.held.remove(range) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_delayed_write_that_made_the_size_goes_back_with_the_tail() {
        const BLOCK: usize = 4096;
        let mut state = State::default();
        state.size = 8192;
        state.held.add(dafs_proto::Held { range: Range::ALL, mode: Mode::Exclusive });
        let (within, beyond) = (Range::new(0, 4096), Range::from(16384));
        assert_eq!(state.range_to_return(beyond, BLOCK), Range::from(8192));
        state.blocks.set_dirty(1, true);
        assert_eq!(state.range_to_return(within, BLOCK), within);
        assert_eq!(state.range_to_return(beyond, BLOCK), Range::from(4096));
        // An earlier recall has taken the tail, and is still writing back.
        state.held.remove(Range::ALL);
        assert_eq!(state.range_to_return(beyond, BLOCK), Range::from(4096));
    }
}
