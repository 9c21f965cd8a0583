//! Taking in what the server tells of a node, and the calls that read or change attributes.

use std::sync::Arc;

use dafs_proto::limits::{MAX_NAME, MAX_OFFSET, MAX_XATTR};
use dafs_proto::{Attr, Changes, Entry, Mode, Op, Outcome, Range, Rights};

use super::Volume;
use super::blocks::numbers_of;
use super::inode::{Inode, State};
use super::ranges::Ranges;
use crate::counters::Count;
use crate::error::fail;
use crate::layer::Caller;
use crate::provider::{Answer, Request, confused};
use crate::{Error, Metadata, Result};

const SET_ID: u32 = libc::S_ISUID | libc::S_ISGID;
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
        let is_awaited = state.changing == 0 && state.shy == super::write::WAITING;
        if is_awaited {
            state.shy = 0;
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
        self.absorb(&inode, &mut state, &entry.state, replayed);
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
    pub(super) fn absorb(
        &self,
        inode: &Inode,
        state: &mut State,
        told: &dafs_proto::State,
        replayed: bool,
    ) {
        if replayed {
            return;
        }
        if told.version != state.version {
            state.version = told.version;
            self.outdate(inode, state, told);
        }
        let (old, mut new) = (state.attr, told.attr);
        if state.attrs_held && !told.attrs_granted {
            new = Attr { mode: old.mode, uid: old.uid, gid: old.gid, ..new };
            new.links = if inode.format == libc::S_IFDIR { new.links } else { old.links };
        } else {
            state.rights = told.rights;
        }
        if new.ctime < old.ctime && state.held.covers(Range::ALL, Mode::Shared) {
            new = Attr { mtime: old.mtime, ctime: old.ctime, blocks: old.blocks, ..new };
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
    }

    /// Another client has changed the node: drops what no delegation has covered all along.
    pub(super) fn outdate(&self, inode: &Inode, state: &mut State, told: &dafs_proto::State) {
        // A range that is being returned can be granted only if it was revoked meanwhile.
        for grant in told.granted.iter().filter(|grant| grant.mode == Mode::Exclusive) {
            if !state.rare().recalls.is_empty() && !state.held.covers(grant.range, grant.mode) {
                state.rare_mut().recalls.iter_mut().for_each(|it| it.revoke_within(grant.range));
            }
        }
        let size = self.block_size() as u64;
        let bytes = |number: u64| Range::at(number * size, size);
        let mut blocks = std::mem::take(&mut state.blocks);
        let lost = self.pool.as_ref().map_or(0, |pool| {
            blocks.discard(&pool.cache, EVERY_BLOCK, |number, dirty| match dirty {
                true => !state.may_write_back(bytes(number)),
                false => !state.held.covers(bytes(number), Mode::Shared),
            })
        });
        state.blocks = blocks;
        if let (Some(names), false) =
            (&mut state.names, state.held.covers(Range::ALL, Mode::Shared))
        {
            **names = Default::default();
        }
        state.changes += 1;
        self.lose(inode, state, lost, "it was changed after this client had lost its delegation");
    }

    /// Reports that `blocks` dirty blocks were dropped.
    pub(super) fn lose(&self, inode: &Inode, state: &mut State, blocks: u64, why: &str) {
        if blocks == 0 {
            return;
        }
        let name = state.name();
        let text = format!("delayed writes to \"{name}\" are lost: {why}; write the data again");
        tracing::error!("{text}");
        self.counters.add(Count::WritesLost, blocks);
        inode.report_loss(state, Error::new(libc::EIO, text));
        self.dirty.settle(inode, state);
    }

    /// Drops the clean blocks and the fills in `bytes`.
    pub(super) fn drop_clean(&self, state: &mut State, bytes: Range) {
        if let (Some(pool), false) = (&self.pool, state.blocks.is_empty()) {
            state
                .blocks
                .discard(&pool.cache, numbers_of(bytes, self.block_size()), |_, dirty| !dirty);
        }
    }

    /// Drops all that is cached and held of a node, and counts the dirty blocks among it.
    pub(super) fn strip_bare(&self, inode: &Inode, state: &mut State) -> u64 {
        (state.held, state.attrs_held) = (Ranges::default(), false);
        state.names.iter_mut().for_each(|names| **names = Default::default());
        state.changes += 1;
        let cache = self.pool.as_ref().map(|pool| &pool.cache);
        let lost = cache.map_or(0, |cache| state.blocks.discard(cache, EVERY_BLOCK, |_, _| true));
        self.dirty.settle(inode, state);
        lost
    }

    /// Takes in the outcome of this client's own change of `bytes`, which may be none.
    pub(super) fn absorb_change(
        &self,
        inode: &Inode,
        told: &dafs_proto::State,
        bytes: Range,
        replayed: bool,
    ) {
        let mut state = inode.state.write();
        self.drop_clean(&mut state, bytes);
        self.absorb(inode, &mut state, told, replayed);
        state.attr.mode &= told.attr.mode | !SET_ID;
        if bytes.is_empty() {
            return;
        }
        state.unsynced = true;
        if replayed {
            state.attr = Attr { ctime: state.attr.ctime, ..told.attr };
        }
        let size = told.attr.size;
        if !bytes.is_tail() {
            (state.size, state.stored) = (state.size.max(size), state.stored.max(size));
            return;
        }
        // A range with an end must lie within the file.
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
            _ => Err(confused()),
        }
    }

    /// The next outcome of an answer to a request that may change something.
    pub(super) fn outcome_of(&self, answer: &mut Answer) -> Result<Outcome> {
        if answer.uncertain {
            self.recovery.lock().in_doubt = true;
        }
        answer.take()
    }

    pub(super) fn describe(&self, inode: &Inode, state: &State) -> Metadata {
        let (attr, block_size) = (state.attributes(), self.block_size() as u32);
        Metadata { attr, inode: inode.id.inode, device: self.device, block_size }
    }

    pub(super) fn cached_metadata(&self, inode: &Inode) -> Result<Option<Metadata>> {
        self.trust()?;
        let state = inode.state.read();
        let known = state.attrs_held && state.serves(Range::ALL, Mode::Shared);
        Ok((known || (state.gone && state.attr.links == 0)).then(|| self.describe(inode, &state)))
    }

    pub(super) fn fetch_metadata(&self, inode: Arc<Inode>) -> Result<(Metadata, Rights)> {
        let request = Request::new(vec![Op::GetAttr { node: inode.id }]);
        self.provider.call(request, move |volume, mut answer| {
            let told = volume.state_in(&mut answer)?;
            let mut state = inode.state.write();
            volume.absorb(&inode, &mut state, &told, answer.replayed);
            let mut metadata = volume.describe(&inode, &state);
            if answer.replayed && !state.is_dirty() {
                metadata.attr = told.attr;
            }
            // Another client may have written later.
            if !state.held.covers(Range::ALL, Mode::Exclusive) {
                metadata.attr.mtime = metadata.attr.mtime.max(told.attr.mtime);
            }
            Ok((metadata, told.rights))
        })
    }

    pub(super) fn check_rights(&self, inode: Arc<Inode>, wanted: Rights) -> Result<()> {
        self.trust()?;
        let cached = Some(inode.state.read()).filter(|it| it.attrs_held && it.changing == 0);
        let rights = match cached.map(|state| state.rights) {
            Some(rights) => rights,
            None => self.fetch_metadata(inode)?.1,
        };
        if rights.contains(wanted) {
            return Ok(());
        }
        let is_read_only = wanted.contains(Rights::WRITE) && self.statvfs_is_read_only();
        fail(if is_read_only { libc::EROFS } else { libc::EACCES })
    }

    fn statvfs_is_read_only(&self) -> bool {
        matches!(self.ask(Request::new(vec![Op::Usage])), Ok(Outcome::Usage(it)) if it.read_only)
    }

    pub(super) fn change(
        &self,
        caller: &Caller,
        inode: &Arc<Inode>,
        changes: Changes,
    ) -> Result<()> {
        if changes.size.is_some_and(|size| size > MAX_OFFSET) {
            return Err(Error::new(libc::EINVAL, "the size is negative"));
        }
        if changes == Changes::default() {
            return Ok(());
        }
        let _changing = self.changing(inode);
        // A write-back that came later would undo a new size, time or set-id bit.
        let sets_id = changes.mode.is_some_and(|mode| mode & SET_ID != 0);
        if let Some(size) = changes.size {
            self.flush_for_truncation(inode, size)?;
        } else if changes.mtime.is_some() || sets_id {
            self.flush_file(inode)?;
        }
        let bytes = changes.size.map_or(Range::new(0, 0), Range::from);
        self.change_attributes(caller, inode, Op::SetAttr { node: inode.id, changes }, bytes)
    }

    fn change_attributes(
        &self,
        caller: &Caller,
        inode: &Arc<Inode>,
        op: Op,
        bytes: Range,
    ) -> Result<()> {
        let inode = Arc::clone(inode);
        let only_size = |it: &Changes| *it == Changes { size: it.size, ..Changes::default() };
        let claims_attrs = !matches!(&op, Op::SetAttr { changes, .. } if only_size(changes));
        self.provider.call(caller.request(vec![op]), move |volume, mut answer| {
            let told = volume.state_in(&mut answer)?;
            volume.absorb_change(&inode, &told, bytes, answer.replayed);
            let mut state = inode.state.write();
            if claims_attrs && (state.attrs_held || !answer.replayed) {
                let ctime = if answer.replayed { state.attr.ctime } else { told.attr.ctime };
                (state.attr, state.rights) = (Attr { ctime, ..told.attr }, told.rights);
            }
            Ok(())
        })
    }

    pub(super) fn change_xattr(
        &self,
        caller: &Caller,
        inode: &Arc<Inode>,
        name: &[u8],
        value: Option<&[u8]>,
        flags: i32,
    ) -> Result<()> {
        check_xattr_name(name)?;
        if value.is_some_and(|value| value.len() > MAX_XATTR) {
            return fail(libc::E2BIG);
        }
        let _changing = self.changing(inode);
        let (name, value) = (name.to_vec(), value.map(<[u8]>::to_vec));
        let op = Op::SetXattr { node: inode.id, name, value, flags: flags as u32 };
        self.change_attributes(caller, inode, op, Range::new(0, 0))
    }
}

pub(super) fn check_xattr_name(name: &[u8]) -> Result<()> {
    if name.is_empty() || name.len() > MAX_NAME { fail(libc::ERANGE) } else { Ok(()) }
}
