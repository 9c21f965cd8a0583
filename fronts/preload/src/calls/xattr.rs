//! Extended attributes.

use std::ffi::{OsStr, c_int, c_void};
use std::os::unix::ffi::OsStrExt;

use dafs_client::{File, Result};

use crate::argument::{Text, buffer, slice};
use crate::inside::fail;
use crate::location::as_path;
use crate::table::on_fd;
use crate::target::{At, Target};

/// The open file, if the call can go through it and so needs no name.
fn file(target: Target<'_>) -> Result<Option<&File>> {
    match target {
        Target::Open(open) => open.file().map(Some),
        Target::Path(..) => Ok(None),
    }
}

/// With no room at all, the caller asks only for the length.
fn give(value: &[u8], into: &mut [u8]) -> Result<isize> {
    if !into.is_empty() {
        let Some(into) = into.get_mut(..value.len()) else { return fail(libc::ERANGE) };
        into.copy_from_slice(value);
    }
    Ok(value.len() as isize)
}

fn get(target: Target<'_>, name: Text, into: &mut [u8]) -> Result<isize> {
    let name = OsStr::from_bytes(name.bytes());
    let value = match file(target)? {
        Some(file) => file.xattr(name),
        None => target.by_path(|client, path, follow| client.xattr(as_path(path), follow, name)),
    };
    give(&value?, into)
}

fn list(target: Target<'_>, into: &mut [u8]) -> Result<isize> {
    let names = match file(target)? {
        Some(file) => file.xattr_names(),
        None => target.by_path(|client, path, follow| client.xattr_names(as_path(path), follow)),
    }?;
    give(&names.iter().flat_map(|name| [name.as_bytes(), b"\0"]).collect::<Vec<_>>().concat(), into)
}

fn set(target: Target<'_>, name: Text, value: &[u8], flags: c_int) -> Result<c_int> {
    let name = OsStr::from_bytes(name.bytes());
    match file(target)? {
        Some(file) => file.set_xattr(name, value, flags),
        None => target.by_path(|client, path, follow| {
            client.set_xattr(as_path(path), follow, name, value, flags)
        }),
    }
    .map(|()| 0)
}

fn remove(target: Target<'_>, name: Text) -> Result<c_int> {
    let name = OsStr::from_bytes(name.bytes());
    match file(target)? {
        Some(file) => file.remove_xattr(name),
        None => {
            target.by_path(|client, path, follow| client.remove_xattr(as_path(path), follow, name))
        }
    }
    .map(|()| 0)
}

/// Defines a call in its three forms: by path, by path without following, and by descriptor.
macro_rules! forms {
    ($by_path:ident $by_name:ident $by_fd:ident ($($argument:ident: $type:ty),*) -> $result:ty = $remote:expr) => {
        hooks! {
            fn $by_path(path: Text $(, $argument: $type)*) -> $result =
                |next| At::followed(path).route(|path| next(path $(, $argument)*), $remote);
            fn $by_name(path: Text $(, $argument: $type)*) -> $result =
                |next| At::name(path).route(|path| next(path $(, $argument)*), $remote);
            fn $by_fd(fd: c_int $(, $argument: $type)*) -> $result = |next| {
                let remote = $remote;
                on_fd(fd, || next(fd $(, $argument)*), |open| remote(Target::Open(open)))
            };
        }
    };
}

forms!(getxattr lgetxattr fgetxattr (name: Text, into: *mut c_void, room: usize) -> isize =
    |it: Target<'_>| get(it, name, buffer(into, room)?));
forms!(listxattr llistxattr flistxattr (into: *mut c_void, room: usize) -> isize =
    |it: Target<'_>| list(it, buffer(into, room)?));
forms!(setxattr lsetxattr fsetxattr (name: Text, value: *const u8, len: usize, flags: c_int) -> c_int =
    |it: Target<'_>| set(it, name, slice(value, len)?, flags));
forms!(removexattr lremovexattr fremovexattr (name: Text) -> c_int =
    |it: Target<'_>| remove(it, name));
