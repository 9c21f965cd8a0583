//! Asking about files and the file system.

use std::ffi::{c_int, c_long, c_uint};

use dafs_client::{Follow, Result};

use crate::argument::{Out, Text};
use crate::inside::fail;
use crate::location::as_path;
use crate::table::on_fd;
use crate::target::{At, Target};

/// `f_type`: "dafs" in ASCII.
const MAGIC: i64 = 0x6461_6673;
/// In `f_flags`: the other flags are filled in.
const ST_VALID: i64 = 0x20;

fn stat_of(target: Target<'_>, into: Out<libc::stat>) -> Result<c_int> {
    into.set(target.metadata()?.to_stat())
}

fn statx_of(target: Target<'_>, into: Out<libc::statx>) -> Result<c_int> {
    let stat = target.metadata()?.to_stat();
    // SAFETY: `statx` holds only integers.
    let mut all: libc::statx = unsafe { std::mem::zeroed() };
    all.stx_mask = libc::STATX_BASIC_STATS;
    (all.stx_mode, all.stx_nlink) = (stat.st_mode as u16, stat.st_nlink as _);
    (all.stx_uid, all.stx_gid, all.stx_ino) = (stat.st_uid, stat.st_gid, stat.st_ino);
    (all.stx_size, all.stx_blocks) = (stat.st_size as u64, stat.st_blocks as u64);
    all.stx_blksize = stat.st_blksize as u32;
    (all.stx_atime.tv_sec, all.stx_atime.tv_nsec) = (stat.st_atime, stat.st_atime_nsec as u32);
    (all.stx_mtime.tv_sec, all.stx_mtime.tv_nsec) = (stat.st_mtime, stat.st_mtime_nsec as u32);
    (all.stx_ctime.tv_sec, all.stx_ctime.tv_nsec) = (stat.st_ctime, stat.st_ctime_nsec as u32);
    (all.stx_dev_major, all.stx_dev_minor) = (libc::major(stat.st_dev), libc::minor(stat.st_dev));
    all.stx_rdev_major = libc::major(stat.st_rdev);
    all.stx_rdev_minor = libc::minor(stat.st_rdev);
    into.set(all)
}

fn usage(target: Target<'_>) -> Result<libc::statvfs> {
    match target {
        Target::Path(client, path, _) => client.usage(as_path(path)),
        Target::Open(open) => open.file()?.usage(),
    }
}

fn statfs_of(target: Target<'_>, into: Out<libc::statfs64>) -> Result<c_int> {
    let usage = usage(target)?;
    // SAFETY: `statfs` holds only integers.
    let mut all: libc::statfs64 = unsafe { std::mem::zeroed() };
    (all.f_type, all.f_namelen) = (MAGIC, usage.f_namemax as _);
    (all.f_bsize, all.f_frsize) = (usage.f_frsize as _, usage.f_frsize as _);
    (all.f_blocks, all.f_bfree, all.f_bavail) = (usage.f_blocks, usage.f_bfree, usage.f_bavail);
    (all.f_files, all.f_ffree) = (usage.f_files, usage.f_ffree);
    all.f_flags = usage.f_flag as i64 | ST_VALID;
    into.set(all)
}

fn may(target: Target<'_>, mode: c_int) -> Result<c_int> {
    target.by_path(|client, path, follow| {
        if follow == Follow::No && target.metadata()?.is_symlink() {
            return Ok(0);
        }
        client.access(as_path(path), mode).map(|()| 0)
    })
}

