//! Making, removing, renaming and resolving names, and the working directory.

use std::ffi::{CString, c_char, c_int, c_uint, c_void};
use std::os::unix::ffi::OsStringExt;
use std::path::Path;

use dafs_client::{Client, Result};
use libc::{AT_FDCWD, dev_t, mode_t};

use crate::argument::{Text, buffer, give_text};
use crate::description::Description;
use crate::inside::{self, answer, fail};
use crate::location::as_path;
use crate::place::{self, Care, Place};
use crate::table::on_fd;
use crate::target::{At, Target};
use crate::{cwd, session, settings};

const PATH_MAX: usize = libc::PATH_MAX as usize;

/// Routes a call that acts on a name and returns 0.
fn on_name(
    dir: c_int,
    path: Text,
    local: impl FnOnce(Text) -> c_int,
    remote: impl Fn(&Client, &Path) -> Result<()>,
) -> c_int {
    At::name_in(dir, path)
        .route(local, |it| it.by_path(|client, path, _| remote(client, as_path(path))).map(|()| 0))
}

/// Routes a call with two paths, which must be on the same side.
fn on_names(
    ends: [At; 2],
    local: impl FnOnce(Text, Text) -> c_int,
    remote: impl FnOnce(&Client, &Path, &Path) -> Result<()>,
) -> c_int {
    if !ends.iter().any(|end| end.may_be_ours()) {
        return local(ends[0].path, ends[1].path);
    }
    let place = |end: At| match end.resolve(Care::Thorough)? {
        Place::Descriptor(fd) if !place::starts_on_volume(fd) => Ok(Place::Local),
        Place::Descriptor(fd) => Ok(Place::Volume(place::start(fd)?.path()?)),
        other => Ok::<_, dafs_client::Error>(other),
    };
    let moved = |place| if let Place::Beyond(path) = place { Some(path) } else { None };
    let routed = inside::attempt(|| match (place(ends[0])?, place(ends[1])?) {
        (Place::Volume(from), Place::Volume(to)) => {
            remote(session::client()?, as_path(&from), as_path(&to)).map(|()| None)
        }
        (Place::Volume(_), _) | (_, Place::Volume(_)) => fail(libc::EXDEV),
        (from, to) => Ok(Some((moved(from), moved(to)))),
    });
    // SAFETY: the paths outlive the call.
    let text =
        |path: &Option<CString>, own| path.as_ref().map_or(own, |it| unsafe { Text::new(it) });
    answer(routed.map(|paths| {
        paths.map_or(0, |(from, to)| local(text(&from, ends[0].path), text(&to, ends[1].path)))
    }))
}

/// Links a descriptor on the volume, whose file may have no name. False if the first end is none.
fn link_descriptor([from, to]: [At; 2]) -> Result<bool> {
    if !from.may_be_ours() {
        return Ok(false);
    }
    inside::attempt(|| match from.resolve(Care::Quick)? {
        Place::Descriptor(fd) if place::starts_on_volume(fd) => match to.resolve(Care::Thorough)? {
            Place::Volume(to) => place::start(fd)?.file()?.hard_link(as_path(&to)).map(|()| true),
            _ => fail(libc::EXDEV),
        },
        _ => Ok(false),
    })
}

fn unlink_any(client: &Client, path: &Path) -> Result<()> {
    match client.remove_file(path) {
        Err(error) if error.errno() == libc::EISDIR => client.remove_dir(path),
        result => result,
    }
}

/// The program's own name for an open file.
fn name_of(open: &Description) -> Result<Vec<u8>> {
    Ok(settings::loaded().outer(&open.path()?))
}

