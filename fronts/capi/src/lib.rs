//! The C interface to dafs. `docs/api.md` is its manual.
//!
//! `scripts/header` makes `include/cdafs.h` from this crate, so the comment on an exported item is
//! written for C programmers, and a new item needs its place in `cdafs.h.in`.

mod at;
mod attributes;
mod boundary;
mod connection;
mod delegations;
mod descriptors;
mod hints;
mod io;
mod listing;
mod locks;
mod memory;
mod names;
mod process;
mod requests;
mod table;
mod xattrs;
