//! The server's way from an endpoint to authenticated connections.

use std::net::SocketAddr;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use rustix::event::PollFlags;

use crate::handshake::{self, Encrypt};
use crate::waker::{Deadline, Waker};
use crate::{Connection, Endpoint, Error, Host, Key, Kind, early, rdma, shm, simulation, tcp};

/// Listens on one endpoint. One thread accepts; any thread may close.
pub struct Listener {
    socket: Socket,
    endpoint: Endpoint,
    closed: AtomicBool,
    waker: Waker,
}

enum Socket {
    Simulated(Box<dyn simulation::Port>),
    Rdma(rdma::Listener),
    Shm(shm::Listener),
    Tcp(tcp::Listener),
}

/// A connection from someone who has yet to prove who they are. Dropping it hangs up.
pub struct Incoming(Stranger);

enum Stranger {
    Simulated(Arc<dyn Connection>),
    Rdma(Arc<dyn Connection>, SocketAddr),
    Shm(shm::Caller),
    Tcp(Arc<tcp::Tcp>, SocketAddr),
}

/// A server's connection to a known client.
pub struct Accepted {
    /// The connection.
    pub connection: Arc<dyn Connection>,
    /// Its transport.
    pub kind: Kind,
    /// Who is at the other end.
    pub peer: Peer,
    /// Whether all that follows the handshake is encrypted.
    pub is_encrypted: bool,
}

/// Who a client is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Peer {
    /// It has the key at this index of those given to [`Incoming::handshake`].
    Key(usize),
    /// A process on this host, as the kernel saw it when it connected. Whether it may come in is
    /// for the server to decide.
    #[allow(missing_docs)]
    Local { uid: u32, gid: u32, groups: Vec<u32>, pid: u32 },
}

impl Listener {
    /// Starts to listen. Port 0 takes a free port. `dafs://` stands for TCP here; see
    /// [`bind_all`](Self::bind_all).
    pub fn bind(endpoint: &Endpoint) -> Result<Self, Error> {
        Self::open(endpoint).map_err(|mut error| {
            if error.errno == libc::EADDRINUSE {
                error.message += "; stop the server that is there, or choose another address";
            }
            error.during(format_args!("cannot listen on {endpoint}"))
        })
    }

    /// As [`bind`](Self::bind), but `dafs://` gives TCP and, where that works, RDMA on the same
    /// port. The endpoints tell which, and the log says why RDMA is missing.
    pub fn bind_all(endpoint: &Endpoint) -> Result<Vec<Self>, Error> {
        let first = Self::bind(endpoint)?;
        let second = match (endpoint, first.endpoint()) {
            (Endpoint::Any(_), Endpoint::Tcp(host)) => {
                Self::bind(&Endpoint::Rdma(host.clone())).inspect_err(log_tcp_only).ok()
            }
            _ => None,
        };
        Ok([first].into_iter().chain(second).collect())
    }

    fn open(endpoint: &Endpoint) -> Result<Self, Error> {
        let (socket, endpoint) = match endpoint {
            _ if let Some(network) = simulation::network() => {
                (Socket::Simulated(network.bind(endpoint)?), endpoint.clone())
            }
            Endpoint::Tcp(host) | Endpoint::Any(host) => {
                let (listener, port) = tcp::Listener::bind(&host.resolve()?)?;
                (Socket::Tcp(listener), Endpoint::Tcp(Host { port, ..host.clone() }))
            }
            Endpoint::Shm(path) => (Socket::Shm(shm::Listener::bind(path)?), endpoint.clone()),
            Endpoint::Rdma(host) => {
                let listener = rdma::Listener::bind_first(&host.resolve()?)?;
                let port = listener.local_addr().port();
                (Socket::Rdma(listener), Endpoint::Rdma(Host { port, ..host.clone() }))
            }
        };
        Ok(Self { socket, endpoint, closed: AtomicBool::new(false), waker: Waker::new()? })
    }

    /// Where it listens, with the port that it got.
    pub fn endpoint(&self) -> &Endpoint {
        &self.endpoint
    }

