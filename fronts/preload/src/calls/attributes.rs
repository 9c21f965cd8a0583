//! Changing a file's mode, owner, size and times.

use std::ffi::c_int;
use std::time::{Duration, UNIX_EPOCH};

use dafs_client::{Attributes, Result, Timestamp};
use libc::{gid_t, mode_t, off_t, timespec, timeval, uid_t};

use crate::argument::Text;
use crate::description::unsigned;
use crate::inside::fail;
use crate::table::on_fd;
use crate::target::{At, Target};

type Times = Option<&'static [timespec; 2]>;
type Microtimes = Option<&'static [timeval; 2]>;

fn set_mode(target: Target<'_>, mode: mode_t) -> Result<c_int> {
    let followed = matches!(target, Target::Path(_, _, dafs_client::Follow::Yes));
    if !followed && target.metadata()?.is_symlink() {
        return fail(libc::EOPNOTSUPP);
    }
    target.change(Attributes::new().mode(mode))
}

fn set_owner(target: Target<'_>, uid: uid_t, gid: gid_t) -> Result<c_int> {
    let mut changes = Attributes::new();
    (changes.owner, changes.group) = ((uid != !0).then_some(uid), (gid != !0).then_some(gid));
    target.change(changes)
}

fn timestamp((seconds, nanos): (i64, i64)) -> Result<Option<Timestamp>> {
    let whole = Duration::from_secs(seconds.unsigned_abs());
    let time = match nanos {
        libc::UTIME_OMIT => return Ok(None),
        libc::UTIME_NOW => return Ok(Some(Timestamp::Now)),
        0..1_000_000_000 if seconds < 0 => UNIX_EPOCH.checked_sub(whole),
        0..1_000_000_000 => UNIX_EPOCH.checked_add(whole),
        _ => None,
    };
    let time = time.and_then(|time| time.checked_add(Duration::from_nanos(nanos as u64)));
    time.map_or(fail(libc::EINVAL), |time| Ok(Some(Timestamp::At(time))))
}

/// Each time is in seconds and nanoseconds; none means now.
fn set_times(target: Target<'_>, times: Option<[(i64, i64); 2]>) -> Result<c_int> {
    let [accessed, modified] = times.unwrap_or([(0, libc::UTIME_NOW); 2]);
    let mut changes = Attributes::new();
    (changes.accessed, changes.modified) = (timestamp(accessed)?, timestamp(modified)?);
    target.change(changes)
}

fn nanos(times: Times) -> Option<[(i64, i64); 2]> {
    times.map(|times| times.map(|time| (time.tv_sec, time.tv_nsec)))
}

fn micros(times: Microtimes) -> Option<[(i64, i64); 2]> {
    times.map(|times| times.map(|time| (time.tv_sec, time.tv_usec.saturating_mul(1000))))
}

hooks! {
    fn chmod(path: Text, mode: mode_t) -> c_int =
        |next| At::followed(path).route(|path| next(path, mode), |it| set_mode(it, mode));

    fn lchmod(path: Text, mode: mode_t) -> c_int =
        |next| At::name(path).route(|path| next(path, mode), |it| set_mode(it, mode));

    fn fchmod(fd: c_int, mode: mode_t) -> c_int = |next| {
        on_fd(fd, || next(fd, mode), |open| Target::Open(open).change(Attributes::new().mode(mode)))
    };

    fn fchmodat(dir: c_int, path: Text, mode: mode_t, flags: c_int) -> c_int = |next| {
        At::new(dir, path, flags).route(|path| next(dir, path, mode, flags), |it| set_mode(it, mode))
    };

    fn chown(path: Text, uid: uid_t, gid: gid_t) -> c_int =
        |next| At::followed(path).route(|path| next(path, uid, gid), |it| set_owner(it, uid, gid));

    fn lchown(path: Text, uid: uid_t, gid: gid_t) -> c_int =
        |next| At::name(path).route(|path| next(path, uid, gid), |it| set_owner(it, uid, gid));

    fn fchown(fd: c_int, uid: uid_t, gid: gid_t) -> c_int =
        |next| on_fd(fd, || next(fd, uid, gid), |open| set_owner(Target::Open(open), uid, gid));

    fn fchownat(dir: c_int, path: Text, uid: uid_t, gid: gid_t, flags: c_int) -> c_int = |next| {
        let local = |path| next(dir, path, uid, gid, flags);
        At::new(dir, path, flags).route(local, |it| set_owner(it, uid, gid))
    };

    fn truncate | truncate64(path: Text, len: off_t) -> c_int = |next| {
        let local = |path| next(path, len);
        At::followed(path).route(local, |it| it.change(Attributes::new().len(unsigned(len)?)))
    };

    fn utimensat(dir: c_int, path: Text, times: Times, flags: c_int) -> c_int = |next| {
        let local = |path| next(dir, path, times, flags);
        At::new(dir, path, flags).route(local, |it| set_times(it, nanos(times)))
    };

    fn futimens(fd: c_int, times: Times) -> c_int =
        |next| on_fd(fd, || next(fd, times), |open| set_times(Target::Open(open), nanos(times)));

    fn utimes(path: Text, times: Microtimes) -> c_int =
        |next| At::followed(path).route(|path| next(path, times), |it| set_times(it, micros(times)));

    fn lutimes(path: Text, times: Microtimes) -> c_int =
        |next| At::name(path).route(|path| next(path, times), |it| set_times(it, micros(times)));

    fn futimes(fd: c_int, times: Microtimes) -> c_int =
        |next| on_fd(fd, || next(fd, times), |open| set_times(Target::Open(open), micros(times)));

    fn futimesat(dir: c_int, path: Text, times: Microtimes) -> c_int = |next| {
        let at = At::new(dir, path, if path.get().is_none() { libc::AT_EMPTY_PATH } else { 0 });
        at.route(|path| next(dir, path, times), |it| set_times(it, micros(times)))
    };

    fn utime(path: Text, times: Option<&'static libc::utimbuf>) -> c_int = |next| {
        let seconds = times.map(|times| [(times.actime, 0), (times.modtime, 0)]);
        At::followed(path).route(|path| next(path, times), |it| set_times(it, seconds))
    };
}
