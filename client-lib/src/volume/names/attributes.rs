//! The calls that read or change attributes.

use std::sync::Arc;

use dafs_coherence::client::{Event, SizeHint};
use dafs_proto::limits::{MAX_NAME, MAX_OFFSET, MAX_XATTR};
use dafs_proto::{Attr, Changes, Op, Outcome, Range, Rights};

use crate::layer::Caller;
use crate::provider::Request;
use crate::types::error::fail;
use crate::volume::Volume;
use crate::volume::data::uncached::Terms;
use crate::volume::node::inode::{Fence, Inode};
use crate::{Error, Metadata, Result};

impl Volume {
    pub(in crate::volume) fn describe(&self, inode: &Inode, attr: Attr) -> Metadata {
        let block_size = self.block_size() as u32;
        Metadata {
            attr,
            inode: inode.id.inode,
            generation: inode.id.generation,
            device: self.device,
            block_size,
        }
    }

    pub(in crate::volume) fn cached_metadata(&self, inode: &Inode) -> Result<Option<Metadata>> {
        self.trust()?;
        let state = inode.state.read();
        Ok(state.serves_attributes().then(|| self.describe(inode, state.attributes())))
    }

    pub(in crate::volume) fn fetch_metadata(
        &self,
        inode: Arc<Inode>,
    ) -> Result<(Metadata, Rights)> {
        let hint = self.size_before_asking(&inode)?;
        let request = Request::new(vec![Op::GetAttr { node: inode.id }]);
        self.provider.call(request, move |volume, mut answer| {
            let told = volume.state_in(&mut answer)?;
            let (mut state, reply) = (inode.state.write(), answer.reply(&told));
            volume.apply(&inode, &mut state, Event::Reply(reply));
            Ok((volume.describe(&inode, state.attributes_after(reply, hint)), told.rights))
        })
    }

    fn size_before_asking(&self, inode: &Arc<Inode>) -> Result<SizeHint> {
        let state = inode.state.read();
        if state.is_changing() {
            drop(state);
            return self.flush_file(inode).map(|()| SizeHint::AtLeast(0));
        }
        Ok(state.size_hint(self.provider.is_trusted()))
    }

    pub(in crate::volume) fn check_rights(&self, inode: Arc<Inode>, wanted: Rights) -> Result<()> {
        self.trust()?;
        let cached = inode.state.read().cached_rights();
        // A remount recalls nothing, so the server is asked before a write is refused.
        let is_sure = |rights: &Rights| !wanted.contains(Rights::WRITE) || rights.contains(wanted);
        let rights = match cached.filter(is_sure) {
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

    pub(in crate::volume) fn change(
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
        let sets_id = changes.mode.is_some_and(|mode| mode & (libc::S_ISUID | libc::S_ISGID) != 0);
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
            let (mut state, reply) = (inode.state.write(), answer.reply(&told));
            volume.apply(&inode, &mut state, Event::Changed { reply, bytes });
            if claims_attrs {
                volume.apply(&inode, &mut state, Event::AttributesChanged(reply));
            }
            Ok(())
        })
    }

    pub(in crate::volume) fn change_xattr(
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

pub(in crate::volume) fn check_xattr_name(name: &[u8]) -> Result<()> {
    if name.is_empty() || name.len() > MAX_NAME { fail(libc::ERANGE) } else { Ok(()) }
}
