//! A file's data.

use std::ffi::{c_int, c_uint, c_void};
use std::io::{IoSlice, SeekFrom, Write};

use dafs_client::{Error, Extent, File, Result};
use libc::{iovec, off_t, size_t, ssize_t};

use crate::boundary::{
    checked, count, error_number, invalid, items, number, room, status, unsigned,
};
use crate::descriptors::{file, with_file};

#[unsafe(no_mangle)]
pub unsafe extern "C" fn cdafs_read(fd: c_int, buffer: *mut c_void, len: size_t) -> ssize_t {
    // SAFETY: the caller lends `len` bytes.
    count("read", || with_file(fd, |file| file.read_next(unsafe { room(buffer, len) }?)))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn cdafs_write(fd: c_int, data: *const c_void, len: size_t) -> ssize_t {
    // SAFETY: the caller lends `len` bytes.
    count("write", || with_file(fd, |file| file.write_next(unsafe { items(data.cast(), len) }?)))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn cdafs_pread(
    fd: c_int,
    buffer: *mut c_void,
    len: size_t,
    offset: off_t,
) -> ssize_t {
    count("pread", || {
        let offset = unsigned("offset", offset)?;
        // SAFETY: the caller lends `len` bytes.
        with_file(fd, |file| file.read_at(unsafe { room(buffer, len) }?, offset))
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn cdafs_pwrite(
    fd: c_int,
    data: *const c_void,
    len: size_t,
    offset: off_t,
) -> ssize_t {
    count("pwrite", || {
        let offset = unsigned("offset", offset)?;
        // SAFETY: the caller lends `len` bytes.
        with_file(fd, |file| file.write_at(unsafe { items(data.cast(), len) }?, offset))
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn cdafs_readv(fd: c_int, iov: *const iovec, iovcnt: c_int) -> ssize_t {
    count("readv", || {
        // SAFETY: the caller lends the buffers.
        with_file(fd, |file| unsafe { scatter(iov, iovcnt, |into, _| file.read_next(into)) })
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn cdafs_writev(fd: c_int, iov: *const iovec, iovcnt: c_int) -> ssize_t {
    count("writev", || {
        // SAFETY: the caller lends the buffers.
        with_file(fd, |mut file| Ok(file.write_vectored(&unsafe { gather(iov, iovcnt) }?)?))
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn cdafs_preadv(
    fd: c_int,
    iov: *const iovec,
    iovcnt: c_int,
    offset: off_t,
) -> ssize_t {
    count("preadv", || {
        let offset = unsigned("offset", offset)?;
        with_file(fd, |file| {
            // SAFETY: the caller lends the buffers.
            unsafe { scatter(iov, iovcnt, |into, done| file.read_at(into, offset + done as u64)) }
        })
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn cdafs_pwritev(
    fd: c_int,
    iov: *const iovec,
    iovcnt: c_int,
    offset: off_t,
) -> ssize_t {
    count("pwritev", || {
        let offset = unsigned("offset", offset)?;
        // SAFETY: the caller lends the buffers.
        with_file(fd, |file| file.write_vectored_at(&unsafe { gather(iov, iovcnt) }?, offset))
    })
}

/// The server copies if it can. Between two connections, or under layers, the client does.
#[unsafe(no_mangle)]
pub extern "C" fn cdafs_copy_file_range(
    from_fd: c_int,
    from_offset: Option<&mut off_t>,
    fd: c_int,
    offset: Option<&mut off_t>,
    len: size_t,
    flags: c_uint,
) -> ssize_t {
    count("copy_file_range", || {
        let (source, target) = (file(from_fd)?, file(fd)?);
        if flags != 0 {
            return Err(invalid("the flags must be 0"));
        }
        let start = |file: &File, offset: Option<&off_t>| match offset {
            Some(&offset) => unsigned("offset", offset),
            None => file.seek_to(SeekFrom::Current(0)),
        };
        let (from, to) =
            (start(&source, from_offset.as_deref())?, start(&target, offset.as_deref())?);
        let copied = source.copy_range(from, &target, to, len as u64)?;
        for (file, offset, end) in
            [(source, from_offset, from + copied), (target, offset, to + copied)]
        {
            match offset {
                Some(offset) => *offset = end.cast_signed(),
                None => _ = file.seek_to(SeekFrom::Start(end))?,
            }
        }
        Ok(copied as usize)
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn cdafs_lseek(fd: c_int, offset: off_t, whence: c_int) -> off_t {
    number("lseek", || with_file(fd, |file| Ok(seek(file, offset, whence)?.cast_signed())))
}

/// Returns once the file is on the server's stable storage.
#[unsafe(no_mangle)]
pub extern "C" fn cdafs_fsync(fd: c_int) -> c_int {
    status("fsync", || with_file(fd, File::sync_all))
}

#[unsafe(no_mangle)]
pub extern "C" fn cdafs_fdatasync(fd: c_int) -> c_int {
    status("fdatasync", || with_file(fd, File::sync_data))
}

#[unsafe(no_mangle)]
pub extern "C" fn cdafs_ftruncate(fd: c_int, len: off_t) -> c_int {
    status("ftruncate", || {
        let len = unsigned("length", len)?;
        with_file(fd, |file| file.set_len(len))
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn cdafs_fallocate(fd: c_int, mode: c_int, offset: off_t, len: off_t) -> c_int {
    status("fallocate", || allocate(fd, mode, offset, len))
}

/// Like its namesake, it returns the error's number and not -1.
#[unsafe(no_mangle)]
pub extern "C" fn cdafs_posix_fallocate(fd: c_int, offset: off_t, len: off_t) -> c_int {
    error_number("posix_fallocate", || allocate(fd, 0, offset, len))
}

fn allocate(fd: c_int, mode: c_int, offset: off_t, len: off_t) -> Result<()> {
    with_file(fd, |file| file.allocate(mode, unsigned("offset", offset)?, unsigned("length", len)?))
}

fn seek(file: &File, offset: off_t, whence: c_int) -> Result<u64> {
    file.seek_to(match whence {
        libc::SEEK_SET => SeekFrom::Start(unsigned("offset", offset)?),
        libc::SEEK_CUR => SeekFrom::Current(offset),
        libc::SEEK_END => SeekFrom::End(offset),
        _ if let Some(what) = Extent::from_whence(whence) => {
            let none =
                || Error::new(libc::ENXIO, "the file has no more of that from the offset on");
            let offset = u64::try_from(offset).map_err(|_| none())?;
            SeekFrom::Start(file.find_extent(offset, what)?.ok_or_else(none)?)
        }
        _ => {
            return Err(invalid(format!("whence is {whence}: use SEEK_SET, SEEK_CUR or SEEK_END")));
        }
    })
}

/// The caller's vector, with no NULL buffer and a total length that a call can return.
///
/// # Safety
/// `iov` is NULL, or points to `iovcnt` entries.
pub unsafe fn vector<'a>(iov: *const iovec, iovcnt: c_int) -> Result<&'a [iovec]> {
    if !(0..=libc::UIO_MAXIOV).contains(&iovcnt) {
        return Err(invalid(format!("{iovcnt} buffers: the limit is {}", libc::UIO_MAXIOV)));
    }
    // SAFETY: by the caller's promise.
    let parts = unsafe { items(iov, iovcnt as usize) }?;
    let mut total = 0_isize;
    for part in parts {
        checked(part.iov_base.cast::<u8>(), part.iov_len)?;
        let sum = total.checked_add_unsigned(part.iov_len);
        total = sum.ok_or_else(|| invalid("the buffers' total length is too large"))?;
    }
    Ok(parts)
}

/// # Safety
/// As for [`vector`], and each entry names readable memory.
unsafe fn gather<'a>(iov: *const iovec, iovcnt: c_int) -> Result<Vec<IoSlice<'a>>> {
    // SAFETY: by the caller's promise.
    unsafe {
        let parts = vector(iov, iovcnt)?.iter();
        parts.map(|part| items(part.iov_base.cast(), part.iov_len).map(IoSlice::new)).collect()
    }
}

/// Fills the buffers by `read`, which is told how much it has read so far. They may overlap, so only
/// one is borrowed at a time.
///
/// # Safety
/// As for [`vector`], and each entry names writable memory.
unsafe fn scatter(
    iov: *const iovec,
    iovcnt: c_int,
    read: impl Fn(&mut [u8], usize) -> Result<usize>,
) -> Result<usize> {
    // SAFETY: by the caller's promise.
    let (parts, borrow) =
        unsafe { (vector(iov, iovcnt)?, |part: &iovec| room(part.iov_base, part.iov_len)) };
    let total = parts.iter().map(|part| part.iov_len).sum();
    if parts.len() == 1 || total > File::MAX_JOINED {
        let mut done = 0;
        for part in parts {
            let count = read(borrow(part)?, done)?;
            done += count;
            if count < part.iov_len {
                break;
            }
        }
        return Ok(done);
    }
    let mut joined = vec![0; total];
    let len = read(&mut joined, 0)?;
    let mut rest = &joined[..len];
    for part in parts {
        std::io::Read::read(&mut rest, borrow(part)?)?;
    }
    Ok(len)
}
