//! Opening files, temporary ones too.

use std::ffi::{CStr, c_char, c_int};

use libc::{AT_FDCWD, O_CLOEXEC, O_CREAT, O_EXCL, O_NOFOLLOW, O_RDWR, O_TRUNC, O_WRONLY, mode_t};

use super::descriptors;
use crate::argument::Text;
use crate::description::Description;
use crate::inside::{self, errno, failed};
use crate::target::{At, Target};
use crate::{reserved, settings, table};

/// How many names `mkstemp` tries.
const ATTEMPTS: u32 = 1000;

/// The path of an open with these flags.
pub fn at(dir: c_int, path: Text, flags: c_int) -> At {
    let follows = flags & O_NOFOLLOW == 0 && flags & (O_CREAT | O_EXCL) != O_CREAT | O_EXCL;
    if follows { At::new(dir, path, 0) } else { At::name_in(dir, path) }
}

pub fn on_volume(target: Target<'_>, flags: c_int, mode: mode_t) -> dafs_client::Result<c_int> {
    target.by_path(|client, path, _| {
        table::add(flags & O_CLOEXEC != 0, || Description::open(client, path, flags, mode))
    })
}

#[inline]
fn open_at(
    dir: c_int,
    path: Text,
    flags: c_int,
    mode: mode_t,
    next: impl FnOnce(Text) -> c_int,
) -> c_int {
    let local = |path| match next(path) {
        // SAFETY: the client or a library of its own has just opened it, and gets the result.
        fd @ 0.. if inside::now() && settings::get().is_some() => unsafe { reserved::keep(fd) },
        fd => descriptors::now_local(fd),
    };
    at(dir, path, flags).route(local, |target| on_volume(target, flags, mode))
}

/// Tries `make` on the template with its `XXXXXX` filled in, until it finds a name that is free.
unsafe fn with_free_name(template: *mut c_char, suffix: c_int, make: impl Fn() -> c_int) -> c_int {
    const LETTERS: &[u8] = b"abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789";
    // SAFETY: the caller passes a C string.
    let text = unsafe { CStr::from_ptr(template) }.to_bytes();
    let stem = usize::try_from(suffix).ok().and_then(|suffix| text.len().checked_sub(suffix));
    let Some(stem) = stem.filter(|&stem| text[..stem].ends_with(b"XXXXXX")) else {
        return failed(libc::EINVAL);
    };
    for _ in 0..ATTEMPTS {
        for (at, random) in (stem - 6..stem).zip(dafs_os::random().to_le_bytes()) {
            // SAFETY: the template can be written, and this is one of its X's.
            unsafe {
                template.add(at).write(LETTERS[usize::from(random) % LETTERS.len()] as c_char)
            };
        }
        match make() {
            -1 if errno() == libc::EEXIST => {}
            result => return result,
        }
    }
    -1
}

unsafe fn make_temporary(
    template: Text,
    suffix: c_int,
    flags: c_int,
    next: impl FnOnce() -> c_int,
) -> c_int {
    if !At::name(template).may_be_ours() {
        return next();
    }
    let (name, flags) = (template.as_ptr(), flags & !libc::O_ACCMODE | O_RDWR | O_CREAT | O_EXCL);
    // SAFETY: the caller passes a template that can be written.
    unsafe { with_free_name(name.cast_mut(), suffix, || libc::open(name, flags, 0o600)) }
}

hooks! {
    fn open | open64 | __open | __open64(path: Text, flags: c_int, mode: mode_t) -> c_int =
        |next| open_at(AT_FDCWD, path, flags, mode, |path| next(path, flags, mode));

    fn __open_2 | __open64_2(path: Text, flags: c_int) -> c_int =
        |next| open_at(AT_FDCWD, path, flags, 0, |path| next(path, flags));

    fn openat | openat64(dir: c_int, path: Text, flags: c_int, mode: mode_t) -> c_int =
        |next| open_at(dir, path, flags, mode, |path| next(dir, path, flags, mode));

    fn __openat_2 | __openat64_2(dir: c_int, path: Text, flags: c_int) -> c_int =
        |next| open_at(dir, path, flags, 0, |path| next(dir, path, flags));

    fn creat | creat64(path: Text, mode: mode_t) -> c_int =
        |next| open_at(AT_FDCWD, path, O_WRONLY | O_CREAT | O_TRUNC, mode, |path| next(path, mode));

    fn mkstemp | mkstemp64(template: Text) -> c_int =
        |next| make_temporary(template, 0, 0, || next(template));

    fn mkostemp | mkostemp64(template: Text, flags: c_int) -> c_int =
        |next| make_temporary(template, 0, flags, || next(template, flags));

    fn mkstemps | mkstemps64(template: Text, suffix: c_int) -> c_int =
        |next| make_temporary(template, suffix, 0, || next(template, suffix));

    fn mkostemps | mkostemps64(template: Text, suffix: c_int, flags: c_int) -> c_int =
        |next| make_temporary(template, suffix, flags, || next(template, suffix, flags));

    fn mkdtemp(template: Text) -> *mut c_char = |next| {
        if !At::name(template).may_be_ours() {
            return next(template);
        }
        let name = template.as_ptr().cast_mut();
        match with_free_name(name, 0, || libc::mkdir(name, 0o700)) {
            0 => name,
            _ => std::ptr::null_mut(),
        }
    };
}
