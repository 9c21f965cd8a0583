//! Random edits that can be made through a client and in a local directory alike. Each is one step,
//! so a client that is killed has made it or has not.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use dafs_client::{Attributes, Client, Error, Follow, OpenOptions, Result};
use dafs_testkit::pattern;

#[derive(Debug)]
pub enum Edit {
    Create(String),
    Write(String, u64, u64),
    SetLen(String, u64),
    SetMode(String, u32),
    Rename(String, String),
    Remove(String),
    MakeDir(String),
    RemoveDir(String),
    Symlink(String),
    Link(String, String),
}

/// Each path with its mode and contents.
pub type Tree = BTreeMap<PathBuf, (u32, Vec<u8>)>;

impl Edit {
    pub fn random(seed: u64, with_links: bool) -> Self {
        let random = &mut fastrand::Rng::with_seed(seed);
        let mut pick = |names: &[&'static str]| names[random.usize(..names.len())];
        let mut path = |last| format!("{}{}", pick(&["", "", "x/", "y/", "x/y/"]), pick(last));
        let [file, other] = [(); 2].map(|()| path(&["a", "b", "c"]));
        let [dir, other_dir] = [(); 2].map(|()| path(&["x", "y", "x", "y", "a"]));
        match random.u8(..if with_links { 22 } else { 20 }) {
            0..4 => Self::Create(file),
            4..9 => Self::Write(file, random.u64(..20) * 4096, seed),
            9 => Self::SetLen(file, random.u64(..50_000)),
            10 => Self::SetMode(file, 0o700 | random.u32(..0o100)),
            11..14 => Self::Rename(file, other),
            14 => Self::Rename(dir, other_dir),
            15 => Self::Remove(file),
            16 | 17 => Self::MakeDir(dir),
            18 => Self::RemoveDir(dir),
            19 => Self::Symlink(file),
            _ => Self::Link(file, other),
        }
    }

    /// Makes it and syncs it.
    pub fn make(&self, client: &Client) -> Result<()> {
        let writing = OpenOptions::new().write(true);
        match self {
            Self::Create(path) => client.open_with(path, &writing.create_new(true))?.sync_all(),
            Self::Write(path, offset, seed) => {
                let file = client.open_with(path, &writing)?;
                file.write_at(&pattern(*seed, 1000), *offset).and_then(|_| file.sync_all())
            }
            Self::SetLen(path, len) => client.open_with(path, &writing)?.set_len(*len),
            Self::SetMode(path, mode) => {
                client.set_attributes(path, Follow::Yes, &Attributes::new().mode(*mode))
            }
            Self::Rename(from, to) => client.rename(from, to),
            Self::Remove(path) => client.remove_file(path),
            Self::MakeDir(path) => client.create_dir(path, 0o777),
            Self::RemoveDir(path) => client.remove_dir(path),
            Self::Symlink(path) => client.symlink("nowhere", path),
            Self::Link(from, to) => client.hard_link(from, to),
        }?;
        client.flush()
    }

    pub fn make_in(&self, root: &Path) -> Result<()> {
        let open = |path| fs::File::options().write(true).open(root.join(path));
        let made = match self {
            Self::Create(path) => fs::File::create_new(root.join(path)).map(drop),
            Self::Write(path, offset, seed) => {
                open(path).and_then(|file| file.write_all_at(&pattern(*seed, 1000), *offset))
            }
            Self::SetLen(path, len) => open(path).and_then(|file| file.set_len(*len)),
            Self::SetMode(path, mode) => {
                fs::set_permissions(root.join(path), fs::Permissions::from_mode(*mode))
            }
            Self::Rename(from, to) => fs::rename(root.join(from), root.join(to)),
            Self::Remove(path) => fs::remove_file(root.join(path)),
            Self::MakeDir(path) => fs::create_dir(root.join(path)),
            Self::RemoveDir(path) => fs::remove_dir(root.join(path)),
            Self::Symlink(path) => std::os::unix::fs::symlink("nowhere", root.join(path)),
            Self::Link(from, to) => fs::hard_link(root.join(from), root.join(to)),
        };
        made.map_err(Error::from)
    }
}

/// Puts the same few files in a directory.
pub fn populate(root: &Path) {
    fs::create_dir_all(root.join("x/y")).unwrap();
    for (seed, path) in (0..).zip(["a", "b", "x/a", "x/c", "x/y/b"]) {
        fs::write(root.join(path), pattern(seed, seed as usize * 20_000)).unwrap();
    }
}

pub fn tree_in(root: &Path) -> Tree {
    let (mut tree, mut dirs) = (Tree::new(), vec![PathBuf::new()]);
    while let Some(dir) = dirs.pop() {
        for entry in fs::read_dir(root.join(&dir)).unwrap().map(|entry| entry.unwrap()) {
            let (path, found) = (dir.join(entry.file_name()), entry.metadata().unwrap());
            let bytes = if found.is_file() { fs::read(entry.path()).unwrap() } else { Vec::new() };
            dirs.extend(found.is_dir().then(|| path.clone()));
            tree.insert(path, (found.mode(), bytes));
        }
    }
    tree
}

/// Reads everything, and so caches it.
pub fn tree_of(client: &Client) -> Tree {
    let (mut tree, mut dirs) = (Tree::new(), vec![PathBuf::new()]);
    while let Some(dir) = dirs.pop() {
        for entry in client.read_dir(Path::new("/").join(&dir)).unwrap() {
            let path = dir.join(entry.unwrap().name());
            let found = client.symlink_metadata(&path).unwrap();
            let bytes = if found.is_file() { client.read(&path).unwrap() } else { Vec::new() };
            assert!(
                !found.is_symlink() || client.read_link(&path).unwrap() == Path::new("nowhere")
            );
            dirs.extend(found.is_dir().then(|| path.clone()));
            tree.insert(path, (found.mode(), bytes));
        }
    }
    tree
}

#[track_caller]
pub fn assert_same(got: &Tree, expected: &Tree, when: &str) {
    let paths = got.keys().chain(expected.keys());
    let wrong: Vec<_> = paths.filter(|path| got.get(*path) != expected.get(*path)).collect();
    assert!(wrong.is_empty(), "{when}: {wrong:?} differ; there are {:?}", got.keys());
}
