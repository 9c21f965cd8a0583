//! Reading, writing, seeking, syncing and mapping.

use std::ffi::{c_int, c_uint, c_void};
use std::sync::Arc;

use dafs_client::{Advice, Result};
use libc::{iovec, off_t};

use crate::argument::{buffer, slice};
use crate::description::{Description, unsigned};
use crate::inside::{self, checked, fail};
use crate::table::{self, on_fd};

unsafe fn parts<'a>(parts: *const iovec, count: c_int) -> Result<(&'a [iovec], Vec<u8>)> {
    if !(0..=libc::UIO_MAXIOV).contains(&count) {
        return fail(libc::EINVAL);
    }
    // SAFETY: the caller passes that many.
    let parts = unsafe { slice(parts, count as usize) }?;
    let total = parts.iter().try_fold(0isize, |sum, part| sum.checked_add_unsigned(part.iov_len));
    let Some(total) = total else { return fail(libc::EINVAL) };
    // The parts are joined into one transfer, so that no other comes between them.
    let mut joined = Vec::new();
    joined.try_reserve_exact(total as usize).or_else(|_| fail(libc::ENOMEM))?;
    Ok((parts, joined))
}

unsafe fn scatter(
    open: &Description,
    list: *const iovec,
    count: c_int,
    at: Option<off_t>,
) -> Result<isize> {
    // SAFETY: the caller passes what `readv` takes.
    unsafe {
        let (parts, mut joined) = parts(list, count)?;
        if let [only] = parts {
            return Ok(open.read(buffer(only.iov_base, only.iov_len)?, at)? as isize);
        }
        joined.resize(parts.iter().map(|part| part.iov_len).sum(), 0);
        let count = open.read(&mut joined, at)?;
        let mut left = &joined[..count];
        for part in parts {
            let (now, later) = left.split_at(part.iov_len.min(left.len()));
            buffer(part.iov_base, now.len())?.copy_from_slice(now);
            left = later;
        }
        Ok(count as isize)
    }
}

unsafe fn gather(
    open: &Description,
    list: *const iovec,
    count: c_int,
    at: Option<off_t>,
) -> Result<isize> {
    // SAFETY: the caller passes what `writev` takes.
    unsafe {
        let (parts, mut joined) = parts(list, count)?;
        for part in parts {
            joined.extend_from_slice(slice(part.iov_base.cast(), part.iov_len)?);
        }
        Ok(open.write(&joined, at)? as isize)
    }
}

/// The offset of `preadv2` or `pwritev2`, whose flags may only be hints or ask for a sync.
fn offset_with(offset: off_t, flags: c_int) -> Result<Option<off_t>> {
    match flags & !(libc::RWF_HIPRI | libc::RWF_DSYNC | libc::RWF_SYNC) {
        0 => Ok((offset != -1).then_some(offset)),
        _ => fail(libc::EOPNOTSUPP),
    }
}

fn sync(open: &Arc<Description>) -> Result<c_int> {
    open.file()?.sync_all().map(|()| 0)
}

fn allocate(open: &Description, mode: c_int, offset: off_t, len: off_t) -> Result<c_int> {
    open.file()?.allocate(mode, unsigned(offset)?, unsigned(len)?).map(|()| 0)
}

fn advise(open: &Description, offset: off_t, len: off_t, advice: c_int) -> Result<c_int> {
    let advice = match advice {
        libc::POSIX_FADV_NORMAL => Advice::Normal,
        libc::POSIX_FADV_RANDOM => Advice::Random,
        libc::POSIX_FADV_SEQUENTIAL => Advice::Sequential,
        libc::POSIX_FADV_WILLNEED => Advice::WillNeed,
        libc::POSIX_FADV_DONTNEED => Advice::DontNeed,
        libc::POSIX_FADV_NOREUSE => Advice::NoReuse,
        _ => return fail(libc::EINVAL),
    };
    open.file()?.advise(offset.max(0) as u64, unsigned(len)?, advice).map(|()| 0)
}

/// As `on_fd`, for a call that returns its errno.
fn returning_errno(
    fd: c_int,
    local: impl FnOnce() -> c_int,
    remote: impl FnOnce(&Description) -> Result<c_int>,
) -> c_int {
    on_fd(fd, local, |open| Ok(remote(open).unwrap_or_else(|error| error.errno())))
}

/// A private mapping is a copy, made now. POSIX leaves open whether it shows later writes; a shared
/// one must, and only a mount can give that.
unsafe fn map_copy(
    open: &Description,
    at: *mut c_void,
    len: usize,
    access: c_int,
    flags: c_int,
    offset: off_t,
) -> Result<isize> {
    if flags & libc::MAP_TYPE != libc::MAP_PRIVATE || open.file()?.metadata()?.is_dir() {
        return fail(libc::ENODEV);
    }
    if open.flags() & libc::O_ACCMODE == libc::O_WRONLY {
        return fail(libc::EACCES);
    }
    // SAFETY: the caller chose the address, and the mapping is not the program's until it returns.
    unsafe {
        if offset % libc::sysconf(libc::_SC_PAGESIZE) != 0 {
            return fail(libc::EINVAL);
        }
        let (writable, flags) = (libc::PROT_READ | libc::PROT_WRITE, flags | libc::MAP_ANONYMOUS);
        let start = checked(libc::mmap(at, len, writable, flags, -1, 0) as isize)? as *mut c_void;
        let fill = || {
            let mut done = 0;
            loop {
                match open.read(&mut buffer(start, len)?[done..], Some(offset + done as off_t))? {
                    0 => return checked(libc::mprotect(start, len, access)),
                    count => done += count,
                }
            }
        };
        fill().map(|_| start as isize).inspect_err(|_| _ = libc::munmap(start, len))
    }
}

