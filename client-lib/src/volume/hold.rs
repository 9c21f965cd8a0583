//! Holds: delegations whose recalls are put off for a moment.

use std::sync::{Arc, Weak};
use std::time::Duration;

use dafs_proto::{Failure, Mode, Op, Range};

use super::Volume;
use super::inode::{Inode, State};
use crate::Result;
use crate::layer::{Guard, Hold};
use crate::provider::Request;

const RECHECK: Duration = Duration::from_millis(50);

impl Volume {
    pub(super) fn hold(&self, inode: &Arc<Inode>, range: Range, exclusive: bool) -> Result<Hold> {
        let mode = if exclusive { Mode::Exclusive } else { Mode::Shared };
        let range = range.widened_to(self.block_size() as u64);
        let is_sole = exclusive && range == Range::ALL;
        loop {
            self.trust()?;
            let mut state = inode.state.write();
            let rare = state.rare();
            let is_announcing = rare.recalls.iter().any(|pending| pending.announcing);
            let is_calm = rare.recalls.is_empty();
            if (is_calm || is_announcing) && state.held.covers(range, mode) {
                return Ok(self.pin(inode, &mut state, range, is_sole));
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
                volume.apply_server_state(&inode, &mut state, &told, answer.replayed);
                Ok(state
                    .held
                    .covers(range, mode)
                    .then(|| volume.pin(&inode, &mut state, range, is_sole)))
            })?;
            if let Some(hold) = held {
                return Ok(hold);
            }
        }
    }

    fn pin(&self, inode: &Arc<Inode>, state: &mut State, range: Range, is_sole: bool) -> Hold {
        let sole = is_sole.then(|| state.breaches());
        state.rare_mut().pins += 1;
        state.rare_mut().sole_pins.extend(sole);
        let (volume, inode, changes) = (self.me.clone(), Arc::clone(inode), state.changes);
        let mut hold = Hold::guarded(changes, Pinned { volume, inode, range, changes, sole });
        hold.losses = state.rare().losses.wrapping_add(state.reboots);
        hold.with_len(state.size)
    }

    /// Fails if a change that is made now would rest on what a broken hold has read. Says whether
    /// there is a hold.
    pub(super) fn check_sole_holds(&self, inode: &Arc<Inode>) -> Result<bool> {
        if inode.state.read().rare().sole_pins.is_empty() {
            return Ok(false);
        }
        self.trust()?;
        if !inode.state.read().held.covers(Range::ALL, Mode::Exclusive) {
            self.hold(inode, Range::ALL, true)?;
        }
        if inode.state.read().is_sole_hold_broken() {
            return Err(Failure::new(Failure::NOT_HELD).into());
        }
        Ok(true)
    }
}

impl State {
    /// The latest change was no other client's, if all of the file has stayed exclusive.
    pub fn excuse_sole_holds(&mut self) {
        if !self.rare().sole_pins.is_empty() && self.held.covers(Range::ALL, Mode::Exclusive) {
            self.rare_mut().excused += 1;
        }
    }

    /// Counts the changes that break a hold.
    fn breaches(&self) -> u64 {
        self.changes - self.rare().excused
    }

    pub fn is_sole_hold_broken(&self) -> bool {
        self.rare().sole_pins.iter().any(|&breaches| breaches != self.breaches())
    }
}

struct Pinned {
    volume: Weak<Volume>,
    inode: Arc<Inode>,
    range: Range,
    changes: u64,
    sole: Option<u64>,
}

impl Guard for Pinned {
    fn is_intact(&self) -> bool {
        let state = self.inode.state.read();
        self.volume.upgrade().is_some_and(|volume| volume.provider.is_trusted())
            && state.changes == self.changes
            && state.held.covers(self.range, Mode::Shared)
    }
}

impl Drop for Pinned {
    fn drop(&mut self) {
        let mut state = self.inode.state.write();
        state.rare_mut().pins -= 1;
        let sole_pins = &mut state.rare_mut().sole_pins;
        if let Some(at) = sole_pins.iter().position(|&breaches| Some(breaches) == self.sole) {
            sole_pins.swap_remove(at);
        }
        let is_awaited = state.rare().pins == 0 && !state.rare().recalls.is_empty();
        drop(state);
        if let Some(volume) = self.volume.upgrade().filter(|_| is_awaited) {
            volume.provider.signal();
        }
    }
}
