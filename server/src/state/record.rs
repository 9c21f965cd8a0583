//! The envelope of the files in the state directory. `docs/formats.md` specifies it.

use std::io;

use borsh::{BorshDeserialize, BorshSerialize};

const MAGIC: &[u8; 10] = b"dafs-state";
const VERSION: u16 = 1;

pub(super) fn encode(body: &impl BorshSerialize) -> io::Result<Vec<u8>> {
    let body = borsh::to_vec(body)?;
    Ok([&MAGIC[..], &VERSION.to_le_bytes(), &crc32fast::hash(&body).to_le_bytes(), &body].concat())
}

pub(super) fn decode<T: BorshDeserialize>(bytes: &[u8]) -> io::Result<T> {
    let rest = bytes.strip_prefix(MAGIC).ok_or_else(damaged)?;
    let (&version, rest) = rest.split_first_chunk().ok_or_else(damaged)?;
    let version = u16::from_le_bytes(version);
    if version > VERSION {
        let reason =
            format!("it has format {version}, and this dafs knows {VERSION}; run a newer dafs");
        return Err(io::Error::new(io::ErrorKind::Unsupported, reason));
    }
    let (&checksum, body) = rest.split_first_chunk().ok_or_else(damaged)?;
    if version != VERSION || u32::from_le_bytes(checksum) != crc32fast::hash(body) {
        return Err(damaged());
    }
    borsh::from_slice(body).map_err(|_| damaged())
}

pub(super) fn damaged() -> io::Error {
    let reason = "it is damaged; restore it, or remove it to go on without what it held";
    io::Error::new(io::ErrorKind::InvalidData, reason)
}
