//! Finding a file's holes, and copying between files.

use dafs_proto::limits::MAX_OFFSET;

use crate::types::access::Access;
use crate::types::error::fail;
use crate::{Error, Extent, File, Result};

/// What a copy that passes through this host reads at a time.
const CHUNK: u64 = 1 << 20;

impl File {
    /// Where the next data or hole starts, at `offset` or later. It gives none where `lseek` gives
    /// `ENXIO`, and does not move the position.
    ///
    /// The built-in layers find holes in whole chunks. Through other layers, offline, and with a
    /// server of the first release, the whole file is data.
    pub fn find_extent(&self, offset: u64, what: Extent) -> Result<Option<u64>> {
        match self.handle()?.find_extent(offset, what) {
            Err(error) if error.errno() == libc::EOPNOTSUPP => {
                Ok(what.in_full_file(offset, self.metadata()?.len()))
            }
            found => found,
        }
    }

    /// As `copy_file_range`: copies up to `len` bytes at `offset` to `to_offset` of `to`, and tells
    /// how many. It is short only at the end of this file, or if an error stopped it.
    ///
    /// The data stays on the server if [`copy_on_server`](Self::copy_on_server) can do the work, and
    /// else passes through this host.
    pub fn copy_range(&self, offset: u64, to: &File, to_offset: u64, len: u64) -> Result<u64> {
        match self.copy_on_server(offset, to, to_offset, len) {
            Err(error) if matches!(error.errno(), libc::EOPNOTSUPP | libc::EXDEV) => {
                self.copy_through(offset, to, to_offset, len)
            }
            copied => copied,
        }
    }

    /// As [`copy_range`](Self::copy_range), but only if no data need travel. That takes two files
    /// of one client on one file system, no layers, and a server newer than the first release.
    /// Otherwise it fails with `EXDEV` or `EOPNOTSUPP`, and has changed nothing.
    pub fn copy_on_server(&self, offset: u64, to: &File, to_offset: u64, len: u64) -> Result<u64> {
        let (source, target) = (self.handle()?, to.handle()?);
        self.check_copy(offset, to, to_offset)?;
        // A copy to the end of its own source must not go on into what it has written.
        let is_one_file = self.node()?.id() == to.node()?.id();
        let end = if is_one_file { self.metadata()?.len() } else { MAX_OFFSET };
        let len = len.min(end.saturating_sub(offset));
        let copied = in_steps(len, |done| {
            target.copy_from(source, offset + done..offset + len, to_offset + done)
        })?;
        if to.flags() & libc::O_DSYNC != 0 {
            target.sync()?;
        }
        Ok(copied)
    }

    fn check_copy(&self, offset: u64, to: &File, to_offset: u64) -> Result<()> {
        if [self.node()?, to.node()?].iter().any(|node| node.format() == libc::S_IFDIR) {
            return fail(libc::EISDIR);
        }
        let access = |file: &File| {
            let mode = file.flags() & libc::O_ACCMODE;
            Access { read: mode != libc::O_WRONLY, write: mode != libc::O_RDONLY }
        };
        access(self).check_read().and(access(to).check_write())?;
        if to.flags() & libc::O_APPEND != 0 {
            return Err(Error::new(libc::EBADF, "a copy cannot append: open without O_APPEND"));
        }
        crate::types::access::check_offset(offset.max(to_offset), 0)
    }

    fn copy_through(&self, offset: u64, to: &File, to_offset: u64, len: u64) -> Result<u64> {
        let (source, target) = (self.metadata()?, to.metadata()?);
        let len = len.min(source.len().saturating_sub(offset));
        let identity = |it: &crate::Metadata| (it.device, it.inode, it.generation);
        if identity(&source) == identity(&target) && offset.abs_diff(to_offset) < len {
            return Err(Error::new(libc::EINVAL, "the two ranges overlap in one file"));
        }
        let mut buffer = vec![0; len.min(CHUNK) as usize];
        in_steps(len, |done| {
            let room = &mut buffer[..(len - done).min(CHUNK) as usize];
            let count = self.read_at(room, offset + done)?;
            Ok(to.write_at(&room[..count], to_offset + done)? as u64)
        })
    }
}

/// Runs `step` with the bytes done so far, until there are `len` or it adds none. An error after
/// the first step shows as a short count, and comes again in the caller's next call.
fn in_steps(len: u64, mut step: impl FnMut(u64) -> Result<u64>) -> Result<u64> {
    let mut done = 0;
    while done < len {
        match step(done) {
            // A lost write is reported only once.
            Err(error) if done == 0 || error.errno() == libc::EIO => return Err(error),
            Ok(0) | Err(_) => break,
            Ok(count) => done += count,
        }
    }
    Ok(done)
}
