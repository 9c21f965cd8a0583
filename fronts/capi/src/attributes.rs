//! Getting and setting attributes.

use std::ffi::c_int;
use std::mem::MaybeUninit;
use std::time::{Duration, UNIX_EPOCH};

use dafs_client::{Attributes, File, Follow, Metadata, Result, Timestamp};
use libc::{gid_t, mode_t, off_t, stat, statvfs, timespec, uid_t};

use crate::boundary::{Text, invalid, limit, null, number, output, status, unsigned};
use crate::connection::client;
use crate::descriptors::{file, with_file};

#[unsafe(no_mangle)]
pub extern "C" fn cdafs_stat(path: Text, result: Option<&mut MaybeUninit<stat>>) -> c_int {
    status("stat", || give(client()?.metadata(path.path()?)?.to_stat(), result))
}

#[unsafe(no_mangle)]
pub extern "C" fn cdafs_lstat(path: Text, result: Option<&mut MaybeUninit<stat>>) -> c_int {
    status("lstat", || give(client()?.symlink_metadata(path.path()?)?.to_stat(), result))
}

#[unsafe(no_mangle)]
pub extern "C" fn cdafs_fstat(fd: c_int, result: Option<&mut MaybeUninit<stat>>) -> c_int {
    status("fstat", || give(with_file(fd, File::metadata)?.to_stat(), result))
}

#[unsafe(no_mangle)]
pub extern "C" fn cdafs_statvfs(path: Text, result: Option<&mut MaybeUninit<statvfs>>) -> c_int {
    status("statvfs", || give(client()?.usage(path.path()?)?, result))
}

#[unsafe(no_mangle)]
pub extern "C" fn cdafs_fstatvfs(fd: c_int, result: Option<&mut MaybeUninit<statvfs>>) -> c_int {
    status("fstatvfs", || give(with_file(fd, File::usage)?, result))
}

#[unsafe(no_mangle)]
pub extern "C" fn cdafs_access(path: Text, mode: c_int) -> c_int {
    status("access", || client()?.access(path.path()?, mode))
}

#[unsafe(no_mangle)]
pub extern "C" fn cdafs_truncate(path: Text, len: off_t) -> c_int {
    status("truncate", || {
        change(&path, Follow::Yes, Attributes::new().len(unsigned("length", len)?))
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn cdafs_chmod(path: Text, mode: mode_t) -> c_int {
    status("chmod", || change(&path, Follow::Yes, Attributes::new().mode(mode)))
}

#[unsafe(no_mangle)]
pub extern "C" fn cdafs_fchmod(fd: c_int, mode: mode_t) -> c_int {
    status("fchmod", || with_file(fd, |file| file.set_attributes(&Attributes::new().mode(mode))))
}

#[unsafe(no_mangle)]
pub extern "C" fn cdafs_chown(path: Text, uid: uid_t, gid: gid_t) -> c_int {
    status("chown", || change(&path, Follow::Yes, owners(uid, gid)))
}

#[unsafe(no_mangle)]
pub extern "C" fn cdafs_lchown(path: Text, uid: uid_t, gid: gid_t) -> c_int {
    status("lchown", || change(&path, Follow::No, owners(uid, gid)))
}

#[unsafe(no_mangle)]
pub extern "C" fn cdafs_fchown(fd: c_int, uid: uid_t, gid: gid_t) -> c_int {
    status("fchown", || with_file(fd, |file| file.set_attributes(&owners(uid, gid))))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn cdafs_futimens(fd: c_int, times: *const timespec) -> c_int {
    // SAFETY: the caller passes NULL or two times.
    let times = unsafe { times.cast::<[timespec; 2]>().as_ref() };
    status("futimens", || with_file(fd, |file| file.set_attributes(&new_times(times)?)))
}

/// Waits until the file or directory differs from `*seen`, which cdafs_fstat has filled: by a write,
/// or a change of its attributes, links or names. Then it updates `*seen` and gives 1. After
/// `timeout_ms` it gives 0; -1 sets no limit.
#[unsafe(no_mangle)]
pub extern "C" fn cdafs_wait_change(
    fd: c_int,
    seen: Option<&mut stat>,
    timeout_ms: c_int,
) -> c_int {
    number("wait_change", || {
        let seen = seen.ok_or_else(|| null("the struct stat"))?;
        let changed = file(fd)?.wait_for_change(&Metadata::from_stat(seen), limit(timeout_ms))?;
        Ok(changed.map(|now| *seen = now.to_stat()).is_some().into())
    })
}

pub fn give<T>(value: T, result: Option<&mut MaybeUninit<T>>) -> Result<()> {
    output(result)?.write(value);
    Ok(())
}

fn change(path: &Text, follow: Follow, changes: Attributes) -> Result<()> {
    client()?.set_attributes(path.path()?, follow, &changes)
}

pub fn owners(uid: uid_t, gid: gid_t) -> Attributes {
    let mut changes = Attributes::new();
    changes.owner = (uid != uid_t::MAX).then_some(uid);
    changes.group = (gid != gid_t::MAX).then_some(gid);
    changes
}

pub fn new_times(times: Option<&[timespec; 2]>) -> Result<Attributes> {
    let mut changes = Attributes::new().accessed(Timestamp::Now).modified(Timestamp::Now);
    if let Some([accessed, modified]) = times {
        (changes.accessed, changes.modified) = (new_time(accessed)?, new_time(modified)?);
    }
    Ok(changes)
}

fn new_time(&timespec { tv_sec, tv_nsec }: &timespec) -> Result<Option<Timestamp>> {
    match tv_nsec {
        libc::UTIME_OMIT => Ok(None),
        libc::UTIME_NOW => Ok(Some(Timestamp::Now)),
        0..1_000_000_000 => {
            let seconds = Duration::from_secs(tv_sec.unsigned_abs());
            let whole = if tv_sec < 0 { UNIX_EPOCH - seconds } else { UNIX_EPOCH + seconds };
            Ok(Some(Timestamp::At(whole + Duration::from_nanos(tv_nsec.cast_unsigned()))))
        }
        _ => Err(invalid(format!("tv_nsec is {tv_nsec}: it must be below a second"))),
    }
}
