//! The connection manager: identifiers, which are like sockets, and their events.

use std::ffi::c_int;
use std::net::{Ipv6Addr, SocketAddr, SocketAddrV6};
use std::os::fd::{AsFd, BorrowedFd};
use std::ptr::{self, NonNull};
use std::sync::OnceLock;
use std::time::Duration;

use dafs_os::descriptor::kept_raw;
use dafs_verbs_sys as sys;

use rustix::net::SocketAddrAny;

use super::device;
use super::library::{Library, done, failure, made, text};
use super::profile::{Fabric, Profile};
use crate::Error;

/// The private data of a request: a magic word and the version of the framing in `piece`.
pub(super) const GREETING: &[u8] = b"dafs\x01";

/// Connection requests that may wait for `accept`.
const BACKLOG: c_int = 512;

/// An identifier with an event channel of its own.
pub(super) struct Id {
    pub library: Library,
    channel: NonNull<sys::rdma_event_channel>,
    raw: *mut sys::rdma_cm_id,
    device: OnceLock<device::Use>,
    /// A device context that this identifier uses in place of the library's shared one.
    own_context: Option<NonNull<sys::ibv_context>>,
}

// SAFETY: librdmacm's calls may come from any thread.
unsafe impl Send for Id {}
// SAFETY: as for `Send`.
unsafe impl Sync for Id {}

/// An event, already acknowledged.
pub(super) struct Event {
    pub kind: sys::rdma_cm_event_type,
    pub status: c_int,
    pub name: String,
    /// How many RDMA READs the peer can serve at once.
    pub read_depth: u8,
    /// Whether the private data is [`GREETING`].
    pub greeted: bool,
    /// The new identifier of a connection request.
    pub request: Option<Result<Id, Error>>,
}

impl Id {
    pub fn new() -> Result<Self, Error> {
        let mut id = Self::with_channel(Library::get()?)?;
        let create = id.library.verbs.rdma_create_id;
        // SAFETY: the channel is open, and `raw` is valid for writing.
        let status =
            unsafe { create(id.channel.as_ptr(), &mut id.raw, ptr::null_mut(), sys::RDMA_PS_TCP) };
        done(status, "create an RDMA endpoint")?;
        Ok(id)
    }

    fn with_channel(library: Library) -> Result<Self, Error> {
        const ACTION: &str = "open the RDMA connection manager";
        // SAFETY: it takes no arguments.
        let channel = made(unsafe { (library.verbs.rdma_create_event_channel)() }, ACTION)
            .map_err(|error| match error.errno {
                libc::EMFILE | libc::ENFILE => error,
                _ => failure(libc::ENODEV, ACTION),
            })?;
        // SAFETY: the channel holds the only copy of its descriptor.
        unsafe { (*channel.as_ptr()).fd = kept_raw(channel.as_ref().fd) };
        let id = Self {
            library,
            channel,
            raw: ptr::null_mut(),
            device: OnceLock::new(),
            own_context: None,
        };
        rustix::io::ioctl_fionbio(&id, true).map_err(|e| failure(e.raw_os_error(), ACTION))?;
        Ok(id)
    }

    /// Takes over the identifier of a connection request, and moves it to a channel of its own.
    fn adopt(library: Library, raw: *mut sys::rdma_cm_id) -> Result<Self, Error> {
        let mut id = Self::with_channel(library).inspect_err(|_| {
            // SAFETY: nothing else owns it, and its event is acknowledged.
            unsafe { (library.verbs.rdma_destroy_id)(raw) };
        })?;
        id.raw = raw;
        id.note_device();
        // SAFETY: both are alive, and the identifier has no unacknowledged event.
        let status = unsafe { (library.verbs.rdma_migrate_id)(raw, id.channel.as_ptr()) };
        done(status, "take a connection request")?;
        Ok(id)
    }

    pub fn raw(&self) -> *mut sys::rdma_cm_id {
        self.raw
    }

    /// The device, once an address is resolved or a request has come.
    pub fn context(&self) -> *mut sys::ibv_context {
        // SAFETY: the identifier is alive.
        unsafe { (*self.raw).verbs }
    }

    /// The device's name, once there is a device.
    pub fn device_name(&self) -> Option<String> {
        // SAFETY: the identifier holds its device open, and a name ends with NUL.
        unsafe { Some(text((*self.context().as_ref()?.device).name.as_ptr())) }
    }

    pub fn profile(&self) -> Profile {
        // SAFETY: the identifier holds its device open, if it has one.
        let transport = unsafe { self.context().as_ref().map(|it| (*it.device).transport_type) };
        transport.map_or(Profile::InfiniBand, Profile::of)
    }

