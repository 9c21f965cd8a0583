//! Makes random calls that often meet on the same few files.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use dafs_testkit::pattern;
use fastrand::Rng;
use libc::{O_APPEND, O_CREAT, O_DIRECTORY, O_EXCL, O_NOFOLLOW, O_RDONLY, O_RDWR, O_WRONLY};
use rustix::process::{getegid, geteuid};

use super::call::{Call, Change, Data, FileCall, Hold, PathCall, SET_TIMES_END, SLOTS, Span};

const BLOCK: u64 = 4096;
const XATTRS: [&str; 3] = ["user.a", "user.b", "unknown.c"];

/// An endless, seeded series of calls.
pub struct Generator {
    random: Rng,
    /// Of 100 calls, how many are on paths. It changes now and then, so that there are both long
    /// lives of one file's cache and storms of renames.
    on_paths: u32,
}

impl Generator {
    pub fn new(seed: u64) -> Self {
        Self { random: Rng::with_seed(seed), on_paths: 30 }
    }

    /// The next call, and which of `clients` makes it. `is_open` tells of a client's descriptor.
    pub fn next(
        &mut self,
        clients: usize,
        is_open: impl Fn(usize, usize) -> bool,
    ) -> (usize, Call) {
        if self.one_in(150) {
            self.on_paths = self.pick([3, 30, 80]);
        }
        let (client, slot) = (self.random.usize(..clients), self.random.usize(..SLOTS));
        let call = if self.random.u32(..100) < self.on_paths {
            Call::OnPath(self.path(), self.path_call())
        } else if !is_open(client, slot) {
            Call::Open { slot, path: self.path(), flags: self.flags(), mode: self.mode() }
        } else {
            match self.random.u32(..400) {
                0 => Call::Reconnect,
                1 => Call::Usage,
                2..8 => Call::Dup { slot, to: (slot + 1) % SLOTS },
                8..40 => Call::Close { slot },
                _ => Call::OnFile(slot, self.file_call()),
            }
        };
        (client, call)
    }

    fn file_call(&mut self) -> FileCall {
        match self.random.u32(..100) {
            0..12 => FileCall::Read { len: self.len() },
            12..24 => FileCall::Write(self.data()),
            24..44 => FileCall::ReadAt { offset: self.offset(), lens: self.several(Self::len) },
            44..62 => FileCall::WriteAt { offset: self.offset(), pieces: self.several(Self::data) },
            62..65 => FileCall::View { offset: self.offset(), len: self.len().max(1) },
            65..72 => FileCall::Seek {
                offset: self.offset() as i64 - 2 * BLOCK as i64,
                whence: self.pick([libc::SEEK_SET, libc::SEEK_CUR, libc::SEEK_END]),
            },
            72..76 => FileCall::Truncate(self.offset()),
            76..79 => {
                let keep = libc::FALLOC_FL_KEEP_SIZE;
                let mode = self.pick([0, keep, keep | libc::FALLOC_FL_PUNCH_HOLE]);
                FileCall::Allocate { mode, offset: self.offset(), len: self.len() as u64 }
            }
            79 => self.pick([FileCall::Sync, FileCall::SyncData]),
            80..82 => FileCall::Advise {
                offset: self.offset(),
                len: self.len() as u64,
                advice: self.random.i32(0..6),
            },
            82..90 => FileCall::Stat,
            90..92 => FileCall::Change(self.change()),
            92..96 => FileCall::Lock(self.span(), (!self.one_in(3)).then(|| self.hold())),
            96..98 => FileCall::TestLock(self.span(), self.hold()),
            _ => FileCall::LockWhole((!self.one_in(3)).then(|| self.hold())),
        }
    }

    fn path_call(&mut self) -> PathCall {
        match self.random.u32(..100) {
            0..10 => PathCall::Stat,
            10..17 => PathCall::Lstat,
            17..20 => PathCall::Access(self.random.i32(0..8)),
            20..23 => PathCall::Truncate(self.offset()),
            23..29 => PathCall::Change(self.change()),
            29..37 => PathCall::Mkdir(self.mode() | 0o700),
            37 => PathCall::Mknod(self.pick([libc::S_IFREG, libc::S_IFSOCK]) | self.mode()),
            38..44 => PathCall::Rmdir,
            44..55 => PathCall::Unlink,
            55..69 => PathCall::Rename {
                to: self.path(),
                flags: self.pick([0, 0, 0, 0, libc::RENAME_NOREPLACE, libc::RENAME_EXCHANGE]),
            },
            69..75 => PathCall::Link { to: self.path() },
            // A target only leads down, so wherever the link is moved it stays in the directory.
            75..78 => PathCall::Symlink { target: self.pick(["a", "b", "d", "d/a", "e/"]).into() },
            78..80 => PathCall::ReadLink,
            80..90 => PathCall::List,
            90..93 => PathCall::GetXattr(self.pick(XATTRS)),
            93..97 => PathCall::SetXattr {
                name: self.pick(XATTRS),
                value: Data(pattern(self.random.u64(..), self.random.usize(..40))),
                flags: self.pick([0, libc::XATTR_CREATE, libc::XATTR_REPLACE]),
            },
            97 => PathCall::RemoveXattr(self.pick(XATTRS)),
            _ => PathCall::ListXattrs,
        }
    }

