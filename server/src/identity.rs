//! Whom a request acts for, and what that user may do.
//!
//! A server that runs as root changes files under the user's own ids, so the kernel decides. Any
//! other server applies Linux's rules itself, and the kernel then applies them to the server.

use dafs_proto::{Attr, Failure, Identity, Rights};
use rustix::io::Errno;
use rustix::process::{self, Gid, Uid};
use rustix::thread::{set_thread_groups, set_thread_res_gid, set_thread_res_uid};

const ALL: Rights = Rights(7);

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
}

impl Actor<'_> {
    pub fn is_root(self) -> bool {
        self.user.uid == 0
    }

    /// Whether the kernel's verdict on the server is its verdict on the user.
    pub fn is_server(self) -> bool {
        let Self { user, server } = self;
        (user.uid, user.gid) == (server.uid, server.gid)
            && (self.is_root() || server.groups.iter().all(|&gid| is_member(user, gid)))
    }

    /// Whether [`act`](Self::act) leaves the checks to the kernel.
    pub fn is_checked_by_kernel(self) -> bool {
        self.server.uid == 0 || self.is_server()
    }

    pub fn owns(self, attr: &Attr) -> bool {
        self.is_root() || self.user.uid == attr.uid
    }

    pub fn is_member(self, gid: u32) -> bool {
        is_member(self.user, gid)
    }

    /// `acl` fetches the file's access list, which is needed only for those who do not own it.
    pub fn rights(self, attr: &Attr, acl: impl Fn() -> Option<Vec<u8>>) -> Rights {
        let rights = rights_of(self.user, attr, &acl);
        if self.is_checked_by_kernel() || self.server.uid == attr.uid {
            return rights;
        }
        Rights(rights.0 & rights_of(self.server, attr, &acl).0)
    }

    /// Runs `change` under the user's ids, if the server can take them. It must do nothing else.
    pub fn act<T>(self, change: impl FnOnce() -> Result<T, Errno>) -> Result<T, Failure> {
        if self.server.uid != 0 || self.is_server() {
            return change().map_err(failure);
        }
        let _restore = Restore(self.server);
        assume(self.user).map_err(|error| {
            let Identity { uid, gid, .. } = self.user;
            let detail = format!("the server cannot act as user {uid}, group {gid}: {error}");
            Failure::because(libc::EPERM, detail)
        })?;
        change().map_err(failure)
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

fn is_member(user: &Identity, gid: u32) -> bool {
    user.gid == gid || user.groups.contains(&gid)
}

fn rights_of(user: &Identity, attr: &Attr, acl: impl Fn() -> Option<Vec<u8>>) -> Rights {
    let bits = |shift: u32| Rights((attr.mode >> shift & 7) as u8);
    if user.uid == 0 {
        let executable = attr.format() == libc::S_IFDIR || attr.mode & 0o111 != 0;
        return if executable { ALL } else { Rights::READ | Rights::WRITE };
    }
    if user.uid == attr.uid {
        return bits(6);
    }
    // With an access list, the group's bits are its mask.
    let listed = (bits(3) != Rights::NONE && attr.format() != libc::S_IFLNK).then(acl).flatten();
    match listed {
        Some(acl) => listed_rights(user, attr, &acl).map_or(bits(0), |r| Rights(r & bits(3).0)),
        None if is_member(user, attr.gid) => bits(3),
        None => bits(0),
    }
}

/// What the user's entries in a `system.posix_acl_access` value allow, if it has any.
fn listed_rights(user: &Identity, attr: &Attr, acl: &[u8]) -> Option<u8> {
    const USER: u8 = 2;
    const OWNING_GROUP: u8 = 4;
    const GROUP: u8 = 8;
    let mut of_groups = None;
    for &[tag, _, rights, _, id @ ..] in acl.get(4..)?.as_chunks::<8>().0 {
        let id = if tag == OWNING_GROUP { attr.gid } else { u32::from_le_bytes(id) };
        match tag {
            USER if id == user.uid => return Some(rights),
            OWNING_GROUP | GROUP if is_member(user, id) => *of_groups.get_or_insert(0) |= rights,
            _ => {}
        }
    }
    of_groups
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rights(uid: u32, gid: u32, mode: u32, acl: &[(u8, u8, u32)]) -> u8 {
        let attr = Attr { mode: libc::S_IFREG | mode, uid: 10, gid: 20, ..Attr::default() };
        let entries =
            acl.iter().flat_map(|&(tag, rights, id)| [[tag, 0, rights, 0], id.to_le_bytes()]);
        let value: Vec<u8> = [[2, 0, 0, 0]].into_iter().chain(entries).flatten().collect();
        let user = Identity { uid, gid, groups: vec![30] };
        rights_of(&user, &attr, || (!acl.is_empty()).then(|| value.clone())).0
    }

    #[test]
    fn only_the_first_class_that_matches_counts() {
        assert_eq!(rights(10, 20, 0o467, &[]), 4);
        assert_eq!(rights(11, 20, 0o467, &[]), 6);
        assert_eq!(rights(11, 21, 0o467, &[]), 7);
    }

    #[test]
    fn root_executes_only_what_someone_may_execute() {
        assert_eq!(rights(0, 0, 0, &[]), 6);
        assert_eq!(rights(0, 0, 0o010, &[]), 7);
    }

    #[test]
    fn an_access_list_overrides_the_group_bits() {
        let acl = [(2, 7, 11), (2, 0, 12), (4, 0, u32::MAX)];
        assert_eq!(rights(11, 21, 0o664, &acl), 6);
        assert_eq!(rights(12, 21, 0o664, &acl), 0);
        assert_eq!(rights(13, 20, 0o664, &acl), 0);
        assert_eq!(rights(13, 21, 0o664, &acl), 4);
        assert_eq!(rights(13, 21, 0o660, &[(8, 2, 30)]), 2);
    }
}
