//! The receiving half: frames from the stream, and one-sided writes into registered memory.

use std::collections::VecDeque;
use std::io::IoSliceMut;
use std::net::TcpStream;

use rustix::io::Errno;
use rustix::net::{self, RecvAncillaryBuffer, RecvFlags};
use smallvec::SmallVec;

use super::cipher::Opener;
use super::frame::{self, HEADER, Header, PIECE};
use super::regions::SharedRegions;
use crate::handshake::Secrets;
use crate::{Error, Message, Remote};

/// How far past the known end of a frame one call reads. A block and its reply fit, since copying
/// that much once more is cheaper than a second system call.
const LOOKAHEAD: usize = 20 << 10;
/// The most pieces that one call fills.
const MAX_VECTOR: usize = 256;
/// The most calls in one `poll`, so that a peer that never pauses cannot keep it from returning.
const MAX_READS: usize = 16;

#[derive(Default)]
pub(super) struct Inbox {
    /// `buffer[start..end]` has been received and not yet used.
    buffer: Vec<u8>,
    start: usize,
    end: usize,
    /// Where the next bytes of the stream belong.
    targets: VecDeque<Remote>,
    opener: Option<Opener>,
    /// The bytes that the socket has given, and how many of them there were at the last message.
    received: u64,
    received_at_message: u64,
}

impl Inbox {
    pub(super) fn encrypt(&mut self, secrets: Secrets) -> Result<(), Error> {
        if self.start < self.end || !self.targets.is_empty() {
            return Err(Error::garbage("it spoke out of turn in the handshake"));
        }
        self.opener = Some(Opener::new(secrets));
        Ok(())
    }

    /// Whether `poll` has work even if the socket has none.
    pub(super) fn has_work(&self) -> bool {
        self.opener.as_ref().is_some_and(Opener::has_plain)
    }

    /// The bytes that have arrived, if they end in the middle of a message; else 0.
    pub(super) fn progress(&self) -> u64 {
        let is_partial = self.received > self.received_at_message
            || self.start < self.end
            || !self.targets.is_empty();
        if is_partial { self.received } else { 0 }
    }

    pub(super) fn has_spare_room(&self) -> bool {
        self.start == self.end && self.buffer.len() > 2 * LOOKAHEAD
    }

    /// Gives back the room that a large frame needed.
    pub(super) fn trim(&mut self) {
        if self.has_spare_room() {
            (self.buffer, self.start, self.end) = (Vec::new(), 0, 0);
        }
    }

