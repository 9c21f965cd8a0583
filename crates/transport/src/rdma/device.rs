//! Lets go of a device that was removed.
//!
//! The kernel cannot finish removing a software device while a process has it open, and librdmacm
//! never closes the last device that it knows. So when the last user of a removed device goes, its
//! descriptors are pointed at `/dev/null`, where the library can still close them.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::fd::AsRawFd;

use dafs_os::sync::Mutex;
use dafs_verbs_sys as sys;

#[derive(Default)]
struct Users {
    count: usize,
    removed: bool,
}

/// By the context's descriptors for commands and for events.
static USERS: Mutex<BTreeMap<[i32; 2], Users>> = Mutex::new(BTreeMap::new());

/// One identifier's use of a device context that librdmacm opened.
pub(super) struct Use([i32; 2]);

impl Use {
    pub fn new(context: &sys::ibv_context) -> Self {
        let descriptors = [context.cmd_fd, context.async_fd];
        USERS.lock().entry(descriptors).or_default().count += 1;
        Self(descriptors)
    }

    pub fn note_removal(&self) {
        USERS.lock().entry(self.0).or_default().removed = true;
    }

    /// Call it just before the identifier is destroyed, which may close the context.
    pub fn end(self) {
        let mut all = USERS.lock();
        let users = all.entry(self.0).or_default();
        users.count -= 1;
        if users.count == 0
            && all.remove(&self.0).is_some_and(|users| users.removed)
            && let Ok(null) = File::open("/dev/null")
        {
            for descriptor in self.0 {
                // SAFETY: the descriptor stays open, and nothing is made on its device any more.
                unsafe { libc::dup3(null.as_raw_fd(), descriptor, libc::O_CLOEXEC) };
            }
        }
    }
}
