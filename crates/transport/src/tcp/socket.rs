//! Making TCP connections.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::fd::AsRawFd;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use super::Tcp;
use crate::Error;

/// Room for every client of a restarted server to come back at once. The kernel may lower it.
const BACKLOG: i32 = 4096;

pub(crate) fn connect(address: SocketAddr, limit: Duration) -> Result<Tcp, Error> {
    let failed = |cause| Error::os(address.ip(), cause);
    let socket = TcpStream::connect_timeout(&address, limit.max(Duration::from_millis(1)));
    let socket = socket.map(dafs_os::descriptor::kept).map_err(failed)?;
    // With nobody listening on a local port, the kernel may pick that very port for this end.
    if socket.local_addr().is_ok_and(|local| local == address) {
        let _ = rustix::net::sockopt::set_socket_linger(&socket, Some(Duration::ZERO));
        return Err(failed(io::Error::from_raw_os_error(libc::ECONNREFUSED)));
    }
    Tcp::new(socket)
}

pub(crate) struct Listener(TcpListener);

impl Listener {
    /// Listens on the first address that works, and tells the port.
    pub(crate) fn bind(addresses: &[SocketAddr]) -> Result<(Self, u16), Error> {
        let bind = |address| {
            let listener = TcpListener::bind(address)?;
            rustix::net::listen(&listener, BACKLOG)?;
            listener.set_nonblocking(true)?;
            let port = listener.local_addr()?.port();
            io::Result::Ok((Self(listener), port))
        };
        let mut outcome = Err(Error::new(libc::EADDRNOTAVAIL, "the host has no address"));
        for address in addresses {
            outcome = bind(address).map_err(|cause| Error::os(address.ip(), cause));
            // Moving on from an address in use would put two servers behind one name.
            if !outcome.as_ref().is_err_and(|error| error.errno != libc::EADDRINUSE) {
                break;
            }
        }
        outcome
    }

    pub(crate) fn fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }

    /// A connection, if one is waiting.
    pub(crate) fn accept(&self) -> Result<Option<(Tcp, SocketAddr)>, Error> {
        match self.0.accept() {
            Ok((socket, from)) => Ok(Some((Tcp::new(socket)?, from))),
            Err(e) if matches!(e.kind(), ErrorKind::WouldBlock | ErrorKind::ConnectionAborted) => {
                Ok(None)
            }
            Err(cause) => Err(Error::os("cannot accept a connection", cause)),
        }
    }
}

/// The bytes that the socket has taken and the peer has not acknowledged.
pub(super) fn unacknowledged(socket: &TcpStream) -> u64 {
    let mut count: libc::c_int = 0;
    // SAFETY: this request writes one `int`. If it fails, the count stays 0.
    unsafe { libc::ioctl(socket.as_raw_fd(), libc::TIOCOUTQ, &raw mut count) };
    count.max(0) as u64
}
