//! The calls that take a path, as `os` names them.

use std::ffi::OsString;
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use dafs_client::{Attributes, Client, Follow, Result, Timestamp};
use pyo3::exceptions::PyOverflowError;
use pyo3::prelude::*;

use crate::convert::{Object, path_of, stat_result, unsigned};
use crate::session::Session;
use crate::wait::Effect::{self, Changes, Reads};

fn on_path<T: Send + 'static>(
    session: &Session,
    effect: Effect,
    name: &Object<'_>,
    work: impl FnOnce(&Client, &Path) -> Result<T> + Send + 'static,
) -> PyResult<T> {
    let (py, path) = (name.py(), path_of(name)?);
    session.connection(py)?.call(py, effect, &[name], move |client| work(client, &path))
}

fn on_paths(
    session: &Session,
    names: [&Object<'_>; 2],
    work: impl FnOnce(&Client, &Path, &Path) -> Result<()> + Send + 'static,
) -> PyResult<()> {
    let (py, from, to) = (names[0].py(), path_of(names[0])?, path_of(names[1])?);
    session.connection(py)?.call(py, Changes, &names, move |client| work(client, &from, &to))
}

fn following(follow: bool) -> Follow {
    if follow { Follow::Yes } else { Follow::No }
}

#[pyfunction]
pub fn stat<'py>(session: &Session, name: &Object<'py>, follow: bool) -> PyResult<Object<'py>> {
    let (path, connection) = (path_of(name)?, session.connection(name.py())?);
    let cached = connection
        .waiter
        .has_no_abandoned_change()
        .then(|| connection.client.metadata_at_once(&path));
    let metadata = match cached.flatten() {
        Some(metadata) => metadata,
        None => connection.call(name.py(), Reads, &[name], move |client| match follow {
            true => client.metadata(path),
            false => client.symlink_metadata(path),
        })?,
    };
    stat_result(name.py(), &metadata)
}

/// The fields of an `os.statvfs_result`.
#[pyfunction]
pub fn statvfs(session: &Session, name: &Object<'_>) -> PyResult<[u64; 11]> {
    let it = on_path(session, Reads, name, |client, path| client.usage(path))?;
    Ok([
        it.f_bsize,
        it.f_frsize,
        it.f_blocks,
        it.f_bfree,
        it.f_bavail,
        it.f_files,
        it.f_ffree,
        it.f_favail,
        it.f_flag,
        it.f_namemax,
        it.f_fsid,
    ])
}

/// Each name with its inode number and its `S_IFMT` bits.
#[pyfunction]
pub fn scandir(session: &Session, name: &Object<'_>) -> PyResult<Vec<(OsString, u64, u32)>> {
    on_path(session, Reads, name, |client, path| {
        let entries = client.read_dir(path)?;
        entries.map(|it| it.map(|it| (it.name().to_owned(), it.inode(), it.format()))).collect()
    })
}

#[pyfunction]
pub fn access(session: &Session, name: &Object<'_>, mode: i32) -> PyResult<()> {
    on_path(session, Reads, name, move |client, path| client.access(path, mode))
}

#[pyfunction]
pub fn mkdir(session: &Session, name: &Object<'_>, mode: u32) -> PyResult<()> {
    on_path(session, Changes, name, move |client, path| client.create_dir(path, mode))
}

#[pyfunction]
pub fn rmdir(session: &Session, name: &Object<'_>) -> PyResult<()> {
    on_path(session, Changes, name, |client, path| client.remove_dir(path))
}

#[pyfunction]
pub fn unlink(session: &Session, name: &Object<'_>) -> PyResult<()> {
    on_path(session, Changes, name, |client, path| client.remove_file(path))
}

#[pyfunction]
pub fn rename(session: &Session, from: &Object<'_>, to: &Object<'_>) -> PyResult<()> {
    on_paths(session, [from, to], |client, from, to| client.rename(from, to))
}

#[pyfunction]
pub fn link(session: &Session, original: &Object<'_>, name: &Object<'_>) -> PyResult<()> {
    on_paths(session, [original, name], |client, original, path| client.hard_link(original, path))
}

#[pyfunction]
pub fn symlink(session: &Session, target: &Object<'_>, name: &Object<'_>) -> PyResult<()> {
    on_paths(session, [target, name], |client, target, path| client.symlink(target, path))
}

#[pyfunction]
pub fn readlink(session: &Session, name: &Object<'_>) -> PyResult<OsString> {
    on_path(session, Reads, name, |client, path| Ok(client.read_link(path)?.into_os_string()))
}

/// Sets the attributes that are given. A time is in nanoseconds, or none for the server's now.
#[pyfunction]
#[pyo3(signature = (session, name, follow, *, mode=None, owners=(-1, -1), size=None, times=None))]
pub fn change(
    session: &Session,
    name: &Object<'_>,
    follow: bool,
    mode: Option<u32>,
    owners: (i64, i64),
    size: Option<i64>,
    times: Option<(Option<i128>, Option<i128>)>,
) -> PyResult<()> {
    let id = |id: i64| (id != -1).then(|| u32::try_from(id)).transpose();
    let mut changes = mode.map_or(Attributes::new(), |mode| Attributes::new().mode(mode));
    (changes.owner, changes.group) = (id(owners.0)?, id(owners.1)?);
    changes.len = size.map(|size| unsigned("length", size)).transpose()?;
    if let Some((accessed, modified)) = times {
        changes = changes.accessed(timestamp(accessed)?).modified(timestamp(modified)?);
    }
    on_path(session, Changes, name, move |client, path| {
        client.set_attributes(path, following(follow), &changes)
    })
}

fn timestamp(nanos: Option<i128>) -> PyResult<Timestamp> {
    let Some(nanos) = nanos else { return Ok(Timestamp::Now) };
    let seconds = i64::try_from(nanos.unsigned_abs() / 1_000_000_000)?;
    let span = Duration::new(seconds as u64, (nanos.unsigned_abs() % 1_000_000_000) as u32);
    let time = if nanos < 0 { UNIX_EPOCH.checked_sub(span) } else { UNIX_EPOCH.checked_add(span) };
    time.map(Timestamp::At).ok_or_else(|| PyOverflowError::new_err("the time is out of range"))
}

#[pyfunction]
pub fn getxattr(session: &Session, name: &Object<'_>, key: &Object<'_>) -> PyResult<Vec<u8>> {
    let key = path_of(key)?;
    on_path(session, Reads, name, |client, path| client.xattr(path, Follow::Yes, key))
}

#[pyfunction]
pub fn listxattr(session: &Session, name: &Object<'_>) -> PyResult<Vec<OsString>> {
    on_path(session, Reads, name, |client, path| client.xattr_names(path, Follow::Yes))
}

/// With no value, it removes the attribute.
#[pyfunction]
pub fn setxattr(
    session: &Session,
    name: &Object<'_>,
    key: &Object<'_>,
    value: Option<&[u8]>,
    flags: i32,
) -> PyResult<()> {
    let (key, value) = (path_of(key)?, value.map(<[u8]>::to_vec));
    on_path(session, Changes, name, move |client, path| match value {
        Some(value) => client.set_xattr(path, Follow::Yes, key, &value, flags),
        None => client.remove_xattr(path, Follow::Yes, key),
    })
}
