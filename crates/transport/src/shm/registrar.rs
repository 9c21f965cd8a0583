//! The client's side of registration: it passes memfds to the server, and waits for no answer.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use dafs_os::memory::Memory;
use dafs_os::sync::Mutex;
use rustix::io::Errno;

use super::control::{Control, Packet, Window};
use crate::connection::address_of;
use crate::waker::Deadline;
use crate::{Access, Error, Registration};

/// How long a registration waits for a server that has hundreds of them still to read.
const PATIENCE: Duration = Duration::from_secs(30);

pub(super) struct Registrar {
    pub(super) control: Control,
    last_key: AtomicU32,
    /// Keys whose end the socket had no room for.
    ended: Mutex<Vec<u32>>,
}

struct Registered {
    registrar: std::sync::Weak<Registrar>,
    key: u32,
}

impl Registrar {
    pub(super) fn new(control: Control) -> Arc<Self> {
        Arc::new(Self { control, last_key: AtomicU32::new(0), ended: Mutex::default() })
    }

    pub(super) fn register(
        self: &Arc<Self>,
        memory: &Memory,
        range: Range<usize>,
        access: Access,
    ) -> Result<Box<dyn Registration>, Error> {
        let address = address_of(memory, &range)?;
        let reason = "shm can register only memory that it can share with the server";
        let fd = memory.memfd().ok_or_else(|| Error::new(libc::EOPNOTSUPP, reason))?;
        self.report_ended();
        let key = self.last_key.fetch_add(1, Relaxed).wrapping_add(1);
        let window = Window { address, offset: range.start, len: range.len(), access };
        self.control.send(Packet::Register { key, window }, Some(fd), Deadline::after(PATIENCE))?;
        Ok(Box::new(Registered { registrar: Arc::downgrade(self), key }))
    }

    pub(super) fn report_ended(&self) {
        let mut ended = self.ended.lock();
        while let Some(&key) = ended.last()
            && self.control.try_send(Packet::Deregister { key }, None) != Err(Errno::AGAIN)
        {
            ended.pop();
        }
    }
}

impl Registration for Registered {
    fn key(&self) -> u32 {
        self.key
    }
}

impl Drop for Registered {
    fn drop(&mut self) {
        if let Some(registrar) = self.registrar.upgrade() {
            registrar.ended.lock().push(self.key);
            registrar.report_ended();
        }
    }
}
