//! The `encrypt` layer, under which some runs keep their files. Unlike `compress`, it stores a write
//! in the same number of bytes whatever its random ids are, so a seed replays.

use std::sync::Arc;

use dafs_layers::Result;
use dafs_layers::chunked::{Backing, ChunkedFile, Codec};

pub const KEY: &str = "dafs-key-1-0000000000000000000000000000000000000000000000000000000000000000";

/// The contents of a stored file.
pub fn decode(stored: &[u8]) -> Result<Vec<u8>> {
    let (mut file, stored) = (ChunkedFile::new(Arc::new(Codec::encrypt(&[0; 32]))), Stored(stored));
    let mut contents = vec![0; file.size(&stored)? as usize];
    file.read(&stored, &mut contents, 0).map(|_| contents)
}

struct Stored<'a>(&'a [u8]);

impl Backing for Stored<'_> {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        let rest = self.0.get(offset as usize..).unwrap_or_default();
        let count = rest.len().min(buffer.len());
        buffer[..count].copy_from_slice(&rest[..count]);
        Ok(count)
    }

    fn write_at(&self, _: &[u8], _: u64) -> Result<()> {
        unreachable!("it is only read")
    }

    fn set_len(&self, _: u64) -> Result<()> {
        unreachable!("it is only read")
    }

    fn order(&self) -> Result<()> {
        Ok(())
    }
}
