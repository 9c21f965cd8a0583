//! The calls that read or change attributes.

use std::sync::Arc;

use dafs_proto::limits::{MAX_NAME, MAX_OFFSET, MAX_XATTR};
use dafs_proto::{Attr, Changes, Mode, Op, Outcome, Range, Rights};

use super::Volume;
use super::inode::{Fence, Inode, State};
use super::server_state::SET_ID;
use super::uncached::Terms;
use crate::error::fail;
use crate::layer::Caller;
use crate::provider::Request;
use crate::{Error, Metadata, Result};

enum Size {
    Exactly(u64),
    AtLeast(u64),
}

impl Volume {
    pub(super) fn describe(&self, inode: &Inode, state: &State) -> Metadata {
        let (attr, block_size) = (state.attributes(), self.block_size() as u32);
        Metadata {
            attr,
            inode: inode.id.inode,
            generation: inode.id.generation,
            device: self.device,
            block_size,
        }
    }

    pub(super) fn cached_metadata(&self, inode: &Inode) -> Result<Option<Metadata>> {
        self.trust()?;
        let state = inode.state.read();
        let known = state.attrs_held && state.serves(Range::ALL, Mode::Shared);
        Ok((known || (state.gone && state.attr.links == 0)).then(|| self.describe(inode, &state)))
    }

    pub(super) fn fetch_metadata(&self, inode: Arc<Inode>) -> Result<(Metadata, Rights)> {
        let size = self.size_before_asking(&inode)?;
        let request = Request::new(vec![Op::GetAttr { node: inode.id }]);
        self.provider.call(request, move |volume, mut answer| {
            let told = volume.state_in(&mut answer)?;
            let mut state = inode.state.write();
            volume.apply_server_state(&inode, &mut state, &told, answer.replayed);
            let mut metadata = volume.describe(&inode, &state);
            if answer.replayed && !state.is_dirty() {
                metadata.attr = told.attr;
            }
            if inode.format == libc::S_IFREG && (state.changing > 0 || state.held.tail().is_none())
            {
                metadata.attr.size = match size {
                    Size::Exactly(size) => size,
                    Size::AtLeast(size) => told.attr.size.max(size),
                };
            }
            // Another client may have written later.
            if !state.held.covers(Range::ALL, Mode::Exclusive) {
                let mtime = told.attr.mtime.min(told.attr.shown_ctime());
                metadata.attr.mtime = metadata.attr.mtime.max(mtime);
            }
            Ok((metadata, told.rights))
        })
    }

    /// What the server's answer will lack. The cache cannot tell once the answer is here: a
    /// write-back or another thread's truncation may have crossed it.
    fn size_before_asking(&self, inode: &Arc<Inode>) -> Result<Size> {
        let state = inode.state.read();
        if state.changing > 0 {
            drop(state);
            return self.flush_file(inode).map(|()| Size::AtLeast(0));
        }
        if state.may_write_back(Range::from(Range::TAIL - 1)) && self.provider.is_trusted() {
            return Ok(Size::Exactly(state.size));
        }
        // Delayed writes lie within the server's size while their delegation lasts.
        let end = state.blocks.dirty_end(self.block_size() as u64);
        let is_within = state.may_write_back(Range::new(end.saturating_sub(1), end));
        Ok(Size::AtLeast(if is_within && self.provider.is_trusted() { 0 } else { end }))
    }

    pub(super) fn check_rights(&self, inode: Arc<Inode>, wanted: Rights) -> Result<()> {
        self.trust()?;
        let cached = Some(inode.state.read()).filter(|it| it.attrs_held && it.changing == 0);
        // A remount recalls nothing, so the server is asked before a write is refused.
        let is_sure = |rights: &Rights| !wanted.contains(Rights::WRITE) || rights.contains(wanted);
        let rights = match cached.map(|state| state.rights).filter(is_sure) {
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
        fence: Fence,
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
        let mut terms = Terms { fence, only_if_held: false };
        if let Some(size) = changes.size {
            let flushed = self.flush_file(inode);
            let is_full = |error: &Error| matches!(error.errno(), libc::ENOSPC | libc::EDQUOT);
            match flushed {
                Err(error) if is_full(&error) && only_size(&changes) => {
                    self.check_sole_holds(inode)?;
                    return self.truncate_unflushed(caller, inode, size, terms.fence, error);
                }
                flushed => flushed?,
            }
            terms.only_if_held = self.check_sole_holds(inode)?;
        } else if changes.mtime.is_some() || sets_id {
            self.flush_file(inode)?;
        }
        let bytes = changes.size.map_or(Range::new(0, 0), Range::from);
        let request = caller.request(vec![Op::SetAttr { node: inode.id, changes }]);
        self.change_attributes(inode, terms.bind(request), bytes)
    }

    fn change_attributes(&self, inode: &Arc<Inode>, request: Request, bytes: Range) -> Result<()> {
        let inode = Arc::clone(inode);
        let claims_attrs =
            !matches!(&request.ops[..], [Op::SetAttr { changes, .. }] if only_size(changes));
        self.provider.call(request, move |volume, mut answer| {
            volume.distrust_if_uncertain(&inode, &answer);
            let told = volume.state_in(&mut answer)?;
            volume.apply_own_change(&inode, &told, bytes, answer.replayed);
            let mut state = inode.state.write();
            if claims_attrs && (state.attrs_held || !answer.replayed) {
                let ctime = if answer.replayed { state.attr.ctime } else { told.attr.ctime };
                (state.attr, state.rights) = (Attr { ctime, ..told.attr }, told.rights);
                volume.keep_attributes(&inode, &state);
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
        self.change_attributes(inode, caller.request(vec![op]), Range::new(0, 0))
    }
}

fn only_size(changes: &Changes) -> bool {
    *changes == Changes { size: changes.size, ..Changes::default() }
}

pub(super) fn check_xattr_name(name: &[u8]) -> Result<()> {
    if name.is_empty() || name.len() > MAX_NAME { fail(libc::ERANGE) } else { Ok(()) }
}