    pub(super) fn poll(
        &mut self,
        socket: &TcpStream,
        regions: &SharedRegions,
        deliver: &mut dyn FnMut(Message<'_>),
    ) -> Result<usize, Error> {
        let mut count = 0;
        for _ in 0..MAX_READS {
            let may_have_more = self.receive(socket, regions)?;
            count += self.parse(regions, deliver)?;
            if !may_have_more || count > 0 {
                break;
            }
        }
        if count > 0 {
            self.received_at_message = self.received;
        }
        Ok(count)
    }

    /// The size of the frame at `start` as far as it is known, without the bytes of a write.
    fn next_frame(&self) -> Result<(Option<Header>, usize), Error> {
        let header = self.buffer[self.start..self.end].first_chunk().map(Header::decode);
        let header = header.transpose()?;
        let body = match header {
            Some(Header::Message { len, cargo }) => len + cargo,
            Some(Header::Write { pieces, .. }) => pieces * PIECE,
            None => 0,
        };
        Ok((header, HEADER + body))
    }

    /// Reads once, and tells whether that filled all the room.
    fn receive(&mut self, socket: &TcpStream, regions: &SharedRegions) -> Result<bool, Error> {
        if self.start > 0 {
            self.buffer.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
        }
        let wanted = self.next_frame()?.1 + LOOKAHEAD;
        if self.buffer.len() < wanted {
            self.buffer.resize(wanted, 0);
        }
        let regions = (!self.targets.is_empty()).then(|| regions.read());
        let mut vector = match &regions {
            Some(regions) => regions.targets(self.targets.iter().take(MAX_VECTOR))?,
            None => SmallVec::new(),
        };
        if vector.len() == self.targets.len() {
            vector.push(IoSliceMut::new(&mut self.buffer[self.end..wanted]));
        }
        let room: usize = vector.iter().map(|part| part.len()).sum();
        let mut counted = |into: &mut [IoSliceMut<'_>]| {
            receive(socket, into).inspect(|&count| self.received += count as u64)
        };
        let count = match &mut self.opener {
            Some(opener) => opener.read(&mut vector, counted)?,
            None => counted(&mut vector)?,
        };
        drop(vector);
        self.end += self.advance_targets(count);
        Ok(count == room)
    }

    /// Notes that `count` bytes have arrived, and gives the number that no target took.
    fn advance_targets(&mut self, mut count: usize) -> usize {
        while let Some(piece) = self.targets.front_mut() {
            if count < piece.len as usize {
                piece.address += count as u64;
                piece.len -= count as u32;
                return 0;
            }
            count -= piece.len as usize;
            self.targets.pop_front();
        }
        count
    }

    fn parse(
        &mut self,
        regions: &SharedRegions,
        deliver: &mut dyn FnMut(Message<'_>),
    ) -> Result<usize, Error> {
        let mut count = 0;
        while let (Some(header), size) = self.next_frame()?
            && size <= self.end - self.start
        {
            let body = &self.buffer[self.start + HEADER..self.start + size];
            self.start += size;
            match header {
                Header::Message { len, .. } => {
                    let (bytes, cargo) = body.split_at(len);
                    deliver(Message { bytes, cargo });
                    count += 1;
                }
                Header::Write { len, .. } => {
                    let pieces = body.as_chunks().0.iter().map(frame::decode_piece);
                    self.targets.extend(first_bytes(pieces, len));
                    if self.targets.iter().map(|piece| piece.len as usize).sum::<usize>() != len {
                        return Err(Error::garbage("a write is longer than its pieces"));
                    }
                    self.place_buffered(regions)?;
                }
            }
        }
        Ok(count)
    }

    /// Copies the start of a write, which was read together with its header.
    fn place_buffered(&mut self, regions: &SharedRegions) -> Result<(), Error> {
        let regions = regions.read();
        let before = self.start;
        for piece in &self.targets {
            let count = (piece.len as usize).min(self.end - self.start);
            regions.targets([piece].into_iter())?[0][..count]
                .copy_from_slice(&self.buffer[self.start..][..count]);
            self.start += count;
        }
        self.advance_targets(self.start - before);
        Ok(())
    }
}

/// The non-empty pieces that hold the first `len` bytes.
fn first_bytes(pieces: impl Iterator<Item = Remote>, len: usize) -> impl Iterator<Item = Remote> {
    let mut left = len as u32;
    pieces.filter_map(move |piece| {
        let len = piece.len.min(left);
        left -= len;
        (len > 0).then_some(Remote { len, ..piece })
    })
}

/// Gives 0 if nothing has arrived.
fn receive(socket: &TcpStream, into: &mut [IoSliceMut<'_>]) -> Result<usize, Error> {
    let flags = RecvFlags::DONTWAIT;
    let received = match into {
        [only] => net::recv(socket, &mut **only, flags).map(|(count, _)| count),
        _ => net::recvmsg(socket, into, &mut RecvAncillaryBuffer::default(), flags)
            .map(|received| received.bytes),
    };
    match received {
        Ok(0) => Err(Error::hung_up()),
        Ok(count) => Ok(count),
        Err(Errno::AGAIN | Errno::INTR) => Ok(0),
        Err(cause) => Err(Error::os("the connection broke", cause)),
    }
}
