//! From a request to its handler, and what all handlers share.

mod attributes;
mod control;
mod data;
mod direct;
mod extents;
mod listing;
mod locks;
mod open;
mod tree;
mod xattr;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use dafs_client::layer::{Caller, Layer};
use dafs_client::{Client, Error, Result};
use rustix::process::{getegid, geteuid};

use crate::abi::{ForgetOne, InHeader, opcode};
use crate::calls::Calls;
use crate::device::Arguments;
use crate::inodes::Inode;
use crate::kernel::Kernel;
use crate::process::{self, Process, Processes};
use control::Unmounters;
use direct::DirectReads;
pub use locks::Holders;
use open::Opens;

pub struct FileSystem {
    pub client: Client,
    pub kernel: Arc<Kernel>,
    pub calls: Calls,
    layer: Arc<dyn Layer>,
    /// The mount's own identity. It serves for what the kernel has checked and nobody will own.
    own: Caller,
    /// The mount's user and group.
    owner: (u32, u32),
    processes: Processes,
    opens: Opens,
    direct_reads: DirectReads,
    unmounters: Unmounters,
    lock_waiters: AtomicUsize,
    /// The writes that are waiting for the kernel to drop their pages.
    invalidating: AtomicUsize,
    requests: AtomicU64,
}

pub struct Request<'a> {
    pub header: InHeader,
    pub arguments: Arguments<'a>,
    /// Room for a large reply.
    pub output: &'a mut [u8],
    /// Sees to it that another worker takes the next request. Only a read has yet to call it.
    pub before_waiting: &'a dyn Fn(),
}

/// Proof that a handler has replied.
#[derive(PartialEq)]
enum Replied {
    Delivered,
    /// The caller was gone, so the kernel knows nothing of what was done.
    Lost,
    /// Another worker may be the one to reply.
    InFlight,
}

fn fail<T>(errno: i32) -> Result<T> {
    Err(Error::from_errno(errno))
}

impl FileSystem {
    pub fn new(client: Client, kernel: Arc<Kernel>) -> Result<Self> {
        let (layer, own) = client.layer()?;
        Ok(Self {
            layer: Arc::clone(layer),
            own: own.clone(),
            owner: (geteuid().as_raw(), getegid().as_raw()),
            client,
            kernel,
            calls: Calls::default(),
            processes: Processes::default(),
            opens: Opens::default(),
            direct_reads: DirectReads::default(),
            unmounters: Unmounters::default(),
            lock_waiters: AtomicUsize::new(0),
            invalidating: AtomicUsize::new(0),
            requests: AtomicU64::new(0),
        })
    }

    pub fn handle(&self, mut request: Request<'_>) {
        let InHeader { opcode, unique, nodeid, pid, .. } = request.header;
        match opcode {
            opcode::FORGET => {
                return self.kernel.inodes.forget(nodeid, request.arguments.take().unwrap_or(0));
            }
            opcode::BATCH_FORGET => return self.forget_batch(request.arguments),
            opcode::INTERRUPT => return self.interrupt(request),
            // The kernel sends these in the background, so they say nothing about their thread.
            opcode::READ | opcode::WRITE | opcode::RELEASE | opcode::RELEASEDIR => {}
            _ => self.kernel.unconfirmed.confirm(pid),
        }
        self.requests.fetch_add(1, Relaxed);
        self.calls.begin(&request.header);
        let inode = self.kernel.inodes.get(nodeid);
        match inode.clone().and_then(|inode| self.dispatch(&inode, &mut request)) {
            Ok(Replied::Delivered | Replied::InFlight) => {}
            Ok(Replied::Lost) => inode.iter().for_each(|inode| self.kernel.distrust(inode)),
            Err(error) => self.refuse(unique, opcode, &error),
        }
    }

    fn refuse(&self, unique: u64, opcode: u32, error: &Error) {
        // The caller gets only the number, so the sentence goes to whoever runs the mount.
        if error.errno() == libc::EIO {
            tracing::warn!("request {opcode} failed: {error}");
        } else if *error != Error::from_errno(error.errno()) {
            tracing::debug!("request {opcode} failed: {error}");
        }
        if self.calls.end(unique) {
            self.kernel.device.refuse(unique, error.errno());
        }
    }

