//! The watcher of local directories.

use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;

use rustix::fs::inotify::{self, CreateFlags, WatchFlags};
use rustix::io::Result;

use super::path_of;
use crate::storage::{Event, Events, File, Watcher};

/// The bytes that one `read` takes from the kernel.
const ROOM: usize = 4096;
/// The bytes of an event with the longest name.
const LARGEST: usize = 16 + 256;

pub(super) struct Inotify(OwnedFd);

impl Inotify {
    pub fn new() -> Result<Self> {
        inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).map(Self)
    }
}

impl Watcher for Inotify {
    fn add(&self, dir: &File, name: &[u8], events: Events) -> Result<i32> {
        let mut path = path_of(dir).into_bytes();
        let mut flags = WatchFlags::from_bits_retain(events.bits()) | WatchFlags::EXCL_UNLINK;
        if !name.is_empty() {
            path.extend([b"/", name].concat());
            flags |= WatchFlags::DONT_FOLLOW;
        }
        inotify::add_watch(&self.0, path, flags)
    }

    fn remove(&self, watch: i32) {
        let _ = inotify::remove_watch(&self.0, watch);
    }

    fn read(&self, limit: usize, visit: &mut dyn FnMut(Event<'_>)) {
        let mut buffer = [MaybeUninit::uninit(); ROOM];
        let mut reader = inotify::Reader::new(&self.0, &mut buffer);
        let (mut used, mut count) = (0, 0);
        while let Ok(event) = reader.next() {
            let name = event.file_name().map_or(&[][..], |name| name.to_bytes());
            used += 32 + name.len();
            count += 1;
            let events = event.events() - Events::ISDIR;
            visit(Event { watch: event.wd(), name, events, cookie: event.cookie() });
            // A `read` that left room has emptied the queue, which saves the call that would say so.
            if reader.is_buffer_empty()
                && (std::mem::take(&mut used) < ROOM - 2 * LARGEST || count > limit)
            {
                return;
            }
        }
    }
}
