//! Reads what a device reports, and lets go of a device that was removed.
//!
//! The kernel cannot finish removing a software device while a process has it open, and librdmacm
//! never closes the last device that it knows. So when the last user of a removed device goes, its
//! descriptors are pointed at `/dev/null`, where the library can still close them.

use std::collections::BTreeMap;
use std::fs::File;
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::Duration;

use dafs_os::sync::Mutex;
use dafs_verbs_sys as sys;
use rustix::event::PollFlags;

use super::cm::Id;
use super::library::text;
use crate::waker::is_ready;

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

/// Logs the asynchronous events of the identifier's device, such as a port that has gone down.
///
/// Only a server calls it. The context is librdmacm's, so in a client the events may be the
/// application's.
pub(super) fn log_events(id: &Id) {
    /// The descriptor blocks, so a second reader could wait for ever for the event that it saw.
    static READER: Mutex<()> = Mutex::new(());
    let Some(_turn) = READER.try_lock() else { return };
    let (verbs, context) = (id.library.verbs, id.context());
    // SAFETY: the identifier holds its device open.
    let events = unsafe { BorrowedFd::borrow_raw((*context).async_fd) };
    while is_ready(events, PollFlags::IN, Duration::ZERO) {
        let mut event = MaybeUninit::uninit();
        // SAFETY: a call that succeeds fills the event, and each kind has a static name.
        let (kind, name) = unsafe {
            if (verbs.ibv_get_async_event)(context, event.as_mut_ptr()) != 0 {
                return;
            }
            let kind = (*event.as_ptr()).event_type;
            (verbs.ibv_ack_async_event)(event.as_mut_ptr());
            (kind, text((verbs.ibv_event_type_str)(kind)))
        };
        let device = id.device_name().unwrap_or_default();
        match kind {
            sys::IBV_EVENT_COMM_EST | sys::IBV_EVENT_QP_LAST_WQE_REACHED => {}
            sys::IBV_EVENT_PORT_ACTIVE | sys::IBV_EVENT_GID_CHANGE => {
                tracing::info!(?device, "the RDMA device reports: {name}");
            }
            _ => tracing::warn!(?device, "the RDMA device reports: {name}"),
        }
    }
}
