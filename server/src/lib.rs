//! The dafs server: exports plain directories over RDMA, shared memory and TCP.
//!
//! ```no_run
//! let mut config = dafs_server::Config::default();
//! config.add_volume("data=/srv/data".as_ref())?;
//! config.listen.push("tcp://127.0.0.1:0".into());
//! let server = dafs_server::Server::start(&config)?;
//! println!("{:?}", server.addresses());
//! server.stop();
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![deny(unsafe_code)]

mod acceptor;
mod activity;
mod catalog;
mod cluster;
mod config;
mod connection;
mod export;
#[doc(hidden)]
pub mod fuzzing;
mod hash;
mod host;
mod identity;
mod link;
mod locks;
mod metrics;
mod ops;
mod ownership;
mod pool;
mod principal;
mod reader;
mod references;
mod server;
mod slots;
mod slow;
mod state;
mod status;
#[doc(hidden)]
pub mod storage;
mod syncs;
mod tally;
mod task;
mod volume;
mod watch;
mod write_times;

#[doc(hidden)]
pub use cluster::registry;
pub use config::{Config, ConfigError};
#[doc(hidden)]
pub use host::Environment;
pub use server::{Error, Server};
