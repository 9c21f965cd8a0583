//! How the bytes of an uncached read or write get between the caller's memory and the server.
//!
//! Memory that the application has registered is used as it is. Other memory is registered for the
//! one transfer, or copied through a bounce buffer, whichever the connection finds cheaper.

use std::collections::BTreeMap;
use std::ptr::NonNull;
use std::sync::{Arc, Weak};
use std::time::Duration;

use dafs_os::clock;
use dafs_os::memory::{Memory, Sharing};
use dafs_proto::{Op, Segment};
use dafs_transport::{Access, MAX_TRANSFER};

use super::{Events, Provider, Region, Request};
use crate::types::options::Register;
use crate::{Error, Result};

/// Up to this many bytes travel in the message, which costs less than any transfer.
const INLINE: usize = 2 << 10;
/// The size of a bounce buffer for small transfers, so that those lock little memory.
const SMALL_BOUNCE: usize = 128 << 10;
const MAX_IDLE_BOUNCES: usize = 8;
/// How long bounce buffers outlast their use.
const KEEP_BOUNCES: Duration = Duration::from_secs(2);

/// What a transfer may try. Each is for when the one before has failed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Way {
    Cheapest,
    Copied,
    Inline,
}

/// How one request's bytes reach the server or the caller.
pub(crate) enum Route {
    Inline,
    /// The caller's own memory, from this offset in the region.
    Lent(Arc<Region>, usize),
    /// Through the start of a bounce buffer.
    Bounced(Arc<Region>),
}

/// The registered memory that routes can take.
#[derive(Default)]
pub(super) struct Routes {
    /// The application's regions, by their first addresses.
    registered: BTreeMap<usize, Weak<Region>>,
    /// How many of them there may be before those that are gone are swept out.
    sweep_at: usize,
    bounces: Vec<Arc<Region>>,
    last_bounce: Duration,
}

impl Way {
    /// What to try after `error` on `route`, if the error came from the lack of registered memory.
    pub fn after(self, error: &Error, route: Option<&Route>) -> Option<Self> {
        match route {
            _ if self == Self::Inline => None,
            Some(Route::Lent(region, _)) if region.is_refused() => Some(Self::Copied),
            _ => (error.errno() == libc::ENOMEM).then_some(Self::Inline),
        }
    }
}

impl Route {
    /// A request for `len` bytes. `op` is given their segments, unless they go inline.
    pub fn request(&self, len: usize, op: impl FnOnce(Option<Vec<Segment>>) -> Op) -> Request {
        let (region, start) = match self {
            Self::Inline => return Request::new(vec![op(None)]),
            Self::Lent(region, start) => (region, *start),
            Self::Bounced(region) => (region, 0),
        };
        let mut segments = Vec::new();
        region.extend(&mut segments, start..start + len);
        let request = Request::new(vec![op(Some(segments))]).within(region);
        Request { lent: matches!(self, Self::Lent(..)), ..request }
    }
}

impl Routes {
    /// The application's region that holds all of `memory`.
    fn find(&mut self, memory: NonNull<[u8]>) -> Option<Route> {
        let address = memory.addr().get();
        loop {
            let (&start, region) = self.registered.range(..=address).next_back()?;
            let Some(region) = region.upgrade() else {
                self.registered.remove(&start);
                continue;
            };
            let fits = address - start + memory.len() <= region.memory().size();
            return fits.then(|| Route::Lent(region, address - start));
        }
    }

    /// Frees the bounce buffers that are not in use, and the locked memory that they take.
    pub fn drop_bounces(&mut self) {
        self.bounces.clear();
    }

    pub fn drop_bounces_if_idle(&mut self, now: Duration) {
        if now >= self.last_bounce + KEEP_BOUNCES {
            self.drop_bounces();
        }
    }
}

impl<E: Events> Provider<E> {
    /// Has later transfers within `region`, which the application has registered, use it.
    pub fn route_through(&self, region: &Arc<Region>) {
        let routes = &mut self.slots.lock().routes;
        if routes.registered.len() >= routes.sweep_at {
            routes.registered.retain(|_, region| region.strong_count() > 0);
            routes.sweep_at = 2 * routes.registered.len() + 1;
        }
        routes.registered.insert(region.memory().start().addr().get(), Arc::downgrade(region));
    }

    /// The route for up to [`MAX_TRANSFER`] bytes of the caller's. A server on this host can map
    /// only memory that was made for it, so with [`Sharing::Shared`] they are always copied.
    ///
    /// # Safety
    /// `memory` must stay valid until the request that takes the route has been answered.
    pub unsafe fn route(
        &self,
        memory: NonNull<[u8]>,
        (access, sharing): (Access, Sharing),
        way: Way,
    ) -> Result<Route> {
        if way == Way::Inline || memory.len() <= INLINE {
            return Ok(Route::Inline);
        }
        if (way, sharing) == (Way::Cheapest, Sharing::Private) {
            let mut slots = self.slots.lock();
            if let Some(route) = slots.routes.find(memory) {
                return Ok(route);
            }
            let link = slots.link.clone();
            drop(slots);
            if !link.is_some_and(|link| link.connection.prefers_copy(memory.len())) {
                // SAFETY: the caller vouches for it.
                let memory = unsafe { Memory::borrowed(memory.cast(), memory.len()) };
                return Ok(Route::Lent(Region::new(Arc::new(memory), access, Register::PerIo), 0));
            }
        }
        let size = if memory.len() <= SMALL_BOUNCE { SMALL_BOUNCE } else { MAX_TRANSFER };
        let mut slots = self.slots.lock();
        let bounces = &mut slots.routes.bounces;
        if let Some(at) = bounces.iter().rposition(|it| it.memory().size() == size) {
            return Ok(Route::Bounced(bounces.remove(at)));
        }
        drop(slots);
        let memory = Arc::new(Memory::new(size, sharing)?);
        Ok(Route::Bounced(Region::new(memory, Access::ReadWrite, Register::Upfront)))
    }

    /// Keeps the bounce buffer of a request that the server has answered.
    pub fn recycle(&self, route: Route) {
        let Route::Bounced(region) = route else { return };
        let mut slots = self.slots.lock();
        let routes = &mut slots.routes;
        routes.last_bounce = clock::coarse();
        let _oldest = (routes.bounces.len() == MAX_IDLE_BOUNCES).then(|| routes.bounces.remove(0));
        routes.bounces.push(region);
        drop(slots);
    }

    /// Frees the bounce buffers that are not in use.
    pub fn drop_bounces(&self) {
        self.slots.lock().routes.drop_bounces();
    }
}
