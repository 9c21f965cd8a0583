//! The threads that read requests. One is always free, because any request may wait for a later
//! one: a lock for its release, a recall for the write of a dirty page. The exception is a worker
//! that only starts a direct read, which is back sooner than another could be woken.

use std::cell::Cell;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use dafs_os::sync::{Condvar, Mutex};

use crate::abi::opcode;
use crate::device::{MAX_TRANSFER, REQUEST_BUFFER};
use crate::ops::{FileSystem, Request};

/// Further requests wait in the kernel, where a signal can still end them.
pub const MAX_WORKERS: usize = 2048;
/// Read-aheads, write-backs and closes in progress at once.
pub const MAX_BACKGROUND: u16 = 128;
/// Idle workers beyond these end, one in each `RETIREMENT`. Asynchronous I/O comes in bursts, and a
/// new thread with its buffers costs more than several requests.
const MAX_IDLE: usize = 8;
const RETIREMENT: Duration = Duration::from_millis(50);

pub struct Workers {
    pub fs: FileSystem,
    crew: Mutex<Crew>,
    unmounted: Condvar,
    refusing: AtomicBool,
}

#[derive(Default)]
struct Crew {
    all: usize,
    idle: usize,
    /// When a worker last ended.
    retired: Option<Instant>,
    unmounted: bool,
}

impl Workers {
    pub fn start(fs: FileSystem) -> io::Result<Arc<Self>> {
        let (crew, unmounted, refusing) = Default::default();
        let workers = Arc::new(Self { fs, crew, unmounted, refusing });
        workers.hire(&mut workers.crew.lock())?;
        Ok(workers)
    }

    pub fn wait_for_unmount(&self, limit: Duration) -> bool {
        let crew = self.crew.lock();
        crew.unmounted || self.unmounted.wait_for(crew, limit).unmounted
    }

    pub fn refuse_from_now_on(&self) {
        self.refusing.store(true, SeqCst);
    }

    pub fn keep_one_free(self: &Arc<Self>) {
        let mut crew = self.crew.lock();
        if crew.idle == 0
            && crew.all < MAX_WORKERS
            && let Err(error) = self.hire(&mut crew)
        {
            tracing::warn!("cannot start a thread, so requests may wait: {error}");
        }
    }

    fn hire(self: &Arc<Self>, crew: &mut Crew) -> io::Result<()> {
        let workers = Arc::clone(self);
        dafs_os::thread::spawn("dafs-mount", move || workers.work())?;
        crew.all += 1;
        crew.idle += 1;
        Ok(())
    }

    fn work(self: Arc<Self>) {
        let device = &self.fs.kernel.device;
        let (mut input, mut output) = (vec![0; REQUEST_BUFFER], vec![0; MAX_TRANSFER]);
        loop {
            let received = device.receive(&mut input).unwrap_or_else(|error| {
                tracing::error!("cannot read the kernel's requests: {error}");
                None
            });
            let mut crew = self.crew.lock();
            let Some((header, arguments)) = received else {
                crew.unmounted = true;
                return self.unmounted.notify_all();
            };
            crew.idle -= 1;
            drop(crew);
            let is_brief = Cell::new(true);
            let before_waiting = || {
                if is_brief.replace(false) {
                    self.keep_one_free();
                }
            };
            if header.opcode != opcode::READ {
                before_waiting();
            }

            let unanswered = [opcode::FORGET, opcode::BATCH_FORGET].contains(&header.opcode);
            if self.refusing.load(SeqCst) && !unanswered {
                device.refuse(header.unique, libc::ENOTCONN);
            } else {
                let request = Request {
                    header,
                    arguments,
                    output: &mut output,
                    before_waiting: &before_waiting,
                };
                if catch_unwind(AssertUnwindSafe(|| self.fs.handle(request))).is_err() {
                    self.fs.calls.end(header.unique);
                    device.refuse(header.unique, libc::EIO);
                }
            }

            let mut crew = self.crew.lock();
            let is_due = || crew.retired.is_none_or(|at| at.elapsed() > RETIREMENT);
            // The kernel wakes an idle worker for each request, even if one that is awake would do.
            let wanted = if is_brief.get() { 1 } else { MAX_IDLE };
            if crew.idle >= MAX_BACKGROUND.into() || crew.idle >= wanted && is_due() {
                crew.retired = Some(Instant::now());
                crew.all -= 1;
                return;
            }
            crew.idle += 1;
        }
    }
}
