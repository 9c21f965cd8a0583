//! The server's view of a client's registered memory.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, Weak};

use rustc_hash::FxHashMap;

use super::control::Window;
use super::mapping::Mapping;
use crate::{Access, Error, Remote};

/// Registrations of one client: one for each piece of each request in flight, and to spare.
const MAX_REGIONS: usize = 1 << 16;
/// Memfds of one client. The kernel allows a process about 65,000 mappings.
const MAX_MAPPINGS: usize = 1024;
/// Bytes in them, so that one client cannot use up the server's address space.
const MAX_MAPPED: u64 = 1 << 40;

#[derive(Default)]
pub(super) struct Regions {
    by_key: FxHashMap<u32, (Arc<Mapping>, Window)>,
    /// By device and inode. Registrations in the same memfd share a mapping.
    mappings: FxHashMap<(u64, u64), Weak<Mapping>>,
}

/// A piece of client memory, which stays mapped while this lives.
pub(super) struct Piece {
    pub(super) start: *mut u8,
    pub(super) len: usize,
    _mapping: Arc<Mapping>,
}

impl Regions {
    pub(super) fn insert(&mut self, key: u32, window: Window, fd: OwnedFd) -> Result<(), Error> {
        if self.by_key.len() >= MAX_REGIONS {
            let reason = format!("the client has more than {MAX_REGIONS} registrations");
            return Err(Error::new(libc::ENOMEM, reason));
        }
        let mapping = self.map(&fd)?;
        if window.offset.checked_add(window.len).is_none_or(|end| end > mapping.len()) {
            return Err(Error::garbage("a registration lies outside its memory"));
        }
        self.by_key.insert(key, (mapping, window));
        Ok(())
    }

    fn map(&mut self, fd: &OwnedFd) -> Result<Arc<Mapping>, Error> {
        let stat = rustix::fs::fstat(fd).map_err(|it| Error::os("cannot map shared memory", it))?;
        let name = (stat.st_dev, stat.st_ino);
        if let Some(mapping) = self.mappings.get(&name).and_then(Weak::upgrade) {
            return Ok(mapping);
        }
        self.mappings.retain(|_, mapping| mapping.strong_count() > 0);
        if self.mappings.len() >= MAX_MAPPINGS {
            let reason = format!("the client has registered more than {MAX_MAPPINGS} memories");
            return Err(Error::new(libc::ENOMEM, reason));
        }
        let used: usize = self.mappings.values().filter_map(Weak::upgrade).map(|it| it.len()).sum();
        let left = usize::try_from(MAX_MAPPED).unwrap_or(usize::MAX) - used;
        let mapping = Arc::new(Mapping::new(fd.as_fd(), left)?);
        self.mappings.insert(name, Arc::downgrade(&mapping));
        Ok(mapping)
    }

    pub(super) fn remove(&mut self, key: u32) {
        self.by_key.remove(&key);
    }

    pub(super) fn contains(&self, key: u32) -> bool {
        self.by_key.contains_key(&key)
    }

    pub(super) fn find(&self, remote: &Remote, access: Access) -> Result<Piece, Error> {
        let piece = self.by_key.get(&remote.key).and_then(|(mapping, window)| {
            let offset = remote.offset_in(window.address, window.len)?;
            (access == Access::Read || window.access == access).then(|| Piece {
                start: mapping.start().wrapping_add(window.offset + offset),
                len: remote.len as usize,
                _mapping: mapping.clone(),
            })
        });
        piece.ok_or_else(|| Error::unregistered(remote))
    }
}
