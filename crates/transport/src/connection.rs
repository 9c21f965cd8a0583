//! The one interface to every transport, shaped like a reliable verbs connection.

use std::io::{self, IoSlice, IoSliceMut};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use dafs_os::memory::{Memory, Sharing};

use crate::{Cargo, Error, Pollable};

/// The largest message. A transport with smaller buffers sends it in pieces.
pub const MAX_MESSAGE: usize = 128 << 10;

/// The most bytes that one request moves by one-sided transfers.
pub const MAX_TRANSFER: usize = 1 << 20;

/// A piece of the client's registered memory, as the server names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Remote {
    /// The client's virtual address.
    pub address: u64,
    /// Length in bytes.
    pub len: u32,
    /// The key of the [`Registration`] that holds it.
    pub key: u32,
}

/// What the server may do to registered memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Only read it, so it may be mapped read-only.
    Read,
    /// Read and write it.
    ReadWrite,
}

/// Registered memory. Dropping it ends the server's access; no request may be using it then,
/// unless the connection is closed.
pub trait Registration: Send + Sync {
    /// The key for a [`Remote`] inside it.
    fn key(&self) -> u32;
}

/// A received message, valid during the call that hands it over.
#[derive(Clone, Copy, Debug)]
pub struct Message<'a> {
    /// What the peer sent.
    pub bytes: &'a [u8],
    /// Opaque: whatever came along for [`Connection::read`]. Keep a copy to read later.
    pub cargo: &'a [u8],
}

/// One end of a reliable, ordered connection.
///
/// One thread at a time calls [`poll`](Self::poll) and [`wait`](Self::wait). Any thread may call
/// the rest at any time, also from inside `poll`'s callback. After an error that is not about
/// registration or the caller's own I/O, the connection is dead and `poll` says why.
pub trait Connection: Pollable + Send + Sync {
    /// Sends a message. It never waits for the peer: what does not fit is queued, up to a limit,
    /// and goes out during `poll` and `wait`, which this wakes if need be.
    ///
    /// `exposed` lists what the server will fetch with `read` for this message, in that order, so
    /// that a transport without one-sided reads can send it along.
    fn send(&self, message: &[u8], exposed: &[Remote]) -> Result<(), Error>;

    /// Hands over the messages that have arrived, in order, and counts them. It never waits.
    fn poll(&self, deliver: &mut dyn FnMut(Message<'_>)) -> Result<usize, Error>;

    /// Returns when `poll` may have work, after `limit`, or after a `wake`. With `spin` it first
    /// spins briefly, and less when spinning has not paid.
    fn wait(&self, limit: Duration, spin: bool);

    /// Ends the current `wait`, or the next one.
    fn wake(&self);

    /// While a long message is partly through, either way: a count that grows as bytes move. On a
    /// slow link it shows that the peer is there, though no message arrives.
    fn bulk_progress(&self) -> Option<u64> {
        None
    }

    /// Tears the connection down, after a best effort to deliver what was sent.
    fn close(&self);

    /// After `close`, on the client: whether the server's access to registered memory is gone.
    /// Until then, the buffers of unanswered requests must not be reused.
    fn is_drained(&self) -> bool;

    /// The kind of memory that `register` needs. With [`Sharing::Private`], any memory will do.
    fn sharing(&self) -> Sharing;

    /// Client: lets the server reach `range` of `memory`. `ENOMEM` means the locked-memory limit.
    fn register(
        &self,
        memory: &Arc<Memory>,
        range: Range<usize>,
        access: Access,
    ) -> Result<Box<dyn Registration>, Error>;

    /// Client: whether copying `len` bytes through registered memory costs less than registering
    /// them for one transfer. The first call for a size may measure both.
    fn prefers_copy(&self, _len: usize) -> bool {
        false
    }

    /// Server: one-sided write. Calls `fill` once with buffers as long in total as `to`, and places
    /// as many bytes as it returns. They arrive before any message that is sent afterwards. It never
    /// waits for the peer.
    ///
    /// The inner result is `fill`'s own.
    fn write(
        &self,
        to: &[Remote],
        fill: &mut dyn FnMut(&mut [IoSliceMut<'_>]) -> io::Result<usize>,
    ) -> Result<io::Result<usize>, Error>;

    /// As [`write`](Self::write), but it may call `fill` for one part after another, until one is
    /// short. The result counts them all.
    fn write_in_parts(
        &self,
        to: &[Remote],
        fill: &mut dyn FnMut(&mut [IoSliceMut<'_>]) -> io::Result<usize>,
    ) -> Result<io::Result<usize>, Error> {
        self.write(to, fill)
    }

    /// Server: starts to fetch all that a message exposed, if `read` needs that, and tells whether
    /// it did. The next `poll` sets it going.
    fn start_fetch(&self, _tag: u64, _exposed: &[Remote]) -> Result<bool, Error> {
        Ok(false)
    }

    /// Server, after `poll`: the tag and the cargo of a fetch that is complete. Until it is taken,
    /// `wait` does not sleep. A fetch never completes on a connection that is dead.
    fn take_fetched(&self) -> Option<(u64, Cargo)> {
        None
    }

    /// Server: calls `drain` once with the bytes of `from`. It never waits for the peer. `cargo` is
    /// what came with the message or was fetched for it, and `skip` counts the bytes that the
    /// message exposed before `from`.
    ///
    /// The inner result is `drain`'s own.
    fn read(
        &self,
        from: &[Remote],
        cargo: &[u8],
        skip: usize,
        drain: &mut dyn FnMut(&[IoSlice<'_>]) -> io::Result<usize>,
    ) -> Result<io::Result<usize>, Error>;
}

/// The most pieces in one transfer.
pub(crate) const MAX_PIECES: usize = 1024;

/// The length of a transfer, if it is within the limits.
pub(crate) fn transfer_len(pieces: &[Remote]) -> Result<usize, Error> {
    let len = pieces.iter().map(|piece| piece.len as usize).sum();
    if pieces.len() > MAX_PIECES {
        let reason = format!("a transfer has more than {MAX_PIECES} pieces");
        return Err(Error::new(libc::EMSGSIZE, reason));
    } else if len > MAX_TRANSFER {
        return Err(Error::over_limit("a transfer", len, MAX_TRANSFER));
    }
    Ok(len)
}

/// Checks the arguments of [`Connection::register`], and gives the address of the range.
pub(crate) fn address_of(memory: &Memory, range: &Range<usize>) -> Result<u64, Error> {
    if range.start > range.end || range.end > memory.size() {
        let reason = format!("cannot register bytes {range:?} of {}", memory.size());
        return Err(Error::new(libc::EINVAL, reason));
    }
    Ok((memory.start().addr().get() + range.start) as u64)
}

impl Remote {
    /// Where it starts among the `len` bytes at `address`, if it lies within them.
    pub(crate) fn offset_in(&self, address: u64, len: usize) -> Option<usize> {
        let offset = usize::try_from(self.address.checked_sub(address)?).ok()?;
        (offset.checked_add(self.len as usize)? <= len).then_some(offset)
    }
}
