//! Exports on file systems that the tests make. They need root: `scripts/test disks` runs them.

mod cache;
mod exports;
mod failing;
mod identity;
mod model;
pub mod trees;
