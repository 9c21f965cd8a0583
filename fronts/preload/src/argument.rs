//! The pointers that a C caller passes. Such a value comes only from a call that is in progress,
//! whose contract makes it null or valid; that is why using one is safe.

use std::ffi::{CStr, c_char, c_void};

use dafs_client::Result;

use crate::inside::fail;

/// A C string.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Text(*const c_char);

impl Text {
    /// # Safety
    /// `text` outlives every use of the result.
    pub unsafe fn new(text: &CStr) -> Self {
        Self(text.as_ptr())
    }

    pub fn as_ptr(self) -> *const c_char {
        self.0
    }

    /// None for a null pointer.
    pub fn get(&self) -> Option<&CStr> {
        // SAFETY: see the module.
        (!self.0.is_null()).then(|| unsafe { CStr::from_ptr(self.0) })
    }

    /// Empty for a null pointer.
    pub fn bytes(&self) -> &[u8] {
        self.get().map_or(&[], CStr::to_bytes)
    }
}

/// Where a result goes.
#[repr(transparent)]
pub struct Out<T>(*mut T);

impl<T> Clone for Out<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Out<T> {}

impl<T> Out<T> {
    /// Stores the result, and gives the 0 that most calls then return.
    pub fn set(self, value: T) -> Result<i32> {
        if self.0.is_null() {
            return fail(libc::EFAULT);
        }
        // SAFETY: see the module.
        unsafe { self.0.write_unaligned(value) };
        Ok(0)
    }
}

/// # Safety
/// `start` is null, or `len` values can be read there for `'a`.
pub unsafe fn slice<'a, T>(start: *const T, len: usize) -> Result<&'a [T]> {
    match len {
        0 => Ok(&[]),
        _ if start.is_null() || len > isize::MAX as usize => fail(libc::EFAULT),
        // SAFETY: the caller says so.
        _ => Ok(unsafe { std::slice::from_raw_parts(start, len) }),
    }
}

/// # Safety
/// `start` is null, or `len` bytes can be written there for `'a`.
pub unsafe fn buffer<'a>(start: *mut c_void, len: usize) -> Result<&'a mut [u8]> {
    match len {
        0 => Ok(&mut []),
        _ if start.is_null() || len > isize::MAX as usize => fail(libc::EFAULT),
        // SAFETY: the caller says so.
        _ => Ok(unsafe { std::slice::from_raw_parts_mut(start.cast(), len) }),
    }
}

/// Gives `text` as a C string: in `into`, or if that is null in memory from `malloc`.
///
/// # Safety
/// `into` is null, or `room` bytes can be written there.
pub unsafe fn give_text(text: &[u8], into: *mut c_char, room: usize) -> Result<*mut c_char> {
    if text.len() >= room && !(into.is_null() && room == 0) {
        return fail(libc::ERANGE);
    }
    // SAFETY: either way there is room for the text and its NUL.
    unsafe {
        let into =
            if into.is_null() { libc::malloc(room.max(text.len() + 1)).cast() } else { into };
        if into.is_null() {
            return fail(libc::ENOMEM);
        }
        into.copy_from_nonoverlapping(text.as_ptr().cast(), text.len());
        into.add(text.len()).write(0);
        Ok(into)
    }
}