fn limit(target: Target<'_>, name: c_int) -> Result<c_long> {
    let metadata = target.metadata()?;
    Ok(match name {
        libc::_PC_NAME_MAX | libc::_PC_MAX_CANON | libc::_PC_MAX_INPUT => 255,
        libc::_PC_PATH_MAX | libc::_PC_PIPE_BUF => 4096,
        libc::_PC_LINK_MAX => 127,
        libc::_PC_FILESIZEBITS => 64,
        libc::_PC_CHOWN_RESTRICTED | libc::_PC_NO_TRUNC | libc::_PC_2_SYMLINKS => 1,
        libc::_PC_REC_MIN_XFER_SIZE | libc::_PC_REC_XFER_ALIGN | libc::_PC_ALLOC_SIZE_MIN => {
            metadata.to_stat().st_blksize as _
        }
        // No limit, which leaves errno alone.
        _ if (0..libc::_PC_2_SYMLINKS).contains(&name) => -1,
        _ => return fail(libc::EINVAL),
    })
}

hooks! {
    fn stat | stat64(path: Text, into: Out<libc::stat>) -> c_int =
        |next| At::followed(path).route(|path| next(path, into), |it| stat_of(it, into));

    fn lstat | lstat64(path: Text, into: Out<libc::stat>) -> c_int =
        |next| At::name(path).route(|path| next(path, into), |it| stat_of(it, into));

    fn fstat | fstat64(fd: c_int, into: Out<libc::stat>) -> c_int =
        |next| on_fd(fd, || next(fd, into), |open| stat_of(Target::Open(open), into));

    fn fstatat | fstatat64(dir: c_int, path: Text, into: Out<libc::stat>, flags: c_int) -> c_int = |next| {
        At::new(dir, path, flags).route(|path| next(dir, path, into, flags), |it| stat_of(it, into))
    };

    // What programs built against glibc before 2.33 call.
    fn __xstat | __xstat64(version: c_int, path: Text, into: Out<libc::stat>) -> c_int = |_| stat(path, into);
    fn __lxstat | __lxstat64(version: c_int, path: Text, into: Out<libc::stat>) -> c_int = |_| lstat(path, into);
    fn __fxstat | __fxstat64(version: c_int, fd: c_int, into: Out<libc::stat>) -> c_int = |_| fstat(fd, into);
    fn __fxstatat | __fxstatat64(version: c_int, dir: c_int, path: Text, into: Out<libc::stat>, flags: c_int) -> c_int =
        |_| fstatat(dir, path, into, flags);

    fn statx(dir: c_int, path: Text, flags: c_int, mask: c_uint, into: Out<libc::statx>) -> c_int = |next| {
        let local = |path| next(dir, path, flags, mask, into);
        At::new(dir, path, flags).route(local, |it| statx_of(it, into))
    };

    fn access | euidaccess | eaccess(path: Text, mode: c_int) -> c_int =
        |next| At::followed(path).route(|path| next(path, mode), |it| may(it, mode));

    fn faccessat(dir: c_int, path: Text, mode: c_int, flags: c_int) -> c_int =
        |next| At::new(dir, path, flags).route(|path| next(dir, path, mode, flags), |it| may(it, mode));

    fn statvfs | statvfs64(path: Text, into: Out<libc::statvfs>) -> c_int =
        |next| At::followed(path).route(|path| next(path, into), |it| into.set(usage(it)?));

    fn fstatvfs | fstatvfs64(fd: c_int, into: Out<libc::statvfs>) -> c_int =
        |next| on_fd(fd, || next(fd, into), |open| into.set(usage(Target::Open(open))?));

    fn statfs | statfs64(path: Text, into: Out<libc::statfs64>) -> c_int =
        |next| At::followed(path).route(|path| next(path, into), |it| statfs_of(it, into));

    fn fstatfs | fstatfs64(fd: c_int, into: Out<libc::statfs64>) -> c_int =
        |next| on_fd(fd, || next(fd, into), |open| statfs_of(Target::Open(open), into));

    fn pathconf(path: Text, name: c_int) -> c_long =
        |next| At::followed(path).route(|path| next(path, name), |it| limit(it, name));

    fn fpathconf(fd: c_int, name: c_int) -> c_long =
        |next| on_fd(fd, || next(fd, name), |open| limit(Target::Open(open), name));
}
