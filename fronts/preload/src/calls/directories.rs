//! Directory streams.

use std::ffi::{c_int, c_long, c_void};
use std::os::unix::ffi::OsStrExt;
use std::sync::Mutex;

use dafs_client::{Positions, ReadDir, Result};
use libc::dirent64;

use super::open;
use crate::argument::Text;
use crate::inside::{self, fail};
use crate::session::{self, lock};
use crate::table::{self, on_fd};
use crate::target::At;

/// The C library's `DIR` starts with its descriptor, which is never this.
const MARK: c_int = -0x6461_6673;

#[repr(C)]
struct Dir {
    mark: c_int,
    fd: c_int,
    reading: Mutex<Reading>,
}

struct Reading {
    /// The names from `position` on, and the session that they are read through.
    rest: Option<(ReadDir, *const session::Session)>,
    /// What `telldir` tells.
    position: u64,
    positions: Positions,
    entry: dirent64,
}

impl Reading {
    fn next(&mut self, fd: c_int) -> Result<*mut dirent64> {
        // After a fork the listing goes on through the child's client.
        let session = std::ptr::from_ref(session::current());
        let rest = match &mut self.rest {
            Some((rest, through)) if *through == session => rest,
            stale => {
                let Some(cookie) = self.positions.cookie(self.position) else {
                    return Ok(std::ptr::null_mut());
                };
                let mut rest = table::get(fd)?.file()?.read_dir()?;
                rest.seek(cookie);
                &mut stale.insert((rest, session)).0
            }
        };
        let listed;
        let (name, inode, format, next): (&[u8], _, _, _) = match self.position {
            0 => (b".", inodes(rest)?.0, libc::S_IFDIR, 1),
            1 => (b"..", inodes(rest)?.1, libc::S_IFDIR, Positions::FIRST),
            _ => {
                let Some(entry) = rest.next() else { return Ok(std::ptr::null_mut()) };
                listed = entry?;
                let next = self.positions.after(listed.cookie());
                (listed.name().as_bytes(), listed.inode(), listed.format(), next)
            }
        };
        let entry = &mut self.entry;
        if name.len() >= entry.d_name.len() {
            return fail(libc::EOVERFLOW);
        }
        self.position = next;
        (entry.d_ino, entry.d_off, entry.d_type) = (inode, next as i64, (format >> 12) as u8);
        let len = std::mem::offset_of!(dirent64, d_name) + name.len() + 1;
        entry.d_reclen = len.next_multiple_of(8) as u16;
        for (to, &from) in entry.d_name.iter_mut().zip(name.iter().chain(&[0])) {
            *to = from as _;
        }
        Ok(entry)
    }
}

/// The inode numbers of `.` and `..`. A directory that may be read but not searched hides the second.
fn inodes(dir: &ReadDir) -> Result<(u64, u64)> {
    dir.inodes().or_else(|error| match error.errno() {
        libc::EACCES | libc::ESTALE | libc::ENOENT => Ok((1, 1)),
        _ => Err(error),
    })
}

fn stream(fd: c_int) -> *mut c_void {
    // SAFETY: `dirent64` holds only integers.
    let entry = unsafe { std::mem::zeroed() };
    let reading =
        Mutex::new(Reading { rest: None, position: 0, positions: Positions::default(), entry });
    Box::into_raw(Box::new(Dir { mark: MARK, fd, reading })).cast()
}

/// # Safety
/// `dir` is null or an open stream, the shim's or the C library's.
unsafe fn ours<'a>(dir: *mut c_void) -> Option<&'a Dir> {
    // SAFETY: both kinds start with an `int`.
    unsafe { (dir.cast::<c_int>().as_ref() == Some(&MARK)).then(|| &*dir.cast::<Dir>()) }
}

fn seek(dir: &Dir, position: c_long) {
    inside::run(|| {
        let mut reading = lock(&dir.reading);
        (reading.rest, reading.position) = (None, position.max(0) as u64);
    });
}

/// Earlier positions end here, so a program that lists for ever does not gather them.
fn rewind(dir: &Dir) {
    inside::run(|| lock(&dir.reading).positions = Positions::default());
    seek(dir, 0);
}

hooks! {
    fn opendir(path: Text) -> *mut c_void = |next| {
        let flags = libc::O_RDONLY | libc::O_DIRECTORY | libc::O_CLOEXEC;
        At::followed(path).route(next, |it| open::on_volume(it, flags, 0).map(stream))
    };

    fn fdopendir(fd: c_int) -> *mut c_void = |next| {
        on_fd(fd, || next(fd), |open| open.file()?.read_dir().map(|_| stream(fd)))
    };

    fn closedir(dir: *mut c_void) -> c_int = |next| {
        let Some(&Dir { fd, .. }) = ours(dir) else { return next(dir) };
        inside::run(|| drop(Box::from_raw(dir.cast::<Dir>())));
        libc::close(fd)
    };

    fn readdir | readdir64(dir: *mut c_void) -> *mut dirent64 = |next| {
        let Some(dir) = ours(dir) else { return next(dir) };
        inside::serve(|| lock(&dir.reading).next(dir.fd))
    };

    fn readdir_r | readdir64_r(dir: *mut c_void, into: *mut dirent64, result: *mut *mut dirent64) -> c_int = |next| {
        let Some(dir) = ours(dir) else { return next(dir, into, result) };
        result.write(std::ptr::null_mut());
        let read = inside::attempt(|| {
            let mut reading = lock(&dir.reading);
            if let Some(entry) = reading.next(dir.fd)?.as_ref() {
                // The caller's entry may end with the longest name, before the padding.
                let len = usize::from(entry.d_reclen).min(std::mem::offset_of!(dirent64, d_name) + 256);
                into.cast::<u8>().copy_from_nonoverlapping(std::ptr::from_ref(entry).cast(), len);
                result.write(into);
            }
            Ok(())
        });
        read.map_or_else(|error| error.errno(), |()| 0)
    };

    fn dirfd(dir: *mut c_void) -> c_int = |next| ours(dir).map_or_else(|| next(dir), |dir| dir.fd);

    fn telldir(dir: *mut c_void) -> c_long =
        |next| ours(dir).map_or_else(|| next(dir), |dir| lock(&dir.reading).position as c_long);

    fn seekdir(dir: *mut c_void, position: c_long) -> () =
        |next| ours(dir).map_or_else(|| next(dir, position), |dir| seek(dir, position));

    fn rewinddir(dir: *mut c_void) -> () = |next| ours(dir).map_or_else(|| next(dir), rewind);
}
