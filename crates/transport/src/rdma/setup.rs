//! Connecting and accepting.

use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::Duration;

use dafs_os::sync::Mutex;
use dafs_verbs_sys as sys;
use rustix::event::PollFlags;

use super::cm::{Event, Id};
use super::domain::{Domain, SharedDomains};
use super::link::{Link, Side};
use super::profile::{Fabric, Profile};
use crate::waker::{Deadline, is_ready};
use crate::{Connection, Error};

/// How often a listener whose device is gone looks for it.
const REBIND_EVERY: Duration = Duration::from_millis(250);

/// Connects within `limit`. `ENODEV` means that this host cannot reach `address` by RDMA.
pub fn connect(address: SocketAddr, limit: Duration) -> Result<Box<dyn Connection>, Error> {
    let deadline = Deadline::after(limit);
    let domain = domain_towards(address, deadline)?;
    let link = Link::new(domain.clone(), Side::Client)?;
    domain.id.connect(read_depth(domain.limits.max_qp_rd_atom))?;
    if !expect(&domain.id, sys::RDMA_CM_EVENT_ESTABLISHED, deadline)?.greeted {
        return Err(Error::garbage("it is not a dafs server; check the port"));
    }
    link.pair.lower_rnr_timer();
    Ok(Box::new(link))
}

/// A new domain on the device that leads to `address`.
pub(super) fn domain_towards(
    address: SocketAddr,
    deadline: Deadline,
) -> Result<Arc<Domain>, Error> {
    let (id, limit) = (Id::new()?, deadline.left().unwrap_or_default());
    id.join(Fabric::from_environment()?)?;
    id.resolve_address(address, limit)?;
    expect(&id, sys::RDMA_CM_EVENT_ADDR_RESOLVED, deadline)?;
    id.resolve_route(limit)?;
    expect(&id, sys::RDMA_CM_EVENT_ROUTE_RESOLVED, deadline)?;
    Domain::new(id)
}

fn expect(id: &Id, wanted: sys::rdma_cm_event_type, deadline: Deadline) -> Result<Event, Error> {
    loop {
        match (id.event()?, deadline.left()) {
            (Some(event), _) if event.kind == wanted => return Ok(event),
            (Some(event), _) => return Err(refusal(&event, id.profile())),
            (None, Some(left)) => is_ready(id.as_fd(), PollFlags::IN, left),
            (None, None) => {
                return Err(Error::new(libc::ETIMEDOUT, "the host does not answer over RDMA"));
            }
        };
    }
}

fn refusal(event: &Event, profile: Profile) -> Error {
    let (errno, cause) = match event.kind {
        sys::RDMA_CM_EVENT_REJECTED => profile.rejection(event.status),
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
    fabric: Fabric,
    /// What to take each device for, if not for what it says.
    profile: Option<Profile>,
    domains: Mutex<SharedDomains>,
}

impl Listener {
    /// Listens at `address`. Port 0 picks a free one.
    pub fn bind(address: SocketAddr) -> Result<Self, Error> {
        let fabric = Fabric::from_environment()?;
        let id = listen(address, fabric)?;
        let (address, id) = (id.local_address().unwrap_or(address), Mutex::new(Some(id)));
        Ok(Self { address, id, fabric, profile: None, domains: Mutex::default() })
    }

    /// Treats every device as one of `profile`, so that tests can run its choices on soft-RoCE.
    pub fn assuming(self, profile: Profile) -> Self {
        Self { profile: Some(profile), ..self }
    }

    /// The device that it listens on. There is none for a wildcard address.
    pub(super) fn device_name(&self) -> Option<String> {
        self.id.lock().as_ref()?.device_name()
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
            *listening = listen(self.address, self.fabric).ok();
            return Ok(None);
        };
        sleep(id.as_fd());
        match id.event()? {
            Some(Event { request: Some(request), greeted, read_depth, .. }) => {
                self.admit(request?, greeted, read_depth).map(Some)
            }
            Some(Event { kind: sys::RDMA_CM_EVENT_DEVICE_REMOVAL, .. }) => {
                tracing::warn!("the RDMA device of {} is gone; waiting for it", self.address);
                *listening = None;
                Ok(None)
            }
            // A bond has failed over, and the listener is still bound to the old port.
            Some(Event { kind: sys::RDMA_CM_EVENT_ADDR_CHANGE, .. }) => {
                tracing::warn!("{} has moved to another RDMA port; listening anew", self.address);
                *listening = None;
                Ok(None)
            }
            _ => Ok(None),
        }
    }

    /// It does not wait for the client to confirm: the connection's `poll` tells if it never does.
    fn admit(&self, id: Id, greeted: bool, depth: u8) -> Result<Caller, Error> {
        let Some(peer) = id.peer_address().filter(|_| greeted && depth > 0) else {
            id.reject();
            return Err(Error::garbage("it is not a dafs client of this version"));
        };
        id.join(self.fabric)?;
        let profile = self.profile.unwrap_or(id.profile());
        let domain = Domain::among(id, profile, &mut self.domains.lock())?;
        let link = Link::new(domain.clone(), Side::Server).inspect_err(|_| domain.id.reject())?;
        domain.id.accept(depth.min(read_depth(domain.limits.max_qp_init_rd_atom)))?;
        link.pair.lower_rnr_timer();
        Ok((Box::new(link), peer))
    }
}

fn listen(address: SocketAddr, fabric: Fabric) -> Result<Id, Error> {
    let id = Id::new()?;
    id.join(fabric)?;
    id.listen(address)?;
    Ok(id)
}