    /// Waits for a connection; gives none after [`close`](Self::close). An error, such as a lack
    /// of descriptors, leaves the listener usable: pause, then call again.
    pub fn accept(&self) -> Result<Option<Incoming>, Error> {
        while !self.closed.load(SeqCst) {
            let stranger = match &self.socket {
                Socket::Simulated(port) => port.accept().map(Stranger::Simulated),
                Socket::Rdma(listener) => listener
                    .accept_after(|fd| self.sleep(fd))?
                    .map(|(link, from)| Stranger::Rdma(link.into(), from)),
                Socket::Shm(listener) => {
                    self.sleep(listener.fd());
                    listener.accept()?.map(Stranger::Shm)
                }
                Socket::Tcp(listener) => {
                    self.sleep(listener.fd());
                    listener.accept()?.map(|(tcp, from)| Stranger::Tcp(Arc::new(tcp), from))
                }
            };
            if let Some(stranger) = stranger {
                return Ok(Some(Incoming(stranger)));
            }
        }
        Ok(None)
    }

    fn sleep(&self, fd: BorrowedFd<'_>) {
        self.waker.sleep(fd, PollFlags::IN, Duration::MAX);
    }

    /// Ends the current `accept` and all later ones. Dropping the listener frees the address.
    pub fn close(&self) {
        self.closed.store(true, SeqCst);
        self.waker.wake();
        if let Socket::Simulated(port) = &self.socket {
            port.close();
        }
    }
}

fn log_tcp_only(error: &Error) {
    const ADVICE: &str = "an iWARP device may need a port that TCP does not have, and one such \
                          device fails a wildcard address: add --listen rdma://ADDRESS:PORT";
    match error.errno {
        libc::ENODEV => tracing::info!("serving TCP without RDMA: {error}"),
        libc::EADDRINUSE => tracing::warn!("serving TCP without RDMA: {error}; {ADVICE}"),
        _ => tracing::warn!("serving TCP without RDMA: {error}"),
    }
}

impl Incoming {
    /// Where it comes from, for logs.
    pub fn origin(&self) -> String {
        match &self.0 {
            Stranger::Simulated(_) => "the simulator".to_owned(),
            Stranger::Shm(shm::Caller { peer: Peer::Local { uid, pid, .. }, .. }) => {
                format!("shm, pid {pid}, uid {uid}")
            }
            Stranger::Rdma(_, from) => format!("rdma://{from}"),
            Stranger::Shm(_) => "shm".to_owned(),
            Stranger::Tcp(_, from) => format!("tcp://{from}"),
        }
    }

    /// Finds out who the client is, within `limit`. Call it on a thread that may wait so long.
    pub fn handshake(self, keys: &[Key], limit: Duration) -> Result<Accepted, Error> {
        let deadline = Deadline::after(limit);
        let by_key = |connection: Arc<dyn Connection>, kind, encrypt: Option<Encrypt<'_>>| {
            let (index, is_encrypted, rest) =
                handshake::answer(&*connection, kind, keys, encrypt, deadline)
                    .inspect_err(|_| connection.close())?;
            let connection = early::put_back(connection, rest);
            Ok(Accepted { connection, kind, peer: Peer::Key(index), is_encrypted })
        };
        match self.0 {
            Stranger::Simulated(connection) => Ok(Accepted {
                connection,
                kind: Kind::Tcp,
                peer: Peer::Key(0),
                is_encrypted: false,
            }),
            Stranger::Rdma(link, _) => by_key(link, Kind::Rdma, None),
            Stranger::Shm(caller) => {
                let (shm, peer) = caller.answer(deadline)?;
                Ok(Accepted {
                    connection: Arc::new(shm),
                    kind: Kind::Shm,
                    peer,
                    is_encrypted: false,
                })
            }
            Stranger::Tcp(tcp, _) => by_key(tcp.clone(), Kind::Tcp, Some(&|it| tcp.encrypt(it))),
        }
    }
}
