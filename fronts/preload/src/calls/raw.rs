//! `syscall`, through which libuv and others reach the calls that older C libraries lack.

use std::ffi::c_long;

use crate::hook::Next;
use crate::inside::{self, failed};
use crate::{place, settings};

/// The C library's `syscall`.
///
/// # Safety
/// The arguments are what the system call takes.
pub unsafe fn kernel(number: c_long, [a, b, c, d, e, f]: [usize; 6]) -> c_long {
    static NEXT: Next = Next::new("syscall\0");
    type Function = unsafe extern "C-unwind" fn(c_long, ...) -> c_long;
    // SAFETY: that is its signature.
    unsafe {
        std::mem::transmute::<*mut std::ffi::c_void, Function>(NEXT.get())(number, a, b, c, d, e, f)
    }
}

hooks! {
    fn syscall(number: c_long, a: usize, b: usize, c: usize, d: usize, e: usize, f: usize) -> c_long = |_| {
        if number == libc::SYS_futex || settings::get().is_none() || inside::now() {
            return kernel(number, [a, b, c, d, e, f]);
        }
        let ours = |dir: usize, path: usize| {
            path != 0 && place::may_be_ours(dir as _, std::ffi::CStr::from_ptr(path as _).to_bytes())
        };
        let served = |fd: usize| crate::table::serves(fd as _);
        match number {
            libc::SYS_close if served(a) || crate::reserved::RESERVED.has(a as _) => libc::close(a as _).into(),
            libc::SYS_close_range => {
                let close = |first, last| kernel(number, [first as _, last as _, c, 0, 0, 0]) as _;
                super::descriptors::close_around(a as _, b as _, c as _, close).into()
            }
            libc::SYS_dup3 if served(a) || served(b) => libc::dup3(a as _, b as _, c as _).into(),
            libc::SYS_read if served(a) => libc::read(a as _, b as _, c) as _,
            libc::SYS_write if served(a) => libc::write(a as _, b as _, c) as _,
            libc::SYS_fstat if served(a) => libc::fstat(a as _, b as _).into(),
            libc::SYS_fsync | libc::SYS_fdatasync if served(a) => libc::fsync(a as _).into(),
            libc::SYS_copy_file_range if served(a) || served(c) => {
                libc::copy_file_range(a as _, b as _, c as _, d as _, e, f as _) as _
            }
            libc::SYS_openat if ours(a, b) => libc::openat(a as _, b as _, c as _, d).into(),
            libc::SYS_newfstatat if ours(a, b) => libc::fstatat(a as _, b as _, c as _, d as _).into(),
            libc::SYS_statx if ours(a, b) => libc::statx(a as _, b as _, c as _, d as _, e as _).into(),
            libc::SYS_renameat2 if ours(a, b) || ours(c, d) => {
                libc::renameat2(a as _, b as _, c as _, d as _, e as _).into()
            }
            // Callers are ready for a kernel without it, and then use `openat`.
            libc::SYS_openat2 if ours(a, b) => failed(libc::ENOSYS),
            libc::SYS_exit_group => libc::_exit(a as _),
            _ => kernel(number, [a, b, c, d, e, f]),
        }
    };
}
