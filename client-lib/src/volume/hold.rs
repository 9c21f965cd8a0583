//! Holds: delegations whose recalls are put off for a moment.

use std::sync::{Arc, Weak};
use std::time::Duration;

use dafs_proto::{Mode, Op, Range};

use super::Volume;
use super::inode::{Inode, State};
use crate::Result;
use crate::layer::Hold;
use crate::provider::Request;

const RECHECK: Duration = Duration::from_millis(50);

impl Volume {
    pub(super) fn hold(&self, inode: &Arc<Inode>, range: Range, exclusive: bool) -> Result<Hold> {
        let mode = if exclusive { Mode::Exclusive } else { Mode::Shared };
        let range = range.widened_to(self.block_size() as u64);
        loop {
            self.trust()?;
            let mut state = inode.state.write();
            let rare = state.rare();
            let is_announcing = rare.recalls.iter().any(|pending| pending.announcing);
            let is_calm = rare.recalls.is_empty();
            if (is_calm || is_announcing) && state.held.covers(range, mode) {
                return Ok(self.pin(inode, &mut state));
            }
            drop(state);
            if !is_calm {
                let is_open = || {
                    let state = inode.state.read();
                    let recalls = &state.rare().recalls;
                    recalls.is_empty() || (!is_announcing && recalls.iter().any(|it| it.announcing))
                };
                self.provider.wait_until(Some(RECHECK), is_open);
                continue;
            }
            let op = Op::Acquire { node: inode.id, range, mode, insist: true };
            let inode = Arc::clone(inode);
            // Pinned in order of arrival, or a recall could always come first.
            let held = self.provider.call(Request::new(vec![op]), move |volume, mut answer| {
                let told = volume.state_in(&mut answer)?;
                let mut state = inode.state.write();
                volume.absorb(&inode, &mut state, &told, answer.replayed);
                Ok(state.held.covers(range, mode).then(|| volume.pin(&inode, &mut state)))
            })?;
            if let Some(hold) = held {
                return Ok(hold);
            }
        }
    }

    fn pin(&self, inode: &Arc<Inode>, state: &mut State) -> Hold {
        state.rare_mut().pins += 1;
        let hold = Hold::new(state.changes, Pinned(self.me.clone(), Arc::clone(inode)));
        hold.with_len(state.size)
    }
}

struct Pinned(Weak<Volume>, Arc<Inode>);

impl Drop for Pinned {
    fn drop(&mut self) {
        let mut state = self.1.state.write();
        state.rare_mut().pins -= 1;
        let is_awaited = state.rare().pins == 0 && !state.rare().recalls.is_empty();
        drop(state);
        if let Some(volume) = self.0.upgrade().filter(|_| is_awaited) {
            volume.provider.signal();
        }
    }
}