hooks! {
    fn read | __read(fd: c_int, into: *mut c_void, len: usize) -> isize = |next| {
        on_fd(fd, || next(fd, into, len), |open| Ok(open.read(buffer(into, len)?, None)? as isize))
    };

    fn pread | pread64 | __pread64(fd: c_int, into: *mut c_void, len: usize, at: off_t) -> isize = |next| {
        let local = || next(fd, into, len, at);
        on_fd(fd, local, |open| Ok(open.read(buffer(into, len)?, Some(at))? as isize))
    };

    // If the buffer is too small, the C library's function ends the program.
    fn __read_chk(fd: c_int, into: *mut c_void, len: usize, room: usize) -> isize = |next| {
        if table::serves(fd) && len <= room { read(fd, into, len) } else { next(fd, into, len, room) }
    };

    fn __pread_chk | __pread64_chk(fd: c_int, into: *mut c_void, len: usize, at: off_t, room: usize) -> isize = |next| {
        if table::serves(fd) && len <= room {
            return pread(fd, into, len, at);
        }
        next(fd, into, len, at, room)
    };

    fn write | __write(fd: c_int, data: *const u8, len: usize) -> isize = |next| {
        on_fd(fd, || next(fd, data, len), |open| Ok(open.write(slice(data, len)?, None)? as isize))
    };

    fn pwrite | pwrite64 | __pwrite64(fd: c_int, data: *const u8, len: usize, at: off_t) -> isize = |next| {
        let local = || next(fd, data, len, at);
        on_fd(fd, local, |open| Ok(open.write(slice(data, len)?, Some(at))? as isize))
    };

    fn readv(fd: c_int, list: *const iovec, count: c_int) -> isize =
        |next| on_fd(fd, || next(fd, list, count), |open| scatter(open, list, count, None));

    fn preadv | preadv64(fd: c_int, list: *const iovec, count: c_int, at: off_t) -> isize =
        |next| on_fd(fd, || next(fd, list, count, at), |open| scatter(open, list, count, Some(at)));

    fn preadv2 | preadv64v2(fd: c_int, list: *const iovec, count: c_int, at: off_t, flags: c_int) -> isize = |next| {
        let local = || next(fd, list, count, at, flags);
        on_fd(fd, local, |open| scatter(open, list, count, offset_with(at, flags)?))
    };

    fn writev(fd: c_int, list: *const iovec, count: c_int) -> isize =
        |next| on_fd(fd, || next(fd, list, count), |open| gather(open, list, count, None));

    fn pwritev | pwritev64(fd: c_int, list: *const iovec, count: c_int, at: off_t) -> isize =
        |next| on_fd(fd, || next(fd, list, count, at), |open| gather(open, list, count, Some(at)));

    fn pwritev2 | pwritev64v2(fd: c_int, list: *const iovec, count: c_int, at: off_t, flags: c_int) -> isize = |next| {
        on_fd(fd, || next(fd, list, count, at, flags), |open| {
            let written = gather(open, list, count, offset_with(at, flags)?)?;
            if flags & (libc::RWF_DSYNC | libc::RWF_SYNC) != 0 {
                sync(open)?;
            }
            Ok(written)
        })
    };

    fn lseek | lseek64 | __lseek(fd: c_int, offset: off_t, whence: c_int) -> off_t =
        |next| on_fd(fd, || next(fd, offset, whence), |open| open.seek(offset, whence));

    fn fsync | fdatasync(fd: c_int) -> c_int = |next| on_fd(fd, || next(fd), sync);

    fn sync_file_range(fd: c_int, offset: off_t, len: off_t, flags: c_uint) -> c_int =
        |next| on_fd(fd, || next(fd, offset, len, flags), sync);

    fn syncfs(fd: c_int) -> c_int =
        |next| on_fd(fd, || next(fd), |_| crate::session::client()?.flush().map(|()| 0));

    fn ftruncate | ftruncate64(fd: c_int, len: off_t) -> c_int =
        |next| on_fd(fd, || next(fd, len), |open| open.file()?.set_len(unsigned(len)?).map(|()| 0));

    fn fallocate | fallocate64(fd: c_int, mode: c_int, offset: off_t, len: off_t) -> c_int =
        |next| on_fd(fd, || next(fd, mode, offset, len), |open| allocate(open, mode, offset, len));

    fn posix_fallocate | posix_fallocate64(fd: c_int, offset: off_t, len: off_t) -> c_int =
        |next| returning_errno(fd, || next(fd, offset, len), |open| allocate(open, 0, offset, len));

    fn posix_fadvise | posix_fadvise64(fd: c_int, offset: off_t, len: off_t, advice: c_int) -> c_int = |next| {
        let local = || next(fd, offset, len, advice);
        returning_errno(fd, local, |open| advise(open, offset, len, advice))
    };

    fn readahead(fd: c_int, offset: off_t, len: usize) -> isize = |next| {
        let (local, len) = (|| next(fd, offset, len), len.min(off_t::MAX as usize) as off_t);
        on_fd(fd, local, |open| advise(open, offset, len, libc::POSIX_FADV_WILLNEED).map(|_| 0))
    };

    fn mmap | mmap64(at: *mut c_void, len: usize, access: c_int, flags: c_int, fd: c_int, offset: off_t) -> isize = |next| {
        if flags & libc::MAP_ANONYMOUS != 0 || !table::serves(fd) {
            return next(at, len, access, flags, fd, offset);
        }
        inside::serve(|| map_copy(&*table::get(fd)?, at, len, access, flags, offset))
    };
}
