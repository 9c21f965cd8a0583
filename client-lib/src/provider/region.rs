//! Memory that requests name, and its registration with each current connection.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use dafs_os::clock;
use dafs_os::memory::Memory;
use dafs_os::sync::Mutex;
use dafs_proto::Segment;
use dafs_transport::{Access, Registration};

use super::SessionConnection;
use crate::Result;
use crate::types::counters::{Count, Counters};
use crate::types::options::Register;

/// The unit of elastic registration. No cache buffer lies across two.
const CHUNK: usize = 1 << 20;

pub(crate) struct Region {
    memory: Arc<Memory>,
    access: Access,
    policy: Register,
    pins: Mutex<Pins>,
    /// Whether a registration has ever failed, and whether one has ever been made.
    has_failed: AtomicBool,
    has_worked: AtomicBool,
}

#[derive(Default)]
struct Pins {
    /// By the number of the connection.
    epochs: [u64; dafs_proto::limits::MAX_CONNECTIONS],
    /// By the offset at which each starts and the number of its connection, with the time of its
    /// last use.
    kept: BTreeMap<(usize, usize), (Arc<Pin>, Duration)>,
}

/// A registration, which lasts while a region or a request holds it.
pub(super) struct Pin {
    registration: Box<dyn Registration>,
    bytes: u64,
    counters: Arc<Counters>,
}

impl Drop for Pin {
    fn drop(&mut self) {
        self.counters.add(Count::RegisteredBytes, self.bytes.wrapping_neg());
    }
}

impl Region {
    pub fn new(memory: Arc<Memory>, access: Access, policy: Register) -> Arc<Self> {
        let (pins, has_failed, has_worked) = Default::default();
        Arc::new(Self { memory, access, policy, pins, has_failed, has_worked })
    }

    /// Whether it cannot be registered, and never was. So no request that names it has gone out.
    pub fn is_refused(&self) -> bool {
        self.has_failed.load(SeqCst) && !self.has_worked.load(SeqCst)
    }

    pub fn memory(&self) -> &Memory {
        &self.memory
    }

    fn base(&self) -> u64 {
        self.memory.start().addr().get() as u64
    }

    /// Adds `bytes` of the region to a request's segments, joined to the last one if it can be.
    pub fn extend(&self, segments: &mut Vec<Segment>, bytes: Range<usize>) {
        let (address, len) = (self.base() + bytes.start as u64, bytes.len() as u32);
        match segments.last_mut() {
            Some(last)
                if last.address + u64::from(last.len) == address
                    && !bytes.start.is_multiple_of(CHUNK) =>
            {
                last.len += len;
            }
            _ => segments.push(Segment { address, len, key: 0 }),
        }
    }

    pub(super) fn holds(&self, segment: &Segment) -> bool {
        let end = segment.address + u64::from(segment.len);
        self.base() <= segment.address && end <= self.base() + self.memory.size() as u64
    }

    /// Gives `segment` its key. With `exact`, no more than the segment is registered.
    pub(super) fn pin(
        &self,
        link: &SessionConnection,
        segment: &mut Segment,
        exact: bool,
        counters: &Arc<Counters>,
    ) -> Result<Arc<Pin>> {
        let start = (segment.address - self.base()) as usize;
        let pin = match self.policy {
            Register::Upfront if !exact => self.keep(link, 0..self.memory.size(), counters)?,
            Register::Elastic if !exact => {
                let first = start - start % CHUNK;
                self.keep(link, first..self.memory.size().min(first + CHUNK), counters)?
            }
            _ => self.register(link, start..start + segment.len as usize, counters)?,
        };
        segment.key = pin.registration.key();
        Ok(pin)
    }

    pub(super) fn register_whole(
        &self,
        link: &SessionConnection,
        counters: &Arc<Counters>,
    ) -> Result<()> {
        self.keep(link, 0..self.memory.size(), counters).map(drop)
    }

    fn keep(
        &self,
        link: &SessionConnection,
        bytes: Range<usize>,
        counters: &Arc<Counters>,
    ) -> Result<Arc<Pin>> {
        let mut pins = self.pins.lock();
        if std::mem::replace(&mut pins.epochs[link.number], link.epoch) != link.epoch {
            pins.kept.retain(|&(_, number), _| number != link.number);
        }
        let now = if self.policy == Register::Elastic { clock::coarse() } else { Duration::ZERO };
        if let Some((pin, used)) = pins.kept.get_mut(&(bytes.start, link.number)) {
            *used = now;
            return Ok(Arc::clone(pin));
        }
        let pin = self.register(link, bytes.clone(), counters)?;
        pins.kept.insert((bytes.start, link.number), (Arc::clone(&pin), now));
        Ok(pin)
    }

    fn register(
        &self,
        link: &SessionConnection,
        bytes: Range<usize>,
        counters: &Arc<Counters>,
    ) -> Result<Arc<Pin>> {
        let len = bytes.len() as u64;
        let registration = link.connection.register(&self.memory, bytes, self.access);
        if registration.is_ok() { &self.has_worked } else { &self.has_failed }.store(true, SeqCst);
        let registration = registration?;
        counters.add(Count::Registrations, 1);
        counters.add(Count::RegisteredBytes, len);
        Ok(Arc::new(Pin { registration, bytes: len, counters: Arc::clone(counters) }))
    }

    /// Ends the elastic registrations that no request has used since `before`, and says whether
    /// there were any. `ended` is told of each while it cannot be made again.
    pub fn shed(&self, before: Duration, mut ended: impl FnMut(Range<usize>)) -> bool {
        if self.policy != Register::Elastic {
            return false;
        }
        let mut pins = self.pins.lock();
        let idle = pins
            .kept
            .extract_if(.., |_, (pin, used)| *used <= before && Arc::strong_count(pin) == 1);
        let mut starts: Vec<usize> = idle.map(|((start, _), _)| start).collect();
        starts.dedup();
        let is_gone = |&&start: &&usize| pins.kept.range((start, 0)..(start + 1, 0)).count() == 0;
        starts.iter().filter(is_gone).for_each(|&start| ended(start..start + CHUNK));
        !starts.is_empty()
    }

    /// Ends every registration that no request holds.
    pub fn unpin(&self) {
        self.pins.lock().kept.clear();
    }
}
