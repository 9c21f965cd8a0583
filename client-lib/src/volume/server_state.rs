//! Taking in what the server tells of a node, and dropping what that outdates.

use std::sync::Arc;

use dafs_proto::{Attr, Entry, Mode, Outcome, Range};

use super::Volume;
use super::blocks::numbers_of;
use super::inode::{Inode, State};
use super::ranges::Ranges;
use crate::counters::Count;
use crate::provider::{Answer, protocol_error};
use crate::{Error, Result};

const OVERTAKEN: &str = "it was changed after this client had lost its delegation";
pub(super) const SET_ID: u32 = libc::S_ISUID | libc::S_ISGID;
const EVERY_BLOCK: std::ops::Range<u64> = 0..u64::MAX;

/// Keeps the cache of a node out of use while this client changes it through the server.
pub(super) struct Changing<'a>(&'a Volume, &'a Inode);

impl Drop for Changing<'_> {
    fn drop(&mut self) {
        self.0.end_change(self.1);
    }
}

impl Volume {
    pub(super) fn changing<'a>(&'a self, inode: &'a Inode) -> Changing<'a> {
        inode.state.write().changing += 1;
        Changing(self, inode)
    }

    pub(super) fn end_change(&self, inode: &Inode) {
        let mut state = inode.state.write();
        state.changing -= 1;
        // Only writers wait for it, and they have left their mark.
        let is_awaited = state.changing == 0 && state.acquire_backoff == super::write::WAITING;
        if is_awaited {
            state.acquire_backoff = 0;
            drop(state);
            self.provider.signal();
        }
    }

    /// Makes an entry a node of the table.
    pub(super) fn enter(
        &self,
        entry: &Entry,
        place: Option<(&Arc<Inode>, &[u8])>,
        replayed: bool,
    ) -> Arc<Inode> {
        let (inode, _) = self.table.lock().intern(entry);
        let mut state = inode.state.write();
        state.serial = state.serial.max(entry.serial);
        self.apply_server_state(&inode, &mut state, &entry.state, replayed);
        let moved = place.filter(|(dir, name)| {
            !state.place.as_ref().is_some_and(|old| Arc::ptr_eq(&old.0, dir) && *old.1 == **name)
        });
        if let Some((dir, name)) = moved {
            state.place = Some((Arc::clone(dir), name.into()));
        }
        drop(state);
        inode
    }

    /// Takes in a node's state. What is held already is known better than the server can tell,
    /// since an answer that claims nothing may be overtaken.
    pub(super) fn apply_server_state(
        &self,
        inode: &Inode,
        state: &mut State,
        told: &dafs_proto::State,
        replayed: bool,
    ) {
        if replayed {
            return;
        }
        self.write_clock.observe(told.attr.ctime);
        self.check_disk(inode, state, told);
        if told.version != state.version {
            state.version = told.version;
            self.invalidate_unheld(inode, state, told);
            state.excuse_sole_holds();
        }
        let (old, mut new) = (state.attr, told.attr);
        if state.attrs_held && !told.attrs_granted {
            new = Attr { mode: old.mode, uid: old.uid, gid: old.gid, ..new };
            new.links = if inode.format == libc::S_IFDIR { new.links } else { old.links };
        } else {
            state.rights = told.rights;
        }
        if new.ctime < old.ctime && state.held.covers(Range::ALL, Mode::Shared) {
            let Attr { mtime, ctime, blocks, rdev, .. } = old;
            new = Attr { mtime, ctime, blocks, rdev, ..new };
        } else if new.rdev == 0
            && (new.ctime, new.mtime, new.mode) == (old.ctime, old.mtime, old.mode)
        {
            // A server that has restarted no longer knows which change time to show.
            new.rdev = old.rdev;
        }
        state.attr = new;
        if state.held.tail().is_none() || inode.format != libc::S_IFREG {
            state.stored = new.size.max(state.held.least_size());
            state.size = state.stored.max(state.blocks.dirty_end(self.block_size() as u64));
        }
        state.attrs_held |= told.attrs_granted;
        for grant in &told.granted {
            state.held.add(*grant);
        }
        self.keep_attributes(inode, state);
    }

    /// Another client has changed the node: drops what no delegation has covered all along.
    pub(super) fn invalidate_unheld(
        &self,
        inode: &Inode,
        state: &mut State,
        told: &dafs_proto::State,
    ) {
        for grant in told.granted.iter().filter(|grant| grant.mode == Mode::Exclusive) {
            if !state.rare().recalls.is_empty() && !state.held.covers(grant.range, grant.mode) {
                state.rare_mut().recalls.iter_mut().for_each(|it| it.granted_again(grant.range));
            }
        }
        let size = self.block_size() as u64;
        let bytes = |number: u64| Range::at(number * size, size);
        if !state.rare().recalls.is_empty() {
            state.rare_mut().recalls.iter_mut().for_each(|it| it.saw_change = true);
        }
        let mut blocks = std::mem::take(&mut state.blocks);
        let is_recalled = |range| state.rare().recalls.iter().any(|it| it.range.overlaps(range));
        let lost = self.pool.as_ref().map_or(0, |pool| {
            blocks.discard(&pool.cache, EVERY_BLOCK, |number, dirty| match dirty {
                true => !state.may_write_back(bytes(number)),
                false => {
                    !state.held.covers(bytes(number), Mode::Shared) || is_recalled(bytes(number))
                }
            })
        });
        state.blocks = blocks;
        if let (Some(names), false) =
            (&mut state.names, state.held.covers(Range::ALL, Mode::Shared))
        {
            **names = Default::default();
        }
        state.changes += 1;
        self.lose(inode, state, lost, OVERTAKEN);
    }

