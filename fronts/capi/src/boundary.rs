//! Where C meets Rust: arguments are checked on the way in, and failures become errno on the way out.

use std::cell::Cell;
use std::ffi::{CStr, OsStr, c_char, c_int, c_void};
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStrExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::time::Duration;
use std::{ptr, slice};

use dafs_client::{Error, Result};

const MAX_SENTENCE: usize = 1023;

thread_local! {
    // It has no destructor, so it works in `atexit` handlers too.
    static LAST_ERROR: Cell<[u8; MAX_SENTENCE + 1]> = const { Cell::new([0; MAX_SENTENCE + 1]) };
}

/// This thread's last failure, as a sentence; empty if there was none. The next one overwrites it.
#[unsafe(no_mangle)]
pub extern "C" fn cdafs_last_error() -> *const c_char {
    LAST_ERROR.with(|sentence| sentence.as_ptr().cast_const().cast())
}

/// Runs the body of the function `name`. If it fails or panics, this sets errno and the sentence.
/// If it succeeds, errno is as before, whatever a wait within it has left there.
#[inline]
pub fn attempt<T>(name: &str, body: impl FnOnce() -> Result<T>) -> Option<T> {
    let before = errno();
    match catch_unwind(AssertUnwindSafe(body)) {
        Ok(Ok(value)) => {
            set_errno(before);
            return Some(value);
        }
        Ok(Err(error)) => report(name, error),
        Err(_) => report(name, Error::new(libc::EIO, "a bug in dafs: see standard error")),
    }
    None
}

/// As [`attempt`], for a function that gives a number or -1.
#[inline]
pub fn number<T: From<i8>>(name: &str, body: impl FnOnce() -> Result<T>) -> T {
    attempt(name, body).unwrap_or(T::from(-1))
}

/// As [`attempt`], for a function that gives a count or -1.
#[inline]
pub fn count(name: &str, body: impl FnOnce() -> Result<usize>) -> isize {
    attempt(name, body).map_or(-1, usize::cast_signed)
}

/// As [`attempt`], for a function that gives 0 or -1.
#[inline]
pub fn status(name: &str, body: impl FnOnce() -> Result<()>) -> c_int {
    attempt(name, body).map_or(-1, |()| 0)
}

/// As [`attempt`], for a function that gives 0 or the errno itself.
pub fn error_number(name: &str, body: impl FnOnce() -> Result<()>) -> c_int {
    attempt(name, body).map_or_else(errno, |()| 0)
}

#[cold]
pub fn report(name: &str, error: Error) {
    let mut text = format!("cdafs_{name}: {error}");
    if text.len() > MAX_SENTENCE {
        // What is long is a path in the middle. The cause comes after it.
        let keep = MAX_SENTENCE / 2 - 3;
        let middle = text.floor_char_boundary(keep)..text.ceil_char_boundary(text.len() - keep);
        text.replace_range(middle, "...");
    }
    let mut sentence = [0; MAX_SENTENCE + 1];
    sentence[..text.len()].copy_from_slice(text.as_bytes());
    LAST_ERROR.set(sentence);
    let number = error.errno();
    drop((text, error));
    set_errno(number);
}

#[inline]
fn errno() -> c_int {
    // SAFETY: the location is this thread's own.
    unsafe { *libc::__errno_location() }
}

#[inline]
fn set_errno(number: c_int) {
    // SAFETY: the location is this thread's own.
    unsafe { *libc::__errno_location() = number }
}

#[cold]
pub fn invalid(why: impl Into<String>) -> Error {
    Error::new(libc::EINVAL, why)
}

#[cold]
pub fn null(what: &str) -> Error {
    Error::new(libc::EFAULT, format!("the pointer to {what} is NULL"))
}

/// An offset or a length, which must not be negative.
#[inline]
pub fn unsigned(what: &str, value: libc::off_t) -> Result<u64> {
    value.try_into().map_err(|_| invalid(format!("the {what} is negative: {value}")))
}

/// A time-out in milliseconds, as `poll` takes it: a negative one sets no limit.
pub fn limit(timeout_ms: c_int) -> Option<Duration> {
    u64::try_from(timeout_ms).ok().map(Duration::from_millis)
}

/// Where a function puts its result.
#[inline]
pub fn output<T>(place: Option<&mut MaybeUninit<T>>) -> Result<&mut MaybeUninit<T>> {
    place.ok_or_else(|| null("the result"))
}

/// A `const char *` argument. Only C makes one, and promises that it is NULL or a string that
/// outlasts the call.
#[repr(transparent)]
pub struct Text(*const c_char);

impl Text {
    #[inline]
    pub fn get(&self) -> Option<&OsStr> {
        // SAFETY: by the type's promise.
        (!self.0.is_null()).then(|| OsStr::from_bytes(unsafe { CStr::from_ptr(self.0) }.to_bytes()))
    }

    #[inline]
    pub fn path(&self) -> Result<&Path> {
        self.get().map(Path::new).ok_or_else(|| null("the path"))
    }

    pub fn name(&self) -> Result<&OsStr> {
        self.get().ok_or_else(|| null("the name"))
    }
}

/// The caller's array.
///
/// # Safety
/// `start` is NULL, or points to `len` items that nothing changes during `'a`.
#[inline]
pub unsafe fn items<'a, T>(start: *const T, len: usize) -> Result<&'a [T]> {
    let start = checked(start.cast_mut(), len)?;
    // SAFETY: by the caller's promise, and the checks.
    Ok(unsafe { slice::from_raw_parts(start, len) })
}

/// The caller's buffer, to fill.
///
/// # Safety
/// `start` is NULL, or points to `len` bytes that nothing else uses during `'a`.
#[inline]
pub unsafe fn room<'a>(start: *mut c_void, len: usize) -> Result<&'a mut [u8]> {
    let start = checked(start.cast(), len)?;
    // SAFETY: by the caller's promise, and the checks.
    Ok(unsafe { slice::from_raw_parts_mut(start, len) })
}

#[inline]
pub fn checked<T>(start: *mut T, len: usize) -> Result<*mut T> {
    match len {
        0 => Ok(ptr::dangling_mut()),
        _ if start.is_null() => Err(null("the buffer")),
        _ if len > isize::MAX as usize / size_of::<T>() => {
            Err(invalid(format!("no buffer can have a length of {len}")))
        }
        _ => Ok(start),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn last_error() -> &'static str {
        // SAFETY: the sentence ends with NUL, and no test fails again while it holds this.
        unsafe { CStr::from_ptr(cdafs_last_error()) }.to_str().unwrap()
    }

    #[test]
    fn a_panic_becomes_eio() {
        assert_eq!((status("read", || panic!("planted")), errno()), (-1, libc::EIO));
        assert!(last_error().contains("bug"));
    }

    #[test]
    fn a_long_sentence_keeps_its_cause() {
        report("open", invalid(format!("{}: the cause", "é".repeat(3000))));
        assert!(last_error().starts_with("cdafs_open: é") && last_error().ends_with("the cause"));
    }
}