unsafe fn read_link(
    dir: c_int,
    path: Text,
    into: *mut c_void,
    room: usize,
    local: impl FnOnce(Text) -> isize,
) -> isize {
    let give = |target: Vec<u8>| {
        let len = target.len().min(room);
        // SAFETY: the caller has that much room.
        unsafe { buffer(into, len) }?.copy_from_slice(&target[..len]);
        if room == 0 { fail(libc::EINVAL) } else { Ok(len as isize) }
    };
    let at = At::new(dir, path, libc::AT_SYMLINK_NOFOLLOW | libc::AT_EMPTY_PATH);
    // `/dev/stdin` and its like are ordinary links to the kernel's.
    let kernels = path.bytes().starts_with(b"/proc/") || path.bytes().starts_with(b"/dev/fd/");
    match place::through_link(path.bytes()) {
        Some((fd, b"")) if kernels && at.may_be_ours() => {
            inside::serve(|| give(name_of(&*place::start(fd)?)?))
        }
        _ => at.route(local, |it| {
            let target = it.by_path(|client, path, _| client.read_link(as_path(path)))?;
            give(target.into_os_string().into_vec())
        }),
    }
}

/// A directory that the process may enter, by a path with no link in it.
pub fn enterable(target: Target<'_>) -> Result<Description> {
    target.by_path(|client, path, follow| {
        let outer = settings::loaded().outer(path);
        let Place::Volume(path) = place::resolve(AT_FDCWD, &outer, follow, Care::Thorough)? else {
            return fail(libc::ESTALE);
        };
        let dir = Description::open(client, &path, libc::O_PATH | libc::O_DIRECTORY, 0)?;
        client.access(as_path(&path), libc::X_OK).map(|()| dir)
    })
}

fn enter(target: Target<'_>) -> Result<c_int> {
    cwd::enter(enterable(target)?).map(|()| 0)
}

fn entered_local(result: c_int) -> c_int {
    if result == 0 && cwd::on_volume() {
        inside::run(cwd::leave);
    }
    result
}

fn serves_cwd() -> bool {
    cwd::on_volume() && !inside::now()
}