    /// The recalls may have been revoked: drops what `invalidate_unheld` has kept only on their account.
    pub(super) fn invalidate_recalled(&self, inode: &Inode, state: &mut State) {
        let Some(pool) = &self.pool else { return };
        let changed = state.rare().recalls.iter().filter(|it| it.saw_change);
        let changed = Vec::from_iter(changed.map(|it| numbers_of(it.range, self.block_size())));
        let discard = |numbers| state.blocks.discard(&pool.cache, numbers, |_, _| true);
        let lost = changed.into_iter().map(discard).sum();
        state.changes += u64::from(lost > 0);
        self.lose(inode, state, lost, OVERTAKEN);
    }

    /// Reports that `blocks` dirty blocks were dropped.
    pub(super) fn lose(&self, inode: &Inode, state: &mut State, blocks: u64, why: &str) {
        if blocks == 0 {
            return;
        }
        state.void_round();
        self.drop_from_disk(inode, Range::ALL);
        let name = state.name();
        let text = format!("delayed writes to \"{name}\" are lost: {why}; write the data again");
        tracing::error!("{text}");
        self.counters.add(Count::WritesLost, blocks);
        inode.report_loss(state, Error::new(libc::EIO, text));
        self.unlist_if_clean(inode, state);
    }

    /// Drops the clean blocks and the fills in `bytes`, from the disk cache too.
    pub(super) fn drop_clean(&self, inode: &Inode, state: &mut State, bytes: Range) {
        self.drop_from_disk(inode, bytes);
        if let (Some(pool), false) = (&self.pool, state.blocks.is_empty()) {
            state
                .blocks
                .discard(&pool.cache, numbers_of(bytes, self.block_size()), |_, dirty| !dirty);
        }
    }

    /// Drops all that is cached and held of a node, and counts the dirty blocks among it.
    pub(super) fn drop_all_cached(&self, inode: &Inode, state: &mut State) -> u64 {
        (state.held, state.attrs_held) = (Ranges::default(), false);
        state.names.iter_mut().for_each(|names| **names = Default::default());
        state.changes += 1;
        let cache = self.pool.as_ref().map(|pool| &pool.cache);
        let lost = cache.map_or(0, |cache| state.blocks.discard(cache, EVERY_BLOCK, |_, _| true));
        self.unlist_if_clean(inode, state);
        lost
    }

    /// Takes in the outcome of this client's own change of `bytes`, which may be none.
    pub(super) fn apply_own_change(
        &self,
        inode: &Inode,
        told: &dafs_proto::State,
        bytes: Range,
        replayed: bool,
    ) {
        let mut state = inode.state.write();
        let is_cut = bytes == Range::from(told.attr.size) && !replayed;
        let head = if is_cut { self.head_on_disk(inode, bytes.start) } else { None };
        self.drop_clean(inode, &mut state, bytes);
        head.into_iter().for_each(|head| self.keep_head(inode, bytes.start, head));
        self.apply_server_state(inode, &mut state, told, replayed);
        state.attr.mode &= told.attr.mode | !SET_ID;
        if bytes.is_empty() {
            return;
        }
        state.uncached += 1;
        if replayed {
            state.attr = Attr { ctime: state.attr.ctime, ..told.attr };
            // Replies come again in the order of the requests, which need not be the one they ran in.
            state.disown_ranges();
        }
        if !bytes.is_tail() {
            // A change within the file may have run before a truncation that was answered first.
            let size =
                told.attr.size.min(if bytes.end > state.size { u64::MAX } else { bytes.end });
            (state.size, state.stored) = (state.size.max(size), state.stored.max(size));
            return;
        }
        // A range with an end must lie within the file.
        let size = told.attr.size;
        if state.held.least_size() > size || size < state.size {
            let cut = Range::from(size).widened_to(self.block_size() as u64);
            if !state.held.covers(cut, Mode::Shared) {
                state.held.remove(cut);
            }
        }
        (state.size, state.stored) = (size, size);
    }

    /// The state in an answer whose one outcome that is.
    pub(super) fn state_in(&self, answer: &mut Answer) -> Result<dafs_proto::State> {
        match self.outcome_of(answer)? {
            Outcome::State(state) => Ok(state),
            _ => Err(protocol_error()),
        }
    }

    /// The next outcome of an answer to a request that may change something.
    pub(super) fn outcome_of(&self, answer: &mut Answer) -> Result<Outcome> {
        if answer.uncertain {
            self.recovery.lock().in_doubt = true;
        }
        answer.take()
    }
}
