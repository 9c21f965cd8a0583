//! Where a path leads: to the volume, or to a local file.

use std::ffi::CString;
use std::os::fd::RawFd;
use std::os::unix::ffi::OsStringExt;
use std::sync::Arc;

use dafs_client::{Follow, Result};

use crate::description::Description;
use crate::inside::{self, fail};
use crate::location::as_path;
use crate::settings::{self, components};
use crate::{cwd, record, session, table};

/// Linux's limit on symbolic links in one path.
const MAX_LINKS: u32 = 40;

#[derive(PartialEq)]
pub enum Place {
    /// The path never touches the volume.
    Local,
    /// It passes through the volume and ends at this absolute, local path.
    Beyond(CString),
    /// The volume's name for it.
    Volume(Vec<u8>),
    /// It names one of the shim's descriptors, as `/dev/stdin` may.
    Descriptor(RawFd),
}

/// How closely a path is looked at.
#[derive(Clone, Copy, PartialEq)]
pub enum Care {
    /// Symbolic links are left to the client, which refuses those that lead off the volume.
    Quick,
    /// Each name is looked up, and the result has no link in it.
    Thorough,
}

/// False for most local paths, with no system call, lock or allocation.
#[inline]
pub fn may_be_ours(dir: RawFd, path: &[u8]) -> bool {
    let Some(settings) = settings::get() else { return false };
    let possible = match path.first() {
        Some(b'/') => through_link(path).is_some(),
        _ => starts_on_volume(dir),
    };
    (possible || settings.may_enter(path)) && !inside::now()
}

pub fn starts_on_volume(dir: RawFd) -> bool {
    if dir == libc::AT_FDCWD { cwd::on_volume() } else { table::OURS.has(dir) }
}

/// What `dir` stands for, given that it is on the volume.
pub fn start(dir: RawFd) -> Result<Arc<Description>> {
    if dir == libc::AT_FDCWD { cwd::get() } else { table::get(dir) }
}

/// If `path` starts with the kernel's link to something on the volume: that, and what follows.
pub fn through_link(path: &[u8]) -> Option<(RawFd, &[u8])> {
    let number = |text: &[u8]| str::from_utf8(text).ok()?.parse::<u32>().ok();
    let (top, rest) = first_name(path);
    if top != b"dev" && top != b"proc" {
        return None;
    }
    let (mut name, mut rest) = first_name(rest);
    if top == b"proc" {
        if !matches!(name, b"self" | b"thread-self") && number(name)? != std::process::id() {
            return None;
        }
        (name, rest) = first_name(rest);
    }
    let (dir, rest) = match (top, name) {
        (b"dev", b"stdin") => (0, rest),
        (b"dev", b"stdout") => (1, rest),
        (b"dev", b"stderr") => (2, rest),
        (b"proc", b"cwd") => (libc::AT_FDCWD, rest),
        (_, b"fd") => (number(first_name(rest).0)?.try_into().ok()?, first_name(rest).1),
        _ => return None,
    };
    starts_on_volume(dir).then_some((dir, rest))
}

fn first_name(path: &[u8]) -> (&[u8], &[u8]) {
    let path = &path[path.iter().take_while(|&&byte| byte == b'/').count()..];
    path.split_at(path.iter().take_while(|&&byte| byte != b'/').count())
}