hooks! {
    fn mkdir(path: Text, mode: mode_t) -> c_int =
        |next| on_name(AT_FDCWD, path, |path| next(path, mode), |on, path| on.create_dir(path, mode));

    fn mkdirat(dir: c_int, path: Text, mode: mode_t) -> c_int =
        |next| on_name(dir, path, |path| next(dir, path, mode), |on, path| on.create_dir(path, mode));

    fn mknod(path: Text, mode: mode_t, device: dev_t) -> c_int = |_| mknodat(AT_FDCWD, path, mode, device);
    fn mkfifo(path: Text, mode: mode_t) -> c_int = |_| mkfifoat(AT_FDCWD, path, mode);
    fn mkfifoat(dir: c_int, path: Text, mode: mode_t) -> c_int = |_| mknodat(dir, path, mode | libc::S_IFIFO, 0);

    fn mknodat(dir: c_int, path: Text, mode: mode_t, device: dev_t) -> c_int = |next| {
        let local = |path| next(dir, path, mode, device);
        on_name(dir, path, local, |on, path| on.mknod(path, mode, device))
    };

    fn symlink(target: Text, path: Text) -> c_int = |next| {
        let local = |path| next(target, path);
        on_name(AT_FDCWD, path, local, |on, path| on.symlink(as_path(target.bytes()), path))
    };

    fn symlinkat(target: Text, dir: c_int, path: Text) -> c_int = |next| {
        let local = |path| next(target, dir, path);
        on_name(dir, path, local, |on, path| on.symlink(as_path(target.bytes()), path))
    };

    fn unlink(path: Text) -> c_int = |next| on_name(AT_FDCWD, path, next, |on, path| on.remove_file(path));
    fn rmdir(path: Text) -> c_int = |next| on_name(AT_FDCWD, path, next, |on, path| on.remove_dir(path));
    fn remove(path: Text) -> c_int = |next| on_name(AT_FDCWD, path, next, unlink_any);

    fn unlinkat(dir: c_int, path: Text, flags: c_int) -> c_int = |next| {
        on_name(dir, path, |path| next(dir, path, flags), |on, path| match flags {
            0 => on.remove_file(path),
            libc::AT_REMOVEDIR => on.remove_dir(path),
            _ => fail(libc::EINVAL),
        })
    };

    fn link(from: Text, to: Text) -> c_int =
        |next| on_names([At::name(from), At::name(to)], next, |on, from, to| on.hard_link(from, to));

    fn linkat(from_dir: c_int, from: Text, to_dir: c_int, to: Text, flags: c_int) -> c_int = |next| {
        let follow = if flags & libc::AT_SYMLINK_FOLLOW == 0 { libc::AT_SYMLINK_NOFOLLOW } else { 0 };
        let ends = [At::new(from_dir, from, flags | follow), At::name_in(to_dir, to)];
        let local = |from, to| next(from_dir, from, to_dir, to, flags);
        match link_descriptor(ends) {
            Ok(false) => on_names(ends, local, |on, from, to| on.hard_link(from, to)),
            linked => answer(linked.map(|_| 0)),
        }
    };

    fn rename(from: Text, to: Text) -> c_int =
        |next| on_names([At::name(from), At::name(to)], next, |on, from, to| on.rename(from, to));

    fn renameat(from_dir: c_int, from: Text, to_dir: c_int, to: Text) -> c_int = |next| {
        let ends = [At::name_in(from_dir, from), At::name_in(to_dir, to)];
        on_names(ends, |from, to| next(from_dir, from, to_dir, to), |on, from, to| on.rename(from, to))
    };

    fn renameat2(from_dir: c_int, from: Text, to_dir: c_int, to: Text, flags: c_uint) -> c_int = |next| {
        let ends = [At::name_in(from_dir, from), At::name_in(to_dir, to)];
        let local = |from, to| next(from_dir, from, to_dir, to, flags);
        on_names(ends, local, |on, from, to| on.rename_with(from, to, flags))
    };

    fn readlink(path: Text, into: *mut c_void, room: usize) -> isize =
        |next| read_link(AT_FDCWD, path, into, room, |path| next(path, into, room));

    fn readlinkat(dir: c_int, path: Text, into: *mut c_void, room: usize) -> isize =
        |next| read_link(dir, path, into, room, |path| next(dir, path, into, room));

    fn realpath(path: Text, into: *mut c_char) -> *mut c_char = |next| {
        At::followed(path).route_with(Care::Thorough, |path| next(path, into), |it| {
            it.metadata()?;
            let name = it.by_path(|_, path, _| Ok(settings::loaded().outer(path)))?;
            give_text(&name, into, if into.is_null() { 0 } else { PATH_MAX })
        })
    };

    fn canonicalize_file_name(path: Text) -> *mut c_char = |_| realpath(path, std::ptr::null_mut());

    fn chdir(path: Text) -> c_int = |next| At::followed(path).route(|path| entered_local(next(path)), enter);

    fn fchdir(fd: c_int) -> c_int =
        |next| on_fd(fd, || entered_local(next(fd)), |open| enter(Target::Open(open)));

    fn getcwd(into: *mut c_char, room: usize) -> *mut c_char = |next| {
        if !serves_cwd() || (room == 0 && !into.is_null()) {
            return next(into, room);
        }
        inside::serve(|| give_text(&name_of(&*cwd::get()?)?, into, room))
    };

    fn get_current_dir_name() -> *mut c_char =
        |next| if serves_cwd() { getcwd(std::ptr::null_mut(), 0) } else { next() };

    // If the buffer is too small, the C library's function ends the program.
    fn __readlink_chk(path: Text, into: *mut c_void, len: usize, room: usize) -> isize =
        |next| if len <= room { readlink(path, into, len) } else { next(path, into, len, room) };

    fn __readlinkat_chk(dir: c_int, path: Text, into: *mut c_void, len: usize, room: usize) -> isize =
        |next| if len <= room { readlinkat(dir, path, into, len) } else { next(dir, path, into, len, room) };

    fn __realpath_chk(path: Text, into: *mut c_char, room: usize) -> *mut c_char =
        |next| if room >= PATH_MAX { realpath(path, into) } else { next(path, into, room) };

    fn __getcwd_chk(into: *mut c_char, len: usize, room: usize) -> *mut c_char =
        |next| if len <= room { getcwd(into, len) } else { next(into, len, room) };
}
