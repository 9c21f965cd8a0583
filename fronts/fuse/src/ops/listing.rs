//! Listing a directory.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::Duration;

use dafs_client::layer::Listed;
use dafs_client::{Positions, Result};
use zerocopy::IntoBytes;

use super::tree::entry;
use super::{FileSystem, Replied, Request, fail};
use crate::abi::{Dirent, EntryOut, IoIn, opcode};
use crate::inodes::Inode;
use crate::listings::SharedPositions;
use crate::pages::WHOLE;

/// With this many inodes in the kernel, a listing adds none. The client cannot drop a file that the
/// kernel knows, and a listing alone is no reason to keep it.
const MAX_UNASKED: usize = 100_000;

/// What an open directory has listed.
#[derive(Default)]
pub struct Listing {
    positions: SharedPositions,
    /// The open shares the kernel's copy of the listing.
    pub is_in_run: bool,
    /// The cookie before `page`.
    start: u64,
    /// The names that were fetched last.
    page: Vec<Listed>,
}

impl Listing {
    /// Some of the names after `cookie`; none at the end.
    fn names(
        &mut self,
        cookie: Option<u64>,
        fetch: impl Fn(u64) -> Result<Vec<Listed>>,
    ) -> Result<&[Listed]> {
        let Some(cookie) = cookie else { return Ok(&[]) };
        let before = std::iter::once(self.start).chain(self.page.iter().map(|it| it.cookie));
        let index = before.take(self.page.len()).position(|before| before == cookie);
        if index.is_none() {
            (self.start, self.page) = (cookie, fetch(cookie)?);
        }
        Ok(&self.page[index.unwrap_or(0)..])
    }
}

/// A reply that is being filled.
struct Entries<'a> {
    room: &'a mut [u8],
    len: usize,
    position: u64,
    /// Each name comes with what a lookup of it would give.
    plus: bool,
}

impl Entries<'_> {
    /// False if it does not fit. `look_up` is called only if its result goes into the reply.
    fn push(
        &mut self,
        (name, ino, format): (&OsStr, u64, u32),
        next: u64,
        look_up: impl FnOnce() -> Option<EntryOut>,
    ) -> bool {
        let before = if self.plus { size_of::<EntryOut>() } else { 0 };
        let size = (before + size_of::<Dirent>() + name.len()).next_multiple_of(8);
        let Some(room) = self.room.get_mut(self.len..self.len + size) else { return false };
        (self.len, self.position) = (self.len + size, next);
        let (entry, room) = room.split_at_mut(before);
        if self.plus {
            // An entry of zeros says nothing of the name.
            entry.copy_from_slice(look_up().unwrap_or_default().as_bytes());
        }
        let (off, namelen) = (next, name.len() as u32);
        let (header, text) = room.split_at_mut(size_of::<Dirent>());
        header.copy_from_slice(Dirent { ino, off, namelen, kind: format >> 12 }.as_bytes());
        text.fill(0);
        text[..name.len()].copy_from_slice(name.as_bytes());
        true
    }
}

impl FileSystem {
    pub(super) fn open_listing(&self, dir: &Inode) -> Listing {
        let parent = self.parent_number(dir);
        let shared = self.kernel.join_run(dir, &self.trust_names(dir), parent);
        let (is_in_run, positions) = (shared.is_some(), shared.unwrap_or_default());
        Listing { positions, is_in_run, ..Listing::default() }
    }

    pub(super) fn list(&self, dir: &Arc<Inode>, request: &mut Request<'_>) -> Result<Replied> {
        let IoIn { fh, offset, size, .. } = request.arguments.take()?;
        let open = self.opens.get(fh)?;
        let output = std::mem::take(&mut request.output);
        let Some(room) = output.get_mut(..size as usize) else { return fail(libc::EINVAL) };
        let plus = request.header.opcode == opcode::READDIRPLUS;
        let mut entries = Entries { room, len: 0, position: offset, plus };
        let mut listing = open.listing.lock();
        let shared = Arc::clone(&listing.positions);
        let mut positions = shared.lock();
        if offset == 0 {
            (listing.start, listing.page) = Default::default();
            if !listing.is_in_run || dir.is_run_private() {
                *positions = Positions::default();
            }
        }
        let own = dir.state.lock().told.ino;
        if entries.position == 0 {
            entries.push((".".as_ref(), own, libc::S_IFDIR), 1, || None);
        }
        if entries.position == 1 {
            let parent = self.parent_number(dir).unwrap_or(own);
            entries.push(("..".as_ref(), parent, libc::S_IFDIR), Positions::FIRST, || None);
        }
        let fetch = |cookie| match self.layer.list(&self.own, &dir.node, cookie) {
            // A directory that was removed is empty.
            Err(error) if matches!(error.errno(), libc::ESTALE | libc::ENOENT) => Ok(Vec::new()),
            page => page,
        };
        let mut counted = Vec::new();
        while entries.position >= Positions::FIRST {
            let names = match listing.names(positions.cookie(entries.position), fetch) {
                // The kernel takes what there is, and meets the error in its next request.
                Err(_) if !counted.is_empty() => break,
                found => found?,
            };
            let fits = |it: &Listed| {
                let look_up =
                    || self.listed_entry(dir, &it.name).inspect(|entry| counted.push(entry.nodeid));
                entries.push((&it.name, it.inode, it.format), positions.after(it.cookie), look_up)
            };
            if names.is_empty() || !names.iter().all(fits) {
                break;
            }
        }
        drop(positions);
        if entries.len == 0 && listing.is_in_run {
            self.kernel.drop_outdated_listing(dir, self.trust_names(dir).held.read, true);
        }
        let replied = self.reply(request, &entries.room[..entries.len]);
        if replied == Replied::Lost {
            counted.into_iter().for_each(|inode| self.kernel.inodes.forget(inode, 1));
        }
        Ok(replied)
    }

    /// Counts and describes what a listed name leads to, if the client's cache can tell.
    ///
    /// The name is looked up again, since its page may be older than a change. The kernel keeps the
    /// directory locked until it has acted on the reply, so no invalidation overtakes that.
    fn listed_entry(&self, dir: &Inode, name: &OsStr) -> Option<EntryOut> {
        let trust = Some(self.trust_names(dir)).filter(|it| it.held.read && it.held.attributes)?;
        let node = self.layer.lookup(&self.own, &dir.node, name).ok()??;
        let (held, inodes) = (self.layer.delegation(&node, WHOLE), &self.kernel.inodes);
        let has_room = inodes.count() < MAX_UNASKED || inodes.find(&node).is_some();
        if !(held.attributes && held.read && has_room) {
            return None;
        }
        let attr = self.attr(&node).ok()?;
        let (inode, _) = inodes.refer(node);
        let attr = self.lasting_attr(&inode).unwrap_or((attr, Duration::ZERO));
        Some(entry((dir, &trust, name), &inode, attr))
    }

    fn parent_number(&self, dir: &Inode) -> Option<u64> {
        let parent = self.layer.lookup(&self.own, &dir.node, "..".as_ref()).ok()??;
        Some(self.kernel.inodes.find(&parent)?.state.lock().told.ino)
    }
}
