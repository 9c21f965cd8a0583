//! The Unix socket beside the rings. It carries descriptors and doorbells, and its end is the
//! end of the connection.

use std::io::{IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use rustix::event::PollFlags;
use rustix::io::Errno;
use rustix::net::{
    self, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, ReturnFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags,
};

use crate::waker::{Deadline, is_ready};
use crate::{Access, Error};

/// The version of these packets and of the rings' layout.
pub(super) const VERSION: u64 = 1;

/// Five little-endian words, of which the first tells the kind.
#[derive(Clone, Copy)]
pub(super) enum Packet {
    /// From the server, first, with the memfd of the rings.
    Rings { version: u64 },
    /// Look at the rings.
    Doorbell,
    /// From the client, with a memfd.
    Register { key: u32, window: Window },
    /// From the client.
    Deregister { key: u32 },
}

/// The part of a memfd that a client registers, and its address there.
#[derive(Clone, Copy)]
pub(super) struct Window {
    pub(super) address: u64,
    pub(super) offset: usize,
    pub(super) len: usize,
    pub(super) access: Access,
}

type Bytes = [[u8; 8]; 5];

impl Packet {
    fn encode(self) -> Bytes {
        let words = match self {
            Self::Rings { version } => [1, version, 0, 0, 0],
            Self::Doorbell => [2, 0, 0, 0, 0],
            Self::Deregister { key } => [3, key.into(), 0, 0, 0],
            Self::Register { key, window: Window { address, offset, len, access } } => {
                let kind = if access == Access::Read { 4 } else { 5 };
                [kind, key.into(), address, offset as u64, len as u64]
            }
        };
        words.map(u64::to_le_bytes)
    }

    fn decode(bytes: Bytes) -> Option<Self> {
        Some(match bytes.map(u64::from_le_bytes) {
            [1, version, ..] => Self::Rings { version },
            [2, ..] => Self::Doorbell,
            [3, key, ..] => Self::Deregister { key: key.try_into().ok()? },
            [kind @ (4 | 5), key, address, offset, len] => {
                let access = if kind == 4 { Access::Read } else { Access::ReadWrite };
                let (offset, len) = (offset.try_into().ok()?, len.try_into().ok()?);
                let window = Window { address, offset, len, access };
                Self::Register { key: key.try_into().ok()?, window }
            }
            _ => return None,
        })
    }
}

/// A connected `SOCK_SEQPACKET` socket.
pub(super) struct Control(pub(super) OwnedFd);

impl Control {
    pub(super) fn fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }

    /// If the socket is full, the peer has packets to wake it; if it is broken, `receive` tells.
    pub(super) fn ring_if(&self, asked: bool) {
        if asked {
            let _ = self.try_send(Packet::Doorbell, None);
        }
    }

    pub(super) fn try_send(&self, packet: Packet, fd: Option<BorrowedFd<'_>>) -> Result<(), Errno> {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut extra = SendAncillaryBuffer::new(&mut space);
        if fd.is_some() {
            extra.push(SendAncillaryMessage::ScmRights(fd.as_slice()));
        }
        let (bytes, flags) = (packet.encode(), SendFlags::DONTWAIT | SendFlags::NOSIGNAL);
        net::sendmsg(&self.0, &[IoSlice::new(bytes.as_flattened())], &mut extra, flags).map(drop)
    }

    pub(super) fn send(
        &self,
        packet: Packet,
        fd: Option<BorrowedFd<'_>>,
        deadline: Deadline,
    ) -> Result<(), Error> {
        loop {
            match (self.try_send(packet, fd), deadline.left()) {
                (Ok(()), _) => return Ok(()),
                (Err(Errno::AGAIN | Errno::INTR), Some(left)) => {
                    is_ready(self.fd(), PollFlags::OUT, left);
                }
                // Descriptors on their way count against the sender's limit of open files.
                (Err(Errno::TOOMANYREFS), Some(_)) => std::thread::sleep(Duration::from_millis(1)),
                (Err(Errno::AGAIN | Errno::INTR), None) => {
                    return Err(Error::new(libc::ETIMEDOUT, "the peer does not read its socket"));
                }
                (Err(cause), _) => return Err(Error::os("cannot pass shared memory", cause)),
            }
        }
    }

    /// A packet, if one is waiting.
    pub(super) fn receive(&self) -> Result<Option<(Packet, Option<OwnedFd>)>, Error> {
        let mut bytes = Bytes::default();
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut extra = RecvAncillaryBuffer::new(&mut space);
        let into = &mut [IoSliceMut::new(bytes.as_flattened_mut())];
        let flags = RecvFlags::DONTWAIT | RecvFlags::CMSG_CLOEXEC;
        let received = match net::recvmsg(&self.0, into, &mut extra, flags) {
            Ok(received) if received.bytes > 0 => received,
            Ok(_) | Err(Errno::CONNRESET) => return Err(Error::hung_up()),
            Err(Errno::AGAIN | Errno::INTR) => return Ok(None),
            Err(cause) => return Err(Error::os("the connection broke", cause)),
        };
        if received.flags.contains(ReturnFlags::CTRUNC) {
            let reason = "cannot take the peer's shared memory: too many open files; \
                          raise the limit with `ulimit -n`";
            return Err(Error::new(libc::EMFILE, reason));
        }
        let fd = extra.drain().find_map(|message| match message {
            RecvAncillaryMessage::ScmRights(mut fds) => fds.next(),
            _ => None,
        });
        let packet = Packet::decode(bytes).filter(|_| received.bytes == size_of::<Bytes>());
        Ok(Some((packet.ok_or_else(|| Error::garbage("an unknown packet"))?, fd)))
    }

    /// Tells the peer that nothing more will come.
    pub(super) fn finish(&self) {
        let _ = net::shutdown(&self.0, net::Shutdown::Write);
    }

    pub(super) fn has_peer_finished(&self) -> bool {
        is_ready(self.fd(), PollFlags::RDHUP, Duration::ZERO)
    }
}
