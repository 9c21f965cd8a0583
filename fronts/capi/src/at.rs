//! The calls whose paths start at a directory descriptor.

use std::ffi::{c_char, c_int, c_uint};
use std::mem::MaybeUninit;
use std::path::Path;

use dafs_client::{Attributes, Client, Error, Follow, OpenOptions, Result};
use libc::{dev_t, gid_t, mode_t, size_t, ssize_t, stat, timespec, uid_t};

use crate::attributes::{give, new_times, owners};
use crate::boundary::{Text, count, invalid, number, status};
use crate::connection::ConnectionId;
use crate::descriptors::{self, connection_and_file, with_file};
use crate::names::read_link;

/// The connection of `path`, and the view of it in which that starts at `dirfd`.
///
/// An absolute path is on the volume of `dirfd`. So, unlike on Linux, a descriptor that is not open
/// is refused there too: it may be that of a connection that has ended.
pub fn resolve(dirfd: c_int, path: &Path) -> Result<(ConnectionId, Client)> {
    if dirfd == libc::AT_FDCWD || (dirfd < 0 && path.has_root()) {
        let connection = ConnectionId::in_use();
        return Ok((connection, connection.client()?));
    }
    let (connection, file) = connection_and_file(dirfd)?;
    Ok((connection, if path.has_root() { file.client().clone() } else { file.at()? }))
}

fn at(dirfd: c_int, path: &Text) -> Result<(Client, &Path)> {
    let path = path.path()?;
    Ok((resolve(dirfd, path)?.1, path))
}

/// Whether to follow a last link, given flags that may also hold `others`.
fn follow(flags: c_int, others: c_int) -> Result<Follow> {
    match flags & !others {
        0 => Ok(Follow::Yes),
        libc::AT_SYMLINK_NOFOLLOW => Ok(Follow::No),
        _ => Err(invalid(format!("the flags {flags:#x} hold one that this call does not take"))),
    }
}

fn change(dirfd: c_int, path: &Text, flags: c_int, changes: &Attributes) -> Result<()> {
    let (follow, (client, path)) = (follow(flags, 0)?, at(dirfd, path)?);
    client.set_attributes(path, follow, changes)
}

