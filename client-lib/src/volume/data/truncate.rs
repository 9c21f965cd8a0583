//! Truncating a file whose delayed writes the export has no room for.
//!
//! That is how a program makes room, so it must work. The server truncates first, and only then are
//! the delayed writes past the new end dropped. Those before it stay dirty.

use std::sync::Arc;

use dafs_coherence::client::Event;
use dafs_proto::{Changes, Failure, Mode, Op, Range};

use super::uncached::Terms;
use crate::layer::Caller;
use crate::volume::Volume;
use crate::volume::node::inode::{Fence, Inode};
use crate::{Error, Result};

impl Volume {
    /// The caller has marked the file as changing. `no_room` is why the flush has failed.
    pub(in crate::volume) fn truncate_unflushed(
        &self,
        caller: &Caller,
        inode: &Arc<Inode>,
        size: u64,
        fence: Fence,
        no_room: Error,
    ) -> Result<()> {
        let state = inode.state.read();
        let tail = Range::from(size.min(state.attr().size)).widened_to(self.block_size() as u64);
        let is_held = state.may_write_back(tail);
        drop(state);
        if !is_held && !self.acquire(inode, tail, Mode::Exclusive)? {
            return Err(no_room);
        }
        self.provider.wait_until(None, || {
            let mut state = inode.state.write();
            let is_free = !state.is_writing_back();
            is_free.then(|| self.apply(inode, &mut state, Event::TruncationBegan)).is_some()
        });
        let changes = Changes { size: Some(size), ..Changes::default() };
        let request = caller.request(vec![Op::SetAttr { node: inode.id, changes }]);
        // A recall may wait for this request, so the request must not wait for another client.
        let request = Terms { fence, only_if_held: true }.bind(request);
        let inode = Arc::clone(inode);
        self.provider.call(request, move |volume, mut answer| {
            volume.distrust_if_uncertain(&inode, &answer);
            let told = volume.state_in(&mut answer);
            let mut state = inode.state.write();
            let time = volume.write_clock.now(&state);
            let event = told.as_ref().map_or(Event::TruncationFailed, |told| Event::Truncated {
                reply: answer.reply(told),
                size,
                time,
            });
            volume.apply(&inode, &mut state, event);
            if answer.failed_with(Failure::NOT_HELD) { Err(no_room) } else { told.map(drop) }
        })
    }
}
