//! Small direct reads that are in flight together.
//!
//! A thread for each would spend more on being woken than the read costs. So a worker only starts
//! such a read and goes back for the next request, while one of them answers for all.

use std::sync::OnceLock;

use dafs_client::Client;
use dafs_client::direct::{Buffer, Group};
use dafs_client::layer::Handle;
use dafs_os::sync::Mutex;

use super::{FileSystem, Request};
use crate::abi::opcode;

/// A longer read is worth a thread.
const MAX_LEN: usize = 32 << 10;
/// As many as the client sends at once. On RDMA their buffers are locked memory.
const MAX_IN_FLIGHT: usize = 40;

#[derive(Default)]
pub struct DirectReads {
    /// Made for the first read. None if the client cannot register memory.
    group: OnceLock<Option<Group>>,
    idle: Mutex<Vec<Buffer>>,
    /// Whether a worker is answering, which it does until no read is in flight.
    is_attended: Mutex<bool>,
}

impl DirectReads {
    fn group(&self, client: &Client) -> Option<&Group> {
        let make = || {
            let mut rest = client.register(MAX_LEN * MAX_IN_FLIGHT)?;
            let buffers = (0..MAX_IN_FLIGHT).rev().map(|index| rest.split_off(index * MAX_LEN));
            self.idle.lock().extend(buffers);
            client.completion_group()
        };
        let made = || make().inspect_err(|why| tracing::debug!("direct reads take threads: {why}"));
        self.group.get_or_init(|| made().ok()).as_ref()
    }
}

impl FileSystem {
    /// Starts a read that bypasses the client's cache, and sees to its answer. False if the caller
    /// has to read by itself.
    pub(super) fn start_read(
        &self,
        request: &Request<'_>,
        handle: &dyn Handle,
        offset: u64,
        len: usize,
    ) -> bool {
        let reads = &self.direct_reads;
        // A file's delayed writes go to the server first.
        if reads.group.get().is_none() || self.layer.counter("dirty_bytes") != Some(0) {
            (request.before_waiting)();
        }
        let is_fit = len <= MAX_LEN && handle.below().is_none();
        let Some(group) = is_fit.then(|| reads.group(&self.client)).flatten() else { return false };
        let Some(mut buffer) = reads.idle.lock().pop() else { return false };
        buffer.set_len(len);
        if let Err(buffers) = group.read_bare(handle, offset, vec![buffer], request.header.unique) {
            reads.idle.lock().extend(buffers);
            return false;
        }
        if !std::mem::replace(&mut *reads.is_attended.lock(), true) {
            (request.before_waiting)();
            self.answer_reads(group);
        }
        true
    }

    fn answer_reads(&self, group: &Group) {
        loop {
            while group.pending() > 0
                && let Some(done) = group.wait(None)
            {
                match &done.result {
                    Ok(count) if self.calls.end(done.tag) => {
                        self.kernel.device.reply(done.tag, &done.buffers[0][..*count], &[]);
                    }
                    Ok(_) => {}
                    Err(error) => self.refuse(done.tag, opcode::READ, error),
                }
                self.direct_reads.idle.lock().extend(done.buffers);
            }
            let mut is_attended = self.direct_reads.is_attended.lock();
            if group.pending() == 0 {
                *is_attended = false;
                return;
            }
        }
    }
}
