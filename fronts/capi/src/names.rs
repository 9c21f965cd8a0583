//! Making, moving and removing names.

use std::ffi::{c_char, c_int};
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use dafs_client::{Client, Result};
use libc::{dev_t, mode_t, size_t, ssize_t};

use crate::boundary::{Text, count, invalid, room, status};
use crate::connection::client;

#[unsafe(no_mangle)]
pub extern "C" fn cdafs_mkdir(path: Text, mode: mode_t) -> c_int {
    status("mkdir", || client()?.create_dir(path.path()?, mode))
}

#[unsafe(no_mangle)]
pub extern "C" fn cdafs_mknod(path: Text, mode: mode_t, device: dev_t) -> c_int {
    status("mknod", || client()?.mknod(path.path()?, mode, device))
}

#[unsafe(no_mangle)]
pub extern "C" fn cdafs_mkfifo(path: Text, mode: mode_t) -> c_int {
    status("mkfifo", || client()?.mknod(path.path()?, mode | libc::S_IFIFO, 0))
}

#[unsafe(no_mangle)]
pub extern "C" fn cdafs_link(original: Text, path: Text) -> c_int {
    status("link", || client()?.hard_link(original.path()?, path.path()?))
}

#[unsafe(no_mangle)]
pub extern "C" fn cdafs_symlink(target: Text, path: Text) -> c_int {
    status("symlink", || client()?.symlink(target.path()?, path.path()?))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn cdafs_readlink(path: Text, buffer: *mut c_char, len: size_t) -> ssize_t {
    // SAFETY: the caller lends `len` bytes.
    count("readlink", || unsafe { read_link(&client()?, path.path()?, buffer, len) })
}

/// # Safety
/// `buffer` is NULL, or has room for `len` bytes.
pub unsafe fn read_link(
    client: &Client,
    path: &Path,
    buffer: *mut c_char,
    len: usize,
) -> Result<usize> {
    if len == 0 {
        return Err(invalid("the buffer has no room"));
    }
    let target = client.read_link(path)?;
    // SAFETY: by the caller's promise.
    Ok(target.as_os_str().as_bytes().read(unsafe { room(buffer.cast(), len) }?)?)
}

#[unsafe(no_mangle)]
pub extern "C" fn cdafs_rename(from: Text, to: Text) -> c_int {
    status("rename", || client()?.rename(from.path()?, to.path()?))
}

#[unsafe(no_mangle)]
pub extern "C" fn cdafs_unlink(path: Text) -> c_int {
    status("unlink", || client()?.remove_file(path.path()?))
}

#[unsafe(no_mangle)]
pub extern "C" fn cdafs_rmdir(path: Text) -> c_int {
    status("rmdir", || client()?.remove_dir(path.path()?))
}
