//! Every way in which the server changes a file, as a value.

use std::io::IoSlice;

use dafs_proto::{NewNode, NewTime};
use rustix::io::Errno;

use super::File;

/// One change. Modes and flags are Linux's.
#[derive(Clone, Copy)]
#[expect(missing_docs, reason = "the fields are the arguments of the system call that is named")]
pub enum Change<'a> {
    /// `open` with `O_CREAT | O_EXCL`. It gives the file, open for reading and writing.
    CreateFile { dir: &'a File, name: &'a [u8], mode: u32 },
    /// `open` with `O_TMPFILE`, likewise.
    CreateUnnamed { dir: &'a File, mode: u32 },
    /// `mkdir`, `symlink` or `mknod`. `mode` includes the type.
    CreateNode { dir: &'a File, name: &'a [u8], mode: u32, what: &'a NewNode },
    /// `link`.
    Link { file: &'a File, dir: &'a File, name: &'a [u8] },
    /// `unlink`, or `rmdir`.
    Remove { dir: &'a File, name: &'a [u8], directory: bool },
    /// `renameat2`. Each end is a directory and a name.
    Rename { from: (&'a File, &'a [u8]), to: (&'a File, &'a [u8]), flags: u32 },
    /// `pwritev`, until all is written. It gives the count, and may stop halfway.
    Write { file: &'a File, offset: u64, data: &'a [IoSlice<'a>] },
    /// `copy_file_range`. Each end is a file and an offset. It gives the count, which may be short.
    Copy { from: (&'a File, u64), to: (&'a File, u64), len: usize },
    /// `fallocate`. It may stop halfway.
    Allocate { file: &'a File, mode: u32, offset: u64, len: u64 },
    /// `ftruncate`.
    SetSize { file: &'a File, size: u64 },
    /// `chown`. With neither id, it only sets the change time.
    SetOwner { file: &'a File, uid: Option<u32>, gid: Option<u32> },
    /// `chmod`.
    SetMode { file: &'a File, mode: u32 },
    /// `utimensat`.
    SetTimes { file: &'a File, atime: Option<NewTime>, mtime: Option<NewTime> },
    /// `setxattr`, or with no value `removexattr`.
    SetXattr { file: &'a File, name: &'a [u8], value: Option<&'a [u8]>, flags: u32 },
}

/// What came of a change that took effect, or may have.
#[derive(Default)]
pub struct Applied {
    /// The bytes that were written or copied.
    pub count: usize,
    /// The file that was created.
    pub created: Option<File>,
    /// The error that stopped the change halfway.
    pub stopped_by: Option<Errno>,
}

impl Applied {
    /// Fails if the change stopped halfway.
    pub fn whole(self) -> Result<(), Errno> {
        self.stopped_by.map_or(Ok(()), Err)
    }

    /// The file that a `CreateFile` or a `CreateUnnamed` made.
    pub fn into_file(self) -> File {
        self.created.expect("a storage gives the file that it creates")
    }
}
