//! Directory streams.

use std::ffi::{c_char, c_int};
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::ptr::{self, null_mut};

use dafs_client::{Client, Error, ReadDir, Result};
use dafs_os::sync::Mutex;
use libc::{dirent, stat};

use crate::at::resolve;
use crate::boundary::{Text, attempt, output, status};
use crate::process::process;

/// A directory stream.
#[allow(non_camel_case_types, clippy::upper_case_acronyms)]
pub struct CDAFS_DIR;

pub struct Listing {
    client: Client,
    path: PathBuf,
    names: ReadDir,
    /// Entries given so far. The first two are `.` and `..`.
    given: i64,
    entry: dirent,
}

impl Listing {
    fn next(&mut self, mut attributes: Option<&mut MaybeUninit<stat>>) -> Result<*mut dirent> {
        if self.given < 2 {
            let (own, parent) = self.names.inodes()?;
            let (name, inode) = if self.given == 0 { (".", own) } else { ("..", parent) };
            if let Some(attributes) = attributes {
                // The root is its own parent.
                let path = self.path.join(if inode == own { "." } else { name });
                attributes.write(self.client.metadata(path)?.to_stat());
            }
            return Ok(self.give(name.as_bytes(), inode, libc::S_IFDIR));
        }
        while let Some(entry) = self.names.next().transpose()? {
            if let Some(attributes) = &mut attributes {
                match entry.metadata() {
                    Err(error) if error.errno() == libc::ENOENT => continue,
                    found => attributes.write(found?.to_stat()),
                };
            }
            return Ok(self.give(entry.name().as_bytes(), entry.inode(), entry.format()));
        }
        Ok(null_mut())
    }

    fn give(&mut self, name: &[u8], inode: u64, format: u32) -> *mut dirent {
        self.given += 1;
        let mut d_name = [0; 256];
        d_name[..255].iter_mut().zip(name).for_each(|(to, &byte)| *to = byte as c_char);
        let (d_reclen, d_type) = (size_of::<dirent>() as u16, (format >> 12) as u8);
        self.entry = dirent { d_ino: inode, d_off: self.given, d_reclen, d_type, d_name };
        &raw mut self.entry
    }
}

fn with_listing<T>(dir: *mut CDAFS_DIR, work: impl FnOnce(&mut Listing) -> Result<T>) -> Result<T> {
    let found = process().listings.with(dir.addr(), |listing| Ok(work(&mut listing.lock())));
    found.map_err(bad_stream)?
}

fn bad_stream(error: Error) -> Error {
    Error::new(libc::EBADF, error.to_string())
}

fn entry(name: &str, body: impl FnOnce() -> Result<*mut dirent>) -> *mut dirent {
    attempt(name, body).unwrap_or(null_mut())
}

fn open(name: &str, dirfd: c_int, path: &Text) -> *mut CDAFS_DIR {
    let key = attempt(name, || {
        let path = path.path()?.to_owned();
        let (_, client) = resolve(dirfd, &path)?;
        let names = client.read_dir(&path)?;
        let entry = dirent { d_ino: 0, d_off: 0, d_reclen: 0, d_type: 0, d_name: [0; 256] };
        process().listings.insert(Mutex::new(Listing { client, path, names, given: 0, entry }))
    });
    ptr::without_provenance_mut(key.unwrap_or(0))
}

#[unsafe(no_mangle)]
pub extern "C" fn cdafs_opendir(path: Text) -> *mut CDAFS_DIR {
    open("opendir", libc::AT_FDCWD, &path)
}

/// As cdafs_opendir, relative to `dirfd`. With "." it lists that directory.
#[unsafe(no_mangle)]
pub extern "C" fn cdafs_opendirat(dirfd: c_int, path: Text) -> *mut CDAFS_DIR {
    open("opendirat", dirfd, &path)
}

#[unsafe(no_mangle)]
pub extern "C" fn cdafs_readdir(dir: *mut CDAFS_DIR) -> *mut dirent {
    entry("readdir", || with_listing(dir, |listing| listing.next(None)))
}

/// As cdafs_readdir, and gives the attributes that came with the name, as lstat would.
#[unsafe(no_mangle)]
pub extern "C" fn cdafs_readdirplus(
    dir: *mut CDAFS_DIR,
    result: Option<&mut MaybeUninit<stat>>,
) -> *mut dirent {
    entry("readdirplus", || with_listing(dir, |listing| listing.next(Some(output(result)?))))
}

#[unsafe(no_mangle)]
pub extern "C" fn cdafs_rewinddir(dir: *mut CDAFS_DIR) {
    attempt("rewinddir", || {
        with_listing(dir, |listing| {
            listing.names.rewind();
            listing.given = 0;
            Ok(())
        })
    });
}

#[unsafe(no_mangle)]
pub extern "C" fn cdafs_closedir(dir: *mut CDAFS_DIR) -> c_int {
    status("closedir", || process().listings.remove(dir.addr()).map(drop).map_err(bad_stream))
}
