//! The `tcp` transport. One-sided transfers travel in the stream: the server's writes as frames
//! that the client places, and what the server will read as cargo behind the client's message.

mod cipher;
mod frame;
mod inbox;
mod outbox;
mod recording;
mod regions;
mod socket;

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{Shutdown, TcpStream};
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use dafs_os::memory::{Memory, Sharing};
use dafs_os::sync::Mutex;
use rustix::event::PollFlags;
use smallvec::{SmallVec, smallvec};

use self::frame::{HEADER, Header, PIECE};
use self::inbox::Inbox;
use self::outbox::Outbox;
pub use self::recording::receive_recording;
use self::regions::{Regions, SharedRegions};
pub(crate) use self::socket::{Listener, connect};
use crate::connection::transfer_len;
use crate::handshake::Secrets;
use crate::spin::Spinner;
use crate::waker::{Deadline, Waker, is_ready};
use crate::{
    Access, Connection, Error, MAX_MESSAGE, Message, Pollable, Registration, Remote, Sleep,
};

/// How long `close` waits for the socket to take what is queued.
const LINGER: Duration = Duration::from_millis(200);
/// A connection that has been silent this long gives its large buffers back.
const IDLE: Duration = Duration::from_millis(100);
/// A part of a write that is still in the processor's cache when the socket takes it.
const PART: usize = 256 << 10;

/// More bytes than control messages alone leave unacknowledged.
const BULK: u64 = 4 << 10;

/// Lock order: `inbox`, `outbox`, `regions`.
pub(crate) struct Tcp {
    socket: TcpStream,
    inbox: Mutex<Inbox>,
    outbox: Mutex<Outbox>,
    regions: SharedRegions,
    /// Whether `outbox` has bytes. Changed under its lock.
    backlog: AtomicBool,
    /// What the inbox has received, while that ends in the middle of a message; else 0.
    arriving: AtomicU64,
    /// Whether `outbox` may keep spare buffers.
    has_written: AtomicBool,
    /// Why nothing more is sent or received.
    death: OnceLock<Error>,
    /// Why nothing more is sent. What the peer said before it hung up is still delivered.
    send_failure: OnceLock<Error>,
    waker: Waker,
    spinner: Spinner,
}

impl Tcp {
    fn new(socket: TcpStream) -> Result<Self, Error> {
        socket.set_nodelay(true).map_err(|cause| Error::os("cannot set up the socket", cause))?;
        Ok(Self {
            socket,
            inbox: Mutex::default(),
            outbox: Mutex::default(),
            regions: SharedRegions::default(),
            backlog: AtomicBool::new(false),
            arriving: AtomicU64::new(0),
            has_written: AtomicBool::new(false),
            death: OnceLock::new(),
            send_failure: OnceLock::new(),
            waker: Waker::new()?,
            spinner: Spinner::default(),
        })
    }

    /// Encrypts both directions from here on.
    pub(crate) fn encrypt(&self, secrets: Secrets) -> Result<(), Error> {
        self.outbox.lock().encrypt(secrets.clone());
        self.inbox.lock().encrypt(secrets)
    }

    fn die(&self, cause: Error) -> Error {
        let cause = self.death.get_or_init(|| cause).clone();
        let _ = self.socket.shutdown(Shutdown::Both);
        self.waker.wake();
        cause
    }

    /// Runs `action` unless sending has failed.
    fn with_outbox(
        &self,
        action: impl FnOnce(&mut Outbox, &Regions) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let mut outbox = self.outbox.lock();
        if let Some(cause) = self.death.get().or(self.send_failure.get()) {
            return Err(cause.clone());
        }
        if let Err(cause) = action(&mut outbox, &self.regions.read()) {
            *outbox = Outbox::default();
            self.backlog.store(false, SeqCst);
            return Err(match cause.errno {
                libc::EPIPE | libc::ECONNRESET => self.send_failure.get_or_init(|| cause).clone(),
                _ => self.die(cause),
            });
        }
        self.backlog.store(!outbox.is_empty(), SeqCst);
        Ok(())
    }

    fn trim(&self) {
        self.has_written.store(false, Relaxed);
        self.inbox.lock().trim();
        self.outbox.lock().trim();
    }

    /// A failure shows in the next `poll`.
    fn flush(&self) {
        if self.backlog.load(SeqCst) {
            let _ = self.with_outbox(|outbox, regions| outbox.flush(&self.socket, regions));
        }
    }
}

impl Connection for Tcp {
    fn send(&self, message: &[u8], exposed: &[Remote]) -> Result<(), Error> {
        if message.len() > MAX_MESSAGE {
            return Err(self.die(Error::over_limit("a message", message.len(), MAX_MESSAGE)));
        }
        let cargo = transfer_len(exposed).map_err(|cause| self.die(cause))?;
        let header = Header::Message { len: message.len(), cargo }.encode();
        self.with_outbox(|outbox, regions| {
            outbox.send(&self.socket, regions, [&header, message], exposed)
        })?;
        if self.backlog.load(SeqCst) {
            self.waker.wake();
        }
        Ok(())
    }

