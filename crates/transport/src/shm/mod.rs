//! The `shm` transport. Messages go through rings in shared memory, and the server maps the
//! client's registered memory, so that a file is read straight into the client's buffer.

mod channel;
mod control;
mod mapping;
mod regions;
mod registrar;
mod ring;
mod socket;

use std::io::{self, IoSlice, IoSliceMut};
use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::slice;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use dafs_os::clock;
use dafs_os::memory::{Memory, Sharing};
use dafs_os::sync::Mutex;
use rustix::event::PollFlags;
use smallvec::{SmallVec, smallvec};

use self::channel::{Receiver, Sender, SharedRing};
use self::control::{Control, Packet};
use self::mapping::Mapping;
use self::regions::{Piece, Regions};
use self::registrar::Registrar;
pub(crate) use self::socket::{Caller, Listener, connect};
use crate::connection::transfer_len;
use crate::overlap;
use crate::spin::Spinner;
use crate::waker::{Deadline, Waker};
use crate::{Access, Connection, Error, Message, Pollable, Registration, Remote, Sleep};

/// How long `close` waits for the ring to take what is queued.
const LINGER: Duration = Duration::from_millis(200);
/// How often an end that never sleeps looks at its socket.
const CHECK: Duration = Duration::from_millis(10);
/// More packets than a socket holds. A peer that keeps sending cannot keep the reader here.
const MAX_PACKETS: usize = 1 << 14;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Side {
    Client,
    Server,
}

/// Lock order: `inbox`, `sender`, `reach`.
pub(crate) struct Shm {
    side: Side,
    rings: Mapping,
    registrar: Arc<Registrar>,
    inbox: Mutex<Inbox>,
    sender: Mutex<Sender>,
    /// Whether `sender` has a queue. Changed under its lock.
    backlog: AtomicBool,
    reach: Mutex<Reach>,
    /// The peer's socket has ended. What it left in the ring is still delivered.
    hung_up: AtomicBool,
    death: OnceLock<Error>,
    waker: Waker,
    spinner: Spinner,
}

#[derive(Default)]
struct Inbox {
    receiver: Receiver,
    check_socket_at: Duration,
}

/// The server's access to the client's memory. The socket is read under this lock.
///
/// The client takes the end of the socket to mean that the access is gone, so the server ends it
/// only when no transfer is running.
#[derive(Default)]
struct Reach {
    regions: Regions,
    transfers: usize,
}

struct Transfer<'a> {
    shm: &'a Shm,
    pieces: SmallVec<[Piece; 4]>,
}

impl Shm {
    fn new(control: Control, rings: Mapping, side: Side) -> Result<Self, Error> {
        if rings.len() != channel::SIZE {
            return Err(Error::garbage("the rings have the wrong size"));
        }
        Ok(Self {
            side,
            rings,
            registrar: Registrar::new(control),
            inbox: Mutex::default(),
            sender: Mutex::default(),
            backlog: AtomicBool::new(false),
            reach: Mutex::default(),
            hung_up: AtomicBool::new(false),
            death: OnceLock::new(),
            waker: Waker::new()?,
            spinner: Spinner::default(),
        })
    }

    fn control(&self) -> &Control {
        &self.registrar.control
    }

