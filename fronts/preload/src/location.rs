//! Finding a file again by its path, although names change.

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use dafs_client::{Client, Metadata, Result};

use crate::inside::fail;
use crate::settings;

/// How many names are read in search of a file that has moved.
const MAX_SEARCHED: usize = 50_000;

/// Tells a file from every other that the volume has, or had.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(C)]
pub struct Identity {
    pub inode: u64,
    pub generation: u64,
}

impl Identity {
    /// No file has it.
    pub const NONE: Self = Self { inode: 0, generation: 0 };
}

impl From<Metadata> for Identity {
    fn from(metadata: Metadata) -> Self {
        Self { inode: metadata.inode(), generation: metadata.generation() }
    }
}

pub fn as_path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

/// The path of the file that was last seen at `last`. It looks in the nearest directories first.
pub fn search(client: &Client, identity: Identity, last: &[u8]) -> Result<Vec<u8>> {
    let base = &settings::loaded().base;
    let mut budget = MAX_SEARCHED;
    let mut searched = None;
    let slashes = (base.len()..last.len()).rev().filter(|&at| last[at] == b'/');
    for top in slashes.map(|at| &last[..at]) {
        let mut queue = VecDeque::from([top.to_vec()]);
        while let Some(dir) = queue.pop_front() {
            let dir = [&dir, &b"/"[..]].concat();
            // A directory that is gone or closed hides nothing that could be opened.
            for entry in client.read_dir(as_path(&dir)).into_iter().flatten().flatten() {
                let Some(left) = budget.checked_sub(1) else { return fail(libc::ESTALE) };
                budget = left;
                let path = [&dir, entry.name().as_bytes()].concat();
                if entry.inode() == identity.inode
                    && entry.metadata().map(Into::into) == Ok(identity)
                {
                    return Ok(path);
                }
                if entry.format() == libc::S_IFDIR && searched != Some(&path[..]) {
                    queue.push_back(path);
                }
            }
        }
        searched = Some(top);
    }
    fail(libc::ESTALE)
}
