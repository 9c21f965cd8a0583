//! Giving delegations back: the waits that the state machine leaves to its driver.
//!
//! A recalled range goes out of use when the recall arrives, unless a hold or a watcher still needs
//! it. Then the client's trust in its lease stops growing instead, so it ends before a revocation.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::Duration;

use dafs_coherence::client::{Event, RecallStep};
use dafs_os::sync::Mutex;
use dafs_proto::{NodeId, Notice, Object, Opens, Recall};

use crate::layer::{Recalled, Watcher};
use crate::types::counters::Count;
use crate::volume::Volume;
use crate::volume::data::flush::Why;
use crate::volume::node::inode::Inode;

/// Between tries of a write-back that fails, until the server revokes the delegation.
const RETRY: Duration = Duration::from_millis(200);

#[derive(Default)]
pub(in crate::volume) struct Recalls {
    watchers: Mutex<Vec<Weak<dyn Watcher>>>,
    put_off: Mutex<Vec<PutOff>>,
    announcing_lapse: AtomicBool,
}

/// A recall whose range is still in use.
#[derive(Clone)]
struct PutOff {
    inode: Arc<Inode>,
    key: u64,
    /// The limit on the trust in the lease.
    cap: Duration,
}

impl Volume {
    pub(in crate::volume) fn add_watcher(&self, watcher: Weak<dyn Watcher>) {
        let mut watchers = self.recalls.watchers.lock();
        watchers.retain(|watcher| watcher.strong_count() > 0);
        watchers.push(watcher);
    }

    pub(in crate::volume) fn tell_watchers(&self, tell: impl Fn(&dyn Watcher)) {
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
    pub(in crate::volume) fn announce_lapse(&self) {
        if self.is_watched() && !self.recalls.announcing_lapse.swap(true, SeqCst) {
            self.run_in_background(|volume| {
                volume.recalls.announcing_lapse.store(false, SeqCst);
                volume.tell_watchers(|watcher| watcher.lapsed());
            });
        }
    }

    pub(in crate::volume) fn recalled(&self, recall: Recall) {
        self.counters.add(Count::Recalls, 1);
        let inode = self.table.lock().get(recall.node);
        match (recall.object, inode) {
            (Object::Volume, _) => self.return_volume(recall.id),
            (Object::Attrs, Some(inode)) => self.return_attributes(inode, recall.id),
            (Object::Data(range), Some(inode)) => {
                let Recall { id, downgrade, .. } = recall;
                let (key, is_watched) = (self.next_serial(), self.is_watched());
                self.lock_and_apply(
                    &inode,
                    Event::Recall { key, id, range, downgrade, is_watched },
                );
            }
            (object, None) => {
                let closed = Opens { turn: self.next_serial(), ..Opens::default() };
                let opens = (object == Object::Attrs).then_some(closed);
                self.provider.notify(Notice::Returned { recall: recall.id, opens });
            }
        }
    }

    fn return_attributes(&self, inode: Arc<Inode>, id: u64) {
        self.lock_and_apply(&inode, Event::AttributesUnheld);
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

    pub(in crate::volume) fn put_off_recall(&self, inode: Arc<Inode>, key: u64) {
        let recall = PutOff { inode, key, cap: self.provider.cap_trust() };
        self.recalls.put_off.lock().push(recall.clone());
        self.run_in_background(move |volume| {
            volume.announce(&recall);
            volume.write_back_and_answer(&recall.inode, key);
        });
    }

    pub(in crate::volume) fn end_put_off(&self, key: u64) {
        let mut all = self.recalls.put_off.lock();
        let ended = all.iter().position(|it| it.key == key).map(|at| all.swap_remove(at));
        drop(all);
        ended.inspect(|recall| self.provider.uncap_trust(recall.cap));
    }

    /// Lets holds end, tells the watchers, and takes the range out of use.
    fn announce(&self, &PutOff { ref inode, key, cap }: &PutOff) {
        let when_free = |event| {
            self.provider.wait_until(None, || {
                let mut state = inode.state.write();
                let is_put_off = || self.recalls.put_off.lock().iter().any(|it| it.key == key);
                let is_free =
                    !state.has_holds() || !is_put_off() || self.provider.is_cap_spent(cap);
                is_free.then(|| self.apply(inode, &mut state, event)).is_some()
            })
        };
        when_free(Event::Announcing { key, is_on: true });
        let recalled = inode.state.read().recalled_range(key);
        if let Some((range, downgrade)) = recalled {
            let (node, bytes) = (Arc::clone(inode).into_node(), range.start..range.end);
            let what = if downgrade { Recalled::Writing(bytes) } else { Recalled::Data(bytes) };
            self.provider.signal();
            self.tell_watchers(|watcher| watcher.recalled(&node, &what));
        }
        self.lock_and_apply(inode, Event::Announcing { key, is_on: false });
        when_free(Event::StopUsing { key });
    }

    /// Takes out of use the ranges that have been kept for as long as the lease allows.
    pub(in crate::volume) fn hurry_recalls(&self) {
        let all = self.recalls.put_off.lock().clone();
        for recall in all.iter().filter(|it| self.provider.is_cap_spent(it.cap)) {
            self.lock_and_apply(&recall.inode, Event::StopUsing { key: recall.key });
        }
    }

    pub(in crate::volume) fn write_back_and_answer(&self, inode: &Arc<Inode>, key: u64) {
        loop {
            let mut state = inode.state.write();
            self.apply(inode, &mut state, Event::TryAnswer { key });
            let step = state.recall_step(key);
            drop(state);
            match step {
                None | Some(RecallStep::Answer) => return self.provider.signal(),
                Some(RecallStep::AwaitTruncation) => {
                    self.provider.wait_until(None, || inode.state.read().recall_step(key) != step);
                }
                Some(RecallStep::WriteBack) => match self.flush_once(inode, Why::Recall) {
                    Err(error) if error.errno() == libc::ENOTCONN => return,
                    Err(_) => dafs_os::thread::sleep(RETRY),
                    Ok(_) => {}
                },
            }
        }
    }

    /// Tells the server what delayed writes have made of a file.
    pub(in crate::volume) fn tell_attributes(&self, id: u64, node: NodeId) {
        let inode = self.table.lock().get(node);
        let state = inode.as_ref().map(|inode| inode.state.read());
        let (size, mtime) =
            state.as_ref().map(|it| (it.own_size(), it.written())).unwrap_or_default();
        self.provider.notify(Notice::Attrs { id, size, mtime });
    }
}