    fn path(&mut self) -> PathBuf {
        let mut path = Vec::new();
        while path.len() < 4 && self.one_in(4) {
            path.extend(self.pick(["d/", "d/", "d/", "e/", "a/", "d/../", "./", "d//"]).bytes());
        }
        match self.random.u32(..100) {
            0 => path.extend(b"new\nline \xff"),
            1 => path.extend([b'x'; 255]),
            2 => path.extend([b'x'; 256]),
            3 => path.extend(self.pick(["d/.", "d/..", "."]).bytes()),
            _ => path.push(self.pick(*b"aaabbcdde")),
        }
        if self.one_in(30) {
            path.push(b'/');
        }
        OsStr::from_bytes(&path).into()
    }

    fn flags(&mut self) -> i32 {
        let mut flags = self.pick([O_RDWR, O_RDWR, O_RDWR, O_RDWR, O_RDONLY, O_WRONLY]);
        let odds = [(O_CREAT, 2), (O_APPEND, 7), (O_NOFOLLOW, 12), (libc::O_SYNC, 40)];
        for (flag, odds) in odds {
            flags |= if self.one_in(odds) { flag } else { 0 };
        }
        if flags & libc::O_ACCMODE != O_RDONLY && self.one_in(8) {
            flags |= libc::O_TRUNC;
        }
        // Kernels disagree on O_CREAT with O_DIRECTORY.
        let rare = if flags & O_CREAT == 0 { O_DIRECTORY } else { O_EXCL };
        flags
            | if self.one_in(8) { rare } else { 0 }
            | if self.one_in(12) { libc::O_DIRECT } else { 0 }
    }

    /// The owner keeps the right to read, so that the results can be compared.
    fn mode(&mut self) -> u32 {
        self.pick([0o666, 0o644, 0o600, 0o755])
    }

    fn change(&mut self) -> Change {
        match self.random.u32(..3) {
            0 => Change::Mode(self.pick([0o700, 0o755, 0o777, 0o1750])),
            1 if geteuid().is_root() => Change::Owner(self.pick([0, 1234]), self.pick([0, 5678])),
            1 => Change::Owner(geteuid().as_raw(), getegid().as_raw()),
            _ => Change::Times(self.random.i64(0..SET_TIMES_END)),
        }
    }

    fn offset(&mut self) -> u64 {
        let blocks = if self.one_in(6) { 40 } else { 8 };
        let within = self.random.u64(..BLOCK);
        self.random.u64(..blocks) * BLOCK + self.pick([0, 0, 1, BLOCK - 1, within, within])
    }

    fn len(&mut self) -> usize {
        let len = match self.random.u32(..40) {
            0 => 0,
            1..3 => self.random.u64(..40 * BLOCK),
            3..15 => self.random.u64(1..200),
            15..25 => self.random.u64(1..5) * BLOCK,
            _ => self.random.u64(1..5 * BLOCK),
        };
        len as usize
    }

    fn data(&mut self) -> Data {
        Data(pattern(self.random.u64(..), self.len()))
    }

    fn span(&mut self) -> Span {
        Span { start: self.random.u64(..8), len: self.random.u64(1..5) }
    }

    fn hold(&mut self) -> Hold {
        self.pick([Hold::Shared, Hold::Exclusive])
    }

    fn several<T>(&mut self, make: fn(&mut Self) -> T) -> Vec<T> {
        (0..self.pick([1, 1, 1, 1, 2, 3])).map(|_| make(self)).collect()
    }

    fn pick<T, const N: usize>(&mut self, choices: [T; N]) -> T {
        self.random.choice(choices).expect("a choice")
    }

    fn one_in(&mut self, odds: u32) -> bool {
        self.random.u32(..odds) == 0
    }
}
