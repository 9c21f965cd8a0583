//! Holes and copies. The server does the work, so the delayed writes go there first.

use std::ops::Range as Bytes;
use std::sync::Arc;

use dafs_proto::{Mode, Op, Outcome, Range, feature};

use super::uncached::Terms;
use crate::layer::unsupported;
use crate::provider::{Request, protocol_error};
use crate::volume::Volume;
use crate::volume::node::inode::{Fence, Inode};
use crate::{Extent, Result};

impl Volume {
    pub(in crate::volume) fn find_extent(
        &self,
        inode: &Arc<Inode>,
        offset: u64,
        what: Extent,
    ) -> Result<Option<u64>> {
        if inode.format != libc::S_IFREG || !self.provider.has(feature::SEEK) {
            return Err(unsupported());
        }
        if let Some(size) = self.size_if_full(inode)? {
            return Ok(what.in_full_file(offset, size));
        }
        self.flush_file(inode)?;
        let op = Op::Seek { node: inode.id, offset, hole: what == Extent::Hole };
        match self.ask(Request::new(vec![op]))? {
            Outcome::Offset(found) if found.is_none_or(|found| found >= offset) => Ok(found),
            _ => Err(protocol_error()),
        }
    }

    /// The size of a cached file that has blocks for all of it. Programs such as `grep` look for a
    /// hole in every file that they read, which must not cost a request each.
    fn size_if_full(&self, inode: &Inode) -> Result<Option<u64>> {
        self.trust()?;
        let state = inode.state.read();
        let is_known = state.serves(Range::ALL, Mode::Shared) && !state.is_dirty();
        Ok((is_known && state.attr().blocks >= state.size().div_ceil(512)).then_some(state.size()))
    }

    pub(in crate::volume) fn copy(
        &self,
        (from, bytes): (&Arc<Inode>, Bytes<u64>),
        (to, to_offset): (&Arc<Inode>, u64),
        fence: Fence,
    ) -> Result<u64> {
        // The copy would queue behind a client that waits for the hold.
        let is_held = [from, to].iter().any(|inode| inode.state.read().has_holds());
        if is_held || !self.provider.has(feature::COPY) {
            return Err(unsupported());
        }
        self.flush_file(from)?;
        let _changing = self.changing(to);
        self.flush_file(to)?;
        let (from_offset, len) = (bytes.start, bytes.end.saturating_sub(bytes.start));
        let op = Op::Copy { from: from.id, from_offset, to: to.id, to_offset, len };
        let request = Terms { fence, only_if_held: false }.bind(Request::new(vec![op]));
        let to = Arc::clone(to);
        let copied = self
            .provider
            .call(request, move |volume, mut answer| volume.wrote(&to, &mut answer))?;
        Some(copied.end - copied.start).filter(|count| *count <= len).ok_or_else(protocol_error)
    }
}
