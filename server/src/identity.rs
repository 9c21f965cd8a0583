//! Whom a request acts for, and what that user may do.
//!
//! A server that runs as root changes files under the user's own ids, so the kernel decides. Any
//! other server applies Linux's rules itself, and the kernel then applies them to the server.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use dafs_proto::{Attr, Failure, Identity, Rights};
use rustix::io::Errno;
use rustix::process::{self, Gid, Uid};
use rustix::thread::{set_thread_groups, set_thread_res_gid, set_thread_res_uid};

use crate::principal::NOBODY;

/// Whether the process listens on RDMA. Linux refuses writes to a verbs or rdma_cm descriptor from a
/// thread that has ever changed its ids, even back again. So each such change then gets a new thread.
pub(crate) static USES_VERBS: AtomicBool = AtomicBool::new(false);

/// The user that the server runs as.
pub(crate) fn own() -> Identity {
    let groups = process::getgroups().unwrap_or_default();
    Identity {
        uid: process::geteuid().as_raw(),
        gid: process::getegid().as_raw(),
        groups: groups.iter().map(|gid| gid.as_raw()).collect(),
    }
}

/// A user, as seen by a server.
#[derive(Clone, Copy)]
pub(crate) struct Actor<'a> {
    pub user: &'a Identity,
    pub server: &'a Identity,
    /// It may see what any user but root may, since its key could act as that user.
    pub stands_for_all_but_root: bool,
}

impl Actor<'_> {
    pub fn is_root(self) -> bool {
        self.user.uid == 0
    }

    /// Whether the kernel's verdict on the server is its verdict on the user.
    pub fn is_server(self) -> bool {
        let Self { user, server, .. } = self;
        (user.uid, user.gid) == (server.uid, server.gid)
            && (self.is_root() || server.groups.iter().all(|&gid| user.is_member(gid)))
    }

    /// Whether [`act`](Self::act) leaves the checks to the kernel.
    pub fn is_checked_by_kernel(self) -> bool {
        self.server.uid == 0 || self.is_server()
    }

    pub fn owns(self, attr: &Attr) -> bool {
        self.is_root() || self.user.uid == attr.uid
    }

    pub fn is_member(self, gid: u32) -> bool {
        self.user.is_member(gid)
    }

    /// `acl` fetches the file's access list, which is needed only for those who do not own it.
    pub fn rights(self, attr: &Attr, acl: impl Fn() -> Option<Vec<u8>>) -> Rights {
        let mut rights = self.user.rights(attr, &acl);
        if self.stands_for_all_but_root {
            let unless_root = |id| if id == 0 { NOBODY } else { id };
            for uid in [unless_root(attr.uid), NOBODY] {
                let user = Identity { uid, gid: unless_root(attr.gid), groups: Vec::new() };
                rights = rights | user.rights(attr, &acl);
            }
        }
        if self.is_checked_by_kernel() || self.server.uid == attr.uid {
            return rights;
        }
        Rights(rights.0 & self.server.rights(attr, &acl).0)
    }

    /// Runs `change` under the user's ids, if the server can take them. It must do nothing else.
    pub fn act<T: Send>(
        self,
        change: impl FnOnce() -> Result<T, Errno> + Send,
    ) -> Result<T, Failure> {
        if self.server.uid != 0 || self.is_server() {
            return change().map_err(failure);
        }
        let as_user = || {
            let _restore = Restore(self.server);
            assume(self.user).map_err(|error| {
                let Identity { uid, gid, .. } = self.user;
                let detail = format!("the server cannot act as user {uid}, group {gid}: {error}");
                Failure::because(libc::EPERM, detail)
            })?;
            change().map_err(failure)
        };
        if !USES_VERBS.load(Relaxed) {
            return as_user();
        }
        std::thread::scope(|scope| {
            let thread =
                std::thread::Builder::new().spawn_scoped(scope, as_user).map_err(|error| {
                    let detail =
                        format!("the server cannot start a thread: {error}; raise its `ulimit -u`");
                    Failure::because(libc::EAGAIN, detail)
                })?;
            thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }
}

pub(crate) fn failure(errno: Errno) -> Failure {
    Failure::new(errno.raw_os_error())
}

struct Restore<'a>(&'a Identity);

impl Drop for Restore<'_> {
    fn drop(&mut self) {
        // The real and saved ids are still root's. Groups that could not be left need no restoring.
        set_thread_res_uid(None, Uid::ROOT, None).expect("root can return to being root");
        let _ = assume(self.0);
    }
}

/// Only the calling thread changes.
fn assume(user: &Identity) -> Result<(), Errno> {
    // To the kernel, -1 means "stay as you are".
    if [user.uid, user.gid].iter().chain(&user.groups).any(|&id| id == u32::MAX) {
        return Err(Errno::INVAL);
    }
    let groups: Vec<Gid> = user.groups.iter().map(|&gid| Gid::from_raw(gid)).collect();
    set_thread_groups(&groups)?;
    set_thread_res_gid(None, Gid::from_raw(user.gid), None)?;
    set_thread_res_uid(None, Uid::from_raw(user.uid), None)
}