    pub fn tidy(&self) {
        self.processes.drop_the_ended();
        self.kernel.unconfirmed.sweep();
        self.opens.drop_old_retries();
        self.unmounters.drop_the_ended();
        self.kernel.drop_removed(&self.layer, &self.own);
    }

    fn dispatch(&self, inode: &Arc<Inode>, request: &mut Request<'_>) -> Result<Replied> {
        let handler = match request.header.opcode {
            opcode::LOOKUP => Self::lookup,
            opcode::MKDIR | opcode::MKNOD | opcode::SYMLINK => Self::make,
            opcode::LINK => Self::link,
            opcode::UNLINK | opcode::RMDIR => Self::remove,
            opcode::RENAME | opcode::RENAME2 => Self::rename,
            opcode::READLINK => Self::read_link,
            opcode::GETATTR => Self::get_attributes,
            opcode::SETATTR => Self::set_attributes,
            opcode::STATFS => Self::usage,
            opcode::OPEN | opcode::OPENDIR => Self::open,
            opcode::CREATE => Self::create,
            opcode::TMPFILE => Self::create_unnamed,
            opcode::FLUSH => Self::flush,
            opcode::RELEASE | opcode::RELEASEDIR => Self::release,
            opcode::READ => Self::read,
            opcode::WRITE => Self::write,
            opcode::FALLOCATE => Self::allocate,
            opcode::LSEEK => Self::find_extent,
            opcode::COPY_FILE_RANGE => Self::copy,
            opcode::FSYNC | opcode::FSYNCDIR => Self::sync,
            opcode::READDIR | opcode::READDIRPLUS => Self::list,
            opcode::GETLK => Self::test_lock,
            opcode::SETLK | opcode::SETLKW => Self::set_lock,
            opcode::GETXATTR | opcode::LISTXATTR => Self::get_xattr,
            opcode::SETXATTR | opcode::REMOVEXATTR => Self::set_xattr,
            _ => return fail(libc::ENOSYS),
        };
        // `ENOSYS` would make the kernel give that kind of request up, and call an `fsync` done.
        handler(self, inode, request).map_err(|error| match error.errno() {
            libc::ENOSYS => Error::from_errno(libc::EOPNOTSUPP),
            _ => error,
        })
    }

    fn forget_batch(&self, mut arguments: Arguments<'_>) {
        let _count = arguments.take::<u64>();
        while let Ok(ForgetOne { nodeid, nlookup }) = arguments.take() {
            self.kernel.inodes.forget(nodeid, nlookup);
        }
    }

    fn interrupt(&self, mut request: Request<'_>) {
        if request.arguments.take().is_ok_and(|unique| !self.calls.interrupt(unique)) {
            // Another worker may only just have read it. If so, the kernel sends this again.
            dafs_os::thread::sleep(Duration::from_millis(1));
            self.kernel.device.refuse(request.header.unique, libc::EAGAIN);
        }
    }

    fn reply(&self, request: &Request<'_>, bytes: &[u8]) -> Replied {
        self.reply_with(request, bytes, &[])
    }

    fn reply_with(&self, request: &Request<'_>, first: &[u8], second: &[u8]) -> Replied {
        let unique = request.header.unique;
        if self.calls.end(unique) && self.kernel.device.reply(unique, first, second) {
            Replied::Delivered
        } else {
            Replied::Lost
        }
    }

    /// Whether the request comes from someone other than the mount's own user.
    fn is_guest(&self, header: &InHeader) -> bool {
        self.owner.0 == 0 && (header.uid, header.gid) != self.owner
    }

    /// The user behind a request.
    fn user(&self, header: &InHeader) -> Caller {
        self.as_user(header, self.own.clone())
    }

    fn as_user(&self, header: &InHeader, manager: Caller) -> Caller {
        if !self.is_guest(header) {
            return manager;
        }
        manager.acting_for(header.uid, header.gid, process::groups(header.pid))
    }

    /// The process behind a request, as a manager of the cache.
    fn manager(&self, header: &InHeader) -> Result<Caller> {
        Ok(self.process(header)?.manager.clone())
    }

    fn process(&self, header: &InHeader) -> Result<Arc<Process>> {
        self.processes.of_thread(header.pid, &self.client)
    }
}
