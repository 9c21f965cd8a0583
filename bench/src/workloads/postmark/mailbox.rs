//! Postmark's file set and transactions.

use std::time::{Duration, Instant};

use anyhow::Result;

use crate::data::{Buffer, KIB};
use crate::files::{Fd, Files};
use crate::race::Meter;

const SMALLEST: usize = 512;
const LARGEST: usize = 32 * KIB;

pub const OPERATIONS: [&str; 6] = ["open", "close", "read", "write", "create", "delete"];

#[derive(Clone, Copy)]
enum Operation {
    Open,
    Close,
    Read,
    Write,
    Create,
    Delete,
}

/// What a transaction does.
#[derive(Clone, Copy)]
pub struct Mix {
    /// Of ten transactions, how many read a file; the others append to one.
    pub read_bias: u8,
    /// Whether each also creates or deletes a file.
    pub churn: bool,
}

/// Small files in one directory. Every mailbox makes the same random choices.
pub struct Mailbox {
    files: Box<dyn Files>,
    directory: String,
    /// Paths and sizes.
    live: Vec<(String, usize)>,
    made: u64,
    random: fastrand::Rng,
    contents: Buffer,
    buffer: Buffer,
    costs: [(Duration, u32); OPERATIONS.len()],
}

impl Mailbox {
    /// Creates `count` files in `directory`.
    pub fn new(files: Box<dyn Files>, directory: &str, count: usize) -> Result<Self> {
        let mut mailbox = Self {
            files,
            directory: directory.to_owned(),
            live: Vec::new(),
            made: 0,
            random: fastrand::Rng::with_seed(42),
            contents: Buffer::new(LARGEST),
            buffer: Buffer::new(LARGEST),
            costs: Default::default(),
        };
        for _ in 0..count {
            crate::host::check_interrupt()?;
            mailbox.create()?;
        }
        mailbox.files.flush()?;
        mailbox.costs = Default::default();
        Ok(mailbox)
    }

    pub fn name(&self) -> &str {
        self.files.name()
    }

    /// Goes on with the same files through another client.
    pub fn hand_to(&mut self, files: Box<dyn Files>) {
        self.files = files;
    }

    /// Runs `count` transactions, and commits what they wrote.
    pub fn transact(&mut self, meter: &mut Meter, mix: Mix, count: usize) -> Result<()> {
        for _ in 0..count {
            meter.time(1, || {
                let read = self.random.u8(..10) < mix.read_bias;
                let bytes = if read { self.read(false) } else { self.append() }?;
                Ok(bytes
                    + match mix.churn {
                        false => 0,
                        true if self.random.bool() || self.live.len() == 1 => self.create()?,
                        true => self.delete()?,
                    })
            })?;
        }
        meter.charge(|| self.files.flush())
    }

    /// The mean microseconds of each of [`OPERATIONS`] in the transactions.
    pub fn costs(&self) -> [f64; OPERATIONS.len()] {
        self.costs.map(|(time, count)| time.as_secs_f64() * 1e6 / f64::from(count))
    }

    /// Checks every byte of some files.
    pub fn audit(&mut self) -> Result<()> {
        (0..self.live.len() / 10).try_for_each(|_| self.read(true).map(drop))
    }

    fn timed<T>(
        &mut self,
        operation: Operation,
        call: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let start = Instant::now();
        let outcome = call(self);
        let (time, count) = &mut self.costs[operation as usize];
        (*time, *count) = (*time + start.elapsed(), *count + 1);
        outcome
    }

    fn close(&mut self, fd: Fd) -> Result<()> {
        self.timed(Operation::Close, |it| it.files.close(fd))
    }

    /// Sizes are whole words, so that an append starts at one.
    fn size_up_to(&mut self, least: usize, most: usize) -> usize {
        self.random.usize(least / 8..=most / 8) * 8
    }

    fn create(&mut self) -> Result<usize> {
        self.made += 1;
        let (path, len) =
            (format!("{}/{}", self.directory, self.made), self.size_up_to(SMALLEST, LARGEST));
        let fd = self
            .timed(Operation::Create, |it| it.files.open(&path, libc::O_WRONLY | libc::O_CREAT))?;
        self.timed(Operation::Write, |it| it.files.write_all(fd, &it.contents[..len], 0))?;
        self.live.push((path, len));
        self.close(fd).map(|()| len)
    }

    fn delete(&mut self) -> Result<usize> {
        let (path, _) = self.live.swap_remove(self.random.usize(..self.live.len()));
        self.timed(Operation::Delete, |it| it.files.unlink(&path)).map(|()| 0)
    }

    fn read(&mut self, thorough: bool) -> Result<usize> {
        let index = self.random.usize(..self.live.len());
        let len = self.live[index].1;
        let fd =
            self.timed(Operation::Open, |it| it.files.open(&it.live[index].0, libc::O_RDONLY))?;
        self.timed(Operation::Read, |it| {
            it.files.read_checked(fd, &mut it.buffer[..len], 0, thorough)
        })?;
        self.close(fd).map(|()| len)
    }

    /// A write at the known end, as in the thesis: NFS has no atomic append.
    fn append(&mut self) -> Result<usize> {
        let index = self.random.usize(..self.live.len());
        let start = self.live[index].1;
        if start == LARGEST {
            return Ok(0);
        }
        let end = self.size_up_to(start + 8, LARGEST);
        let fd =
            self.timed(Operation::Open, |it| it.files.open(&it.live[index].0, libc::O_WRONLY))?;
        self.timed(Operation::Write, |it| {
            it.files.write_all(fd, &it.contents[start..end], start as u64)
        })?;
        self.live[index].1 = end;
        self.close(fd).map(|()| end - start)
    }
}
