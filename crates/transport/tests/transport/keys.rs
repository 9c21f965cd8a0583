//! Key files.

use std::fs;
use std::os::unix::fs::MetadataExt;

use dafs_transport::{Error, Key};

/// A key in format 1, which every later version must read.
const SAMPLE: &str = "dafs-key-1-000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f";

fn load(contents: impl AsRef<[u8]>) -> Result<Key, Error> {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, contents).unwrap();
    Key::load(file.path())
}

#[test]
fn a_key_survives_any_editor() {
    let key: Key = SAMPLE.parse().unwrap();
    assert_eq!((*key.bytes(), &*key.to_text()), (std::array::from_fn(|i| i as u8), SAMPLE));
    for mark in ["", "\u{feff}"] {
        let text = format!("{mark}# ours\r\n\r\n \t{SAMPLE}\u{a0} \r\n");
        assert_eq!(load(&text).unwrap(), key);
        for order in [u16::to_le_bytes, u16::to_be_bytes] {
            assert_eq!(load(Vec::from_iter(text.encode_utf16().flat_map(order))).unwrap(), key);
        }
    }
}

#[test]
fn a_mistake_is_named_and_the_secret_is_not() {
    for (text, cause) in [
        (String::new(), "has no key"),
        (format!("\n{}", &SAMPLE[..70]), "line 2: not a key"),
        (format!("{SAMPLE}\n{SAMPLE}"), "line 2: only one"),
        (SAMPLE.replace("key-1", "key-2"), "newer dafs"),
    ] {
        let message = load(text).unwrap_err().message;
        assert!(message.contains(cause) && !message.contains("0a0b0c"), "{message}");
    }
    assert_eq!(format!("{:?}", Key::generate().unwrap()), "Key { .. }");
}

#[test]
fn racing_creators_agree_on_one_private_key() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("config/dafs/key");
    let outcomes = std::thread::scope(|scope| {
        let threads = [(); 8].map(|()| scope.spawn(|| Key::load_or_create(&path).unwrap()));
        threads.map(|thread| thread.join().unwrap())
    });
    assert!(outcomes.iter().all(|(key, _)| *key == Key::load(&path).unwrap()));
    assert_eq!(outcomes.iter().filter(|(_, created)| *created).count(), 1);
    assert_eq!(path.metadata().unwrap().mode() & 0o777, 0o600);
    assert_eq!(fs::read_dir(path.parent().unwrap()).unwrap().count(), 1);
}
