//! Calls that never wait, for a front that makes the others on another thread.
//!
//! Each gives none, and has done nothing, unless the cache alone can answer. The ordinary call then
//! does the work, or gives the error. Under a layer they all decline.

use std::any::Any;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::volume::OpenFile;
use crate::{Client, File, Metadata, OpenOptions, Result};

#[doc(hidden)]
impl Client {
    #[inline]
    pub fn open_at_once(&self, path: &Path, options: &OpenOptions) -> Option<File> {
        let stack = self.stack().ok()?;
        let volume = stack.bare_volume().filter(|_| stack.starts_at_root(path))?;
        let file = volume.open_cached(&stack.caller, path.as_os_str().as_bytes(), options)?;
        Some(File::new(self.clone(), file.node(), Some(file), options))
    }

    /// It declines a symbolic link, so it serves `stat` and `lstat` alike.
    pub fn metadata_at_once(&self, path: &Path) -> Option<Metadata> {
        let stack = self.stack().ok()?;
        let volume = stack.bare_volume().filter(|_| stack.starts_at_root(path))?;
        volume.metadata_at_once(path.as_os_str().as_bytes())
    }
}

#[doc(hidden)]
impl File {
    #[inline]
    fn bare(&self) -> Option<&OpenFile> {
        (self.handle().ok()? as &dyn Any).downcast_ref()
    }

    pub fn metadata_at_once(&self) -> Option<Metadata> {
        self.bare()?.metadata_at_once()
    }

    /// The inode number and the generation.
    pub fn identity_at_once(&self) -> Option<(u64, u64)> {
        Some(self.bare()?.identity())
    }

    #[inline]
    pub fn read_at_once(&self, buffer: &mut [u8], offset: u64) -> Option<usize> {
        self.bare()?.read_at_once(buffer, offset)
    }

    /// Tells where the bytes went, which is the end if the file is open to append.
    pub fn write_at_once(&self, data: &[u8], offset: u64) -> Option<Result<Range<u64>>> {
        let offset = (self.flags() & libc::O_APPEND == 0).then_some(offset);
        self.bare().filter(|_| self.flags() & libc::O_DSYNC == 0)?.write_at_once(data, offset)
    }

    pub fn closes_at_once(&self) -> bool {
        self.bare().is_some_and(OpenFile::closes_at_once)
    }
}