pub fn resolve(dir: RawFd, path: &[u8], follow: Follow, care: Care) -> Result<Place> {
    let settings = settings::loaded();
    let (dir, path, relative) = match (path.first(), through_link(path)) {
        (None, _) => return fail(libc::ENOENT),
        (Some(b'/'), Some((_, b""))) if follow == Follow::No => return Ok(Place::Local),
        (Some(b'/'), Some((fd, b""))) => return Ok(Place::Descriptor(fd)),
        (Some(b'/'), Some((dir, rest))) => (dir, rest, true),
        (Some(first), _) => (dir, path, *first != b'/'),
    };
    let from_volume = relative && starts_on_volume(dir);
    let joined;
    let whole = if relative {
        let base = match from_volume {
            true => Some(settings.outer(&start(dir)?.path()?)),
            false => local_path(dir),
        };
        let Some(base) = base else { return Ok(Place::Local) };
        joined = [if base == b"/" { &[][..] } else { &base }, b"/", path].concat();
        &joined
    } else {
        path
    };
    let plain = care == Care::Quick && !components(path).any(|name| name == b"..");
    match settings.inner(whole) {
        Some(inner) if plain => Ok(Place::Volume(inner)),
        _ => walk(whole, follow),
    }
}

fn local_path(dir: RawFd) -> Option<Vec<u8>> {
    let path = match dir {
        libc::AT_FDCWD => rustix::process::getcwd(Vec::new()),
        _ => rustix::fs::readlink(record::link(dir), Vec::new()),
    };
    path.ok().map(CString::into_bytes).filter(|path| path.starts_with(b"/"))
}

/// Resolves an absolute path as the kernel would if the volume were mounted at the prefix.
fn walk(path: &[u8], follow: Follow) -> Result<Place> {
    let settings = settings::loaded();
    let (mut done, mut left) = (Vec::new(), path.to_vec());
    let (mut touched, mut links) = (false, 0);
    loop {
        let (name, rest) = first_name(&left);
        let last = rest.iter().all(|&byte| byte == b'/');
        let parent_len = done.len();
        match name {
            b"" | b"." => {}
            b".." => step_up(&mut done),
            _ => done.extend([b"/", name].concat()),
        }
        let inner = settings.inner(&done);
        touched |= inner.is_some();
        let is_name = done.len() > parent_len.max(settings.prefix.len());
        if let Some(inner) = &inner
            && is_name
            && (follow == Follow::Yes || !last)
            && let Some(target) = link_at(inner, last)?
        {
            links += 1;
            if links > MAX_LINKS {
                return fail(libc::ELOOP);
            }
            done.truncate(if target.starts_with(b"/") { 0 } else { parent_len });
            left = [&target, rest].concat();
        } else if last {
            // These endings change what a call does with the path.
            let ending: &[u8] = match name {
                b"" | b"." | b".." => b"/.",
                _ => &rest[..rest.len().min(1)],
            };
            return Ok(match inner {
                Some(inner) => Place::Volume([&inner, ending].concat()),
                None if !touched => Place::Local,
                None => Place::Beyond(c_string([&done, ending].concat())?),
            });
        } else {
            left.drain(..left.len() - rest.len());
        }
    }
}

fn step_up(done: &mut Vec<u8>) {
    if settings::loaded().below(done).is_none()
        && let Ok(real) = std::fs::canonicalize(as_path(done))
    {
        *done = real.into_os_string().into_vec();
    }
    done.truncate(done.iter().rposition(|&byte| byte == b'/').unwrap_or(0));
}

/// The target, if `path` is a symbolic link. Unless it is the last name it must be a directory.
fn link_at(path: &[u8], last: bool) -> Result<Option<Vec<u8>>> {
    let (client, path) = (session::client()?, as_path(path));
    let options = dafs_client::OpenOptions::from_flags(libc::O_PATH | libc::O_NOFOLLOW, 0)?;
    match client.open_with(path, &options).and_then(|file| Ok(file.node()?.format())) {
        Ok(libc::S_IFLNK) => Ok(Some(client.read_link(path)?.into_os_string().into_vec())),
        Ok(format) if format != libc::S_IFDIR && !last => fail(libc::ENOTDIR),
        Err(error) if !last || error.errno() != libc::ENOENT => Err(error),
        _ => Ok(None),
    }
}

pub fn c_string(bytes: impl Into<Vec<u8>>) -> Result<CString> {
    CString::new(bytes).or_else(|_| fail(libc::EINVAL))
}
