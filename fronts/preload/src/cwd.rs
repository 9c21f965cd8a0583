//! A working directory on the volume.
//!
//! The kernel's working directory is then one that has been removed, so a relative path that the
//! shim does not see reaches no file. Its name, `dafs-cwd-PID-N-INODE-GENERATION/PATH`, tells the
//! next process where it is, however that was started and whatever its environment holds.

use std::ffi::OsStr;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use dafs_client::{Error, Result};
use rustix::fs::{self, Mode, OFlags};

use crate::description::Description;
use crate::inside::{fail, system};
use crate::location::{Identity, as_path};
use crate::session::{self, lock};
use crate::settings::{self, components};

const MARK: &str = "dafs-cwd-";
const REMOVED: &[u8] = b" (deleted)";

/// It outlives a session.
static ON_VOLUME: AtomicBool = AtomicBool::new(false);

#[derive(Default)]
pub struct Cwd(Mutex<State>);

#[derive(Default)]
struct State {
    /// None until an inherited one is used.
    dir: Option<Arc<Description>>,
    /// The kernel's directory names an earlier one. A walk of a tree changes directory often.
    unpublished: bool,
}

#[inline]
pub fn on_volume() -> bool {
    ON_VOLUME.load(Relaxed)
}

pub fn find_inherited() {
    ON_VOLUME.store(inherited().is_some(), Relaxed);
}

fn inherited() -> Option<Description> {
    let kernels = fs::readlink(c"/proc/self/cwd", Vec::new()).ok()?.into_bytes();
    let settings = settings::loaded();
    let Some(removed) = kernels.strip_suffix(REMOVED) else {
        // The prefix may hide a local directory, and the program may have started there.
        return Some(Description::directory(settings.inner(&kernels)?, None));
    };
    let mut names = components(removed).skip_while(|name| !name.starts_with(MARK.as_bytes()));
    let mut numbers = str::from_utf8(names.next()?).ok()?.rsplit('-').map(str::parse);
    let (generation, inode) = (numbers.next()?.ok()?, numbers.next()?.ok()?);
    let path = [&b"/"[..], &names.collect::<Vec<_>>().join(&b'/')].concat();
    Some(Description::directory(path, Some(Identity { inode, generation })))
}

/// The working directory, which is on the volume.
pub fn get() -> Result<Arc<Description>> {
    let mut state = lock(&session::current().cwd.0);
    if state.dir.is_none() {
        state.dir = inherited().map(Arc::new);
    }
    state.dir.clone().map_or(fail(libc::ENOENT), Ok)
}

pub fn enter(dir: Description) -> Result<()> {
    let mut state = lock(&session::current().cwd.0);
    let unpublished = on_volume();
    if !unpublished {
        rustix::process::fchdir(stand_in(&dir)?).map_err(system)?;
    }
    *state = State { dir: Some(Arc::new(dir)), unpublished };
    ON_VOLUME.store(true, Relaxed);
    Ok(())
}

/// Notes that the kernel's working directory has changed to a local one.
pub fn leave() {
    *lock(&session::current().cwd.0) = State::default();
    ON_VOLUME.store(false, Relaxed);
}

/// Has the kernel's directory name the current one.
pub fn publish() {
    let mut state = lock(&session::current().cwd.0);
    if let State { dir: Some(dir), unpublished: true } = &*state {
        // The other process must not take the earlier directory for this one.
        let kernels = stand_in(dir).or_else(|_| removed_directory(Identity::NONE, b""));
        state.unpublished = !kernels.is_ok_and(|it| rustix::process::fchdir(it).is_ok());
    }
}

/// A local directory that stands for `dir`.
pub fn stand_in(dir: &Description) -> Result<OwnedFd> {
    let (identity, path) = dir.whereabouts();
    removed_directory(identity, &path)
}

fn removed_directory(Identity { inode, generation }: Identity, path: &[u8]) -> Result<OwnedFd> {
    let (pid, unique) = (std::process::id(), dafs_os::random());
    let name = format!("{MARK}{pid}-{unique}-{inode}-{generation}");
    let mut failure = Error::from_errno(libc::ENOENT);
    for parent in [PathBuf::from("/dev/shm"), std::env::temp_dir()] {
        let top = parent.join(&name);
        if let Err(error) = std::fs::DirBuilder::new().mode(0o700).create(&top) {
            failure = error.into();
            continue;
        }
        let mut whole = top.clone();
        whole.extend(components(path).map(OsStr::from_bytes));
        let flags = OFlags::PATH | OFlags::CLOEXEC;
        let opened = std::fs::create_dir_all(&whole)
            .map_err(Error::from)
            .and_then(|()| fs::open(&whole, flags, Mode::empty()).map_err(system));
        let whole = whole.into_os_string().into_vec();
        for dir in as_path(&whole).ancestors().take_while(|dir| dir.starts_with(&top)) {
            let _ = fs::rmdir(dir);
        }
        return opened;
    }
    Err(failure)
}
