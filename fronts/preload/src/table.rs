//! Which of the program's descriptors are on the volume.

use std::os::fd::{AsRawFd, BorrowedFd, IntoRawFd, OwnedFd, RawFd};
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::{AcqRel, Acquire};
use std::sync::{Arc, Mutex, MutexGuard};

use dafs_client::Result;
use rustc_hash::FxHashMap;
use rustix::fs::{Mode, OFlags, RawDir};

use crate::bits::{self, Bits};
use crate::description::Description;
use crate::inside::{self, Failure, checked, fail, system, tell};
use crate::record::{self, Record};
use crate::session::{self, lock};
use crate::{reserved, streams};

/// It outlives a session. A descriptor that is here and not in the table is inherited.
pub static OURS: Bits = Bits::new();

/// In shards, so that threads which use different descriptors share no lock.
#[derive(Default)]
pub struct Table([Shard; 32]);

#[derive(Default)]
#[repr(align(128))]
struct Shard(Mutex<Entries>);

type Entries = FxHashMap<RawFd, Arc<Description>>;

fn shard(fd: RawFd) -> MutexGuard<'static, Entries> {
    let shards = &session::current().table.0;
    lock(&shards[fd as usize % shards.len()].0)
}

/// Whether the shim is to serve a call on `fd`.
#[inline]
pub fn serves(fd: RawFd) -> bool {
    OURS.has(fd) && !inside::now()
}

/// Runs `remote` inside the shim if `fd` is on the volume, and else `local`.
#[inline]
pub fn on_fd<T: Failure>(
    fd: RawFd,
    local: impl FnOnce() -> T,
    remote: impl FnOnce(&Arc<Description>) -> Result<T>,
) -> T {
    if serves(fd) { inside::serve(|| remote(&get(fd)?)) } else { local() }
}

#[inline]
pub fn get(fd: RawFd) -> Result<Arc<Description>> {
    let mut entries = shard(fd);
    if let Some(description) = entries.get(&fd) {
        return Ok(Arc::clone(description));
    }
    if !record::is_ours(fd) {
        OURS.remove(fd);
        return fail(libc::EBADF);
    }
    let description = Arc::new(Description::inherited(Record::of(fd)?));
    entries.insert(fd, Arc::clone(&description));
    Ok(description)
}

/// The descriptor that each newly opened file gets a copy of, which costs one cheap system call.
pub fn placeholder() -> Result<BorrowedFd<'static>> {
    static PLACEHOLDER: AtomicI32 = AtomicI32::new(-1);
    if PLACEHOLDER.load(Acquire) < 0 {
        let blank = record::blank().inspect_err(|error| {
            if error.errno() == libc::ENOENT {
                tell("the shim needs /proc: mount it");
            }
        })?;
        // SAFETY: it is owned. If two threads get here at once, one descriptor stays unused.
        let kept = unsafe { reserved::keep(blank.into_raw_fd()) };
        let _ = PLACEHOLDER.compare_exchange(-1, kept, AcqRel, Acquire);
    }
    // SAFETY: it is never closed.
    Ok(unsafe { BorrowedFd::borrow_raw(PLACEHOLDER.load(Acquire)) })
}

/// Takes the lowest free number, and then opens the file: with no number left, none is made.
pub fn add(close_on_exec: bool, open: impl FnOnce() -> Result<Description>) -> Result<RawFd> {
    let fd: OwnedFd = match close_on_exec {
        true => rustix::io::fcntl_dupfd_cloexec(placeholder()?, 0),
        false => rustix::io::dup(placeholder()?),
    }
    .map_err(system)?;
    if fd.as_raw_fd() >= bits::LIMIT {
        return fail(libc::EMFILE);
    }
    set(fd.as_raw_fd(), Arc::new(open()?));
    Ok(fd.into_raw_fd())
}

/// Notes that `fd` is now a descriptor of `description`.
pub fn set(fd: RawFd, description: Arc<Description>) {
    streams::redirect();
    let _unlocked_first = shard(fd).insert(fd, description);
    OURS.insert(fd);
}

/// Notes that `fd` is closed, or about to be, and gives what it stood for if that was in use.
pub fn remove(fd: RawFd) -> Option<Arc<Description>> {
    let mut entries = shard(fd);
    OURS.remove(fd);
    entries.remove(&fd)
}

/// The descriptors that this process has opened or used.
pub fn in_use() -> Vec<(RawFd, Arc<Description>)> {
    OURS.iter().filter_map(|fd| Some((fd, Arc::clone(shard(fd).get(&fd)?)))).collect()
}

/// Puts a record behind every descriptor. One that gets none fails in the other process.
pub fn publish_all() {
    let mut waiting = in_use();
    waiting.retain(|(_, description)| !description.is_published());
    waiting.sort_by_key(|(_, description)| Arc::as_ptr(description));
    for copies in waiting.chunk_by(|a, b| Arc::ptr_eq(&a.1, &b.1)) {
        let Ok(Some(record)) = copies[0].1.publish() else { continue };
        for (fd, description) in copies {
            // Under the lock, no other thread can close the number and get it again.
            let entries = shard(*fd);
            if entries.get(fd).is_some_and(|now| Arc::ptr_eq(now, description)) {
                let flags = if survives_exec(*fd) { 0 } else { libc::O_CLOEXEC };
                // SAFETY: the number is the shim's to define.
                unsafe { libc::dup3(record.as_raw_fd(), *fd, flags) };
            }
        }
    }
}

pub fn survives_exec(fd: RawFd) -> bool {
    // SAFETY: it takes no pointer.
    checked(unsafe { libc::fcntl(fd, libc::F_GETFD) }).is_ok_and(|it| it & libc::FD_CLOEXEC == 0)
}

/// Takes `fd` as the shim's if another process's shim made it.
pub fn recognise(fd: RawFd) {
    if record::is_ours(fd) {
        streams::redirect();
        OURS.insert(fd);
    }
}

pub fn find_inherited() {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
    let Ok(dir) = rustix::fs::open(c"/proc/self/fd", flags, Mode::empty()) else { return };
    let mut buffer = [std::mem::MaybeUninit::uninit(); 2048];
    let mut entries = RawDir::new(&dir, &mut buffer);
    while let Some(Ok(entry)) = entries.next() {
        if let Some(fd) = entry.file_name().to_str().ok().and_then(|name| name.parse().ok()) {
            recognise(fd);
        }
    }
}
