//! Steering the cache, and borrowing from it.

use std::ffi::{c_int, c_void};
use std::mem::MaybeUninit;

use dafs_client::{Advice, Policy, Result};
use libc::{off_t, size_t};

use crate::boundary::{Text, error_number, invalid, null, number, output, status, unsigned};
use crate::connection::client;
use crate::descriptors::with_file;
use crate::process::process;

/// The least recently used block leaves first. This is the default.
pub const CDAFS_LRU: c_int = 0;
/// The most recently used block leaves first: right for a loop that is larger than the cache.
pub const CDAFS_MRU: c_int = 1;
/// The cache recognises loops and scans by itself.
pub const CDAFS_AUTO: c_int = 2;

const POLICIES: [(c_int, Policy); 3] =
    [(CDAFS_LRU, Policy::Lru), (CDAFS_MRU, Policy::Mru), (CDAFS_AUTO, Policy::Auto)];

/// Bytes that are borrowed from the cache. They do not change until they are released.
#[repr(C)]
#[allow(non_camel_case_types)]
pub struct cdafs_view_t {
    data: *const c_void,
    len: size_t,
    /// The library's own.
    key: size_t,
}

/// Sets a file's priority in the cache. The lowest leaves first, and the default is 0.
#[unsafe(no_mangle)]
pub extern "C" fn cdafs_set_priority(path: Text, prio: c_int) -> c_int {
    status("set_priority", || client()?.set_priority(path.path()?, prio))
}

/// Gives a file's priority. As with getpriority, -1 is a failure only if errno was set.
#[unsafe(no_mangle)]
pub extern "C" fn cdafs_get_priority(path: Text) -> c_int {
    number("get_priority", || client()?.priority(path.path()?))
}

/// Sets which block of one priority leaves first: CDAFS_LRU, CDAFS_MRU or CDAFS_AUTO.
#[unsafe(no_mangle)]
pub extern "C" fn cdafs_set_policy(prio: c_int, policy: c_int) -> c_int {
    status("set_policy", || {
        let known = POLICIES.iter().find(|known| known.0 == policy).ok_or_else(|| {
            invalid(format!("there is no policy {policy}: use CDAFS_LRU, CDAFS_MRU or CDAFS_AUTO"))
        })?;
        client()?.set_policy(prio, known.1)
    })
}

/// Gives the policy of one priority.
#[unsafe(no_mangle)]
pub extern "C" fn cdafs_get_policy(prio: c_int) -> c_int {
    number("get_policy", || {
        let policy = client()?.policy(prio)?;
        let known = POLICIES.iter().find(|known| known.1 == policy);
        known.map(|known| known.0).ok_or_else(|| invalid(format!("{policy:?} has no name in C")))
    })
}

/// Gives the cached blocks of a range, ends included, a priority until their next reference.
#[unsafe(no_mangle)]
pub extern "C" fn cdafs_set_temppri(
    fd: c_int,
    first_block: off_t,
    last_block: off_t,
    prio: c_int,
) -> c_int {
    status("set_temppri", || {
        with_file(fd, |file| {
            let blocks =
                unsigned("first block", first_block)?..=unsigned("last block", last_block)?;
            file.set_temporary_priority(blocks, prio)
        })
    })
}

/// Like its namesake, it returns the error's number and not -1.
#[unsafe(no_mangle)]
pub extern "C" fn cdafs_posix_fadvise(
    fd: c_int,
    offset: off_t,
    len: off_t,
    advice: c_int,
) -> c_int {
    error_number("posix_fadvise", || {
        with_file(fd, |file| {
            file.advise(unsigned("offset", offset)?, unsigned("length", len)?, known(advice)?)
        })
    })
}

/// As cdafs_posix_fadvise, for the server's cache, and with -1 and errno: POSIX_FADV_WILLNEED has the
/// server prefetch.
#[unsafe(no_mangle)]
pub extern "C" fn cdafs_advise_server(
    fd: c_int,
    offset: off_t,
    len: off_t,
    advice: c_int,
) -> c_int {
    status("advise_server", || {
        let (offset, len) = (unsigned("offset", offset)?, unsigned("length", len)?);
        with_file(fd, |file| file.advise_server(offset, len, known(advice)?))
    })
}

fn known(advice: c_int) -> Result<Advice> {
    Ok(match advice {
        libc::POSIX_FADV_NORMAL => Advice::Normal,
        libc::POSIX_FADV_SEQUENTIAL => Advice::Sequential,
        libc::POSIX_FADV_RANDOM => Advice::Random,
        libc::POSIX_FADV_WILLNEED => Advice::WillNeed,
        libc::POSIX_FADV_DONTNEED => Advice::DontNeed,
        libc::POSIX_FADV_NOREUSE => Advice::NoReuse,
        _ => return Err(invalid(format!("{advice} is no POSIX_FADV_ advice"))),
    })
}

/// Borrows the bytes from `offset` to the end of its block, or of the file, with no copy. The view
/// outlasts the descriptor and the connection.
#[unsafe(no_mangle)]
pub extern "C" fn cdafs_view(
    fd: c_int,
    offset: off_t,
    result: Option<&mut MaybeUninit<cdafs_view_t>>,
) -> c_int {
    status("view", || {
        let result = output(result)?;
        let view = with_file(fd, |file| file.view(unsigned("offset", offset)?))?;
        let (data, len) = (view.as_ptr().cast(), view.len());
        result.write(cdafs_view_t { data, len, key: process().views.insert(view)? });
        Ok(())
    })
}

/// Gives a view back. A second release is EINVAL.
#[unsafe(no_mangle)]
pub extern "C" fn cdafs_release_view(view: Option<&cdafs_view_t>) -> c_int {
    status("release_view", || {
        process().views.remove(view.ok_or_else(|| null("the view"))?.key).map(drop)
    })
}
