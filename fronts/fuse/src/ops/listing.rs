//! Listing a directory.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use dafs_client::Result;
use dafs_client::layer::Listed;
use zerocopy::IntoBytes;

use super::{FileSystem, Replied, Request, fail};
use crate::abi::{Dirent, IoIn};
use crate::inodes::Inode;

/// The positions of `.` and `..` come before those of the names.
const DOTS: usize = 2;

/// The position in an open directory counts names, because cookies leave no numbers for the dots.
#[derive(Default)]
pub struct Listing {
    /// The cookie of every name so far, for `seekdir`.
    cookies: Vec<u64>,
    /// The last of those names.
    page: Vec<Listed>,
}

impl Listing {
    fn name(
        &mut self,
        index: usize,
        fetch: impl Fn(u64) -> Result<Vec<Listed>>,
    ) -> Result<Option<&Listed>> {
        if index < self.cookies.len() - self.page.len() {
            self.cookies.truncate(index);
            self.page.clear();
        }
        while index >= self.cookies.len() {
            self.page = fetch(self.cookies.last().copied().unwrap_or(0))?;
            if self.page.is_empty() {
                return Ok(None);
            }
            self.cookies.extend(self.page.iter().map(|listed| listed.cookie));
        }
        Ok(self.page.get(index + self.page.len() - self.cookies.len()))
    }
}

/// A reply that is being filled.
struct Entries<'a> {
    room: &'a mut [u8],
    len: usize,
    position: usize,
}

impl Entries<'_> {
    /// False if it does not fit.
    fn push(&mut self, name: &OsStr, ino: u64, format: u32) -> bool {
        let size = (size_of::<Dirent>() + name.len()).next_multiple_of(8);
        let Some(room) = self.room.get_mut(self.len..self.len + size) else { return false };
        (self.len, self.position) = (self.len + size, self.position + 1);
        let (off, namelen) = (self.position as u64, name.len() as u32);
        let (header, text) = room.split_at_mut(size_of::<Dirent>());
        header.copy_from_slice(Dirent { ino, off, namelen, kind: format >> 12 }.as_bytes());
        text.fill(0);
        text[..name.len()].copy_from_slice(name.as_bytes());
        true
    }
}

impl FileSystem {
    pub(super) fn list(&self, dir: &Arc<Inode>, request: &mut Request<'_>) -> Result<Replied> {
        let IoIn { fh, offset, size, .. } = request.arguments.take()?;
        let open = self.opens.get(fh)?;
        let output = std::mem::take(&mut request.output);
        let Some(room) = output.get_mut(..size as usize) else { return fail(libc::EINVAL) };
        let mut entries = Entries { room, len: 0, position: offset as usize };
        let mut listing = open.listing.lock();
        if offset == 0 {
            *listing = Listing::default();
        }
        let own = dir.state.lock().told.ino;
        if entries.position == 0 {
            entries.push(".".as_ref(), own, libc::S_IFDIR);
        }
        if entries.position == 1 {
            entries.push("..".as_ref(), self.parent_number(dir).unwrap_or(own), libc::S_IFDIR);
        }
        let fetch = |cookie| match self.layer.list(&self.own, &dir.node, cookie) {
            // A directory that was removed is empty.
            Err(error) if matches!(error.errno(), libc::ESTALE | libc::ENOENT) => Ok(Vec::new()),
            page => page,
        };
        while let Some(index) = entries.position.checked_sub(DOTS)
            && let Some(listed) = listing.name(index, fetch)?
            && entries.push(&listed.name, listed.inode, listed.format)
        {}
        Ok(self.reply(request, &entries.room[..entries.len]))
    }

    fn parent_number(&self, dir: &Inode) -> Option<u64> {
        let parent = self.layer.lookup(&self.own, &dir.node, "..".as_ref()).ok()??;
        Some(self.kernel.inodes.find(&parent)?.state.lock().told.ino)
    }
}
