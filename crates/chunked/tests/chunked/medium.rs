//! A file in memory that can crash, and a stack of chunked files on it.

use std::cell::{Cell, RefCell};
use std::sync::Arc;

use dafs_layers::chunked::{Backing, ChunkedFile, Codec};
use dafs_layers::{Error, Result};

pub const KEY: [u8; 32] = [7; 32];
pub const STACKS: [&[&str]; 3] = [&["compress"], &["encrypt"], &["compress", "encrypt"]];
const SECTOR: usize = 512;

enum Change {
    Write(usize, Vec<u8>),
    Resize(usize),
}

/// Keeps the changes since the last sync apart, so that a crash can lose any of them.
#[derive(Default)]
pub struct Medium {
    pub bytes: RefCell<Vec<u8>>,
    stable: RefCell<Vec<u8>>,
    unstable: RefCell<Vec<Change>>,
    /// How often it was synced.
    pub syncs: Cell<u32>,
    /// Every call fails once this many have been made.
    pub calls_left: Cell<Option<u32>>,
}

impl Change {
    fn apply(&self, to: &mut Vec<u8>) {
        match self {
            Self::Write(at, data) => {
                to.resize(to.len().max(at + data.len()), 0);
                to[*at..at + data.len()].copy_from_slice(data);
            }
            Self::Resize(len) => to.resize(*len, 0),
        }
    }
}

impl Medium {
    pub fn holding(bytes: &[u8]) -> Self {
        Self { bytes: bytes.to_vec().into(), stable: bytes.to_vec().into(), ..Self::default() }
    }

    pub fn len(&self) -> usize {
        self.bytes.borrow().len()
    }

    pub fn after_crash(&self, random: &mut fastrand::Rng) -> Self {
        let odds = [0.0, 0.5, 0.99, 1.0][random.usize(..4)];
        let mut bytes = self.stable.borrow().clone();
        for change in self.unstable.borrow().iter() {
            let hits_header = matches!(change, Change::Write(0, _) | Change::Resize(_));
            if random.f64() < if hits_header { 0.5 } else { odds } {
                change.apply(&mut bytes);
            }
        }
        Self::holding(&bytes)
    }

    fn call(&self) -> Result<()> {
        let Some(left) = self.calls_left.get() else { return Ok(()) };
        self.calls_left.set(Some(left.checked_sub(1).ok_or(Error::new(libc::EIO, "crashed"))?));
        Ok(())
    }

    fn change(&self, change: Change) {
        change.apply(&mut self.bytes.borrow_mut());
        self.unstable.borrow_mut().push(change);
    }
}

impl Backing for Medium {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        let bytes = self.bytes.borrow();
        let rest = bytes.get(offset as usize..).unwrap_or_default();
        let count = rest.len().min(buffer.len());
        buffer[..count].copy_from_slice(&rest[..count]);
        Ok(count)
    }

    fn write_at(&self, mut data: &[u8], offset: u64) -> Result<()> {
        self.call()?;
        let mut at = offset as usize;
        while !data.is_empty() {
            let (sector, rest) = data.split_at(data.len().min(SECTOR - at % SECTOR));
            self.change(Change::Write(at, sector.to_vec()));
            (at, data) = (at + sector.len(), rest);
        }
        Ok(())
    }

    fn set_len(&self, len: u64) -> Result<()> {
        self.call().map(|()| self.change(Change::Resize(len as usize)))
    }

    fn order(&self) -> Result<()> {
        self.call()?;
        self.syncs.set(self.syncs.get() + 1);
        self.unstable.take().iter().for_each(|change| change.apply(&mut self.stable.borrow_mut()));
        Ok(())
    }
}

/// Chunked files on each other, top first.
pub struct Stack<'a> {
    files: Vec<RefCell<ChunkedFile>>,
    medium: &'a Medium,
}

/// A stack from some level down.
struct Level<'a>(&'a [RefCell<ChunkedFile>], &'a Medium);

impl<'a> Stack<'a> {
    pub fn new(layers: &[&str], medium: &'a Medium) -> Self {
        Self::keyed(layers, medium, &KEY)
    }

    pub fn keyed(layers: &[&str], medium: &'a Medium, key: &[u8; 32]) -> Self {
        let codec = |name| if name == "compress" { Codec::compress() } else { Codec::encrypt(key) };
        let files = layers.iter().map(|&name| ChunkedFile::new(Arc::new(codec(name))).into());
        Self { files: files.collect(), medium }
    }

    pub fn top<T>(&self, work: impl FnOnce(&mut ChunkedFile, &dyn Backing) -> T) -> T {
        Level(&self.files, self.medium).top(work)
    }

    pub fn write(&self, data: &[u8], offset: usize) -> Result<()> {
        self.top(|file, below| file.write(below, data, offset as u64))
    }

    pub fn sync(&self) -> Result<()> {
        self.each(ChunkedFile::prepare_sync)?;
        self.medium.order()
    }

    pub fn finish(&self) -> Result<()> {
        self.each(ChunkedFile::finish)
    }

    fn each(&self, work: fn(&mut ChunkedFile, &dyn Backing) -> Result<()>) -> Result<()> {
        let mut levels = (0..self.files.len()).map(|at| Level(&self.files[at..], self.medium));
        levels.try_for_each(|level| level.top(work))
    }

    pub fn catch_up(&self) {
        self.files.iter().for_each(|file| file.borrow_mut().catch_up());
    }

    pub fn contents(&self) -> Result<Vec<u8>> {
        self.top(|file, below| {
            let mut bytes = vec![0; file.size(below)? as usize + 1];
            let count = file.read(below, &mut bytes, 0)?;
            assert_eq!(count, bytes.len() - 1);
            bytes.truncate(count);
            Ok(bytes)
        })
    }
}

impl Level<'_> {
    fn top<T>(&self, work: impl FnOnce(&mut ChunkedFile, &dyn Backing) -> T) -> T {
        match self.0 {
            [only] => work(&mut only.borrow_mut(), self.1),
            all => work(&mut all[0].borrow_mut(), &Level(&all[1..], self.1)),
        }
    }
}

impl Backing for Level<'_> {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        self.top(|file, below| file.read(below, buffer, offset))
    }

    fn write_at(&self, data: &[u8], offset: u64) -> Result<()> {
        self.top(|file, below| file.write(below, data, offset))
    }

    fn set_len(&self, len: u64) -> Result<()> {
        self.top(|file, below| file.set_len(below, len))
    }

    /// A chunked file keeps its writes in order by itself.
    fn order(&self) -> Result<()> {
        Ok(())
    }
}

pub fn noise(len: usize, random: &mut fastrand::Rng) -> Vec<u8> {
    let mut bytes = vec![0; len];
    random.fill(&mut bytes);
    bytes
}

pub fn text(len: usize) -> Vec<u8> {
    let lines = (0..).map(|n| format!("line {n}: the quick brown fox jumps over the lazy dog\n"));
    lines.flat_map(String::into_bytes).take(len).collect()
}
