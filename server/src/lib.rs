//! The dafs server: exports plain directories over RDMA, shared memory and TCP.

#![deny(unsafe_code)]

#[allow(dead_code, unused_imports, reason = "the core is its user")]
mod config;
#[allow(dead_code, reason = "the core is its user")]
mod state;

pub use config::{Config, ConfigError};
