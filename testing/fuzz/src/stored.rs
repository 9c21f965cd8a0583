//! What dafs has stored. An input's first byte picks the file, and whether the rest is all of it
//! or gets right checksums, which no fuzzer would find.

use std::fs::{self, File};
use std::path::Path;

use dafs_disk_cache::{Directory, Log, Store};
use dafs_server::fuzzing::read_state;
use xxhash_rust::xxh3::xxh3_64;

/// The size of an undo file's header, without its envelope.
const UNDO_HEADER: usize = 28;

fn empty_directory(name: &str) -> &Path {
    let _ = fs::remove_dir_all(name);
    fs::create_dir(name).unwrap();
    Path::new(name)
}

/// The files of a server's state directory.
pub fn state(input: &[u8]) {
    let Some((&choice, rest)) = input.split_first() else { return };
    let name = ["volume", "locks", "undo-0000000000000000", "boot"][usize::from(choice / 2) % 4];
    let len = if name.starts_with("undo") { UNDO_HEADER.min(rest.len()) } else { rest.len() };
    let checksum = crc32fast::hash(&rest[..len]).to_le_bytes();
    let sealed = [&b"dafs-state\x01\x00"[..], &checksum, rest].concat();

    let (dir, file) = (empty_directory("state"), Path::new("rolled-back"));
    File::create(file).unwrap();
    // This makes the volume's directory, and finds no undo file in it.
    read_state(dir, Path::new("."), file).unwrap_err();
    let volume = fs::read_dir(dir).unwrap().next().unwrap().unwrap().path();
    fs::write(volume.join(name), if choice % 2 == 0 { &sealed } else { rest }).unwrap();
    let _ = read_state(dir, Path::new("."), file);
}

/// The index and the log of a disk cache. Each entry in the input follows a byte with its length.
pub fn disk_cache(input: &[u8]) {
    let Some((&choice, whole)) = input.split_first() else { return };
    let (name, magic) =
        [("dafs-index", b"dafs-idx"), ("dafs-log", b"dafs-log")][usize::from(choice / 2) % 2];
    let mut sealed = [&magic[..], &1u32.to_le_bytes()].concat();
    sealed.extend(xxh3_64(&sealed).to_le_bytes());
    let mut rest = whole;
    while let Some((&len, tail)) = rest.split_first()
        && let Some((entry, later)) = tail.split_at_checked(len.into())
    {
        sealed.extend(u32::from(len).to_le_bytes());
        sealed.extend(xxh3_64(entry).to_le_bytes());
        sealed.extend(entry);
        rest = later;
    }

    let dir = empty_directory("cache");
    let directory = Directory::lock(dir).unwrap();
    fs::write(dir.join(name), if choice % 2 == 0 { &sealed } else { whole }).unwrap();
    let _ = Store::open(&directory).and_then(|store| Log::open(&directory, store.catalog()));
}
