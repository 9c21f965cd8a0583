//! A completion queue that one can sleep on.

use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd};
use std::ptr::{self, NonNull};
use std::sync::Arc;

use dafs_os::descriptor::kept_raw;
use dafs_verbs_sys as sys;

use super::domain::Domain;
use super::library::{done, failure, made, text};
use crate::Error;

/// The most completions that one call takes.
pub(super) const BATCH: usize = 16;

/// A completion queue with an event channel of its own.
pub(super) struct Completions {
    channel: NonNull<sys::ibv_comp_channel>,
    raw: *mut sys::ibv_cq,
    domain: Arc<Domain>,
}

// SAFETY: verbs objects may be used from any thread.
unsafe impl Send for Completions {}
// SAFETY: as for `Send`.
unsafe impl Sync for Completions {}

/// Work that succeeded.
#[derive(Clone, Copy, Default)]
pub(super) struct Completion {
    pub id: u64,
    /// The bytes received.
    pub len: usize,
}

impl Completions {
    /// A full queue is fatal, so `depth` must cover all the work that can be outstanding.
    pub fn new(domain: &Arc<Domain>, depth: usize) -> Result<Self, Error> {
        const ACTION: &str = "create a completion queue";
        let (verbs, context) = (domain.id.library.verbs, domain.id.context());
        // SAFETY: the domain holds the device open.
        let channel = made(unsafe { (verbs.ibv_create_comp_channel)(context) }, ACTION)?;
        // SAFETY: the channel holds the only copy of its descriptor.
        unsafe { (*channel.as_ptr()).fd = kept_raw(channel.as_ref().fd) };
        let mut queue = Self { channel, raw: ptr::null_mut(), domain: Arc::clone(domain) };
        rustix::io::ioctl_fionbio(&queue, true).map_err(|e| failure(e.raw_os_error(), ACTION))?;
        // Connections spread their interrupts over the device's vectors.
        // SAFETY: the device and the channel are open.
        let raw = unsafe {
            let vector = (dafs_os::random() % (*context).num_comp_vectors.max(1) as u64) as _;
            (verbs.ibv_create_cq)(context, depth as _, ptr::null_mut(), channel.as_ptr(), vector)
        };
        queue.raw = made(raw, ACTION)?.as_ptr();
        Ok(queue)
    }

    pub fn raw(&self) -> *mut sys::ibv_cq {
        self.raw
    }

    /// Hands over up to [`BATCH`] completions and counts them. It stops at work that failed.
    #[inline]
    pub fn take(&self, mut each: impl FnMut(Completion)) -> Result<usize, Error> {
        let mut batch = [const { MaybeUninit::<sys::ibv_wc>::uninit() }; BATCH];
        // SAFETY: the queue is alive, and `batch` has room.
        let count = unsafe {
            let poll = (*(*self.raw).context).ops.poll_cq;
            poll.map_or(-1, |poll| poll(self.raw, BATCH as _, batch.as_mut_ptr().cast()))
        };
        let count = usize::try_from(count).map_err(|_| failure(libc::EIO, "poll the adapter"))?;
        for entry in &batch[..count] {
            let entry = entry.as_ptr();
            // SAFETY: the driver wrote the status, and on success the other two fields.
            unsafe {
                if (*entry).status != sys::IBV_WC_SUCCESS {
                    return Err(self.explain((*entry).status));
                }
                each(Completion { id: (*entry).wr_id, len: (*entry).byte_len as usize });
            }
        }
        Ok(count)
    }

    #[cold]
    fn explain(&self, status: sys::ibv_wc_status) -> Error {
        // SAFETY: it returns a static string for any status.
        let name = unsafe { text((self.domain.id.library.verbs.ibv_wc_status_str)(status)) };
        let (errno, cause) = match status {
            sys::IBV_WC_REM_ACCESS_ERR => (libc::EFAULT, "the client named unregistered memory"),
            sys::IBV_WC_RETRY_EXC_ERR => (libc::ETIMEDOUT, "the peer stopped answering"),
            _ => (libc::ECONNRESET, "the RDMA connection broke"),
        };
        Error { errno, message: format!("{cause} ({name})") }
    }

    /// Makes the next completion turn the descriptor readable. Look at the queue again afterwards.
    pub fn arm(&self) -> Result<(), Error> {
        // SAFETY: the queue is alive.
        let status = unsafe {
            (*(*self.raw).context).ops.req_notify_cq.map_or(libc::ENOSYS, |arm| arm(self.raw, 0))
        };
        done(status, "arm a completion queue")
    }

    /// Consumes the event that made the descriptor readable.
    pub fn acknowledge(&self) {
        let verbs = self.domain.id.library.verbs;
        let (mut queue, mut context) = (ptr::null_mut(), ptr::null_mut());
        // SAFETY: the channel is open, and both pointers are valid for writing.
        unsafe {
            if (verbs.ibv_get_cq_event)(self.channel.as_ptr(), &mut queue, &mut context) == 0 {
                (verbs.ibv_ack_cq_events)(queue, 1);
            }
        }
    }
}

impl AsFd for Completions {
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the channel keeps its descriptor open while it lives.
        unsafe { BorrowedFd::borrow_raw(self.channel.as_ref().fd) }
    }
}

impl Drop for Completions {
    fn drop(&mut self) {
        let library = self.domain.id.library;
        if library.is_inherited() {
            return;
        }
        // SAFETY: the queue pair is destroyed first, and every event is acknowledged.
        unsafe {
            if !self.raw.is_null() {
                (library.verbs.ibv_destroy_cq)(self.raw);
            }
            (library.verbs.ibv_destroy_comp_channel)(self.channel.as_ptr());
        }
    }
}
