//! Files that version 1 of each format wrote. They must never be made anew.
//!
//! Each has an index of two pages, and a log with a whole chunk, a write and a zeroed range.

use crate::medium::{Medium, STACKS, Stack, text};

const SAMPLES: [&[u8]; 3] = [
    include_bytes!("../samples/compress-1.bin"),
    include_bytes!("../samples/encrypt-1.bin"),
    include_bytes!("../samples/compress-encrypt-1.bin"),
];

fn contents() -> Vec<u8> {
    let mut contents = vec![0; (16 << 20) + 500];
    contents[..2000].copy_from_slice(&text(2000));
    contents[16 << 20..].copy_from_slice(&text(500));
    contents[100..107].copy_from_slice(b"patched");
    contents[1000..1100].fill(0);
    contents[(128 << 10) - 5..][..5].copy_from_slice(b"whole");
    contents
}

#[test]
fn the_sample_of_each_format_is_read_and_can_be_added_to() {
    for (layers, sample) in STACKS.into_iter().zip(SAMPLES) {
        let (medium, mut expected) = (Medium::holding(sample), contents());
        let stack = Stack::new(layers, &medium);
        assert!(stack.contents().unwrap() == expected, "{layers:?}");
        stack.write(b"more", expected.len()).and_then(|()| stack.finish()).unwrap();
        expected.extend(b"more");
        assert!(Stack::new(layers, &medium).contents().unwrap() == expected, "{layers:?}");
    }
}

#[test]
fn a_newer_version_of_each_is_refused() {
    for (layers, sample) in STACKS.into_iter().zip(SAMPLES) {
        let medium = Medium::holding(sample);
        medium.bytes.borrow_mut()[8] += 1;
        let why = Stack::new(layers, &medium).contents().unwrap_err().message;
        assert!(why.contains("version 2") && why.contains("upgrade dafs"), "{why}");
    }
}
