//! The POSIX calls and their namesakes in `libcdafs`, which have the same signatures.

use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::io;
use std::marker::PhantomData;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use libc::{mode_t, off_t};
use libloading::Library;

use super::{Fd, Files};

#[derive(Clone)]
pub struct Calls<'library> {
    name: String,
    /// The root, then the path of the latest call.
    path: Vec<u8>,
    root_len: usize,
    flags: c_int,
    open: unsafe extern "C" fn(*const c_char, c_int, mode_t) -> c_int,
    close: unsafe extern "C" fn(c_int) -> c_int,
    pread: unsafe extern "C" fn(c_int, *mut c_void, usize, off_t) -> isize,
    pwrite: unsafe extern "C" fn(c_int, *const c_void, usize, off_t) -> isize,
    fsync: unsafe extern "C" fn(c_int) -> c_int,
    unlink: unsafe extern "C" fn(*const c_char) -> c_int,
    library: PhantomData<&'library CApi>,
}

unsafe extern "C" fn open(path: *const c_char, flags: c_int, mode: mode_t) -> c_int {
    // SAFETY: the caller passes what `open` needs.
    unsafe { libc::open(path, flags, mode) }
}

impl Calls<'_> {
    /// The files beneath `root`, opened with `flags` as well.
    pub fn posix(name: &str, root: &Path, flags: c_int) -> Self {
        let path = [root.as_os_str().as_bytes(), b"/"].concat();
        Self {
            name: name.to_owned(),
            root_len: path.len(),
            path,
            flags,
            open,
            close: libc::close,
            pread: libc::pread,
            pwrite: libc::pwrite,
            fsync: libc::fsync,
            unlink: libc::unlink,
            library: PhantomData,
        }
    }

    fn c_path(&mut self, path: &str) -> *const c_char {
        self.path.truncate(self.root_len);
        self.path.extend_from_slice(path.as_bytes());
        self.path.push(0);
        self.path.as_ptr().cast()
    }
}

#[inline]
fn outcome(result: impl TryInto<usize>, call: &'static str) -> Result<usize> {
    result.try_into().map_err(|_| io::Error::last_os_error()).context(call)
}

impl Files for Calls<'_> {
    fn name(&self) -> &str {
        &self.name
    }

    fn open(&mut self, path: &str, flags: i32) -> Result<Fd> {
        // SAFETY: the path ends in a NUL.
        outcome(unsafe { (self.open)(self.c_path(path), flags | self.flags, 0o644) }, "open")
            .map(Fd)
    }

    fn close(&mut self, fd: Fd) -> Result<()> {
        // SAFETY: the descriptor came from `open`.
        outcome(unsafe { (self.close)(fd.0 as _) }, "close").map(drop)
    }

    #[inline]
    fn pread(&mut self, fd: Fd, buffer: &mut [u8], offset: u64) -> Result<usize> {
        let (start, len) = (buffer.as_mut_ptr().cast(), buffer.len());
        // SAFETY: the buffer is valid for writing.
        outcome(unsafe { (self.pread)(fd.0 as _, start, len, offset as _) }, "pread")
    }

    fn pwrite(&mut self, fd: Fd, bytes: &[u8], offset: u64) -> Result<usize> {
        let (start, len) = (bytes.as_ptr().cast(), bytes.len());
        // SAFETY: the bytes are valid for reading.
        outcome(unsafe { (self.pwrite)(fd.0 as _, start, len, offset as _) }, "pwrite")
    }

    fn fsync(&mut self, fd: Fd) -> Result<()> {
        // SAFETY: it takes no pointer.
        outcome(unsafe { (self.fsync)(fd.0 as _) }, "fsync").map(drop)
    }

    fn unlink(&mut self, path: &str) -> Result<()> {
        // SAFETY: the path ends in a NUL.
        outcome(unsafe { (self.unlink)(self.c_path(path)) }, "unlink").map(drop)
    }
}

/// The connection of `libcdafs`, loaded as a C program would have it. A process has one at a time.
pub struct CApi(&'static Library);

impl CApi {
    pub fn connect(url: &str) -> Result<Self> {
        let program = std::env::current_exe()?;
        let beside = ["libcdafs.so", "../lib/libcdafs.so.0"].map(|at| program.with_file_name(at));
        let path = beside.into_iter().find(|at| at.exists()).unwrap_or("libcdafs.so.0".into());
        // SAFETY: it is this project's library. It is never unloaded, as it leaves exit handlers.
        let library = unsafe { Library::new(path) }
            .context("cannot load libcdafs; `cargo build --release` puts it beside `dafs`")?;
        let api = Self(Box::leak(Box::new(library)));
        // SAFETY: the types are those in cdafs.h, and the last error is a string.
        unsafe {
            let init: unsafe extern "C" fn(*const c_char) -> c_int = api.function("init")?;
            let why: unsafe extern "C" fn() -> *const c_char = api.function("last_error")?;
            ensure!(
                init(CString::new(url)?.as_ptr()) == 0,
                "{}",
                CStr::from_ptr(why()).to_string_lossy()
            );
        }
        Ok(api)
    }

    /// # Safety
    /// `T` must be the function's type.
    unsafe fn function<T: Copy>(&self, name: &str) -> Result<T> {
        // SAFETY: the caller vouches for the type, and the library stays loaded.
        Ok(*unsafe { self.0.get(format!("cdafs_{name}").as_bytes()) }?)
    }

    pub fn calls(&self, name: &str) -> Result<Calls<'_>> {
        // SAFETY: the types are those in cdafs.h.
        unsafe {
            Ok(Calls {
                open: self.function("open")?,
                close: self.function("close")?,
                pread: self.function("pread")?,
                pwrite: self.function("pwrite")?,
                fsync: self.function("fsync")?,
                unlink: self.function("unlink")?,
                ..Calls::posix(name, Path::new(""), 0)
            })
        }
    }

    pub fn counter(&self, name: &CStr) -> Result<u64> {
        // SAFETY: the type is that in cdafs.h.
        Ok(unsafe {
            self.function::<unsafe extern "C" fn(*const c_char) -> u64>("counter")?(name.as_ptr())
        })
    }
}

impl Drop for CApi {
    fn drop(&mut self) {
        // SAFETY: the type is that in cdafs.h.
        let _ = unsafe {
            self.function::<unsafe extern "C" fn() -> c_int>("disconnect").map(|end| end())
        };
    }
}
