//! How a storage reports changes to its files. The model is inotify's.

/// What has happened to a file, or to a name in a directory.
pub use rustix::fs::inotify::ReadFlags as Events;
use rustix::io::Result;

use super::File;

/// A set of watches with one queue of events. It reports the server's own changes too, each before
/// the call that makes it returns.
pub trait Watcher: Send + Sync {
    /// Watches `name` in `dir` for `events`, and gives the watch's number. A file that is watched
    /// already keeps its number. A directory's watch covers the files in it.
    fn add(&self, dir: &File, name: &[u8], events: Events) -> Result<i32>;

    /// Ends a watch, unless it has ended with its file.
    fn remove(&self, watch: i32);

    /// Empties the queue into `visit`, without waiting. In a flood, it may stop after `limit` events.
    fn read(&self, limit: usize, visit: &mut dyn FnMut(Event<'_>));
}

/// One entry of a watcher's queue.
#[derive(Clone, Copy, Debug)]
pub struct Event<'a> {
    /// The watch that saw it.
    pub watch: i32,
    /// The name in the watched directory, or empty for the watched file itself.
    pub name: &'a [u8],
    /// What has happened.
    pub events: Events,
    /// Pairs the two events of a rename.
    pub cookie: u32,
}
