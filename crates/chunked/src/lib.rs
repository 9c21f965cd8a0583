//! Internal to dafs: the chunked format, in which the layers `compress` and `encrypt` store a file.
//! `docs/formats.md` specifies it.
//!
//! Nothing here knows the network or the client: [`chunked`] works on any [`chunked::Backing`].
#![forbid(unsafe_code)]

pub mod chunked;
mod error;

pub use error::{Error, Result};

/// The stored form of a value.
fn encode(value: &impl borsh::BorshSerialize) -> Vec<u8> {
    borsh::to_vec(value).expect("every stored list is far shorter than 2^32")
}
