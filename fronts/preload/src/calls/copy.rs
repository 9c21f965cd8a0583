//! The calls that copy between two descriptors, when either is on the volume.

use std::ffi::{c_int, c_uint};

use dafs_client::Result;
use libc::off_t;

use crate::inside::{self, answer, checked, fail};
use crate::table::{self, serves};

/// The most that one call moves; its caller comes again for the rest.
const MAX_CHUNK: usize = 1 << 20;

/// It runs outside the shim, since either end may be a pipe that blocks.
///
/// # Safety
/// Each offset is null or can be read and written.
unsafe fn copy(
    from: c_int,
    from_at: *mut off_t,
    to: c_int,
    to_at: *mut off_t,
    len: usize,
) -> Result<isize> {
    let mut chunk = Vec::<u8>::with_capacity(len.min(MAX_CHUNK));
    let (start, len) = (chunk.as_mut_ptr().cast(), len.min(MAX_CHUNK));
    // SAFETY: the chunk has room for `len` bytes, and only what was read into it is written.
    unsafe {
        let count = checked(match from_at.as_ref() {
            Some(&at) => libc::pread(from, start, len, at),
            None => libc::read(from, start, len),
        })?;
        let (mut done, mut failure) = (0, None);
        while done < count && failure.is_none() {
            let (rest, len) = (start.offset(done), (count - done) as usize);
            let written = checked(match to_at.as_ref() {
                Some(&at) => libc::pwrite(to, rest, len, at + done as off_t),
                None => libc::write(to, rest, len),
            });
            written.map_or_else(|error| failure = Some(error), |count| done += count);
        }
        // What was read and not written goes back. A pipe takes nothing back, so that is an error.
        let lost = done < count
            && from_at.is_null()
            && libc::lseek(from, (done - count) as off_t, libc::SEEK_CUR) < 0;
        for at in [from_at.as_mut(), to_at.as_mut()].into_iter().flatten() {
            *at += done as off_t;
        }
        failure.filter(|_| done == 0 || lost).map_or(Ok(done), Err)
    }
}

/// `copy_file_range` takes regular files, and does not append.
fn check_files(from: c_int, to: c_int, flags: c_uint) -> Result<()> {
    for fd in [from, to] {
        // SAFETY: a `stat` may be all zeros.
        let mut stat = unsafe { std::mem::zeroed() };
        // SAFETY: it can be written.
        checked(unsafe { libc::fstat(fd, &mut stat) })?;
        match stat.st_mode & libc::S_IFMT {
            libc::S_IFREG if flags == 0 => {}
            libc::S_IFDIR => return fail(libc::EISDIR),
            _ => return fail(libc::EINVAL),
        }
    }
    // SAFETY: it takes no pointer.
    let appends = checked(unsafe { libc::fcntl(to, libc::F_GETFL) })? & libc::O_APPEND != 0;
    if appends { fail(libc::EBADF) } else { Ok(()) }
}

hooks! {
    fn copy_file_range(from: c_int, from_at: *mut off_t, to: c_int, to_at: *mut off_t, len: usize, flags: c_uint) -> isize = |next| {
        if !serves(from) && !serves(to) {
            return next(from, from_at, to, to_at, len, flags);
        }
        if !serves(from) || !serves(to) {
            return answer(check_files(from, to, flags).and_then(|()| copy(from, from_at, to, to_at, len)));
        }
        inside::serve(|| {
            if flags != 0 {
                return fail(libc::EINVAL);
            }
            let (from, to) = (table::get(from)?, table::get(to)?);
            let count = from.copy(from_at.as_ref().copied(), &to, to_at.as_ref().copied(), len)?;
            for at in [from_at, to_at] {
                at.as_mut().into_iter().for_each(|at| *at += count as off_t);
            }
            Ok(count as isize)
        })
    };

    fn sendfile | sendfile64(to: c_int, from: c_int, from_at: *mut off_t, len: usize) -> isize = |next| {
        if !serves(from) && !serves(to) {
            return next(to, from, from_at, len);
        }
        answer(copy(from, from_at, to, std::ptr::null_mut(), len))
    };

    // A caller that drains a pipe it filled itself relies on `splice` never blocking half way, which
    // a copy cannot promise. `EINVAL` is how a file system declines, and callers then read and write.
    fn splice(from: c_int, from_at: *mut off_t, to: c_int, to_at: *mut off_t, len: usize, flags: c_uint) -> isize = |next| {
        if !serves(from) && !serves(to) {
            return next(from, from_at, to, to_at, len, flags);
        }
        answer(fail(libc::EINVAL))
    };
}
