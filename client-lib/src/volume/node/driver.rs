//! Driving a node's state machine: events go in here, and nowhere else are its effects carried out.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use dafs_coherence::client::{DiskUpdate, Effect, Effects, Event, Loss, Reply, blocks_of};
use dafs_os::clock;
use dafs_proto::{Entry, Notice, Outcome};

use super::inode::{Inode, State};
use crate::Result;
use crate::provider::{Answer, protocol_error};
use crate::types::counters::Count;
use crate::volume::Volume;

/// Keeps the cache of a node out of use while this client changes it through the server.
pub(in crate::volume) struct Changing<'a>(&'a Volume, &'a Inode);

impl Drop for Changing<'_> {
    fn drop(&mut self) {
        self.0.end_change(self.1);
    }
}

impl Answer {
    /// A node's state in this answer, as the state machine takes it.
    pub(in crate::volume) fn reply<'a>(&self, state: &'a dafs_proto::State) -> Reply<'a> {
        Reply { state, is_replayed: self.replayed }
    }
}

impl Volume {
    /// Passes an event to a node whose state is locked, and acts on it.
    #[inline(always)]
    pub(in crate::volume) fn apply(&self, inode: &Inode, state: &mut State, event: Event<'_>) {
        let mut effects = Effects::new();
        state.handle(event, &mut effects);
        for effect in &effects {
            self.act(inode, state, effect);
        }
    }

    /// The same for a node that is not locked.
    pub(in crate::volume) fn lock_and_apply(&self, inode: &Inode, event: Event<'_>) {
        self.apply(inode, &mut inode.state.write(), event);
    }

    fn act(&self, inode: &Inode, state: &mut State, effect: &Effect<'_>) {
        // Without a cache there are no blocks.
        let cache = self.pool.as_ref().map(|pool| &*pool.cache);
        match *effect {
            Effect::DropClean(bytes) => {
                let numbers = blocks_of(bytes, self.block_size() as u64);
                cache.inspect(|cache| state.blocks.drop_clean(cache, numbers));
            }
            Effect::DropNames => state.names.iter_mut().for_each(|it| **it = Default::default()),
            Effect::DropDirty { ref blocks, why } => {
                cache.inspect(|cache| state.blocks.drop_dirty(cache, blocks));
                self.counters
                    .add(Count::WritesLost, u64::from(why.is_loss()) * blocks.len() as u64);
            }
            Effect::Shorten { number, len } => {
                state.blocks.ready_mut(number).into_iter().for_each(|it| it.len = it.len.min(len));
            }
            Effect::MarkClean(ref blocks) => {
                for &number in blocks {
                    if let (Some(cache), Some(block)) = (cache, state.blocks.ready_mut(number)) {
                        self.disk.keep_block(inode.id, number, block.from, block.known_bytes());
                        block.mark_clean(cache);
                    }
                }
            }
            Effect::BecameDirty => {
                inode.shared().inspect(|inode| self.dirty.list(inode, state, clock::coarse()));
            }
            Effect::BecameClean => self.dirty.unlist(inode, state),
            Effect::CancelWriteBack => {
                state.write_back_fence.iter().for_each(|fence| fence.store(true, Relaxed));
            }
            Effect::ReportLoss(loss) => {
                let name = state.name();
                let rare = state.rare_mut();
                let fence = rare.lock_fence.take_if(|_| loss == Loss::Locks);
                fence.inspect(|fence| fence.store(true, Relaxed));
                rare.losses.add(loss, &name);
                inode.troubled.store(true, Relaxed);
            }
            Effect::AnswerRecall { id } => {
                self.provider.notify(Notice::Returned { recall: id, opens: None });
            }
            Effect::PutOffRecall { key } => {
                inode.shared().into_iter().for_each(|inode| self.put_off_recall(inode, key));
            }
            Effect::EndPutOff { key } => self.end_put_off(key),
            Effect::WriteBackForRecall { key } => {
                if let Some(inode) = inode.shared() {
                    self.run_in_background(move |volume| volume.write_back_and_answer(&inode, key));
                }
            }
            Effect::AnnounceLapse => self.announce_lapse(),
            Effect::Forget => {
                self.table.lock().remove(inode);
                cache.inspect(|cache| cache.forget_file(inode.file));
            }
            Effect::Disk(update) => {
                if let DiskUpdate::Validate { state: told, .. } = update {
                    self.write_clock.observe(told.attr.ctime);
                }
                let (machine, marks) = state.with_disk_marks();
                self.disk.follow(inode.id, machine, marks, update);
            }
        }
    }

    pub(in crate::volume) fn changing<'a>(&'a self, inode: &'a Inode) -> Changing<'a> {
        self.lock_and_apply(inode, Event::ChangeBegan);
        Changing(self, inode)
    }

    pub(in crate::volume) fn end_change(&self, inode: &Inode) {
        let mut state = inode.state.write();
        self.apply(inode, &mut state, Event::ChangeEnded);
        if !state.is_changing() && inode.has_waiting_writer.swap(false, SeqCst) {
            drop(state);
            self.provider.signal();
        }
    }

    /// Makes an entry a node of the table.
    pub(in crate::volume) fn enter(
        &self,
        entry: &Entry,
        place: Option<(&Arc<Inode>, &[u8])>,
        is_replayed: bool,
    ) -> Arc<Inode> {
        let inode = self.table.lock().intern(entry);
        let mut state = inode.state.write();
        let reply = Reply { state: &entry.state, is_replayed };
        self.apply(&inode, &mut state, Event::Entry { serial: entry.serial, reply });
        let moved = place.filter(|(dir, name)| {
            !state.place.as_ref().is_some_and(|old| Arc::ptr_eq(&old.0, dir) && *old.1 == **name)
        });
        if let Some((dir, name)) = moved {
            state.place = Some((Arc::clone(dir), name.into()));
        }
        drop(state);
        inode
    }

    /// The state in an answer whose one outcome that is.
    pub(in crate::volume) fn state_in(&self, answer: &mut Answer) -> Result<dafs_proto::State> {
        match self.outcome_of(answer)? {
            Outcome::State(state) => Ok(state),
            _ => Err(protocol_error()),
        }
    }

    /// The next outcome of an answer to a request that may change something.
    pub(in crate::volume) fn outcome_of(&self, answer: &mut Answer) -> Result<Outcome> {
        if answer.uncertain {
            self.recovery.lock().in_doubt = true;
        }
        answer.take()
    }

    /// Comes first for the answer to a change of a file's data or size.
    pub(in crate::volume) fn distrust_if_uncertain(&self, inode: &Inode, answer: &Answer) {
        if answer.uncertain {
            self.lock_and_apply(inode, Event::ChangeInDoubt);
        }
    }
}
