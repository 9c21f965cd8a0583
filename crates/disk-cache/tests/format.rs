//! The disk cache's files: a sample that version 1 wrote, and one of a version to come.

use std::fs;
use std::path::Path;

use dafs_disk_cache::Result;
use dafs_disk_cache::{Directory, Entry, Joint, Log, Offline, Place, Store};
use dafs_proto::{Attr, NodeId, Rights};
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

#[test]
fn a_spooling_store_serves_the_latest_bytes_however_far_behind_its_files_are() {
    const BLOCK: usize = 64;
    let home = TempDir::new().unwrap();
    let directory = Directory::lock(home.path()).unwrap();
    let mut store = Store::open(&directory).unwrap();
    let spool = store.start_spooling();
    let node = NodeId { inode: 1, generation: 1 };
    store.set_node(node, Attr { size: 1 << 20, ..Attr::default() }, Rights::READ, true);
    let (mut random, mut joints) = (fastrand::Rng::with_seed(1), Vec::new());
    let mut model: [Option<Vec<u8>>; 3] = Default::default();
    let check = |store: &mut Store, model: &[Option<Vec<u8>>]| {
        for (number, expected) in (0..).zip(model) {
            let got = store.block(node, number).map(|reader| {
                let mut bytes = vec![0xee; BLOCK];
                assert!(reader.read(&mut bytes));
                bytes
            });
            let padded = |bytes: &Vec<u8>| [&bytes[..], &[0; BLOCK][bytes.len()..]].concat();
            assert_eq!(got, expected.as_ref().map(padded));
        }
    };
    for _ in 0..5000 {
        let (number, kept) = (random.u64(..3), random.usize(1..BLOCK));
        let bytes: Vec<_> = (0..random.usize(..=BLOCK - kept)).map(|_| random.u8(..)).collect();
        let block = &mut model[number as usize];
        match random.u8(..10) {
            0 | 1 if !bytes.is_empty() => {
                store.put_block(node, number, &bytes).unwrap();
                *block = Some(bytes);
            }
            2 => {
                store.discard(node, number..number + 1);
                *block = None;
            }
            3 => spool.drain(),
            4 => joints.extend(store.joints().into_iter().map(read_joint)),
            5 => joints.drain(..).for_each(|joint| store.join(joint).unwrap()),
            _ => {
                if let Some(head) = store.take_head(node, number) {
                    store.splice((node, number), head, kept, &bytes);
                }
                if let Some(block) = block {
                    block.resize(kept, 0);
                    block.extend(bytes);
                }
            }
        }
        check(&mut store, &model);
    }
    store.joints().into_iter().map(read_joint).for_each(|joint| store.join(joint).unwrap());
    store.save().unwrap();
    spool.drain();
    check(&mut Store::open(&directory).unwrap(), &model);
}

fn read_joint(mut joint: Joint) -> Joint {
    joint.read();
    joint
}
