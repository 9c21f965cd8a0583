//! Listing a directory.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use dafs_client::layer::Listed;
use dafs_client::{Positions, Result};
use zerocopy::IntoBytes;

use super::{FileSystem, Replied, Request, fail};
use crate::abi::{Dirent, IoIn};
use crate::inodes::Inode;

/// What an open directory has listed.
#[derive(Default)]
pub struct Listing {
    positions: Positions,
    /// The cookie before `page`.
    start: u64,
    /// The names that were fetched last.
    page: Vec<Listed>,
}

impl Listing {
    /// Some of the names from `position` on; none at the end.
    fn names(
        &mut self,
        position: u64,
        fetch: impl Fn(u64) -> Result<Vec<Listed>>,
    ) -> Result<(&[Listed], &mut Positions)> {
        let Some(cookie) = self.positions.cookie(position) else {
            return Ok((&[], &mut self.positions));
        };
        let before = std::iter::once(self.start).chain(self.page.iter().map(|it| it.cookie));
        let index = before.take(self.page.len()).position(|before| before == cookie);
        if index.is_none() {
            (self.start, self.page) = (cookie, fetch(cookie)?);
        }
        Ok((&self.page[index.unwrap_or(0)..], &mut self.positions))
    }
}

/// A reply that is being filled.
struct Entries<'a> {
    room: &'a mut [u8],
    len: usize,
    position: u64,
}

impl Entries<'_> {
    /// False if it does not fit.
    fn push(&mut self, name: &OsStr, ino: u64, format: u32, next: u64) -> bool {
        let size = (size_of::<Dirent>() + name.len()).next_multiple_of(8);
        let Some(room) = self.room.get_mut(self.len..self.len + size) else { return false };
        (self.len, self.position) = (self.len + size, next);
        let (off, namelen) = (next, name.len() as u32);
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
        let mut entries = Entries { room, len: 0, position: offset };
        let mut listing = open.listing.lock();
        if offset == 0 {
            *listing = Listing::default();
        }
        let own = dir.state.lock().told.ino;
        if entries.position == 0 {
            entries.push(".".as_ref(), own, libc::S_IFDIR, 1);
        }
        if entries.position == 1 {
            entries.push(
                "..".as_ref(),
                self.parent_number(dir).unwrap_or(own),
                libc::S_IFDIR,
                Positions::FIRST,
            );
        }
        let fetch = |cookie| match self.layer.list(&self.own, &dir.node, cookie) {
            // A directory that was removed is empty.
            Err(error) if matches!(error.errno(), libc::ESTALE | libc::ENOENT) => Ok(Vec::new()),
            page => page,
        };
        while entries.position >= Positions::FIRST {
            let (names, positions) = listing.names(entries.position, fetch)?;
            let fits = |it: &Listed| {
                entries.push(&it.name, it.inode, it.format, positions.after(it.cookie))
            };
            if names.is_empty() || !names.iter().all(fits) {
                break;
            }
        }
        Ok(self.reply(request, &entries.room[..entries.len]))
    }

    fn parent_number(&self, dir: &Inode) -> Option<u64> {
        let parent = self.layer.lookup(&self.own, &dir.node, "..".as_ref()).ok()??;
        Some(self.kernel.inodes.find(&parent)?.state.lock().told.ino)
    }
}
