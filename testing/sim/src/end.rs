//! One end of a simulated connection.

use std::io::{self, IoSlice, IoSliceMut};
use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::Duration;

use dafs_os::memory::{Memory, Sharing};
use dafs_proto::{ClientMessage, ServerMessage, decode};
use dafs_transport::{
    Access, Cargo, Connection, Error, MAX_MESSAGE, MAX_TRANSFER, Message, Pollable, Registration,
    Remote, Sleep,
};
use smallvec::SmallVec;

use crate::link::{CLIENT, Link, Packet, SERVER};
use crate::scheduler::Host;
use crate::{network, scheduler};

pub struct End {
    pub link: Arc<Link>,
    pub side: usize,
}

struct Registered(Arc<Link>, u32);

fn gone() -> Error {
    Error::new(libc::ECONNRESET, "the connection is gone")
}

fn total(pieces: &[Remote]) -> usize {
    let len = pieces.iter().map(|piece| piece.len as usize).sum();
    assert!(len <= MAX_TRANSFER, "a transfer of {len} bytes is over the limit");
    len
}

impl End {
    /// Lets other threads run, as a system call might.
    fn enter(&self) -> Result<(), Error> {
        scheduler::preempt();
        if self.link.state().sides[self.side].closed { Err(gone()) } else { Ok(()) }
    }

    fn describe(&self, bytes: &[u8]) -> String {
        let text = match self.side {
            CLIENT => decode::<ClientMessage>(bytes).map(|message| format!("{message:?}")),
            _ => decode::<ServerMessage>(bytes).map(|message| format!("{message:?}")),
        };
        crate::trial::abridge(&text.unwrap_or_else(|error| error.to_string()))
    }
}

impl Connection for End {
    fn send(&self, message: &[u8], exposed: &[Remote]) -> Result<(), Error> {
        assert!(message.len() <= MAX_MESSAGE, "a message is over the limit");
        self.enter()?;
        tracing::debug!("to {:?}: {}", self.link.way(self.side).1, self.describe(message));
        let cargo = self.link.has_cargo.then(|| self.link.state().fetch(exposed)).flatten();
        self.link.post(self.side, Packet::Message(message.to_vec(), cargo.unwrap_or_default()));
        network::count_message();
        Ok(())
    }

    fn poll(&self, deliver: &mut dyn FnMut(Message<'_>)) -> Result<usize, Error> {
        self.enter()?;
        let arrived = std::mem::take(&mut self.link.state().sides[self.side].arrived);
        if arrived.is_empty() && self.link.state().sides[self.side].peer_gone {
            return Err(gone());
        }
        arrived.iter().for_each(|(bytes, cargo)| deliver(Message { bytes, cargo }));
        Ok(arrived.len())
    }

    fn wait(&self, limit: Duration, _spin: bool) {
        if self.arm().is_some() {
            scheduler::wait(self.link.bell(self.side), limit);
        }
        self.link.state().sides[self.side].woken = false;
    }

    fn wake(&self) {
        self.link.state().sides[self.side].woken = true;
        self.link.ring(self.side);
    }

    fn bulk_progress(&self) -> Option<u64> {
        let (is_moving, state) = (self.link.is_moving_bulk(), self.link.state());
        let reads = (self.side == SERVER && state.fetching > 0).then_some(state.fetches_done);
        is_moving.then(|| scheduler::now().as_nanos() as u64).or(reads)
    }

    fn close(&self) {
        self.link.close(self.side);
    }

    fn is_drained(&self) -> bool {
        self.link.state().is_drained()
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
        // As with a mapped file. It holds for all of a client's connections.
        if memory.is_borrowed() && self.link.way(CLIENT).0 == Host::Client(1) {
            return Err(Error::new(libc::EFAULT, "that memory cannot be registered"));
        }
        let mut state = self.link.state();
        state.last_key += 1;
        let key = state.last_key;
        state.regions.insert(key, (memory.clone(), range, access));
        Ok(Box::new(Registered(self.link.clone(), key)))
    }

    fn prefers_copy(&self, _len: usize) -> bool {
        !self.link.has_cargo && scheduler::one_in(2)
    }

    fn write(
        &self,
        to: &[Remote],
        fill: &mut dyn FnMut(&mut [IoSliceMut<'_>]) -> io::Result<usize>,
    ) -> Result<io::Result<usize>, Error> {
        self.enter()?;
        let mut bytes = vec![0; total(to)];
        Ok(fill(&mut [IoSliceMut::new(&mut bytes)]).inspect(|&len| {
            bytes.truncate(len);
            self.link.post(SERVER, Packet::Write(to.to_vec(), bytes));
        }))
    }

    fn start_fetch(&self, tag: u64, exposed: &[Remote]) -> Result<bool, Error> {
        if !self.link.has_cargo {
            self.enter()?;
            let len = total(exposed);
            self.link.start_fetch(tag, exposed.to_vec(), len);
        }
        Ok(!self.link.has_cargo)
    }

    fn take_fetched(&self) -> Option<(u64, Cargo)> {
        let mut state = self.link.state();
        let (tag, bytes) = state.fetched.pop_front()?;
        (!state.sides[SERVER].closed).then(|| (tag, bytes.into()))
    }

    fn read(
        &self,
        from: &[Remote],
        cargo: &[u8],
        skip: usize,
        drain: &mut dyn FnMut(&[IoSlice<'_>]) -> io::Result<usize>,
    ) -> Result<io::Result<usize>, Error> {
        Ok(drain(&[IoSlice::new(&cargo[skip..][..total(from)])]))
    }
}

impl Pollable for End {
    fn descriptors(&self) -> SmallVec<[BorrowedFd<'_>; 4]> {
        SmallVec::new()
    }

    fn peek(&self) -> Option<bool> {
        let mut state = self.link.state();
        let has_fetched = self.side == SERVER && !state.fetched.is_empty();
        let side = &mut state.sides[self.side];
        let has_ended = side.closed || side.peer_gone;
        Some(
            std::mem::take(&mut side.woken) || has_fetched || has_ended || !side.arrived.is_empty(),
        )
    }

    fn arm(&self) -> Option<Sleep> {
        (self.peek() == Some(false)).then(Sleep::default)
    }

    fn woke(&self, _descriptor: Option<usize>) {}
}

impl Drop for End {
    fn drop(&mut self) {
        self.close();
    }
}

impl Registration for Registered {
    fn key(&self) -> u32 {
        self.1
    }
}

impl Drop for Registered {
    fn drop(&mut self) {
        self.0.state().regions.remove(&self.1);
    }
}
