//! Whether to register memory for one transfer or to copy it, by what each costs on this device.

use std::hint::black_box;
use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use dafs_os::clock;
use dafs_os::memory::Memory;

use super::domain::{Domain, map};
use super::setup::domain_towards;
use crate::waker::Deadline;
use crate::{Access, Error, Host, MAX_TRANSFER, Registration};

/// The quickest of this many tries counts, so that one interruption decides nothing.
const TRIES: usize = 3;

/// For each power of two up to the largest transfer: whether copying is the cheaper.
#[derive(Default)]
pub(super) struct Costs([OnceLock<bool>; MAX_TRANSFER.ilog2() as usize + 1]);

impl Costs {
    pub fn prefers_copy(&self, domain: &Arc<Domain>, len: usize) -> bool {
        let power = len.clamp(1, MAX_TRANSFER).ilog2();
        *self.0[power as usize].get_or_init(|| {
            // The application's child would lack every page that a transfer had borrowed from.
            !domain.id.library.kernel_copies_on_fork()
                || is_copy_cheaper(domain, 1 << power).unwrap_or(true)
        })
    }
}

fn is_copy_cheaper(domain: &Arc<Domain>, len: usize) -> Result<bool, Error> {
    // Below the size of a huge page, as most of an application's buffers are.
    let (memory, source) = (map(len)?, vec![1_u8; len]);
    let (mut copying, mut registering) = (Duration::MAX, Duration::MAX);
    for _ in 0..TRIES {
        let start = clock::now();
        // SAFETY: both are `len` bytes long, and nobody else knows of either.
        unsafe { black_box(memory.start().as_ptr()).copy_from(source.as_ptr(), len) };
        let copied = clock::now();
        drop(domain.expose(&memory, 0..len, Access::ReadWrite)?);
        copying = copying.min(copied - start);
        registering = registering.min(clock::now() - copied);
    }
    Ok(copying < registering)
}

/// A device with no connection on it, for a benchmark to time registrations.
pub struct Device(Arc<Domain>);

impl Device {
    /// The one that leads to `host`.
    pub fn towards(host: &Host) -> Result<Self, Error> {
        let open = |address| domain_towards(address, Deadline::after(Duration::from_secs(5)));
        let none = Err(Error::new(libc::EADDRNOTAVAIL, "the host has no address"));
        host.resolve()?.into_iter().fold(none, |found, it| found.or_else(|_| open(it))).map(Self)
    }

    /// Its name in the kernel.
    pub fn name(&self) -> String {
        self.0.id.device_name().unwrap_or_default()
    }

    /// One `ibv_reg_mr`, as a client makes it for a read. Dropping the result is `ibv_dereg_mr`.
    pub fn register(
        &self,
        memory: &Arc<Memory>,
        range: Range<usize>,
    ) -> Result<impl Registration + use<>, Error> {
        self.0.expose(memory, range, Access::ReadWrite)
    }
}
