//! Messages that arrived together with the end of the handshake.

use std::io::{self, IoSlice, IoSliceMut};
use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use dafs_os::memory::{Memory, Sharing};
use dafs_os::sync::Mutex;
use smallvec::SmallVec;

use crate::{Access, Cargo, Connection, Error, Message, Pollable, Registration, Remote, Sleep};

/// A copy of a [`Message`].
pub(crate) struct Kept {
    pub(crate) bytes: Vec<u8>,
    pub(crate) cargo: Vec<u8>,
}

/// A connection whose first `poll` hands over messages that were already taken from it.
struct Early {
    inner: Arc<dyn Connection>,
    pending: AtomicBool,
    messages: Mutex<Vec<Kept>>,
}

/// Puts `messages` back in front of whatever else `inner` receives.
pub(crate) fn put_back(inner: Arc<dyn Connection>, messages: Vec<Kept>) -> Arc<dyn Connection> {
    if messages.is_empty() {
        return inner;
    }
    Arc::new(Early { inner, pending: AtomicBool::new(true), messages: Mutex::new(messages) })
}

impl Pollable for Early {
    fn descriptors(&self) -> SmallVec<[BorrowedFd<'_>; 4]> {
        self.inner.descriptors()
    }

    fn peek(&self) -> Option<bool> {
        if self.pending.load(Relaxed) { Some(true) } else { self.inner.peek() }
    }

    fn arm(&self) -> Option<Sleep> {
        if self.pending.load(Relaxed) { None } else { self.inner.arm() }
    }

    fn woke(&self, descriptor: Option<usize>) {
        self.inner.woke(descriptor);
    }
}

impl Connection for Early {
    fn send(&self, message: &[u8], exposed: &[Remote]) -> Result<(), Error> {
        self.inner.send(message, exposed)
    }

    fn poll(&self, deliver: &mut dyn FnMut(Message<'_>)) -> Result<usize, Error> {
        if !self.pending.load(Relaxed) {
            return self.inner.poll(deliver);
        }
        self.pending.store(false, Relaxed);
        let messages = std::mem::take(&mut *self.messages.lock());
        messages.iter().for_each(|Kept { bytes, cargo }| deliver(Message { bytes, cargo }));
        Ok(messages.len())
    }

    fn wait(&self, limit: Duration, spin: bool) {
        if !self.pending.load(Relaxed) {
            self.inner.wait(limit, spin);
        }
    }

    fn wake(&self) {
        self.inner.wake();
    }

    fn bulk_progress(&self) -> Option<u64> {
        self.inner.bulk_progress()
    }

    fn close(&self) {
        self.inner.close();
    }

    fn is_drained(&self) -> bool {
        self.inner.is_drained()
    }

    fn sharing(&self) -> Sharing {
        self.inner.sharing()
    }

    fn register(
        &self,
        memory: &Arc<Memory>,
        range: Range<usize>,
        access: Access,
    ) -> Result<Box<dyn Registration>, Error> {
        self.inner.register(memory, range, access)
    }

    fn prefers_copy(&self, len: usize) -> bool {
        self.inner.prefers_copy(len)
    }

    fn write(
        &self,
        to: &[Remote],
        fill: &mut dyn FnMut(&mut [IoSliceMut<'_>]) -> io::Result<usize>,
    ) -> Result<io::Result<usize>, Error> {
        self.inner.write(to, fill)
    }

    fn write_in_parts(
        &self,
        to: &[Remote],
        fill: &mut dyn FnMut(&mut [IoSliceMut<'_>]) -> io::Result<usize>,
    ) -> Result<io::Result<usize>, Error> {
        self.inner.write_in_parts(to, fill)
    }

    fn start_fetch(&self, tag: u64, exposed: &[Remote]) -> Result<bool, Error> {
        self.inner.start_fetch(tag, exposed)
    }

    fn take_fetched(&self) -> Option<(u64, Cargo)> {
        self.inner.take_fetched()
    }

    fn read(
        &self,
        from: &[Remote],
        cargo: &[u8],
        skip: usize,
        drain: &mut dyn FnMut(&[IoSlice<'_>]) -> io::Result<usize>,
    ) -> Result<io::Result<usize>, Error> {
        self.inner.read(from, cargo, skip, drain)
    }
}