    /// Call it before resolving a route, listening or accepting.
    pub fn join(&self, fabric: Fabric) -> Result<(), Error> {
        let set = |option: u32, mut value: u8| {
            let (level, value) = (sys::RDMA_OPTION_ID as _, ptr::from_mut(&mut value).cast());
            // SAFETY: the identifier is alive, and both options take one byte.
            unsafe { (self.library.verbs.rdma_set_option)(self.raw, level, option as _, value, 1) }
        };
        // Kernels before 5.1 lack the option, and only take longer to notice a dead peer.
        set(sys::RDMA_OPTION_ID_ACK_TIMEOUT, fabric.ack_timeout);
        let status = fabric.type_of_service.map_or(0, |it| set(sys::RDMA_OPTION_ID_TOS, it));
        done(status, "set the type of service")
    }

    /// Notes the device, if there is one by now.
    fn note_device(&self) -> Option<&device::Use> {
        // A forked child opens a context of its own, and another thread may have held the lock.
        if self.library.was_loaded_before_fork() {
            return None;
        }
        // SAFETY: the identifier holds its device open.
        let context = unsafe { self.context().as_ref() }?;
        Some(self.device.get_or_init(|| device::Use::new(context)))
    }

    /// After a fork, opens the device anew: the library would hand out the parent's context, on
    /// which the kernel refuses a child's commands.
    pub fn leave_inherited_context(&mut self) -> Result<(), Error> {
        if self.library.was_loaded_before_fork() {
            // SAFETY: the identifier has a device. It makes its queue pair on the context in this
            // public field, and keeps its own record of the one that it must release.
            unsafe {
                let opened = (self.library.verbs.ibv_open_device)((*self.context()).device);
                self.own_context = Some(made(opened, "open the RDMA device after fork")?);
                (*self.raw).verbs = opened;
            }
        }
        Ok(())
    }

    pub fn listen(&self, address: SocketAddr) -> Result<(), Error> {
        let (verbs, mut name) = (self.library.verbs, SocketAddrAny::from(address));
        // SAFETY: the identifier is alive, and `name` holds a socket address.
        let bound = unsafe { (verbs.rdma_bind_addr)(self.raw, name.as_mut_ptr().cast()) };
        done(bound, "bind")?;
        // The kernel takes a loopback address without a device, which no client could reach.
        if self.context().is_null() && !address.ip().is_unspecified() {
            return Err(failure(libc::ENODEV, "bind"));
        }
        // SAFETY: the identifier is alive.
        let listening = unsafe { (verbs.rdma_listen)(self.raw, BACKLOG) };
        done(listening, "listen")
    }

    pub fn resolve_address(&self, address: SocketAddr, limit: Duration) -> Result<(), Error> {
        let (resolve, mut name) =
            (self.library.verbs.rdma_resolve_addr, SocketAddrAny::from(address));
        // SAFETY: the identifier is alive, and `name` holds a socket address.
        let status =
            unsafe { resolve(self.raw, ptr::null_mut(), name.as_mut_ptr().cast(), millis(limit)) };
        done(status, "find the host")
    }

    pub fn resolve_route(&self, limit: Duration) -> Result<(), Error> {
        // SAFETY: the identifier is alive.
        let status = unsafe { (self.library.verbs.rdma_resolve_route)(self.raw, millis(limit)) };
        done(status, "find an RDMA route")
    }

    /// Asks for a connection on which the server may have `read_depth` RDMA READs in flight.
    pub fn connect(&self, read_depth: u8) -> Result<(), Error> {
        let mut parameters = parameters(read_depth, 0);
        // SAFETY: the identifier is alive, and the private data is static.
        let status = unsafe { (self.library.verbs.rdma_connect)(self.raw, &mut parameters) };
        done(status, "ask for an RDMA connection")
    }

    /// Accepts a connection on which the client may issue no RDMA READ.
    pub fn accept(&self, read_depth: u8) -> Result<(), Error> {
        let mut parameters = parameters(0, read_depth);
        // SAFETY: the identifier is alive, and the private data is static.
        let status = unsafe { (self.library.verbs.rdma_accept)(self.raw, &mut parameters) };
        done(status, "accept an RDMA connection")
    }

    pub fn reject(&self) {
        // SAFETY: the identifier is alive, and there is no private data.
        unsafe { (self.library.verbs.rdma_reject)(self.raw, ptr::null(), 0) };
    }

