//! Listing a directory.

use std::ffi::OsStr;

use rustc_hash::FxHashMap;

use crate::layer::{Listed, Node};
use crate::types::error::fail;
use crate::{Client, Metadata, Result};

/// The names in a directory, without `.` and `..`. It holds one page at a time.
///
/// A name that stays in the directory while it is listed appears exactly once.
#[derive(Debug)]
pub struct ReadDir {
    client: Client,
    dir: Node,
    page: std::vec::IntoIter<Listed>,
    /// None after the end, or an error.
    cookie: Option<u64>,
}

/// One name in a directory.
#[derive(Clone, Debug)]
pub struct DirEntry {
    client: Client,
    listed: Listed,
}

impl ReadDir {
    pub(crate) fn new(client: Client, dir: Node) -> Self {
        Self { client, dir, page: Vec::new().into_iter(), cookie: Some(0) }
    }

    /// Starts again, as `rewinddir`.
    pub fn rewind(&mut self) {
        self.seek(0);
    }

    /// Goes on after the entry that has this [`cookie`](DirEntry::cookie), even if that is gone.
    pub fn seek(&mut self, cookie: u64) {
        (self.page, self.cookie) = (Vec::new().into_iter(), Some(cookie));
    }

    /// The inode numbers of `.` and `..`.
    pub fn inodes(&self) -> Result<(u64, u64)> {
        let (layer, caller) = self.client.layer()?;
        let parent = layer.lookup(caller, &self.dir, OsStr::new(".."))?;
        let own = layer.metadata(caller, &self.dir)?.inode();
        let parent = parent.and_then(|parent| layer.metadata(caller, &parent).ok());
        Ok((own, parent.map_or(own, |parent| parent.inode())))
    }

    fn fetch(&self, cookie: u64) -> Result<Vec<Listed>> {
        let (layer, caller) = self.client.layer()?;
        match layer.list(caller, &self.dir, cookie) {
            // A directory that was removed is empty.
            Err(error) if matches!(error.errno(), libc::ESTALE | libc::ENOENT) => Ok(Vec::new()),
            page => page,
        }
    }
}

impl Iterator for ReadDir {
    type Item = Result<DirEntry>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.page.len() == 0 {
            let cookie = self.cookie.take()?;
            match self.fetch(cookie) {
                Ok(page) => {
                    self.cookie = page.last().map(|listed| listed.cookie);
                    self.page = page.into_iter();
                }
                Err(error) => return Some(Err(error)),
            }
        }
        self.page.next().map(|listed| Ok(DirEntry { client: self.client.clone(), listed }))
    }
}

impl DirEntry {
    /// The name.
    pub fn name(&self) -> &OsStr {
        &self.listed.name
    }

    /// Its place in the listing, for [`ReadDir::seek`].
    pub fn cookie(&self) -> u64 {
        self.listed.cookie
    }

    /// The inode number.
    pub fn inode(&self) -> u64 {
        self.listed.inode
    }

    /// The `S_IFMT` bits of the mode.
    pub fn format(&self) -> u32 {
        self.listed.format
    }

    /// As `lstat`. The attributes came with the name, so this sends nothing unless the file is
    /// being changed.
    pub fn metadata(&self) -> Result<Metadata> {
        let (layer, caller) = self.client.layer()?;
        let Some(node) = &self.listed.node else { return fail(libc::EACCES) };
        match layer.metadata(caller, node) {
            Err(error) if error.errno() == libc::ESTALE => fail(libc::ENOENT),
            result => result,
        }
    }
}

/// The numbers that `telldir` gives, for a front that lists `.` and `..` too.
///
/// Cookies leave no numbers for the dots, and a count of names would shift when one is removed. So
/// 0 and 1 lie before the dots, 2 before the first name, and each cookie gets the next number.
#[doc(hidden)]
#[derive(Debug, Default)]
pub struct Positions {
    cookies: Vec<u64>,
    numbers: FxHashMap<u64, u64>,
}

impl Positions {
    /// The position of the first name.
    pub const FIRST: u64 = 2;

    /// The position after the name that has `cookie`.
    pub fn after(&mut self, cookie: u64) -> u64 {
        *self.numbers.entry(cookie).or_insert_with(|| {
            self.cookies.push(cookie);
            Self::FIRST + self.cookies.len() as u64
        })
    }

    /// Where the names go on from `position`; nowhere if that was never given out.
    pub fn cookie(&self, position: u64) -> Option<u64> {
        match position.checked_sub(Self::FIRST + 1) {
            None => Some(0),
            Some(index) => self.cookies.get(usize::try_from(index).ok()?).copied(),
        }
    }
}
