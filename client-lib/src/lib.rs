//! The dafs client: remote files over RDMA, shared memory or TCP, through a cache that is never
//! stale.
//!
//! ```no_run
//! use std::io::Write;
//!
//! let client = dafs_client::Client::connect("rdma://server/data?cache=1G")?;
//! let mut file = client.create("hello.txt")?;
//! file.write_all(b"hello")?;
//! file.sync_all()?;
//! assert_eq!(client.read("hello.txt")?, b"hello");
//! client.disconnect()?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod access;
mod all_volumes;
mod at_once;
mod change;
mod chunked;
mod client;
mod counters;
mod dir;
pub mod direct;
mod disk;
mod error;
mod extents;
mod file;
mod hints;
pub mod layer;
mod lock;
mod metadata;
mod open_options;
mod options;
mod paths;
mod process;
mod provider;
mod stack;
mod temporary;
mod volume;
mod walk;

pub use client::Client;
pub use dir::{DirEntry, Positions, ReadDir};
#[doc(hidden)]
pub use disk::disk_cache_options;
pub use error::{Error, Result};
pub use extents::Extent;
pub use file::File;
pub use hints::{Advice, Policy, View};
pub use lock::{Lock, Recovery};
pub use metadata::{Attributes, Follow, Metadata, Timestamp};
pub use open_options::OpenOptions;
#[doc(hidden)]
pub use process::disconnect_all;
