//! The disk cache's files: a sample that version 1 wrote, and one of a version to come.

use std::fs;
use std::path::Path;

use dafs_layers::Result;
use dafs_layers::disk::{Directory, Entry, Log, Offline, Place, Store};
use tempfile::TempDir;

/// It was copied in the middle of a replay, after an earlier one had met a conflict.
fn sample() -> TempDir {
    let copy = TempDir::new().unwrap();
    let sample = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/samples/disk-cache-1");
    for entry in fs::read_dir(sample).unwrap().map(|entry| entry.unwrap()) {
        fs::copy(entry.path(), copy.path().join(entry.file_name())).unwrap();
    }
    copy
}

fn open(path: &Path) -> Result<Offline> {
    let directory = Directory::lock(path)?;
    let store = Store::open(&directory)?;
    let log = Log::open(&directory, store.catalog())?;
    Offline::new(store, log)
}

fn read(view: &mut Offline, path: &str) -> Option<String> {
    let node = path.split('/').try_fold(view.origin().root, |dir, name| {
        view.lookup(&Place { dir, name: name.into() }).unwrap()
    })?;
    let mut bytes = [0; 100];
    let len = view.read(node, &mut bytes, 0).unwrap();
    Some(String::from_utf8(bytes[..len].to_vec()).unwrap())
}

#[test]
fn a_disk_cache_of_version_1_opens() {
    let sample = sample();
    let view = &mut open(sample.path()).unwrap();
    assert_eq!(read(view, "d/cached").unwrap(), "kept from the server\n");
    assert_eq!(read(view, "d/moved").unwrap(), "old\nmore\n");
    assert_eq!(read(view, "hard").unwrap(), "made offline\n");
    assert_eq!((read(view, "gone"), read(view, "edited")), (None, None));
    assert_eq!(view.pending().len(), 6);
    assert_eq!(view.store.catalog().conflicts[0].path, b"/both");
    assert!(view.log.entries().iter().any(|entry| matches!(entry, Entry::Done { .. })));
    assert!(!view.log.damaged);
}

#[test]
fn a_newer_disk_cache_is_refused_and_left_alone() {
    for name in ["dafs-index", "dafs-log"] {
        let sample = sample();
        let mut bytes = fs::read(sample.path().join(name)).unwrap();
        bytes[8] = 2;
        let sum = xxhash_rust::xxh3::xxh3_64(&bytes[..12]);
        bytes[12..20].copy_from_slice(&sum.to_le_bytes());
        fs::write(sample.path().join(name), &bytes).unwrap();
        let count = sample.path().read_dir().unwrap().count();
        let refusal = open(sample.path()).err().unwrap().message;
        assert!(refusal.contains("version 2") && refusal.contains("upgrade"), "{refusal}");
        assert_eq!(fs::read(sample.path().join(name)).unwrap(), bytes);
        assert_eq!(sample.path().read_dir().unwrap().count(), count + 1, "only the lock is new");
    }
}

#[test]
fn a_log_that_is_cut_anywhere_loses_no_contents() {
    let len = fs::read(sample().path().join("dafs-log")).unwrap().len();
    for cut in (0..len).step_by(13) {
        let sample = sample();
        let log = fs::File::options().write(true).open(sample.path().join("dafs-log")).unwrap();
        log.set_len(cut as u64).unwrap();
        let view = &mut open(sample.path()).unwrap();
        let edits = view.pending().into_iter().filter(|it| matches!(it.1, "created" | "written"));
        let paths = edits.map(|(path, _)| String::from_utf8(path[1..].to_vec()).unwrap());
        let mut contents: Vec<_> = paths.map(|path| read(view, &path).unwrap()).collect();
        contents.sort();
        assert_eq!(contents, ["made offline\n", "old\nmore\n"], "cut at {cut}");
    }
}
