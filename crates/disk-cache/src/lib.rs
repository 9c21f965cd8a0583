//! Internal to dafs: the disk cache's files. They are a flat store of what the server has, and a log
//! of what the server lacks. `docs/formats.md` specifies them.
//!
//! The [`Store`] may lose anything at any time, and is never synced. The [`Log`] and its edit files
//! lose nothing, and can be replayed without the store.
#![forbid(unsafe_code)]

mod catalog;
mod directory;
mod error;
mod frames;
mod log;
mod offline;
mod packs;
mod spool;
mod store;

pub use catalog::{Catalog, Conflict, Origin, Place, Record, Settings};
pub use directory::Directory;
pub use error::{Error, Result};
pub use log::{Base, Entry, Log, Step};
pub use offline::{Object, Offline, UPLOAD_PREFIX};
pub use packs::{BlockReader, Sum, block_sum, file_sum};
pub use spool::Spool;
pub use store::{Head, Joint, Store};

/// The stored form of a value.
fn encode(value: &impl borsh::BorshSerialize) -> Vec<u8> {
    borsh::to_vec(value).expect("every stored list is far shorter than 2^32")
}
