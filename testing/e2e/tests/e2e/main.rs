//! Clients against a real server process. Run `cargo build` first.

mod caching;
mod clients;
mod concurrency;
mod delegations;
mod direct;
mod disk;
mod disks;
mod examples;
mod extents;
mod failures;
mod files;
mod first_release;
mod holds;
mod keys;
mod layers;
mod locks;
mod model;
mod outside;
mod puppet;
mod relay;
mod rights;
mod scale;
mod steering;
mod times;
mod views;
mod writing;
