//! Completion groups: where asynchronous requests start and end.

use std::any::Any;
use std::collections::{BTreeSet, VecDeque};
use std::io::{IoSlice, IoSliceMut};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use dafs_os::sync::Mutex;
use rustix::event::{EventfdFlags, eventfd};

use super::Buffer;
use crate::api::walk::Last;
use crate::layer::Handle;
use crate::volume::{Finish, OpenFile, Volume};
use crate::{Client, File, Result};

/// With this many requests in flight, another waits for room.
const MAX_IN_FLIGHT: usize = 4096;
/// A sync takes several requests, each of which waits for the last, so it runs on a thread.
const MAX_SYNC_THREADS: usize = 16;

/// A set of asynchronous requests. Threads may share it. Dropping it waits for those in flight.
///
/// Every request ends in one [`Completion`], also if it could not start. Requests run in any
/// order. The descriptor, for `epoll`, is readable while a completion is ready.
pub struct Group {
    client: Client,
    queue: Arc<Queue>,
}

/// A request that has ended.
#[derive(Debug)]
#[non_exhaustive]
pub struct Completion {
    /// What the request was given.
    pub tag: u64,
    /// The bytes moved; 0 for a sync. A read is short only at the end of the file.
    pub result: Result<usize>,
    /// The request's buffers.
    pub buffers: Vec<Buffer>,
}

struct Queue {
    ready: OwnedFd,
    requests: Mutex<Requests>,
}

#[derive(Default)]
struct Requests {
    in_flight: usize,
    done: VecDeque<Completion>,
    /// The descriptor costs system calls, so it is kept up only once it was asked for.
    is_watched: bool,
    /// Numbers the writes in the order in which they start.
    writes_started: u64,
    writes_in_flight: BTreeSet<u64>,
    /// Syncs that wait for a thread, and the threads that work on syncs.
    syncs: VecDeque<SyncRequest>,
    sync_threads: usize,
}

struct SyncRequest {
    file: Arc<File>,
    /// It waits for the writes with a lower number.
    after: u64,
    finish: Finish,
}

impl Client {
    /// A new completion group.
    pub fn completion_group(&self) -> Result<Group> {
        self.volume()?;
        let ready = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK);
        let queue =
            Queue { ready: ready.map_err(std::io::Error::from)?, requests: Mutex::default() };
        Ok(Group { client: self.clone(), queue: Arc::new(queue) })
    }
}

impl Queue {
    fn signal(&self) {
        // It fails only if the count is full, and then the descriptor is readable.
        let _ = rustix::io::write(&self.ready, &1u64.to_ne_bytes());
    }

    fn pop(&self) -> Option<Completion> {
        let mut requests = self.requests.lock();
        let completion = requests.done.pop_front()?;
        if requests.is_watched && requests.done.is_empty() {
            let _ = rustix::io::read(&self.ready, &mut [0; 8]);
        }
        Some(completion)
    }

    /// The body of a thread that syncs. It ends when no sync waits.
    fn run_syncs(&self, volume: &Volume) {
        loop {
            let mut requests = self.requests.lock();
            let Some(SyncRequest { file, after, finish }) = requests.syncs.pop_front() else {
                requests.sync_threads -= 1;
                return;
            };
            drop(requests);
            volume.wait_until(None, || {
                self.requests.lock().writes_in_flight.first().is_none_or(|&first| first >= after)
            });
            let result = file.sync_all().map(|()| 0);
            // The file's clone of the client must go while the group has another.
            drop(file);
            finish(result, Vec::new());
            volume.signal();
        }
    }
}

impl Group {
    /// Starts reading at `offset` into the buffers, in order.
    pub fn read(&self, file: &File, offset: u64, mut buffers: Vec<Buffer>, tag: u64) {
        let finish = self.begin(tag);
        match self.bare(file) {
            Some(open) => open.read_direct(offset, buffers, finish),
            None => self.end(read_now(file, offset, &mut buffers), buffers, finish),
        }
    }

    /// As [`read`](Self::read), for the mount. It gives the buffers back, and starts nothing, if
    /// `handle` is not the volume's own.
    #[doc(hidden)]
    pub fn read_bare(
        &self,
        handle: &dyn Handle,
        offset: u64,
        buffers: Vec<Buffer>,
        tag: u64,
    ) -> std::result::Result<(), Vec<Buffer>> {
        let Some(open) = self.bare_handle(handle) else { return Err(buffers) };
        open.read_direct(offset, buffers, self.begin(tag));
        Ok(())
    }

    /// Starts writing the buffers at `offset`. When it completes, every client sees the data.
    pub fn write(&self, file: &File, offset: u64, buffers: Vec<Buffer>, tag: u64) {
        let finish = self.begin_write(tag);
        match self.bare(file).filter(|_| file.flags() & libc::O_APPEND == 0) {
            Some(open) => {
                open.write_direct(offset, buffers, file.flags() & libc::O_DSYNC != 0, finish)
            }
            None => {
                let parts: Vec<_> = buffers.iter().map(|buffer| IoSlice::new(buffer)).collect();
                self.end(file.write_vectored_at(&parts, offset), buffers, finish);
            }
        }
    }

