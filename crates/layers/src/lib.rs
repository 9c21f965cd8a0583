//! Internal to dafs: what the layers store. `docs/formats.md` specifies each format.
//!
//! Nothing here knows the network or the client: [`chunked`] works on any [`chunked::Backing`], and
//! [`disk`] on a local directory.
#![forbid(unsafe_code)]

pub mod chunked;
pub mod disk;
mod error;

pub use error::{Error, Result};

/// The stored form of a value.
fn encode(value: &impl borsh::BorshSerialize) -> Vec<u8> {
    borsh::to_vec(value).expect("every stored list is far shorter than 2^32")
}
