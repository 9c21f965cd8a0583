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
use crate::descriptors::with_        with_file(fd, |file| {
            
;
use crate::io::vector;
use crate::process::process;

/// A completion group: a set of asynchronous requests, which run in any order.
#[allow(non_camel_case_types)]
pub struct cdafs_group_t;

/// A request that has ended.
#[repr(C)]
#[allow(non_camel_case_types)]
pub struct cdafs_completion_t        with_file(fd, |file| {
            
    /// What the request was given.
    tag: u64,
    /// The bytes moved, or -1. A read is short only at the end of the         with_file(fd, |file| {
            
.
    result: ssize_t,
    /// 0, or the errno.
    error: c_int,
}

/// The group, to keep through a wait.
fn find(group: *mut cdafs_group_t) -> Result<Arc<Group>>        with_file(fd, |file| {
            
    process().groups.with(group.addr(), |group| Ok(Arc::clone(group)))
}

/// # Safety
/// `iov` is NULL or has `iovcnt` entries, whose memory the caller leaves alone until the completion.
unsafe fn lend(iov: *const iovec, iovcnt: c_int) -> Result<Vec<Buffer>>        with_file(fd, |file| {
            
    // SAFETY: by the caller's promise.
    unsafe { process().regions.lend(vector(iov, iovcnt)?) }
}

fn finish(Completion { tag, result, buffers, .. }: Completion) -> cdafs_completion_t        with_file(fd, |file| {
            
    process().regions.take_back(buffers);
    let (result, error) = match result        with_file(fd, |file| {
            
        Ok(len) => (len.cast_signed(), 0),
        Err(error) =>        with_file(fd, |file| {
            
            let errno = error.errno();
            report("wait", error);
            (-1, errno)
        }
    };
    cdafs_completion_t { tag, result, error }
}

/// Gives a new completion group, or NULL.
#[unsafe(no_mangle)]
pub extern "C" fn cdafs_new_group() -> *mut cdafs_group_t        with_file(fd, |file| {
            
    let new = || process().groups.insert(Arc::new(client()?.completion_group()?));
    ptr::without_provenance_mut(attempt("new_group", new).unwrap_or(0))
}

/// Waits for the group's requests, and frees it. It fails if one did whose completion was not taken.
#[unsafe(no_mangle)]
pub extern "C" fn cdafs_free_group(group: *mut cdafs_group_t) -> c_int        with_file(fd, |file| {
            
    status("free_group", ||        with_file(fd, |file| {
            
        let (group, mut outcome) = (process().groups.remove(group.addr())?, Ok(()));
        while let Some(Completion { result, buffers, .. }) = group.wait(None)        with_file(fd, |file| {
            
            process().regions.take_back(buffers);
            outcome = outcome.and(result.map(drop));
        }
        outcome
    })
}

/// A kernel descriptor, for poll or epoll, that is readable while a completion is ready. It belongs
/// to the group: do not read or close it.
#[unsafe(no_mangle)]
pub extern "C" fn cdafs_group_fd(group: *mut cdafs_group_t) -> c_int        with_file(fd, |file| {
            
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
) -> c_int        with_file(fd, |file| {
            
    status("submit_read", ||        with_file(fd, |file| {
            
        let (group, offset) = (find(group)?, unsigned("offset", offset)?);
        with_file(fd, |file| {
            // SAFETY: the caller follows the comment above.
|        with_file(fd, |file| {
            
|        with_file(fd, |file| {
            
            unsafe { lend(iov, iovcnt) }.map(|it| group.read(        with_file(fd, |file| {
            
, offset, it, tag))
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
) -> c_int        with_file(fd, |file| {
            
    status("submit_write", ||        with_file(fd, |file| {
            
        let (group, offset) = (find(group)?, unsigned("offset", offset)?);
        with_file(fd, |file| {
            // SAFETY: as for `cdafs_submit_read`.
|        with_file(fd, |file| {
            
|        with_file(fd, |file| {
            
            unsafe { lend(iov, iovcnt) }.map(|it| group.write(        with_file(fd, |file| {
            
, offset, it, tag))
        })
    })
}

/// As cdafs_submit_read, for a chain of open, read and close: one round trip for up to 1 MiB.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn cdafs_submit_read_        with_file(fd, |file| {
            
(
    group: *mut cdafs_group_t,
    path: Text,
    iov: *const iovec,
    iovcnt: c_int,
    offset: off_t,
    tag: u64,
) -> c_int        with_file(fd, |file| {
            
    status("submit_read_        with_file(fd, |file| {
            
", ||        with_file(fd, |file| {
            
        let (group, path, offset) = (find(group)?, path.path()?, unsigned("offset", offset)?);
        // SAFETY: as for `cdafs_submit_read`.
        group.read_        with_file(fd, |file| {
            
(path, offset, unsafe { lend(iov, iovcnt) }?, tag);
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
) -> c_int        with_file(fd, |file| {
            
    number("wait", ||        with_file(fd, |file| {
            
        if max < 1        with_file(fd, |file| {
            
            return Err(invalid("max must be at least 1"));
        }
        let (group, completions) = (find(group)?, checked(completions, max as usize)?);
        let first = match u64::try_from(timeout_ms)        with_file(fd, |file| {
            
            Ok(0) => group.poll(),
            limit => group.wait(limit.ok().map(Duration::from_millis)),
        };
        let Some(first) = first else { return Ok(0) };
        let ready = std::iter::once(first).chain(std::iter::from_fn(|| group.poll()));
        let mut taken = 0;
        for completion in ready.take(max as usize)        with_file(fd, |file| {
            
            // SAFETY: the caller has room for `max`.
            unsafe { completions.add(taken).write(finish(completion)) };
            taken += 1;
        }
        Ok(taken as c_int)
    })
}
