//! Takes a stream apart that is already at hand. It is the fuzzer's way to the frame parser.

use std::io::Write;
use std::net::TcpStream;
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use dafs_os::memory::Memory;

use super::inbox::Inbox;
use super::regions::{self, SharedRegions};
use crate::{Access, Error, Message};

/// Receives `parts` one after another, with `range` of `memory` registered under the key 1. Each
/// part must fit a socket's buffer.
pub fn receive_recording<'a>(
    parts: impl Iterator<Item = &'a [u8]>,
    memory: &Arc<Memory>,
    range: Range<usize>,
    deliver: &mut dyn FnMut(Message<'_>),
) -> Result<(), Error> {
    let broken = |cause| Error::os("cannot replay a stream", cause);
    let (mut sender, receiver) = UnixStream::pair().map_err(broken)?;
    let receiver = TcpStream::from(OwnedFd::from(receiver));
    let (mut inbox, regions) = (Inbox::default(), SharedRegions::default());
    let _registered = regions::register(&regions, memory, range, Access::ReadWrite)?;
    for part in parts {
        sender.write_all(part).map_err(broken)?;
        while inbox.poll(&receiver, &regions, deliver)? > 0 {}
    }
    Ok(())
}
