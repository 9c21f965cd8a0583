//! Extended attributes.

use std::ffi::{OsString, c_char, c_int, c_void};
use std::os::unix::ffi::OsStringExt;

use dafs_client::{Error, File, Follow, Result};
use libc::{size_t, ssize_t};

use crate::boundary::{Text, count, items, room, status};
use crate::connection::client;
use crate::descriptors::with_file;

#[unsafe(no_mangle)]
pub unsafe extern "C" fn cdafs_getxattr(
    path: Text,
    name: Text,
    value: *mut c_void,
    size: size_t,
) -> ssize_t {
    count("getxattr", || {
        let found = client()?.xattr(path.path()?, Follow::Yes, name.name()?)?;
        // SAFETY: the caller lends `size` bytes.
        give(&found, unsafe { room(value, size) }?)
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn cdafs_lgetxattr(
    path: Text,
    name: Text,
    value: *mut c_void,
    size: size_t,
) -> ssize_t {
    count("lgetxattr", || {
        let found = client()?.xattr(path.path()?, Follow::No, name.name()?)?;
        // SAFETY: the caller lends `size` bytes.
        give(&found, unsafe { room(value, size) }?)
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn cdafs_fgetxattr(
    fd: c_int,
    name: Text,
    value: *mut c_void,
    size: size_t,
) -> ssize_t {
    count("fgetxattr", || {
        let found = with_file(fd, |file| file.xattr(name.name()?))?;
        // SAFETY: the caller lends `size` bytes.
        give(&found, unsafe { room(value, size) }?)
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn cdafs_listxattr(path: Text, list: *mut c_char, size: size_t) -> ssize_t {
    count("listxattr", || {
        let names = joined(client()?.xattr_names(path.path()?, Follow::Yes)?);
        // SAFETY: the caller lends `size` bytes.
        give(&names, unsafe { room(list.cast(), size) }?)
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn cdafs_llistxattr(path: Text, list: *mut c_char, size: size_t) -> ssize_t {
    count("llistxattr", || {
        let names = joined(client()?.xattr_names(path.path()?, Follow::No)?);
        // SAFETY: the caller lends `size` bytes.
        give(&names, unsafe { room(list.cast(), size) }?)
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn cdafs_flistxattr(fd: c_int, list: *mut c_char, size: size_t) -> ssize_t {
    count("flistxattr", || {
        let names = joined(with_file(fd, File::xattr_names)?);
        // SAFETY: the caller lends `size` bytes.
        give(&names, unsafe { room(list.cast(), size) }?)
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn cdafs_setxattr(
    path: Text,
    name: Text,
    value: *const c_void,
    size: size_t,
    flags: c_int,
) -> c_int {
    // SAFETY: the caller lends `size` bytes.
    let value = unsafe { items(value.cast(), size) };
    status("setxattr", || {
        client()?.set_xattr(path.path()?, Follow::Yes, name.name()?, value?, flags)
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn cdafs_lsetxattr(
    path: Text,
    name: Text,
    value: *const c_void,
    size: size_t,
    flags: c_int,
) -> c_int {
    // SAFETY: the caller lends `size` bytes.
    let value = unsafe { items(value.cast(), size) };
    status("lsetxattr", || {
        client()?.set_xattr(path.path()?, Follow::No, name.name()?, value?, flags)
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn cdafs_fsetxattr(
    fd: c_int,
    name: Text,
    value: *const c_void,
    size: size_t,
    flags: c_int,
) -> c_int {
    // SAFETY: the caller lends `size` bytes.
    let value = unsafe { items(value.cast(), size) };
    status("fsetxattr", || with_file(fd, |file| file.set_xattr(name.name()?, value?, flags)))
}

#[unsafe(no_mangle)]
pub extern "C" fn cdafs_removexattr(path: Text, name: Text) -> c_int {
    status("removexattr", || client()?.remove_xattr(path.path()?, Follow::Yes, name.name()?))
}

#[unsafe(no_mangle)]
pub extern "C" fn cdafs_lremovexattr(path: Text, name: Text) -> c_int {
    status("lremovexattr", || client()?.remove_xattr(path.path()?, Follow::No, name.name()?))
}

#[unsafe(no_mangle)]
pub extern "C" fn cdafs_fremovexattr(fd: c_int, name: Text) -> c_int {
    status("fremovexattr", || with_file(fd, |file| file.remove_xattr(name.name()?)))
}

/// An empty buffer asks only for the size.
fn give(found: &[u8], buffer: &mut [u8]) -> Result<usize> {
    if !buffer.is_empty() {
        let small = || Error::new(libc::ERANGE, format!("the buffer needs {} bytes", found.len()));
        buffer.get_mut(..found.len()).ok_or_else(small)?.copy_from_slice(found);
    }
    Ok(found.len())
}

fn joined(names: Vec<OsString>) -> Vec<u8> {
    names.into_iter().flat_map(|name| name.into_vec().into_iter().chain([0])).collect()
}
