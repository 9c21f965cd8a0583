//! The sending half: what the socket has not yet taken.

use std::collections::VecDeque;
use std::io::IoSlice;
use std::net::TcpStream;
use std::ops::Range;

use rustix::io::Errno;
use rustix::net::{self, SendAncillaryBuffer, SendFlags};
use smallvec::SmallVec;

use super::cipher::Sealer;
use super::regions::Regions;
use crate::handshake::Secrets;
use crate::{Error, Remote};

/// The most bytes that wait for a peer: more than every request slot can ask for at once.
const MAX_QUEUED: usize = 96 << 20;
/// The most parts that one call sends.
const MAX_VECTOR: usize = 512;
/// Buffers of one-sided writes that are kept for the next ones.
const MAX_SPARES: usize = 4;

type Vector<'a> = SmallVec<[IoSlice<'a>; 8]>;

#[derive(Default)]
pub(super) struct Outbox {
    queue: VecDeque<Part>,
    queued: usize,
    /// The bytes that the socket has taken.
    taken: u64,
    spares: Vec<Vec<u8>>,
    sealer: Option<Sealer>,
}

enum Part {
    Copied(Vec<u8>, Range<usize>),
    /// From [`Outbox::buffer`].
    Lent(Vec<u8>, Range<usize>),
    /// It is sent from where it is, for as long as it stays registered.
    Exposed(Remote),
}

impl Outbox {
    pub(super) fn encrypt(&mut self, secrets: Secrets) {
        self.sealer = Some(Sealer::new(secrets));
    }

    pub(super) fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    pub(super) fn taken(&self) -> u64 {
        self.taken
    }

    /// A buffer of at least `len` bytes for [`push_buffer`](Self::push_buffer). Only this
    /// connection's own data has ever been in it.
    pub(super) fn buffer(&mut self, len: usize) -> Vec<u8> {
        self.spares.pop().filter(|spare| spare.len() >= len).unwrap_or_else(|| vec![0; len])
    }

    pub(super) fn trim(&mut self) {
        self.spares.clear();
    }

    /// Queues the first `len` bytes. They leave with the next message, in the same system call.
    pub(super) fn push_buffer(&mut self, buffer: Vec<u8>, len: usize) -> Result<(), Error> {
        let Some(sealer) = &mut self.sealer else { return self.push(Part::Lent(buffer, 0..len)) };
        let records = sealer.seal(&[IoSlice::new(&buffer[..len])])?;
        self.keep(buffer);
        self.push(Part::copied(records))
    }

    /// Sends what is queued and then a frame, and queues what the socket does not take.
    pub(super) fn send(
        &mut self,
        socket: &TcpStream,
        regions: &Regions,
        own: [&[u8]; 2],
        exposed: &[Remote],
    ) -> Result<(), Error> {
        let mut frame = Vector::from_iter(own.map(IoSlice::new));
        for piece in exposed {
            frame.push(regions.source(piece)?);
        }
        if let Some(sealer) = &mut self.sealer {
            let records = sealer.seal(&frame)?;
            self.push(Part::copied(records))?;
            return self.flush(socket, regions);
        }
        let mut sent = self.send_with(socket, regions, &frame)?;
        let mut skip = |len: usize| {
            let skipped = sent.min(len);
            sent -= skipped;
            skipped
        };
        let [header, message] = own.map(|bytes| &bytes[skip(bytes.len())..]);
        self.push(Part::copied([header, message].concat()))?;
        exposed.iter().try_for_each(|&piece| {
            let mut part = Part::Exposed(piece);
            part.advance(skip(part.len()));
            self.push(part)
        })
    }

    /// Sends as much of the queue as the socket takes.
    pub(super) fn flush(&mut self, socket: &TcpStream, regions: &Regions) -> Result<(), Error> {
        if !self.is_empty() {
            self.send_with(socket, regions, &[])?;
        }
        Ok(())
    }

    /// Offers the queue and then `frame` in one call, and tells how much of `frame` went.
    fn send_with(
        &mut self,
        socket: &TcpStream,
        regions: &Regions,
        frame: &[IoSlice<'_>],
    ) -> Result<usize, Error> {
        let mut vector = Vector::new();
        for part in self.queue.iter().take(MAX_VECTOR) {
            vector.push(match part {
                Part::Copied(bytes, range) | Part::Lent(bytes, range) => {
                    IoSlice::new(&bytes[range.clone()])
                }
                Part::Exposed(piece) => regions.source(piece)?,
            });
        }
        vector.extend(frame.iter().copied().take(MAX_VECTOR - vector.len()));
        let flags = SendFlags::DONTWAIT | SendFlags::NOSIGNAL;
        let sent = net::sendmsg(socket, &vector, &mut SendAncillaryBuffer::default(), flags);
        drop(vector);
        match sent {
            Ok(count) => {
                self.taken += count as u64;
                Ok(self.advance(count))
            }
            Err(Errno::AGAIN | Errno::INTR) => Ok(0),
            Err(cause) => Err(Error::os("the connection broke", cause)),
        }
    }

    /// Drops `count` bytes from the queue, and gives the number that it did not have.
    fn advance(&mut self, mut count: usize) -> usize {
        self.queued -= count.min(self.queued);
        while let Some(part) = self.queue.front_mut() {
            if count < part.len() {
                part.advance(count);
                return 0;
            }
            count -= part.len();
            if let Some(Part::Lent(buffer, _)) = self.queue.pop_front() {
                self.keep(buffer);
            }
        }
        count
    }

    fn keep(&mut self, buffer: Vec<u8>) {
        if self.spares.len() < MAX_SPARES {
            self.spares.push(buffer);
        }
    }

    fn push(&mut self, mut part: Part) -> Result<(), Error> {
        // A short write must not pin a large buffer, or the limit would not bound memory.
        if let Part::Lent(buffer, range) = &mut part
            && !self.is_empty()
            && range.len() < buffer.len() / 2
        {
            let copy = Part::copied(buffer[range.clone()].to_vec());
            self.keep(std::mem::take(buffer));
            part = copy;
        }
        if self.queued + part.len() > MAX_QUEUED {
            return Err(Error::not_reading(MAX_QUEUED));
        } else if part.len() > 0 {
            self.queued += part.len();
            self.queue.push_back(part);
        }
        Ok(())
    }
}

impl Part {
    fn copied(bytes: Vec<u8>) -> Self {
        let all = 0..bytes.len();
        Self::Copied(bytes, all)
    }

    fn len(&self) -> usize {
        match self {
            Self::Copied(_, range) | Self::Lent(_, range) => range.len(),
            Self::Exposed(piece) => piece.len as usize,
        }
    }

    fn advance(&mut self, count: usize) {
        match self {
            Self::Copied(_, range) | Self::Lent(_, range) => range.start += count,
            Self::Exposed(piece) => {
                piece.address += count as u64;
                piece.len -= count as u32;
            }
        }
    }
}
