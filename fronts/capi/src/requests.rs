//! Asynchronous requests, and the groups in which they complete.

use std::ffi::c_int;
use std::os::fd::{AsFd, AsRawFd};
use std::ptr;
use std::sync::Arc;
use std::time::Duration;

use dafs_client::Result;
use dafs_client::direct::{Buffer, Completion, Group};
use libc::{iovec, off_t, ssize_t};

use crate::boundary::{Text, attempt, checked, invalid, number, report, status, unsigned};
use crate::connection::client;
use crate::descriptors::{file, with_file};
use crate::io::vector;
use crate::process::process;

/// A completion group: a set of asynchronous requests, which run in any order.
#[allow(non_camel_case_types)]
pub struct cdafs_group_t;

/// A request that has ended.
#[repr(C)]
#[allow(non_camel_case_types)]
pub struct cdafs_completion_t {
    /// What the request was given.
    tag: u64,
    /// The bytes moved, 0 for a sync, or -1. A read is short only at the end of the file.
    result: ssize_t,
    /// 0, or the errno.
    error: c_int,
}

/// The group, to keep through a wait.
fn find(group: *mut cdafs_group_t) -> Result<Arc<Group>> {
    process().groups.with(group.addr(), |group| Ok(Arc::clone(group)))
}

/// # Safety
/// `iov` is NULL or has `iovcnt` entries, whose memory the caller leaves alone until the completion.
unsafe fn lend(iov: *const iovec, iovcnt: c_int) -> Result<Vec<Buffer>> {
    // SAFETY: by the caller's promise.
    unsafe { process().regions.lend(vector(iov, iovcnt)?) }
}

fn finish(Completion { tag, result, buffers, .. }: Completion) -> cdafs_completion_t {
    process().regions.take_back(buffers);
    let (result, error) = match result {
        Ok(len) => (len.cast_signed(), 0),
        Err(error) => {
            let errno = error.errno();
            report("wait", error);
            (-1, errno)
        }
    };
    cdafs_completion_t { tag, result, error }
}

/// Gives a new completion group, or NULL.
#[unsafe(no_mangle)]
pub extern "C" fn cdafs_new_group() -> *mut cdafs_group_t {
    let new = || process().groups.insert(Arc::new(client()?.completion_group()?));
    ptr::without_provenance_mut(attempt("new_group", new).unwrap_or(0))
}

/// Waits for the group's requests, and frees it. It fails if one did whose completion was not taken.
#[unsafe(no_mangle)]
pub extern "C" fn cdafs_free_group(group: *mut cdafs_group_t) -> c_int {
    status("free_group", || {
        let (group, mut outcome) = (process().groups.remove(group.addr())?, Ok(()));
        while let Some(Completion { result, buffers, .. }) = group.wait(None) {
            process().regions.take_back(buffers);
            outcome = outcome.and(result.map(drop));
        }
        outcome
    })
}

/// A kernel descriptor, for poll or epoll, that is readable while a completion is ready. It belongs
/// to the group: do not read or close it.
#[unsafe(no_mangle)]
pub extern "C" fn cdafs_group_fd(group: *mut cdafs_group_t) -> c_int {
    number("group_fd", || Ok(find(group)?.as_fd().as_raw_fd()))
}

/// Starts a preadv into registered memory, past the cache and coherent with it. If this gives 0, one
/// completion follows; leave the buffers alone until then. The array may be reused at once.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn cdafs_submit_read(
    group: *mut cdafs_group_t,
    fd: c_int,
    iov: *const iovec,
    iovcnt: c_int,
    offset: off_t,
    tag: u64,
) -> c_int {
    status("submit_read", || {
        let (group, offset) = (find(group)?, unsigned("offset", offset)?);
        with_file(fd, |file| {
            // SAFETY: the caller follows the comment above.
            unsafe { lend(iov, iovcnt) }.map(|it| group.read(file, offset, it, tag))
        })
    })
}

/// As cdafs_submit_read, for a pwritev. Once it has completed, every client sees the data.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn cdafs_submit_write(
    group: *mut cdafs_group_t,
    fd: c_int,
    iov: *const iovec,
    iovcnt: c_int,
    offset: off_t,
    tag: u64,
) -> c_int {
    status("submit_write", || {
        let (group, offset) = (find(group)?, unsigned("offset", offset)?);
        with_file(fd, |file| {
            // SAFETY: as for `cdafs_submit_read`.
            unsafe { lend(iov, iovcnt) }.map(|it| group.write(file, offset, it, tag))
        })
    })
}

/// Starts an fsync, which first waits for the writes that were submitted to this group before it.
/// Each of those reports its own failure.
#[unsafe(no_mangle)]
pub extern "C" fn cdafs_submit_sync(group: *mut cdafs_group_t, fd: c_int, tag: u64) -> c_int {
    status("submit_sync", || {
        find(group)?.sync(&file(fd)?, tag);
        Ok(())
    })
}

/// As cdafs_submit_read, for a chain of open, read and close: one round trip for up to 1 MiB.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn cdafs_submit_read_file(
    group: *mut cdafs_group_t,
    path: Text,
    iov: *const iovec,
    iovcnt: c_int,
    offset: off_t,
    tag: u64,
) -> c_int {
    status("submit_read_file", || {
        let (group, path, offset) = (find(group)?, path.path()?, unsigned("offset", offset)?);
        // SAFETY: as for `cdafs_submit_read`.
        group.read_file(path, offset, unsafe { lend(iov, iovcnt) }?, tag);
        Ok(())
    })
}

/// Takes up to `max` completions, and gives their number. It waits for the first for `timeout_ms`:
/// 0 polls, and -1 sets no limit. With nothing in flight it gives 0 at once. A completion with an
/// error also sets cdafs_last_error.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn cdafs_wait(
    group: *mut cdafs_group_t,
    completions: *mut cdafs_completion_t,
    max: c_int,
    timeout_ms: c_int,
) -> c_int {
    number("wait", || {
        if max < 1 {
            return Err(invalid("max must be at least 1"));
        }
        let (group, completions) = (find(group)?, checked(completions, max as usize)?);
        let first = match u64::try_from(timeout_ms) {
            Ok(0) => group.poll(),
            limit => group.wait(limit.ok().map(Duration::from_millis)),
        };
        let Some(first) = first else { return Ok(0) };
        let ready = std::iter::once(first).chain(std::iter::from_fn(|| group.poll()));
        let mut taken = 0;
        for completion in ready.take(max as usize) {
            // SAFETY: the caller has room for `max`.
            unsafe { completions.add(taken).write(finish(completion)) };
            taken += 1;
        }
        Ok(taken as c_int)
    })
}
