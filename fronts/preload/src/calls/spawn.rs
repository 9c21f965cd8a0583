//! `posix_spawn`. The C library carries out its file actions behind the shim's back, so one that
//! names the volume is done when it is added, and the child only takes over the descriptor.

use std::ffi::{c_int, c_void};
use std::os::fd::IntoRawFd;
use std::sync::Mutex;

use dafs_client::Result;
use libc::{mode_t, pid_t, posix_spawn_file_actions_t};
use rustc_hash::FxHashMap;

use super::program::{self, List, Program};
use super::{names, open};
use crate::argument::Text;
use crate::inside::{self, checked};
use crate::place::{Care, c_string};
use crate::session::{self, lock};
use crate::target::{At, Routed, Target};
use crate::{cwd, table};

type Actions = *mut posix_spawn_file_actions_t;

/// The descriptors that wait for a child lie above those that its other actions are likely to name.
const FIRST_WAITING: c_int = 32;

/// What the shim has done for each list of actions, by the list's address.
#[derive(Default)]
pub struct Prepared(Mutex<FxHashMap<usize, Done>>);

#[derive(Default)]
struct Done {
    /// To be closed with the list.
    fds: Vec<c_int>,
    /// Where the actions so far take the child, if they change its directory.
    directory: Option<Vec<u8>>,
}

fn serves() -> bool {
    session::is_ours() && !inside::now()
}

fn with_done<T>(actions: Actions, work: impl FnOnce(&mut Done) -> T) -> T {
    inside::run(|| work(lock(&session::current().spawns.0).entry(actions as usize).or_default()))
}

/// `path` as the child would see it after the actions so far.
fn from_child(actions: Actions, path: &[u8]) -> Result<std::ffi::CString> {
    let directory = || {
        let all = lock(&session::current().spawns.0);
        all.get(&(actions as usize)).and_then(|done| done.directory.clone())
    };
    match inside::run(directory).filter(|_| !path.starts_with(b"/")) {
        Some(directory) => c_string([&directory, &b"/"[..], path].concat()),
        None => c_string(path),
    }
}

/// Keeps `fd` open, under another number, for as long as the list lives.
fn keep_for(actions: Actions, fd: c_int) -> Result<c_int> {
    // SAFETY: the descriptor is the call's own.
    let moved = unsafe {
        let moved = checked(libc::fcntl(fd, libc::F_DUPFD_CLOEXEC, FIRST_WAITING));
        libc::close(fd);
        moved?
    };
    with_done(actions, |done| done.fds.push(moved));
    Ok(moved)
}

fn stand_in(target: Target<'_>) -> Result<c_int> {
    cwd::stand_in(&names::enterable(target)?).map(IntoRawFd::into_raw_fd)
}

fn errno_of(result: Result<c_int>) -> c_int {
    result.unwrap_or_else(|error| error.errno())
}

unsafe fn spawn(
    path: &[u8],
    actions: Actions,
    arguments: List,
    environment: List,
    next: impl FnOnce(Text, List, List) -> c_int,
) -> Result<c_int> {
    let seen = from_child(actions, path)?;
    // SAFETY: the caller passes what `posix_spawn` takes, and the path outlives the call.
    let mut program =
        unsafe { Program::new(At::followed(Text::new(&seen)), arguments, environment) }?;
    if program.path == seen {
        program.path = c_string(path)?;
    }
    session::bequeath();
    Ok(program.start(next))
}

hooks! {
    fn posix_spawn(pid: *mut pid_t, path: Text, actions: Actions, options: *const c_void, arguments: List, environment: List) -> c_int = |next| {
        let start = |path, arguments, environment| next(pid, path, actions, options, arguments, environment);
        if !serves() {
            return start(path, arguments, environment);
        }
        errno_of(spawn(path.bytes(), actions, arguments, environment, start))
    };

    fn posix_spawnp(pid: *mut pid_t, name: Text, actions: Actions, options: *const c_void, arguments: List, environment: List) -> c_int = |next| {
        if !serves() {
            return next(pid, name, actions, options, arguments, environment);
        }
        let start = |path: std::ffi::CString| posix_spawn(pid, Text::new(&path), actions, options, arguments, environment);
        errno_of(program::search(name).map(start))
    };

    fn posix_spawn_file_actions_addopen(actions: Actions, onto: c_int, path: Text, flags: c_int, mode: mode_t) -> c_int = |next| {
        if !serves() {
            return next(actions, onto, path, flags, mode);
        }
        errno_of(from_child(actions, path.bytes()).and_then(|seen| {
            let at = open::at(libc::AT_FDCWD, Text::new(&seen), flags);
            Ok(match at.try_remote(Care::Quick, |it| open::on_volume(it, flags | libc::O_CLOEXEC, mode))? {
                Routed::Served(fd) => libc::posix_spawn_file_actions_adddup2(actions, keep_for(actions, fd)?, onto),
                Routed::Local(moved) => next(actions, onto, moved.as_ref().map_or(path, |it| Text::new(it)), flags, mode),
            })
        }))
    };

    fn posix_spawn_file_actions_addchdir_np(actions: Actions, path: Text) -> c_int = |next| {
        if !serves() {
            return next(actions, path);
        }
        errno_of(from_child(actions, path.bytes()).and_then(|seen| {
            let result = match At::followed(Text::new(&seen)).try_remote(Care::Quick, stand_in)? {
                Routed::Served(fd) => posix_spawn_file_actions_addfchdir_np(actions, keep_for(actions, fd)?),
                Routed::Local(moved) => next(actions, moved.as_ref().map_or(path, |it| Text::new(it))),
            };
            with_done(actions, |done| done.directory = Some(seen.into_bytes()));
            Ok(result)
        }))
    };

    fn posix_spawn_file_actions_addfchdir_np(actions: Actions, fd: c_int) -> c_int = |next| {
        if !serves() {
            return next(actions, fd);
        }
        with_done(actions, |done| done.directory = Some(crate::record::link(fd).into_bytes()));
        if !table::serves(fd) {
            return next(actions, fd);
        }
        let made = inside::attempt(|| stand_in(Target::Open(&*table::get(fd)?)));
        errno_of(made.and_then(|made| Ok(next(actions, keep_for(actions, made)?))))
    };

    fn posix_spawn_file_actions_destroy(actions: Actions) -> c_int = |next| {
        if serves() {
            let done = inside::run(|| lock(&session::current().spawns.0).remove(&(actions as usize)));
            done.into_iter().flat_map(|done| done.fds).for_each(|fd| _ = libc::close(fd));
        }
        next(actions)
    };
}
