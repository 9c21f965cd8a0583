//! Opening streams. Once one is open, `streams` carries its reads and writes.

use std::ffi::c_int;

use dafs_client::Result;
use libc::{FILE, O_APPEND, O_CLOEXEC, O_CREAT, O_RDONLY, O_RDWR, O_TRUNC, O_WRONLY};

use super::{descriptors, open};
use crate::argument::Text;
use crate::inside::{answer, checked, fail, failed};
use crate::place::{Care, c_string};
use crate::record;
use crate::streams::Stream;
use crate::table::serves;
use crate::target::Routed;

/// The flags of `open` that a mode such as `w+x` stands for.
fn flags_of(mode: Text) -> Result<c_int> {
    let mut letters = mode.bytes().iter().take_while(|&&letter| letter != b',');
    let first = match letters.next() {
        Some(b'r') => O_RDONLY,
        Some(b'w') => O_WRONLY | O_CREAT | O_TRUNC,
        Some(b'a') => O_WRONLY | O_CREAT | O_APPEND,
        _ => return fail(libc::EINVAL),
    };
    Ok(letters.fold(first, |flags, letter| match letter {
        b'+' => flags & !libc::O_ACCMODE | O_RDWR,
        b'x' => flags | libc::O_EXCL,
        b'e' => flags | O_CLOEXEC,
        _ => flags,
    }))
}

/// Opens `path` as a stream's file, if it is on the volume.
fn open_for(path: Text, mode: Text) -> Result<Routed<c_int>> {
    let flags = flags_of(mode)?;
    let at = open::at(libc::AT_FDCWD, path, flags);
    at.try_remote(Care::Quick, |it| open::on_volume(it, flags, 0o666))
}

/// A stream that is ready for `fd`. `make` opens `/dev/null` in the same mode, which sets up all that
/// the mode asks for.
///
/// # Safety
/// `make` gives null or an open stream.
unsafe fn prepare(
    fd: c_int,
    mode: Text,
    make: impl FnOnce(Text, Text) -> *mut FILE,
) -> Result<*mut FILE> {
    let flags = flags_of(mode)?;
    // `x` would refuse `/dev/null`, and `m` would map the descriptor behind the shim's back.
    let (letters, charset) =
        mode.bytes().split_at(mode.bytes().iter().take_while(|&&it| it != b',').count());
    let letters = letters.iter().filter(|letter| !b"xm".contains(letter));
    let mode = c_string(letters.chain(charset).copied().collect::<Vec<_>>())?;
    // SAFETY: both strings outlive the call, and nobody else has the stream until it is returned.
    unsafe {
        let stream = checked(make(Text::new(c"/dev/null"), Text::new(&mode)))?;
        if flags & (libc::O_ACCMODE | O_APPEND) == O_WRONLY | O_APPEND {
            libc::lseek(fd, 0, libc::SEEK_END);
        }
        (*stream.cast::<Stream>()).offset = -1;
        Ok(stream)
    }
}

/// A new stream on `fd`.
///
/// # Safety
/// As for [`prepare`].
unsafe fn attach(
    fd: c_int,
    mode: Text,
    make: impl FnOnce(Text, Text) -> *mut FILE,
) -> Result<*mut FILE> {
    // SAFETY: nobody else has the stream yet.
    unsafe {
        let stream = prepare(fd, mode, make)?;
        libc::close(std::mem::replace(&mut (*stream.cast::<Stream>()).fd, fd));
        Ok(stream)
    }
}

/// Moves `fd` to the number of the stream that `reopen` gives.
///
/// # Safety
/// As for [`prepare`].
unsafe fn replace(
    fd: c_int,
    mode: Text,
    reopen: impl FnOnce(Text, Text) -> *mut FILE,
) -> Result<*mut FILE> {
    // SAFETY: both descriptors are the call's own.
    unsafe {
        let stream = prepare(fd, mode, reopen).and_then(|stream| {
            checked(libc::dup3(fd, libc::fileno(stream), flags_of(mode)? & O_CLOEXEC))
                .map(|_| stream)
        });
        libc::close(fd);
        stream
    }
}

hooks! {
    fn fopen | fopen64(path: Text, mode: Text) -> *mut FILE = |next| match open_for(path, mode) {
        Ok(Routed::Local(moved)) => next(moved.as_ref().map_or(path, |it| Text::new(it)), mode),
        Ok(Routed::Served(fd)) => answer(attach(fd, mode, next).inspect_err(|_| _ = libc::close(fd))),
        Err(error) => failed(error.errno()),
    };

    fn freopen | freopen64(path: Text, mode: Text, stream: *mut FILE) -> *mut FILE = |next| {
        let old = (*stream.cast::<Stream>()).fd;
        let same = c_string(record::link(old)).unwrap_or_default();
        let path = if serves(old) && path.get().is_none() { Text::new(&same) } else { path };
        if serves(old) {
            libc::fflush(stream);
        }
        // The C library puts the new file at the old number without a word to the shim.
        let reopen = |path, mode| {
            let reopened = next(path, mode, stream);
            descriptors::now_local(old);
            reopened
        };
        match open_for(path, mode) {
            Ok(Routed::Local(moved)) => reopen(moved.as_ref().map_or(path, |it| Text::new(it)), mode),
            // The stream's descriptor was closed, and the new one has taken its number.
            Ok(Routed::Served(fd)) if fd == old => {
                let spare = libc::fcntl(fd, libc::F_DUPFD_CLOEXEC, 3);
                answer(checked(spare).and_then(|spare| replace(spare, mode, reopen)))
            }
            Ok(Routed::Served(fd)) => answer(replace(fd, mode, reopen)),
            Err(error) => {
                // A failed `freopen` closes the stream.
                reopen(Text::new(c""), mode);
                failed(error.errno())
            }
        }
    };

    fn fdopen(fd: c_int, mode: Text) -> *mut FILE = |next| {
        if !serves(fd) {
            return next(fd, mode);
        }
        answer(flags_of(mode).and_then(|wanted| {
            let has = checked(libc::fcntl(fd, libc::F_GETFL))?;
            if ![O_RDWR, wanted & libc::O_ACCMODE].contains(&(has & libc::O_ACCMODE)) {
                return fail(libc::EINVAL);
            }
            if wanted & !has & O_APPEND != 0 {
                libc::fcntl(fd, libc::F_SETFL, has | O_APPEND);
            }
            attach(fd, mode, |path, mode| fopen(path, mode))
        }))
    };
}
