//! Truncating a file whose delayed writes the export has no room for.
//!
//! That is how a program makes room, so it must work. The server truncates first, and only then are
//! the delayed writes past the new end dropped. Those before it stay dirty.

use std::sync::Arc;

use dafs_proto::{Changes, Failure, Mode, Op, Range};

use super::Volume;
use super::inode::{Fence, Inode, State};
use super::uncached::Terms;
use crate::layer::Caller;
use crate::{Error, Result};

impl Volume {
    /// The caller has marked the file as changing. `no_room` is why the flush has failed.
    pub(super) fn truncate_unflushed(
        &self,
        caller: &Caller,
        inode: &Arc<Inode>,
        size: u64,
        fence: Fence,
        no_room: Error,
    ) -> Result<()> {
        let state = inode.state.read();
        let tail = Range::from(size.min(state.attr.size)).widened_to(self.block_size() as u64);
        let is_held = state.may_write_back(tail);
        drop(state);
        if !is_held && !self.acquire(inode, tail, Mode::Exclusive)? {
            return Err(no_room);
        }
        // It takes the place of a write-back, since one that came after it would undo it.
        self.provider.wait_until(None, || {
            let mut state = inode.state.write();
            let is_free = !state.is_flushing();
            state.round.get_or_insert_default();
            state.rare_mut().is_cutting |= is_free;
            is_free
        });
        let changes = Changes { size: Some(size), ..Changes::default() };
        let request = caller.request(vec![Op::SetAttr { node: inode.id, changes }]);
        // A recall may wait for this request, so the request must not wait for another client.
        let request = Terms { fence, only_if_held: true }.bind(request);
        let inode = Arc::clone(inode);
        self.provider.call(request, move |volume, mut answer| {
            volume.distrust_if_uncertain(&inode, &answer);
            let told = volume.state_in(&mut answer);
            if let Ok(told) = &told {
                volume.cut_delayed_writes(&inode, &mut inode.state.write(), size);
                volume.apply_own_change(&inode, told, Range::from(size), answer.replayed);
            }
            let mut state = inode.state.write();
            (state.round, state.rare_mut().is_cutting) = (None, false);
            if answer.failed_with(Failure::NOT_HELD) { Err(no_room) } else { told.map(drop) }
        })
    }

    fn cut_delayed_writes(&self, inode: &Inode, state: &mut State, size: u64) {
        let Some(pool) = &self.pool else { return };
        let block = self.block_size() as u64;
        let (mut first_dropped, end) = (size / block, (size % block) as u32);
        if let Some(last) = state.blocks.ready_mut(first_dropped).filter(|it| it.is_dirty())
            && last.dirty.start < end
        {
            (last.len, last.dirty.end) = (last.len.min(end), last.dirty.end.min(end));
            state.return_with_tail(Range::at(first_dropped * block, block));
            first_dropped += 1;
        }
        state.blocks.discard(&pool.cache, first_dropped..u64::MAX, |_, _| true);
        state.written = state.is_dirty().then(|| self.write_clock.now(state));
        self.unlist_if_clean(inode, state);
    }
}