    fn poll(&self, deliver: &mut dyn FnMut(Message<'_>)) -> Result<usize, Error> {
        self.flush();
        if let Some(cause) = self.death.get() {
            return Err(cause.clone());
        }
        let mut inbox = self.inbox.lock();
        let polled = inbox.poll(&self.socket, &self.regions, deliver);
        self.arriving.store(inbox.progress(), Relaxed);
        drop(inbox);
        polled.map_err(|cause| self.die(cause))
    }

    fn wait(&self, limit: Duration, spin: bool) {
        self.flush();
        if self.death.get().is_some() || self.inbox.lock().has_work() {
            return;
        }
        let room = if self.backlog.load(SeqCst) { PollFlags::OUT } else { PollFlags::empty() };
        let (fd, events) = (self.socket.as_fd(), PollFlags::IN | room);
        // Unlike a read, `poll` does not take the socket's lock from the side that delivers.
        let ready = || self.waker.take() || is_ready(fd, events, Duration::ZERO);
        if spin && self.spinner.spin(limit, ready) {
            return;
        }
        let idle = Deadline::after(IDLE);
        if !self.waker.sleep(fd, events, limit) && idle.left().is_none() {
            self.trim();
        }
    }

    fn wake(&self) {
        self.waker.wake();
    }

    fn bulk_progress(&self) -> Option<u64> {
        let outbox = self.outbox.lock();
        let unacknowledged = socket::unacknowledged(&self.socket);
        let is_leaving = !outbox.is_empty() || unacknowledged >= BULK;
        let delivered = if is_leaving { outbox.taken().saturating_sub(unacknowledged) } else { 0 };
        Some(self.arriving.load(Relaxed) + delivered).filter(|&count| count > 0)
    }

    fn close(&self) {
        let deadline = Deadline::after(LINGER);
        self.flush();
        while self.backlog.load(SeqCst)
            && self.death.get().is_none()
            && let Some(left) = deadline.left()
        {
            is_ready(self.socket.as_fd(), PollFlags::OUT, left);
            self.flush();
        }
        self.die(Error::closed());
        self.regions.write().close();
    }

    fn is_drained(&self) -> bool {
        self.regions.read().is_closed()
    }

    fn sharing(&self) -> Sharing {
        Sharing::Private
    }

    fn register(
        &self,
        memory: &Arc<Memory>,
        range: Range<usize>,
        access: Access,
    ) -> Result<Box<dyn Registration>, Error> {
        regions::register(&self.regions, memory, range, access)
    }

    fn write(
        &self,
        to: &[Remote],
        fill: &mut dyn FnMut(&mut [IoSliceMut<'_>]) -> io::Result<usize>,
    ) -> Result<io::Result<usize>, Error> {
        let room = transfer_len(to).map_err(|cause| self.die(cause))?;
        self.has_written.store(true, Relaxed);
        let start = HEADER + to.len() * PIECE;
        let mut buffer = self.outbox.lock().buffer(start + room);
        let len = match fill(&mut [IoSliceMut::new(&mut buffer[start..start + room])]) {
            Ok(len) => len.min(room),
            failed => return Ok(failed),
        };
        buffer[..HEADER].copy_from_slice(&Header::Write { pieces: to.len(), len }.encode());
        for (piece, entry) in to.iter().zip(buffer[HEADER..start].as_chunks_mut().0) {
            frame::encode_piece(piece, entry);
        }
        self.with_outbox(|outbox, _| outbox.push_buffer(buffer, start + len))?;
        Ok(Ok(len))
    }

    fn write_in_parts(
        &self,
        to: &[Remote],
        fill: &mut dyn FnMut(&mut [IoSliceMut<'_>]) -> io::Result<usize>,
    ) -> Result<io::Result<usize>, Error> {
        crate::parts::write(self, PART, to, fill, || self.flush())
    }

    fn read(
        &self,
        from: &[Remote],
        cargo: &[u8],
        skip: usize,
        drain: &mut dyn FnMut(&[IoSlice<'_>]) -> io::Result<usize>,
    ) -> Result<io::Result<usize>, Error> {
        crate::cargo::read(from, cargo, skip, drain).map_err(|cause| self.die(cause))
    }
}

impl Pollable for Tcp {
    fn descriptors(&self) -> SmallVec<[BorrowedFd<'_>; 4]> {
        smallvec![self.socket.as_fd(), self.waker.fd()]
    }

    fn peek(&self) -> Option<bool> {
        None
    }

    fn arm(&self) -> Option<Sleep> {
        let inbox = self.inbox.lock();
        // A backlog that comes after the look at it below brings a wake.
        if self.death.get().is_some() || inbox.has_work() || !self.waker.arm() {
            return None;
        }
        let has_spares = inbox.has_spare_room() || self.has_written.load(Relaxed);
        Some(Sleep { limit: has_spares.then_some(IDLE), wants_room: self.backlog.load(SeqCst) })
    }

    fn woke(&self, descriptor: Option<usize>) {
        self.waker.woke(descriptor == Some(1));
        if descriptor.is_none() {
            self.trim();
        }
    }
}
