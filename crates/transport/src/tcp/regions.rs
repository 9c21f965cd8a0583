//! The client's registered memory. The transport itself plays the adapter's part.

use std::io::{IoSlice, IoSliceMut};
use std::ops::Range;
use std::slice;
use std::sync::Arc;

use dafs_os::memory::Memory;
use dafs_os::sync::RwLock;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::connection::address_of;
use crate::{Access, Error, Registration, Remote, overlap};

/// Memory is touched only under the read lock, so taking the write lock ends all access.
pub(super) type SharedRegions = Arc<RwLock<Regions>>;

#[derive(Default)]
pub(super) struct Regions {
    by_key: FxHashMap<u32, Region>,
    last_key: u32,
    closed: bool,
}

struct Region {
    memory: Arc<Memory>,
    range: Range<usize>,
    address: u64,
    access: Access,
}

struct Registered {
    regions: SharedRegions,
    key: u32,
}

pub(super) fn register(
    regions: &SharedRegions,
    memory: &Arc<Memory>,
    range: Range<usize>,
    access: Access,
) -> Result<Box<dyn Registration>, Error> {
    let address = address_of(memory, &range)?;
    let mut table = regions.write();
    let mut key = table.last_key.wrapping_add(1);
    while table.by_key.contains_key(&key) {
        key = key.wrapping_add(1);
    }
    table.last_key = key;
    table.by_key.insert(key, Region { memory: memory.clone(), range, address, access });
    Ok(Box::new(Registered { regions: regions.clone(), key }))
}

impl Regions {
    pub(super) fn source(&self, piece: &Remote) -> Result<IoSlice<'_>, Error> {
        let start = self.find(piece, Access::Read)?;
        // SAFETY: the piece lies in memory that stays mapped while `self` is borrowed, and the
        // request that names it owns it.
        Ok(IoSlice::new(unsafe { slice::from_raw_parts(start, piece.len as usize) }))
    }

    /// The memory of the first of `pieces`, and of the others too unless any two overlap.
    pub(super) fn targets<'a>(
        &self,
        pieces: impl Iterator<Item = &'a Remote>,
    ) -> Result<SmallVec<[IoSliceMut<'_>; 8]>, Error> {
        let find = |piece: &Remote| Ok((self.find(piece, Access::ReadWrite)?, piece.len as usize));
        let mut found = pieces.map(find).collect::<Result<SmallVec<[_; 8]>, Error>>()?;
        if overlap::any(found.iter().copied()) {
            found.truncate(1);
        }
        // SAFETY: as above. The pieces are apart, and their owner has let the server write them, as
        // an adapter would. The one caller holds the inbox, and drops one result before the next.
        let slice = |(start, len)| unsafe { slice::from_raw_parts_mut(start, len) };
        Ok(found.into_iter().map(slice).map(IoSliceMut::new).collect())
    }

    fn find(&self, piece: &Remote, access: Access) -> Result<*mut u8, Error> {
        if self.closed {
            return Err(Error::closed());
        }
        let allows = |region: &&Region| access == Access::Read || region.access == access;
        let start = self.by_key.get(&piece.key).filter(allows).and_then(|region| {
            let offset = piece.offset_in(region.address, region.range.len())?;
            Some(region.memory.start().as_ptr().wrapping_add(region.range.start + offset))
        });
        start.ok_or_else(|| Error::unregistered(piece))
    }

    pub(super) fn close(&mut self) {
        self.closed = true;
    }

    pub(super) fn is_closed(&self) -> bool {
        self.closed
    }
}

impl Registration for Registered {
    fn key(&self) -> u32 {
        self.key
    }
}

impl Drop for Registered {
    fn drop(&mut self) {
        self.regions.write().by_key.remove(&self.key);
    }
}

#[cfg(test)]
mod tests {
    use dafs_os::memory::Sharing;

    use super::*;

    #[test]
    fn pieces_that_overlap_are_lent_one_at_a_time_even_under_two_keys() {
        let regions = SharedRegions::default();
        let memory = Arc::new(Memory::new(4096, Sharing::Private).unwrap());
        let both =
            [(); 2].map(|()| register(&regions, &memory, 0..4096, Access::ReadWrite).unwrap());
        let start = memory.start().addr().get() as u64;
        let piece =
            |which: usize, at| Remote { address: start + at, len: 100, key: both[which].key() };
        let lent = |pieces: [Remote; 2]| regions.read().targets(pieces.iter()).unwrap().len();
        assert_eq!(lent([piece(0, 100), piece(1, 0)]), 2);
        assert_eq!(lent([piece(0, 99), piece(1, 0)]), 1);
    }
}
