//! Shared mappings are as coherent as `read` and `write`, with no `msync`.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::{ptr, thread};

use dafs_testkit::{Process, Transport, on_every_transport};
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

use crate::two_mounts;

const LEN: usize = 1 << 18;

/// The first `LEN` bytes of a file, as words.
pub struct Mapping(&'static [AtomicU64]);

impl Mapping {
    fn new(file: &File, access: ProtFlags) -> Self {
        // SAFETY: a new mapping overlaps nothing, atomics may change under a reference, and the
        // slice is only lent out.
        Self(unsafe {
            let start = mmap(ptr::null_mut(), LEN, access, MapFlags::SHARED, file, 0).unwrap();
            std::slice::from_raw_parts(start.cast(), LEN / 8)
        })
    }

    pub fn writable(file: &File) -> Self {
        file.set_len(LEN as u64).unwrap();
        Self::new(file, ProtFlags::READ | ProtFlags::WRITE)
    }

    pub fn word(&self, index: usize) -> &AtomicU64 {
        &self.0[index]
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: it is the mapping that `new` made, and no loan of it is left.
        unsafe { munmap(self.0.as_ptr().cast_mut().cast(), LEN).unwrap() };
    }
}

on_every_transport!(a_mapping_sees_writes_and_its_stores_are_seen);
fn a_mapping_sees_writes_and_its_stores_are_seen(transport: Transport) {
    let (a, b, _server) = two_mounts(transport, "");
    let mapping = Mapping::writable(&a.open("file"));
    let reader = File::open(b.path("file")).unwrap();
    let writer = File::options().write(true).open(b.path("file")).unwrap();
    for value in 1..20_u64 {
        let index = value as usize % 3 * 9000;
        mapping.word(index).store(value, SeqCst);
        let mut seen = [0; 8];
        reader.read_exact_at(&mut seen, index as u64 * 8).unwrap();
        assert_eq!(u64::from_ne_bytes(seen), value);
        assert_eq!(mapping.word(index).load(SeqCst), value);
        writer.write_all_at(&(value + 100).to_ne_bytes(), index as u64 * 8).unwrap();
        assert_eq!(mapping.word(index).load(SeqCst), value + 100);
    }
}

#[test]
fn a_read_only_mapping_follows_another_mounts_stores() {
    for options in ["", "cache=0", "layers=compress"] {
        let (a, b, _server) = two_mounts(Transport::Shm, options);
        let stored = Mapping::writable(&a.open("file"));
        let seen = Mapping::new(&File::open(b.path("file")).unwrap(), ProtFlags::READ);
        for value in 1..20 {
            stored.word(700).store(value, SeqCst);
            assert_eq!(
                seen.word(700).load(std::sync::atomic::Ordering::Relaxed),
                value,
                "{options}"
            );
        }
    }
}

#[test]
fn atomic_additions_from_two_mounts_to_one_word_all_count() {
    const ROUNDS: u64 = 400;
    let (a, b, _server) = two_mounts(Transport::Shm, "");
    let mappings = [&a, &b].map(|mount| Mapping::writable(&mount.open("file")));
    thread::scope(|scope| {
        for mapping in &mappings {
            scope.spawn(|| {
                for round in 0..ROUNDS {
                    mapping.word(5).fetch_add(1, SeqCst);
                    thread::sleep(std::time::Duration::from_micros(round % 7 * 100));
                }
            });
        }
    });
    assert_eq!(mappings.each_ref().map(|mapping| mapping.word(5).load(SeqCst)), [2 * ROUNDS; 2]);
}

#[test]
fn a_program_runs_from_the_mount_and_so_does_its_replacement() {
    let (a, b, _server) = two_mounts(Transport::Shm, "");
    fs::copy("/bin/false", a.path("program")).unwrap();
    assert!(!Process::run(b.shell("./program")).status.success());
    fs::copy("/bin/true", a.path("program")).unwrap();
    Process::run(b.shell("./program")).success();
}
