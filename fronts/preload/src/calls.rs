//! The C library's functions, by family.

mod attributes;
mod copy;
mod descriptors;
mod directories;
mod exec;
mod io;
pub mod locks;
mod names;
mod open;
mod program;
mod raw;
pub mod spawn;
mod stat;
mod stdio;
mod trees;
mod xattr;