    pub fn local_address(&self) -> Option<SocketAddr> {
        // SAFETY: the identifier is alive, and the union has room for any address.
        unsafe { socket_address((&raw const (*self.raw).route.addr.__bindgen_anon_1).cast()) }
    }

    pub fn peer_address(&self) -> Option<SocketAddr> {
        // SAFETY: as in `local_address`.
        unsafe { socket_address((&raw const (*self.raw).route.addr.__bindgen_anon_2).cast()) }
    }

    /// The next event, if one has come.
    pub fn event(&self) -> Result<Option<Event>, Error> {
        let verbs = self.library.verbs;
        let mut raw = ptr::null_mut();
        // SAFETY: the channel is open, and `raw` is valid for writing.
        let status = unsafe { (verbs.rdma_get_cm_event)(self.channel.as_ptr(), &mut raw) };
        match done(status, "read an RDMA event") {
            Err(error) if matches!(error.errno, libc::EAGAIN | libc::EINTR) => return Ok(None),
            other => other?,
        }
        // SAFETY: the event and its private data are valid until they are acknowledged.
        unsafe {
            let sys::rdma_cm_event { id, event: kind, status, param, .. } = *raw;
            let sys::rdma_conn_param { private_data, private_data_len, .. } = param.conn;
            let greeted = usize::from(private_data_len) >= GREETING.len()
                && std::slice::from_raw_parts(private_data.cast::<u8>(), GREETING.len())
                    == GREETING;
            (verbs.rdma_ack_cm_event)(raw);
            if let Some(device) = self.note_device()
                && kind == sys::RDMA_CM_EVENT_DEVICE_REMOVAL
            {
                device.note_removal();
            }
            let is_request = kind == sys::RDMA_CM_EVENT_CONNECT_REQUEST;
            Ok(Some(Event {
                kind,
                status,
                name: text((verbs.rdma_event_str)(kind)),
                read_depth: param.conn.initiator_depth,
                greeted,
                request: is_request.then(|| Self::adopt(self.library, id)),
            }))
        }
    }
}

impl AsFd for Id {
    /// Readable when an event has come.
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the channel keeps its descriptor open while it lives.
        unsafe { BorrowedFd::borrow_raw(self.channel.as_ref().fd) }
    }
}

impl Drop for Id {
    fn drop(&mut self) {
        if self.library.is_inherited() {
            return;
        }
        // An unread event may say that the device is removed.
        while !self.raw.is_null() && matches!(self.event(), Ok(Some(_))) {}
        if let Some(device) = self.device.take() {
            device.end();
        }
        let verbs = self.library.verbs;
        // SAFETY: whatever was made on the identifier holds it, and so is gone. Every event is
        // acknowledged.
        unsafe {
            if !self.raw.is_null() {
                (verbs.rdma_destroy_id)(self.raw);
            }
            (verbs.rdma_destroy_event_channel)(self.channel.as_ptr());
            if let Some(context) = self.own_context {
                (verbs.ibv_close_device)(context.as_ptr());
            }
        }
    }
}

fn parameters(responder_resources: u8, initiator_depth: u8) -> sys::rdma_conn_param {
    sys::rdma_conn_param {
        private_data: GREETING.as_ptr().cast(),
        private_data_len: GREETING.len() as u8,
        responder_resources,
        initiator_depth,
        retry_count: 7,
        // Seven would mean for ever, and let a peer that posts no receives hold the send queue.
        rnr_retry_count: 6,
        ..Default::default()
    }
}

fn millis(limit: Duration) -> c_int {
    limit.as_millis().clamp(1, 60_000) as c_int
}

/// # Safety
/// `storage` must point to an address that is as long as its family says.
pub(super) unsafe fn socket_address(storage: *const libc::sockaddr) -> Option<SocketAddr> {
    // SAFETY: the caller vouches for it.
    match c_int::from(unsafe { (*storage).sa_family }) {
        libc::AF_INET => {
            // SAFETY: the family says what the storage holds.
            let v4 = unsafe { &*storage.cast::<libc::sockaddr_in>() };
            Some((v4.sin_addr.s_addr.to_ne_bytes(), u16::from_be(v4.sin_port)).into())
        }
        libc::AF_INET6 => {
            // SAFETY: as above.
            let v6 = unsafe { &*storage.cast::<libc::sockaddr_in6>() };
            let (ip, port) = (Ipv6Addr::from(v6.sin6_addr.s6_addr), u16::from_be(v6.sin6_port));
            Some(SocketAddrV6::new(ip, port, 0, v6.sin6_scope_id).into())
        }
        _ => None,
    }
}
