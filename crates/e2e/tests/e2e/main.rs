//! Clients against a real server process. Run `cargo build` first.

mod caching;
mod clients;
mod concurrency;
mod delegations;
mod examples;
mod files;
mod model;
mod steering;
mod writing;
