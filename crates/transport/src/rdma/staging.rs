//! The server's buffers between a file and the adapter.
//!
//! A connection registers them when it needs them and gives them back when it is idle, so that
//! locked memory follows the load and not the number of clients.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use dafs_os::clock;

use super::domain::{Domain, Region};
use super::outbox::Ticket;
use crate::{Error, MAX_TRANSFER};

/// The size of the smallest buffers. A server's connection always has one.
pub(super) const SMALLEST: usize = 32 << 10;
/// The size of each kind of buffer, and how many of it a connection may have.
const CLASSES: [(usize, usize); 3] = [(SMALLEST, 32), (256 << 10, 8), (MAX_TRANSFER, 4)];
/// How long spare buffers are kept, and how long a refused registration is not tried again.
pub(super) const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Staging {
    classes: [Class; CLASSES.len()],
    /// Buffers that the adapter has, until the ticket is complete.
    in_flight: VecDeque<(Ticket, Region)>,
    last_used: Duration,
    refused_until: Duration,
}

#[derive(Default)]
struct Class {
    free: Vec<Region>,
    count: usize,
}

/// The answer to a wish for a buffer.
pub(super) enum Offer {
    Buffer(Region),
    /// One will be free soon.
    Wait,
    /// None this large can be had: make do with the smallest.
    Refused,
}

fn class_of(len: usize) -> usize {
    CLASSES.iter().take_while(|&&(size, _)| size < len).count()
}

impl Staging {
    /// With the one buffer that lets any transfer finish, whatever the locked-memory limit.
    pub fn with_reserve(domain: &Arc<Domain>) -> Result<Self, Error> {
        let mut staging = Self::default();
        staging.classes[0] = Class { free: vec![domain.buffer(SMALLEST)?], count: 1 };
        Ok(staging)
    }

    /// A buffer of at least `len` bytes, which is at most [`MAX_TRANSFER`].
    pub fn take(&mut self, domain: &Arc<Domain>, len: usize) -> Offer {
        self.last_used = clock::coarse();
        let index = class_of(len);
        let (class, (size, most)) = (&mut self.classes[index], CLASSES[index]);
        if let Some(buffer) = class.free.pop() {
            return Offer::Buffer(buffer);
        }
        if class.count < most && self.last_used >= self.refused_until {
            match domain.buffer(size) {
                Ok(buffer) => {
                    class.count += 1;
                    return Offer::Buffer(buffer);
                }
                Err(error) => {
                    tracing::warn!("transfers are slower than they could be: {error}");
                    self.refused_until = self.last_used + PATIENCE;
                }
            }
        }
        // A buffer that another thread holds may be waiting for a slow disk.
        let coming = self.in_flight.iter().any(|(_, buffer)| buffer.size() == size);
        if coming || index == 0 { Offer::Wait } else { Offer::Refused }
    }

    /// Takes a buffer back that the adapter is done with.
    pub fn give(&mut self, buffer: Region) {
        self.classes[class_of(buffer.size())].free.push(buffer);
    }

    /// Takes a buffer back that is the adapter's until `ticket`, the latest, is complete.
    pub fn give_after(&mut self, ticket: Ticket, buffer: Region) {
        self.in_flight.push_back((ticket, buffer));
    }

    pub fn release(&mut self, completed: Ticket) {
        while let Some((_, buffer)) = self.in_flight.pop_front_if(|(last, _)| *last <= completed) {
            self.give(buffer);
        }
    }

    /// Whether there is more than the reserve.
    pub fn has_spares(&self) -> bool {
        self.classes.iter().map(|class| class.count).sum::<usize>() > 1
    }

    /// Gives back the spare buffers of a connection that is idle.
    pub fn trim(&mut self) {
        if clock::coarse() >= self.last_used + PATIENCE {
            for (index, class) in self.classes.iter_mut().enumerate() {
                while class.count > usize::from(index == 0) && class.free.pop().is_some() {
                    class.count -= 1;
                }
            }
        }
    }
}
