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

mod api;
mod disk;
pub mod layer;
mod layers;
mod provider;
mod types;
mod volume;

pub use api::client::Client;
pub use api::dir::{DirEntry, Positions, ReadDir};
pub use api::direct;
pub use api::file::File;
#[doc(hidden)]
pub use api::process::disconnect_all;
#[doc(hidden)]
pub use api::stack::disk_cache_options;
pub use types::error::{Error, Result};
pub use types::extent::Extent;
pub use types::hints::{Advice, Policy, View};
pub use types::lock::{Lock, Recovery};
pub use types::metadata::{Attributes, Follow, Metadata, Timestamp};
pub use types::open_options::OpenOptions;
