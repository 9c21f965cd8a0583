//! A reliable queue pair, which any thread can tear down at any time.

use std::ptr;
use std::sync::{Arc, PoisonError, RwLock};

use dafs_verbs_sys as sys;

use super::completions::Completions;
use super::domain::Domain;
use super::library::done;
use super::piece::RECEIVES;
use super::profile::negotiate_inline;
use crate::Error;

/// Work requests in the send queue. Drivers add one and round up to a power of two.
pub(super) const SEND_DEPTH: usize = 255;

/// The wait after "receiver not ready", as a code: 1.28 ms, where rdma_cm leaves 655 ms.
const RNR_TIMER: u8 = 14;

pub(super) struct QueuePair {
    /// Posting holds it shared, so that the queue pair is not destroyed meanwhile.
    alive: RwLock<bool>,
    /// The most bytes that a work request can hold itself.
    pub inline: usize,
    pub sent: Completions,
    pub received: Completions,
    pub domain: Arc<Domain>,
}

impl QueuePair {
    pub fn new(domain: Arc<Domain>) -> Result<Self, Error> {
        let sent = Completions::new(&domain, SEND_DEPTH)?;
        let received = Completions::new(&domain, RECEIVES)?;
        let create = |max_inline_data| {
            let mut wanted = sys::ibv_qp_init_attr {
                send_cq: sent.raw(),
                recv_cq: received.raw(),
                cap: sys::ibv_qp_cap {
                    max_send_wr: SEND_DEPTH as u32,
                    max_recv_wr: RECEIVES as u32,
                    max_send_sge: 1,
                    max_recv_sge: 1,
                    max_inline_data,
                },
                qp_type: sys::IBV_QPT_RC,
                ..Default::default()
            };
            let create = domain.id.library.verbs.rdma_create_qp;
            // SAFETY: the identifier, the domain and both queues are alive, and on one device.
            let status = unsafe { create(domain.id.raw(), domain.raw(), &mut wanted) };
            done(status, "create a queue pair").map(|()| wanted.cap.max_inline_data)
        };
        let inline = negotiate_inline(create)?;
        Ok(Self { alive: RwLock::new(true), inline, sent, received, domain })
    }

    fn with(&self, action: &str, call: impl FnOnce(*mut sys::ibv_qp) -> i32) -> Result<(), Error> {
        let alive = self.alive.read().unwrap_or_else(PoisonError::into_inner);
        if !*alive {
            return Err(Error::closed());
        }
        // SAFETY: the identifier is alive.
        done(call(unsafe { (*self.domain.id.raw()).qp }), action)
    }

    /// Call it once connected.
    pub fn lower_rnr_timer(&self) {
        let mut change = sys::ibv_qp_attr { min_rnr_timer: RNR_TIMER, ..Default::default() };
        let modify = self.domain.id.library.verbs.ibv_modify_qp;
        // iWARP has no such timer, and credits keep an honest peer from meeting it.
        let _ = self.with("set a timer", |pair| {
            // SAFETY: the queue pair is alive.
            unsafe { modify(pair, &mut change, sys::IBV_QP_MIN_RNR_TIMER as _) }
        });
    }

    /// Posts a receive.
    ///
    /// # Safety
    /// Nothing may touch the bytes of `entry` until it completes.
    pub unsafe fn receive(&self, id: u64, mut entry: sys::ibv_sge) -> Result<(), Error> {
        let mut work =
            sys::ibv_recv_wr { wr_id: id, next: ptr::null_mut(), sg_list: &mut entry, num_sge: 1 };
        // SAFETY: the queue pair is alive, and the driver copies the request.
        self.with("post a receive", |pair| unsafe {
            let post = (*(*pair).context).ops.post_recv;
            post.map_or(libc::ENOSYS, |post| post(pair, &mut work, &mut ptr::null_mut()))
        })
    }

    /// Posts `batch` with one doorbell.
    ///
    /// # Safety
    /// The bytes of each entry belong to the adapter until its work or a later one completes.
    pub unsafe fn post(&self, batch: &mut [(sys::ibv_send_wr, sys::ibv_sge)]) -> Result<(), Error> {
        let mut first = ptr::null_mut();
        for (work, entry) in batch.iter_mut().rev() {
            (work.next, work.sg_list, work.num_sge) = (first, entry, 1);
            first = work;
        }
        // SAFETY: the queue pair is alive, and the driver copies the requests.
        self.with("post to the adapter", |pair| unsafe {
            let post = (*(*pair).context).ops.post_send;
            post.map_or(libc::ENOSYS, |post| post(pair, first, &mut ptr::null_mut()))
        })
    }

    /// Disconnects. When it returns, the adapter touches no memory for this connection.
    pub fn destroy(&self) {
        let id = &self.domain.id;
        if id.library.is_inherited() {
            return;
        }
        let mut alive = self.alive.write().unwrap_or_else(PoisonError::into_inner);
        if std::mem::take(&mut *alive) {
            // SAFETY: the identifier has a queue pair, and nobody is posting to it.
            unsafe {
                (id.library.verbs.rdma_disconnect)(id.raw());
                (id.library.verbs.rdma_destroy_qp)(id.raw());
            }
        }
    }

    pub fn is_destroyed(&self) -> bool {
        self.domain.id.library.is_inherited()
            || !*self.alive.read().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for QueuePair {
    fn drop(&mut self) {
        self.destroy();
    }
}
