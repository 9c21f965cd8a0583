//! The disk cache: beneath a session, offline in its place, and replaying what was edited offline.

mod cache;
mod offline;
mod offline_file;
mod replay;

use std::io::Write;

pub(crate) use cache::{DiskCache, DiskMarks};
pub(crate) use offline::Disconnected;
pub(crate) use replay::run as replay;

/// Says what the user must know, in a program that may keep no log.
pub(crate) fn tell(news: &str) {
    let _ = writeln!(std::io::stderr(), "dafs: {news}");
}
