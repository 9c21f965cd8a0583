//! What each front is asked to do.

use std::time::{Duration, Instant};

use anyhow::Result;

use crate::data::{self, Buffer, KIB};
use crate::files::{Calls, Files, Open};

/// The file that is read, in a front's directory.
pub const FILE: &str = "warm";
const SMALL: usize = 4 * KIB;
const LARGE: usize = 128 * KIB;

#[derive(Clone, Copy)]
pub enum Work {
    SmallRead,
    LargeRead,
    Open,
    Write,
    Create,
}

impl Work {
    /// In the order of their numbers.
    pub const ALL: [Self; 5] =
        [Self::SmallRead, Self::LargeRead, Self::Open, Self::Write, Self::Create];

    pub fn name(self) -> &'static str {
        match self {
            Self::SmallRead => "warm 4K read",
            Self::LargeRead => "warm 128K read",
            Self::Open => "warm open + close",
            Self::Write => "delayed 4K write",
            Self::Create => "create + 4K write + unlink",
        }
    }

    pub fn is_read(self) -> bool {
        matches!(self, Self::SmallRead | Self::LargeRead)
    }

    /// Enough operations that waking the shim's process for each batch counts for little.
    pub fn batch(self) -> u64 {
        match self {
            Self::SmallRead => 2048,
            Self::LargeRead => 128,
            Self::Open | Self::Write => 512,
            Self::Create => 16,
        }
    }
}

pub trait Front {
    /// Does one batch, and gives its time and the bytes that it moved.
    fn batch(&mut self, work: Work, thorough: bool) -> Result<(Duration, usize)>;
}

/// A front that this process can call.
pub struct Worker<'a> {
    warm: Open<'a>,
    written: Open<'a>,
    warm_path: String,
    new_path: String,
    len: usize,
    buffer: Buffer,
    random: fastrand::Rng,
}

impl<'a> Worker<'a> {
    /// Reads all `len` bytes of [`FILE`], so that they are cached.
    pub fn new(calls: Calls<'a>, directory: &str, len: usize) -> Result<Self> {
        let [warm_path, written, new_path] =
            [FILE, "written", "new"].map(|name| format!("{directory}/{name}"));
        let mut warm = Open::new(Box::new(calls.clone()), &warm_path, libc::O_RDONLY)?;
        let mut written = Open::new(Box::new(calls), &written, libc::O_WRONLY | libc::O_CREAT)?;
        let mut buffer = Buffer::new(LARGE);
        for offset in (0..len).step_by(LARGE) {
            warm.read(&mut buffer, offset as u64, true)?;
        }
        data::fill(&mut buffer, 0);
        written.files.write_all(written.fd, &buffer, 0)?;
        let random = fastrand::Rng::with_seed(1);
        Ok(Self { warm, written, warm_path, new_path, len, buffer, random })
    }

    #[inline]
    fn once(&mut self, work: Work, thorough: bool) -> Result<usize> {
        let mut within =
            |len: usize, block: usize| (self.random.usize(..len / block) * block) as u64;
        let files: &mut dyn Files = &mut *self.written.files;
        match work {
            Work::SmallRead => {
                self.warm.read(&mut self.buffer[..SMALL], within(self.len, SMALL), thorough)
            }
            Work::LargeRead => self.warm.read(&mut self.buffer, within(self.len, LARGE), thorough),
            Work::Open => {
                let fd = files.open(&self.warm_path, libc::O_RDONLY)?;
                files.close(fd).map(|()| 0)
            }
            Work::Write => {
                files.write_all(self.written.fd, &self.buffer[..SMALL], within(LARGE, SMALL))
            }
            Work::Create => {
                let fd =
                    files.open(&self.new_path, libc::O_WRONLY | libc::O_CREAT | libc::O_EXCL)?;
                files.write_all(fd, &self.buffer[..SMALL], 0)?;
                files.close(fd)?;
                files.unlink(&self.new_path).map(|()| SMALL)
            }
        }
    }
}

impl Front for Worker<'_> {
    fn batch(&mut self, work: Work, thorough: bool) -> Result<(Duration, usize)> {
        let start = Instant::now();
        let bytes = (0..work.batch()).map(|_| self.once(work, thorough)).sum::<Result<_>>()?;
        Ok((start.elapsed(), bytes))
    }
}