    fn outgoing(&self) -> SharedRing<'_> {
        channel::ring(&self.rings, self.side as usize)
    }

    fn incoming(&self) -> SharedRing<'_> {
        channel::ring(&self.rings, 1 - self.side as usize)
    }

    fn alive(&self) -> Result<(), Error> {
        self.death.get().map_or(Ok(()), |cause| Err(cause.clone()))
    }

    fn die(&self, cause: Error) -> Error {
        let cause = self.death.get_or_init(|| cause).clone();
        self.let_go(&mut self.reach.lock());
        self.waker.wake();
        cause
    }

    fn let_go(&self, reach: &mut Reach) {
        if reach.transfers == 0 && self.death.get().is_some() {
            reach.regions = Regions::default();
            self.control().finish();
        }
    }

    fn with_sender(
        &self,
        action: impl FnOnce(&mut Sender, &SharedRing<'_>) -> Result<bool, Error>,
    ) -> Result<(), Error> {
        self.alive()?;
        let mut sender = self.sender.lock();
        let asked = action(&mut sender, &self.outgoing()).map_err(|cause| self.die(cause))?;
        if self.backlog.load(SeqCst) != sender.has_backlog() {
            self.backlog.store(sender.has_backlog(), SeqCst);
            if sender.has_backlog() {
                self.waker.wake();
            }
        }
        drop(sender);
        self.control().ring_if(asked);
        Ok(())
    }

    /// A failure shows in the next `poll`.
    fn flush(&self) {
        if self.backlog.load(SeqCst) {
            let _ = self.with_sender(Sender::flush);
        }
    }

    /// Asks the peer for a doorbell, and tells whether there is still nothing to do.
    fn may_sleep(&self, inbox: &Inbox) -> bool {
        inbox.receiver.consumer.may_sleep(&self.incoming())
            && (!self.backlog.load(SeqCst)
                || self.sender.lock().producer.may_sleep(&self.outgoing()))
    }

    fn has_ended(&self) -> bool {
        self.death.get().is_some() || self.hung_up.load(SeqCst)
    }

    fn read_socket(&self, reach: &mut Reach) -> Result<(), Error> {
        for _ in 0..MAX_PACKETS {
            match (self.control().receive(), self.side) {
                (Ok(None), _) => break,
                (Ok(Some((Packet::Doorbell, _))), _) => {}
                (Ok(Some((Packet::Register { key, window }, Some(fd)))), Side::Server) => {
                    reach.regions.insert(key, window, fd)?;
                }
                (Ok(Some((Packet::Deregister { key }, _))), _) => reach.regions.remove(key),
                (Ok(Some(_)), _) => return Err(Error::garbage("a packet is out of place")),
                (Err(cause), _) if cause.errno == libc::ECONNRESET => {
                    self.hung_up.store(true, SeqCst);
                    break;
                }
                (Err(cause), _) => return Err(cause),
            }
        }
        Ok(())
    }

    fn receive(&self, deliver: &mut dyn FnMut(Message<'_>)) -> Result<usize, Error> {
        let mut inbox = self.inbox.lock();
        let now = clock::coarse();
        if now >= inbox.check_socket_at {
            inbox.check_socket_at = now + CHECK;
            self.read_socket(&mut self.reach.lock())?;
            self.registrar.report_ended();
        }
        let hung_up = self.hung_up.load(SeqCst);
        self.control().ring_if(inbox.receiver.fetch(&self.incoming())?);
        match inbox.receiver.deliver(deliver)? {
            0 if hung_up => Err(Error::hung_up()),
            count => Ok(count),
        }
    }

    fn begin(&self, remotes: &[Remote], access: Access) -> Result<Transfer<'_>, Error> {
        let find = || {
            transfer_len(remotes)?;
            let mut reach = self.reach.lock();
            self.alive()?;
            let mut pieces = SmallVec::new();
            for remote in remotes {
                // A registration is sent before the message that uses it, but by another way.
                if !reach.regions.contains(remote.key) {
                    self.read_socket(&mut reach)?;
                    // That may have swallowed the poller's doorbell.
                    self.waker.wake();
                }
                pieces.push(reach.regions.find(remote, access)?);
            }
            reach.transfers += 1;
            Ok(Transfer { shm: self, pieces })
        };
        find().map_err(|cause| self.die(cause))
    }
}

impl Transfer<'_> {
    /// Fills pieces that overlap in their order, so that the later one wins, as on an adapter.
    #[cold]
    fn write_by_copy(
        &self,
        fill: &mut dyn FnMut(&mut [IoSliceMut<'_>]) -> io::Result<usize>,
    ) -> io::Result<usize> {
        let mut bytes = vec![0; self.pieces.iter().map(|piece| piece.len).sum()];
        let count = fill(&mut [IoSliceMut::new(&mut bytes)])?;
        let mut left = &bytes[..count.min(bytes.len())];
        for piece in &self.pieces {
            let (part, rest) = left.split_at(piece.len.min(left.len()));
            // SAFETY: the piece stays mapped while `self` lives, and is at least as long as `part`.
            unsafe { piece.start.copy_from_nonoverlapping(part.as_ptr(), part.len()) };
            left = rest;
        }
        Ok(count)
    }
}

impl Drop for Transfer<'_> {
    fn drop(&mut self) {
        let mut reach = self.shm.reach.lock();
        reach.transfers -= 1;
        self.shm.let_go(&mut reach);
    }
}

impl Pollable for Shm {
    fn descriptors(&self) -> SmallVec<[BorrowedFd<'_>; 4]> {
        smallvec![self.control().fd(), self.waker.fd()]
    }

