//! Requests that find holes, and that copy on the server.

use std::sync::Arc;

use dafs_client::{Extent, Result};
use zerocopy::IntoBytes;

use super::{FileSystem, Replied, Request, fail};
use crate::abi::{CopyFileRangeIn, LseekIn, SizeOut};
use crate::inodes::Inode;
use crate::pages::WHOLE;

impl FileSystem {
    pub(super) fn find_extent(
        &self,
        inode: &Arc<Inode>,
        request: &mut Request<'_>,
    ) -> Result<Replied> {
        let LseekIn { fh, offset, whence, .. } = request.arguments.take()?;
        let Some(what) = Extent::from_whence(whence) else { return fail(libc::EINVAL) };
        // The kernel does not write mapped pages back for this, and a store may have filled a hole.
        if inode.state.lock().pages.writer().is_some() {
            self.kernel.purge(inode, vec![WHOLE]);
            self.kernel.await_purge(inode, None);
        }
        let found = match self.opens.get(fh)?.handle.find_extent(offset, what) {
            Err(error) if error.errno() == libc::EOPNOTSUPP => {
                what.in_full_file(offset, self.attr(&inode.node)?.size)
            }
            found => found?,
        };
        found.map_or_else(|| fail(libc::ENXIO), |found| Ok(self.reply(request, found.as_bytes())))
    }

    /// The kernel has written back both ranges' pages, and drops the target's afterwards. After
    /// `EOPNOTSUPP` or `EXDEV` it copies by itself.
    pub(super) fn copy(&self, _: &Arc<Inode>, request: &mut Request<'_>) -> Result<Replied> {
        let CopyFileRangeIn { fh_in, off_in, nodeid_out, fh_out, off_out, len, .. } =
            request.arguments.take()?;
        let (from, to) = (self.opens.get(fh_in)?, self.opens.get(fh_out)?);
        let target = self.kernel.inodes.get(nodeid_out)?;
        if request.header.uid != 0 {
            self.drop_privileges(&target)?;
        }
        let bytes = off_in..off_in.saturating_add(len.min(u32::MAX.into()));
        let count = to.handle.copy_from(&*from.handle, bytes, off_out)?;
        if to.syncs {
            to.handle.sync()?;
        }
        let mut state = target.state.lock();
        if count > 0 {
            state.told.size = state.told.size.max(off_out + count);
            state.appends.reach(off_out + count);
        }
        drop(state);
        let replied = self.reply(request, SizeOut { size: count as u32, padding: 0 }.as_bytes());
        if replied == Replied::Lost {
            self.kernel.distrust(&target);
        }
        Ok(replied)
    }
}
