//! Holds: delegations whose recalls are put off for a moment.

use std::sync::{Arc, Weak};
use std::time::Duration;

use dafs_coherence::client::{Event, SoleHold};
use dafs_proto::{Failure, Mode, Op, Range};

use crate::Result;
use crate::layer::{Guard, Hold};
use crate::provider::Request;
use crate::volume::Volume;
use crate::volume::node::inode::{Inode, State};

const RECHECK: Duration = Duration::from_millis(50);

impl Volume {
    pub(in crate::volume) fn hold(
        &self,
        inode: &Arc<Inode>,
        range: Range,
        exclusive: bool,
    ) -> Result<Hold> {
        let mode = if exclusive { Mode::Exclusive } else { Mode::Shared };
        let range = range.widened_to(self.block_size() as u64);
        let is_sole = exclusive && range == Range::ALL;
        loop {
            self.trust()?;
            let mut state = inode.state.write();
            if state.may_hold(range, mode) {
                return Ok(self.pin(inode, &mut state, range, is_sole));
            }
            let (is_recalled, was_announcing) = (state.has_recalls(), state.is_announcing());
            drop(state);
            if is_recalled {
                let is_open = || {
                    let state = inode.state.read();
                    !state.has_recalls() || (!was_announcing && state.is_announcing())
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
                volume.apply(&inode, &mut state, Event::Reply(answer.reply(&told)));
                Ok(state.holds(range, mode).then(|| volume.pin(&inode, &mut state, range, is_sole)))
            })?;
            if let Some(hold) = held {
                return Ok(hold);
            }
        }
    }

    fn pin(&self, inode: &Arc<Inode>, state: &mut State, range: Range, is_sole: bool) -> Hold {
        let sole = is_sole.then(|| state.sole_hold());
        self.apply(inode, state, Event::HoldTaken(sole));
        let (volume, inode, changes) = (self.me.clone(), Arc::clone(inode), state.invalidations());
        let mut hold = Hold::guarded(changes, Pinned { volume, inode, range, changes, sole });
        hold.losses = state.rare().losses.count().wrapping_add(state.reboots());
        hold.with_len(state.size())
    }

    /// Fails if a change that is made now would rest on what a broken hold has read. Says whether
    /// there is a hold.
    pub(in crate::volume) fn check_sole_holds(&self, inode: &Arc<Inode>) -> Result<bool> {
        if !inode.state.read().has_sole_holds() {
            return Ok(false);
        }
        self.trust()?;
        if !inode.state.read().holds(Range::ALL, Mode::Exclusive) {
            self.hold(inode, Range::ALL, true)?;
        }
        if inode.state.read().is_sole_hold_broken() {
            return Err(Failure::new(Failure::NOT_HELD).into());
        }
        Ok(true)
    }
}

struct Pinned {
    volume: Weak<Volume>,
    inode: Arc<Inode>,
    range: Range,
    changes: u64,
    sole: Option<SoleHold>,
}

impl Guard for Pinned {
    fn is_intact(&self) -> bool {
        let state = self.inode.state.read();
        self.volume.upgrade().is_some_and(|volume| volume.provider.is_trusted())
            && state.invalidations() == self.changes
            && state.holds(self.range, Mode::Shared)
    }
}

impl Drop for Pinned {
    fn drop(&mut self) {
        let Some(volume) = self.volume.upgrade() else { return };
        let mut state = self.inode.state.write();
        volume.apply(&self.inode, &mut state, Event::HoldDropped(self.sole));
        let is_awaited = !state.has_holds() && state.has_recalls();
        drop(state);
        if is_awaited {
            volume.provider.signal();
        }
    }
}