    fn peek(&self) -> Option<bool> {
        self.flush();
        let has_words = self.inbox.lock().receiver.consumer.has_words(&self.incoming());
        Some(self.waker.take() || has_words || self.has_ended())
    }

    fn arm(&self) -> Option<Sleep> {
        let inbox = self.inbox.lock();
        let may_sleep = !self.has_ended() && self.may_sleep(&inbox) && self.waker.arm();
        if !may_sleep {
            inbox.receiver.consumer.woke(&self.incoming());
        }
        may_sleep.then(Sleep::default)
    }

    fn woke(&self, descriptor: Option<usize>) {
        self.waker.woke(descriptor == Some(1));
        let mut inbox = self.inbox.lock();
        inbox.receiver.consumer.woke(&self.incoming());
        if descriptor == Some(0) {
            inbox.check_socket_at = Duration::ZERO;
        }
    }
}

impl Connection for Shm {
    fn send(&self, message: &[u8], _exposed: &[Remote]) -> Result<(), Error> {
        self.with_sender(|sender, ring| sender.send(ring, message))
    }

    fn poll(&self, deliver: &mut dyn FnMut(Message<'_>)) -> Result<usize, Error> {
        self.flush();
        self.alive()?;
        self.receive(deliver).map_err(|cause| self.die(cause))
    }

    fn wait(&self, limit: Duration, spin: bool) {
        self.flush();
        if self.has_ended() {
            return;
        }
        let (mut inbox, incoming) = (self.inbox.lock(), self.incoming());
        let consumer = &inbox.receiver.consumer;
        let ready = || {
            self.flush();
            consumer.has_words(&incoming) || self.waker.take()
        };
        if spin && self.spinner.spin(limit, ready) {
            return;
        }
        let rung =
            self.may_sleep(&inbox) && self.waker.sleep(self.control().fd(), PollFlags::IN, limit);
        consumer.woke(&incoming);
        if rung {
            inbox.check_socket_at = Duration::ZERO;
        }
    }

    fn wake(&self) {
        self.waker.wake();
    }

    fn close(&self) {
        let deadline = Deadline::after(LINGER);
        self.flush();
        while self.backlog.load(SeqCst)
            && self.alive().is_ok()
            && !self.control().has_peer_finished()
            && deadline.left().is_some()
        {
            std::thread::sleep(Duration::from_micros(200));
            self.flush();
        }
        self.die(Error::closed());
    }

    fn is_drained(&self) -> bool {
        self.control().has_peer_finished()
    }

    fn sharing(&self) -> Sharing {
        Sharing::Shared
    }

    fn register(
        &self,
        memory: &Arc<Memory>,
        range: Range<usize>,
        access: Access,
    ) -> Result<Box<dyn Registration>, Error> {
        self.alive()?;
        self.registrar.register(memory, range, access)
    }

    fn write(
        &self,
        to: &[Remote],
        fill: &mut dyn FnMut(&mut [IoSliceMut<'_>]) -> io::Result<usize>,
    ) -> Result<io::Result<usize>, Error> {
        let transfer = self.begin(to, Access::ReadWrite)?;
        if overlap::any(transfer.pieces.iter().map(|piece| (piece.start, piece.len))) {
            return Ok(transfer.write_by_copy(fill));
        }
        // SAFETY: the pieces are apart, and stay mapped while `transfer` lives. A client that
        // touches them meanwhile, or names them in another request, spoils only its own data: the
        // server decides nothing by these bytes.
        let slice = |piece: &Piece| unsafe { slice::from_raw_parts_mut(piece.start, piece.len) };
        let parts = transfer.pieces.iter().map(slice).map(IoSliceMut::new);
        Ok(fill(&mut SmallVec::<[_; 4]>::from_iter(parts)))
    }

    fn read(
        &self,
        from: &[Remote],
        _cargo: &[u8],
        _skip: usize,
        drain: &mut dyn FnMut(&[IoSlice<'_>]) -> io::Result<usize>,
    ) -> Result<io::Result<usize>, Error> {
        let transfer = self.begin(from, Access::Read)?;
        // SAFETY: as in `write`.
        let slice = |piece: &Piece| unsafe { slice::from_raw_parts(piece.start, piece.len) };
        let parts = transfer.pieces.iter().map(slice).map(IoSlice::new);
        Ok(drain(&SmallVec::<[_; 4]>::from_iter(parts)))
    }
}