    /// Starts a [`File::sync_all`], which first waits for the writes that this group has started.
    /// Each of those reports its own failure. The file stays open until the completion.
    pub fn sync(&self, file: &Arc<File>, tag: u64) {
        let finish = self.begin(tag);
        let Ok(volume) = self.client.volume() else { return };
        let mut requests = self.queue.requests.lock();
        if requests.sync_threads < MAX_SYNC_THREADS {
            let (queue, volume) = (Arc::clone(&self.queue), Arc::clone(volume));
            match dafs_os::thread::spawn("dafs-sync", move || queue.run_syncs(&volume)) {
                Ok(_detached) => requests.sync_threads += 1,
                Err(error) if requests.sync_threads == 0 => {
                    drop(requests);
                    return self.end(Err(error.into()), Vec::new(), finish);
                }
                Err(_) => {}
            }
        }
        let after = requests.writes_started;
        requests.syncs.push_back(SyncRequest { file: Arc::clone(file), after, finish });
    }

    /// Starts opening a file, reading at `offset` and closing it. Up to 1 MiB, that is one chain
    /// and one round trip, once the directory is known.
    pub fn read_file(&self, path: impl AsRef<Path>, offset: u64, buffers: Vec<Buffer>, tag: u64) {
        let (finish, path) = (self.begin(tag), path.as_ref());
        let place = self.client.on_path("open", path, |_, walk| {
            let is_plain = walk.last() == Last::Name && !walk.wants_dir();
            Ok(is_plain.then(|| (walk.dir().clone(), walk.name().to_owned())))
        });
        let (client, path) = (self.client.clone(), path.to_owned());
        let step_by_step =
            move |buffers: &mut [Buffer]| read_now(&client.open(path)?, offset, buffers);
        match (place, self.client.bare_volume()) {
            (Err(error), _) => self.end(Err(error), buffers, finish),
            (Ok(Some((dir, name))), Some(volume)) => {
                volume.read_by_name((&dir, &name), offset, buffers, finish, Box::new(step_by_step));
            }
            _ => {
                let mut buffers = buffers;
                self.end(step_by_step(&mut buffers), buffers, finish);
            }
        }
    }

    /// A completion, if one is ready. It never waits.
    pub fn poll(&self) -> Option<Completion> {
        let volume = self.client.volume().ok()?;
        self.queue.pop().or_else(|| {
            volume.poll();
            self.queue.pop()
        })
    }

    /// The next completion. None once `limit` has passed, or if nothing is in flight.
    pub fn wait(&self, limit: Option<Duration>) -> Option<Completion> {
        let mut completion = None;
        self.client.volume().ok()?.wait_until(limit, || {
            completion = self.queue.pop();
            completion.is_some() || self.pending() == 0
        });
        completion.or_else(|| self.poll())
    }

    /// The requests whose completions have not been taken yet.
    pub fn pending(&self) -> usize {
        if self.client.volume().is_err() {
            return 0;
        }
        let requests = self.queue.requests.lock();
        requests.in_flight + requests.done.len()
    }

    /// The file's own handle, if no layer stands between it and this group's volume.
    fn bare<'a>(&self, file: &'a File) -> Option<&'a OpenFile> {
        self.bare_handle(file.handle().ok()?)
    }

    fn bare_handle<'a>(&self, handle: &'a dyn Handle) -> Option<&'a OpenFile> {
        let open: &OpenFile = (handle as &dyn Any).downcast_ref()?;
        open.is_of(self.client.volume().ok()?).then_some(open)
    }

    fn begin(&self, tag: u64) -> Finish {
        // A forked child must not touch the lock, and can take no completion.
        let Ok(volume) = self.client.volume() else { return Box::new(|_, _| {}) };
        volume.wait_until(None, || {
            let mut requests = self.queue.requests.lock();
            let has_room = requests.in_flight < MAX_IN_FLIGHT;
            requests.in_flight += usize::from(has_room);
            has_room
        });
        let queue = Arc::clone(&self.queue);
        Box::new(move |result, buffers| {
            let mut requests = queue.requests.lock();
            if requests.is_watched && requests.done.is_empty() {
                queue.signal();
            }
            requests.in_flight -= 1;
            requests.done.push_back(Completion { tag, result, buffers });
        })
    }

    fn begin_write(&self, tag: u64) -> Finish {
        let finish = self.begin(tag);
        if self.client.volume().is_err() {
            return finish;
        }
        let mut requests = self.queue.requests.lock();
        let number = requests.writes_started;
        requests.writes_started += 1;
        requests.writes_in_flight.insert(number);
        let queue = Arc::clone(&self.queue);
        Box::new(move |result, buffers| {
            finish(result, buffers);
            queue.requests.lock().writes_in_flight.remove(&number);
        })
    }

    fn end(&self, result: Result<usize>, buffers: Vec<Buffer>, finish: Finish) {
        finish(result, buffers);
        if let Ok(volume) = self.client.volume() {
            volume.signal();
        }
    }
}

fn read_now(file: &File, offset: u64, buffers: &mut [Buffer]) -> Result<usize> {
    let mut parts: Vec<_> = buffers.iter_mut().map(|buffer| IoSliceMut::new(buffer)).collect();
    file.read_vectored_at(&mut parts, offset)
}

impl AsFd for Group {
    fn as_fd(&self) -> BorrowedFd<'_> {
        if self.client.volume().is_ok() {
            let mut requests = self.queue.requests.lock();
            if !std::mem::replace(&mut requests.is_watched, true) && !requests.done.is_empty() {
                self.queue.signal();
            }
        }
        self.queue.ready.as_fd()
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        if let Ok(volume) = self.client.volume() {
            volume.wait_until(None, || self.queue.requests.lock().in_flight == 0);
        }
    }
}

impl std::fmt::Debug for Group {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Group").field("pending", &self.pending()).finish_non_exhaustive()
    }
}
