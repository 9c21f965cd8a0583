//! Connecting and accepting.

use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use dafs_os::sync::Mutex;
use dafs_verbs_sys as sys;
use rustix::event::PollFlags;

use super::cm::{Event, Id};
use super::domain::Domain;

use super::link::{Link, Side};
use crate::waker::{Deadline, is_ready};
use crate::{Connection, Error};

/// The reason in an InfiniBand rejection when the listener itself refused.
const REJECTED_BY_CONSUMER: i32 = 28;

/// How often a listener whose device is gone looks for it.
const REBIND_EVERY: Duration = Duration::from_millis(250);

/// Connects within `limit`. `ENODEV` means that this host cannot reach `address` by RDMA.
pub fn connect(address: SocketAddr, limit: Duration) -> Result<Box<dyn Connection>, Error> {
    let deadline = Deadline::after(limit);
    let expect = |id: &Id, wanted| loop {
        match id.event()? {
            Some(event) if event.kind == wanted => return Ok(event),
            Some(event) => return Err(refusal(&event)),
            None => match deadline.left() {
                Some(left) => is_ready(id.as_fd(), PollFlags::IN, left),
                None => {
                    return Err(Error::new(libc::ETIMEDOUT, "the host does not answer over RDMA"));
                }
            },
        };
    };
    let id = Id::new()?;
    id.resolve_address(address, limit)?;
    expect(&id, sys::RDMA_CM_EVENT_ADDR_RESOLVED)?;
    id.resolve_route(limit)?;
    expect(&id, sys::RDMA_CM_EVENT_ROUTE_RESOLVED)?;
    let domain = Domain::new(id)?;
    let link = Link::new(domain.clone(), Side::Client)?;
    domain.id.connect(read_depth(domain.limits.max_qp_rd_atom))?;
    if !expect(&domain.id, sys::RDMA_CM_EVENT_ESTABLISHED)?.greeted {
        return Err(Error::garbage("it is not a dafs server; check the port"));
    }
    link.pair.lower_rnr_timer();
    Ok(Box::new(link))
}

fn refusal(event: &Event) -> Error {
    let (errno, cause) = match event.kind {
        sys::RDMA_CM_EVENT_REJECTED if event.status == REJECTED_BY_CONSUMER => {
            (libc::ECONNABORTED, "the server refused the connection; its log says why")
        }
        sys::RDMA_CM_EVENT_REJECTED => (libc::ECONNREFUSED, "nothing listens at that port"),
        sys::RDMA_CM_EVENT_ADDR_ERROR | sys::RDMA_CM_EVENT_DEVICE_REMOVAL => {
            (libc::ENODEV, "no RDMA device leads there; `dafs doctor` shows what is missing")
        }
        _ => (libc::EHOSTUNREACH, "the host does not answer over RDMA; try `dafs doctor` there"),
    };
    let Event { name, status, .. } = event;
    Error::new(errno, format!("{cause} ({name}, {status})"))
}

fn read_depth(device_limit: i32) -> u8 {
    device_limit.clamp(1, 64) as u8
}

/// A new connection, and where it comes from.
type Caller = (Box<dyn Connection>, SocketAddr);

/// Waits for clients at one address. If the device goes away, it listens again when one is back.
pub struct Listener {
    address: SocketAddr,
    id: Mutex<Option<Id>>,
}

impl Listener {
    /// Listens at `address`. Port 0 picks a free one.
    pub fn bind(address: SocketAddr) -> Result<Self, Error> {
        let id = listen(address)?;
        Ok(Self { address: id.local_address().unwrap_or(address), id: Mutex::new(Some(id)) })
    }

    /// Listens at the first of a host's addresses that it can.
    pub(crate) fn bind_first(addresses: &[SocketAddr]) -> Result<Self, Error> {
        let none = Err(Error::new(libc::EADDRNOTAVAIL, "the host has no address"));
        addresses.iter().fold(none, |bound, &address| bound.or_else(|_| Self::bind(address)))
    }

    /// The address, with the real port.
    pub fn local_addr(&self) -> SocketAddr {
        self.address
    }

    /// Waits up to `limit` for a client; `None` may come sooner. An error concerns one client only.
    pub fn accept(&self, limit: Duration) -> Result<Option<Caller>, Error> {
        self.accept_after(|fd| _ = is_ready(fd, PollFlags::IN, limit))
    }

    /// As `accept`, where `sleep` waits for a descriptor to turn readable.
    pub(crate) fn accept_after(
        &self,
        sleep: impl FnOnce(BorrowedFd<'_>),
    ) -> Result<Option<Caller>, Error> {
        let mut listening = self.id.lock();
        let Some(id) = &*listening else {
            dafs_os::thread::sleep(REBIND_EVERY);
            *listening = listen(self.address).ok();
            return Ok(None);
        };
        sleep(id.as_fd());
        match id.event()? {
            Some(Event { request: Some(request), greeted, read_depth, .. }) => {
                admit(request?, greeted, read_depth).map(Some)
            }
            Some(Event { kind: sys::RDMA_CM_EVENT_DEVICE_REMOVAL, .. }) => {
                tracing::warn!("the RDMA device of {} is gone; waiting for it", self.address);
                *listening = None;
                Ok(None)
            }
            _ => Ok(None),
        }
    }
}

fn listen(address: SocketAddr) -> Result<Id, Error> {
    let id = Id::new()?;
    id.listen(address)?;
    Ok(id)
}

/// It does not wait for the client to confirm: the connection's `poll` tells if it never does.
fn admit(id: Id, greeted: bool, depth: u8) -> Result<Caller, Error> {
    let Some(peer) = id.peer_address().filter(|_| greeted && depth > 0) else {
        id.reject();
        return Err(Error::garbage("it is not a dafs client of this version"));
    };
    let domain = Domain::new(id)?;
    let link = Link::new(domain.clone(), Side::Server).inspect_err(|_| domain.id.reject())?;
    domain.id.accept(depth.min(read_depth(domain.limits.max_qp_init_rd_atom)))?;
    link.pair.lower_rnr_timer();
    Ok((Box::new(link), peer))
}
