//! The disk cache: a flat store of what the server has, and a log of what it lacks.
//!
//! The [`Store`] may lose anything at any time, and is never synced. The [`Log`] and its edit files
//! lose nothing, and can be replayed without the store.

mod catalog;
mod directory;
mod frames;
mod log;
mod offline;
mod packs;
mod spool;
mod store;

pub use catalog::{Catalog, Conflict, Origin, Place, Record, Settings};
pub use directory::Directory;
pub use log::{Base, Entry, Log, Step};
pub use offline::{Object, Offline, UPLOAD_PREFIX};
pub use packs::{BlockReader, Sum, block_sum, file_sum};
pub use spool::Spool;
pub use store::{Head, Joint, Store};
