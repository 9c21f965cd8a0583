//! The frames of a TCP stream.
//!
//! A frame starts with three little-endian 32-bit words: a tag and two lengths. A message is
//! followed by its bytes and its cargo; a one-sided write by a table of pieces and their bytes.

use crate::connection::MAX_PIECES;
use crate::{Error, MAX_MESSAGE, MAX_TRANSFER, Remote};

pub(super) const HEADER: usize = 12;
/// The size of an entry in the table of a write.
pub(super) const PIECE: usize = 16;

const MESSAGE: [u8; 4] = *b"dafM";
const WRITE: [u8; 4] = *b"dafW";

#[derive(Clone, Copy)]
pub(super) enum Header {
    Message { len: usize, cargo: usize },
    Write { pieces: usize, len: usize },
}

impl Header {
    pub(super) fn encode(self) -> [u8; HEADER] {
        let (tag, first, second) = match self {
            Self::Message { len, cargo } => (MESSAGE, len, cargo),
            Self::Write { pieces, len } => (WRITE, pieces, len),
        };
        let words = [tag, (first as u32).to_le_bytes(), (second as u32).to_le_bytes()];
        std::array::from_fn(|i| words[i / 4][i % 4])
    }

    pub(super) fn decode(bytes: &[u8; HEADER]) -> Result<Self, Error> {
        let (words, _) = bytes.as_chunks();
        let [first, second] = [1, 2].map(|i| u32::from_le_bytes(words[i]) as usize);
        match words[0] {
            MESSAGE | WRITE if second > MAX_TRANSFER => {
                Err(Error::garbage(Error::over_limit("a transfer", second, MAX_TRANSFER)))
            }
            MESSAGE if first > MAX_MESSAGE => {
                Err(Error::garbage(Error::over_limit("a message", first, MAX_MESSAGE)))
            }
            MESSAGE => Ok(Self::Message { len: first, cargo: second }),
            WRITE if first <= MAX_PIECES => Ok(Self::Write { pieces: first, len: second }),
            _ => Err(Error::garbage(format_args!("\"{}\" starts no frame", bytes.escape_ascii()))),
        }
    }
}

pub(super) fn encode_piece(piece: &Remote, into: &mut [u8; PIECE]) {
    let Remote { address, len, key } = *piece;
    *into = (u128::from(address) | u128::from(len) << 64 | u128::from(key) << 96).to_le_bytes();
}

pub(super) fn decode_piece(bytes: &[u8; PIECE]) -> Remote {
    let all = u128::from_le_bytes(*bytes);
    Remote { address: all as u64, len: (all >> 64) as u32, key: (all >> 96) as u32 }
}
