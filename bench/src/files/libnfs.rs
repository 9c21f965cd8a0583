//! libnfs, the user-space NFS client, loaded at run time.

use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::ptr;

use anyhow::{Context, Result, anyhow, ensure};
use libloading::Library;

use super::{Fd, Files};

/// Versions 4 and 5. Version 6 changed the order of `nfs_pread`'s arguments.
const LIBRARIES: [&str; 2] = ["libnfs.so.13", "libnfs.so.14"];

type Nfs = *mut c_void;
type Handle = *mut c_void;

pub struct Libnfs {
    nfs: Nfs,
    open: unsafe extern "C" fn(Nfs, *const c_char, c_int, *mut Handle) -> c_int,
    create: unsafe extern "C" fn(Nfs, *const c_char, c_int, c_int, *mut Handle) -> c_int,
    close: unsafe extern "C" fn(Nfs, Handle) -> c_int,
    pread: unsafe extern "C" fn(Nfs, Handle, u64, u64, *mut u8) -> c_int,
    pwrite: unsafe extern "C" fn(Nfs, Handle, u64, u64, *const u8) -> c_int,
    fsync: unsafe extern "C" fn(Nfs, Handle) -> c_int,
    unlink: unsafe extern "C" fn(Nfs, *const c_char) -> c_int,
    error: unsafe extern "C" fn(Nfs) -> *const c_char,
    destroy: unsafe extern "C" fn(Nfs),
    /// The directory that is mounted, from the root of the export.
    mounted: String,
    _library: Library,
}

impl Libnfs {
    /// Mounts `directory` of the export `HOST:/PATH`. libnfs looks up each component of each path,
    /// so a mount of the export's root would charge it for the benchmark's layout.
    pub fn mount(export: &str, directory: &str) -> Result<Self> {
        let (host, root) = export.rsplit_once(':').context("--libnfs takes HOST:/PATH")?;
        let (host, path) = (CString::new(host)?, CString::new(format!("{root}/{directory}"))?);
        // SAFETY: the types are those in nfsc/libnfs.h, and the value keeps the library loaded.
        unsafe {
            let library = LIBRARIES.iter().find_map(|name| Library::new(name).ok());
            let library = library.context("cannot load libnfs 4 or 5; install libnfs-dev")?;
            let mount: unsafe extern "C" fn(Nfs, *const c_char, *const c_char) -> c_int =
                *library.get(b"nfs_mount")?;
            let nfs = library.get::<unsafe extern "C" fn() -> Nfs>(b"nfs_init_context")?();
            ensure!(!nfs.is_null(), "libnfs did not start");
            let client = Self {
                nfs,
                open: *library.get(b"nfs_open")?,
                create: *library.get(b"nfs_create")?,
                close: *library.get(b"nfs_close")?,
                pread: *library.get(b"nfs_pread")?,
                pwrite: *library.get(b"nfs_pwrite")?,
                fsync: *library.get(b"nfs_fsync")?,
                unlink: *library.get(b"nfs_unlink")?,
                error: *library.get(b"nfs_get_error")?,
                destroy: *library.get(b"nfs_destroy_context")?,
                mounted: directory.to_owned(),
                _library: library,
            };
            client.outcome(mount(nfs, host.as_ptr(), path.as_ptr()))?;
            Ok(client)
        }
    }

    fn c_path(&self, path: &str) -> Result<CString> {
        Ok(CString::new(path.strip_prefix(&self.mounted).context("a path outside the mount")?)?)
    }

    fn outcome(&self, result: c_int) -> Result<usize> {
        result.try_into().map_err(|_| {
            // SAFETY: the context is alive, and its error is a string or null.
            let why = unsafe { (self.error)(self.nfs).as_ref().map(|text| CStr::from_ptr(text)) };
            anyhow!("libnfs: {}", why.unwrap_or(c"no reason").to_string_lossy())
        })
    }
}

impl Files for Libnfs {
    fn name(&self) -> &str {
        "libnfs"
    }

    fn open(&mut self, path: &str, flags: i32) -> Result<Fd> {
        let (path, mut handle) = (self.c_path(path)?, ptr::null_mut());
        // SAFETY: the context is alive, and `handle` is valid for writing.
        self.outcome(unsafe {
            match flags & libc::O_CREAT {
                0 => (self.open)(self.nfs, path.as_ptr(), flags, &mut handle),
                _ => (self.create)(self.nfs, path.as_ptr(), flags, 0o644, &mut handle),
            }
        })?;
        Ok(Fd(handle as usize))
    }

    fn close(&mut self, fd: Fd) -> Result<()> {
        // SAFETY: the handle came from `open`.
        self.outcome(unsafe { (self.close)(self.nfs, fd.0 as Handle) }).map(drop)
    }

    fn pread(&mut self, fd: Fd, buffer: &mut [u8], offset: u64) -> Result<usize> {
        let (start, len) = (buffer.as_mut_ptr(), buffer.len() as u64);
        // SAFETY: the handle came from `open`, and the buffer is valid for writing.
        self.outcome(unsafe { (self.pread)(self.nfs, fd.0 as Handle, offset, len, start) })
    }

    fn pwrite(&mut self, fd: Fd, bytes: &[u8], offset: u64) -> Result<usize> {
        let (start, len) = (bytes.as_ptr(), bytes.len() as u64);
        // SAFETY: the handle came from `open`, and the bytes are valid for reading.
        self.outcome(unsafe { (self.pwrite)(self.nfs, fd.0 as Handle, offset, len, start) })
    }

    fn fsync(&mut self, fd: Fd) -> Result<()> {
        // SAFETY: the handle came from `open`.
        self.outcome(unsafe { (self.fsync)(self.nfs, fd.0 as Handle) }).map(drop)
    }

    fn unlink(&mut self, path: &str) -> Result<()> {
        let path = self.c_path(path)?;
        // SAFETY: the context is alive.
        self.outcome(unsafe { (self.unlink)(self.nfs, path.as_ptr()) }).map(drop)
    }
}

impl Drop for Libnfs {
    fn drop(&mut self) {
        // SAFETY: the context is alive, and not used again.
        unsafe { (self.destroy)(self.nfs) };
    }
}