#[unsafe(no_mangle)]
pub extern "C" fn cdafs_openat(dirfd: c_int, path: Text, flags: c_int, mode: mode_t) -> c_int {
    number("openat", || {
        let (path, options) = (path.path()?, OpenOptions::from_flags(flags, mode)?);
        let (connection, client) = resolve(dirfd, path)?;
        descriptors::add(connection, || client.open_with(path, &options))
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn cdafs_fstatat(
    dirfd: c_int,
    path: Text,
    result: Option<&mut MaybeUninit<stat>>,
    flags: c_int,
) -> c_int {
    status("fstatat", || {
        let follow = follow(flags, libc::AT_EMPTY_PATH | libc::AT_NO_AUTOMOUNT)?;
        let is_itself = flags & libc::AT_EMPTY_PATH != 0 && path.path()?.as_os_str().is_empty();
        let metadata = if is_itself && dirfd != libc::AT_FDCWD {
            with_file(dirfd, |file| file.metadata())
        } else {
            let (client, path) = at(dirfd, &path)?;
            match follow {
                _ if is_itself => client.metadata("/"),
                Follow::Yes => client.metadata(path),
                Follow::No => client.symlink_metadata(path),
            }
        };
        give(metadata?.to_stat(), result)
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn cdafs_faccessat(dirfd: c_int, path: Text, mode: c_int, flags: c_int) -> c_int {
    status("faccessat", || {
        let (follow, (client, path)) = (follow(flags, libc::AT_EACCESS)?, at(dirfd, &path)?);
        client.access_with(path, follow, mode)
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn cdafs_fchmodat(dirfd: c_int, path: Text, mode: mode_t, flags: c_int) -> c_int {
    status("fchmodat", || change(dirfd, &path, flags, &Attributes::new().mode(mode)))
}

#[unsafe(no_mangle)]
pub extern "C" fn cdafs_fchownat(
    dirfd: c_int,
    path: Text,
    uid: uid_t,
    gid: gid_t,
    flags: c_int,
) -> c_int {
    status("fchownat", || change(dirfd, &path, flags, &owners(uid, gid)))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn cdafs_utimensat(
    dirfd: c_int,
    path: Text,
    times: *const timespec,
    flags: c_int,
) -> c_int {
    status("utimensat", || {
        // SAFETY: the caller passes NULL or two times.
        let changes = new_times(unsafe { times.cast::<[timespec; 2]>().as_ref() })?;
        // Released programs may pass any number along with an absolute path.
        let is_ignored = path.path()?.has_root() && connection_and_file(dirfd).is_err();
        change(if is_ignored { libc::AT_FDCWD } else { dirfd }, &path, flags, &changes)
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn cdafs_mkdirat(dirfd: c_int, path: Text, mode: mode_t) -> c_int {
    status("mkdirat", || at(dirfd, &path).and_then(|(client, path)| client.create_dir(path, mode)))
}

#[unsafe(no_mangle)]
pub extern "C" fn cdafs_mknodat(dirfd: c_int, path: Text, mode: mode_t, device: dev_t) -> c_int {
    status("mknodat", || {
        at(dirfd, &path).and_then(|(client, path)| client.mknod(path, mode, device))
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn cdafs_mkfifoat(dirfd: c_int, path: Text, mode: mode_t) -> c_int {
    status("mkfifoat", || {
        at(dirfd, &path).and_then(|(client, path)| client.mknod(path, mode | libc::S_IFIFO, 0))
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn cdafs_symlinkat(target: Text, dirfd: c_int, path: Text) -> c_int {
    status("symlinkat", || {
        at(dirfd, &path).and_then(|(client, path)| client.symlink(target.path()?, path))
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn cdafs_readlinkat(
    dirfd: c_int,
    path: Text,
    buffer: *mut c_char,
    len: size_t,
) -> ssize_t {
    count("readlinkat", || {
        let (client, path) = at(dirfd, &path)?;
        // SAFETY: the caller lends `len` bytes.
        unsafe { read_link(&client, path, buffer, len) }
    })
}

/// With AT_EMPTY_PATH and "", it names the open file `from_dirfd`, such as one from O_TMPFILE.
#[unsafe(no_mangle)]
pub extern "C" fn cdafs_linkat(
    from_dirfd: c_int,
    original: Text,
    dirfd: c_int,
    path: Text,
    flags: c_int,
) -> c_int {
    status("linkat", || {
        let follow = match flags & !libc::AT_EMPTY_PATH {
            0 => Follow::No,
            libc::AT_SYMLINK_FOLLOW => Follow::Yes,
            _ => return Err(invalid("the flags take only AT_SYMLINK_FOLLOW and AT_EMPTY_PATH")),
        };
        if flags & libc::AT_EMPTY_PATH != 0 && original.path()?.as_os_str().is_empty() {
            let (other, path) = at(dirfd, &path)?;
            return with_file(from_dirfd, |file| file.hard_link_into(&other, path));
        }
        let ((client, original), (other, path)) = (at(from_dirfd, &original)?, at(dirfd, &path)?);
        client.hard_link_into(original, follow, &other, path)
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn cdafs_unlinkat(dirfd: c_int, path: Text, flags: c_int) -> c_int {
    status("unlinkat", || {
        let (client, path) = at(dirfd, &path)?;
        match flags {
            0 => client.remove_file(path),
            libc::AT_REMOVEDIR => client.remove_dir(path),
            _ => Err(Error::new(libc::EINVAL, "the flags take only AT_REMOVEDIR")),
        }
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn cdafs_renameat(from_dirfd: c_int, from: Text, dirfd: c_int, to: Text) -> c_int {
    status("renameat", || rename(at(from_dirfd, &from)?, at(dirfd, &to)?, 0))
}

/// `flags` is 0, RENAME_NOREPLACE or RENAME_EXCHANGE. Between two connections it is EXDEV.
#[unsafe(no_mangle)]
pub extern "C" fn cdafs_renameat2(
    from_dirfd: c_int,
    from: Text,
    dirfd: c_int,
    to: Text,
    flags: c_uint,
) -> c_int {
    status("renameat2", || rename(at(from_dirfd, &from)?, at(dirfd, &to)?, flags))
}

fn rename((client, from): (Client, &Path), (other, to): (Client, &Path), flags: u32) -> Result<()> {
    client.rename_into(from, &other, to, flags)
}
