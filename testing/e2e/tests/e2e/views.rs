//! Several views of one file: through the layers and beneath them, and under a cache manager.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread;

use dafs_client::layer::{CacheManager, Recalled};
use dafs_client::{Attributes, Client};
use dafs_testkit::{Transport, pattern};

use crate::clients::{connect, open, read, server, stacked, write};

/// Writes through `top` and restores older copies through `stored`, at random. After each step, the
/// stored form is copied to another name, where it must decode to what a model has.
fn agree_with_a_model(top: &Client, stored: &Client, seed: u64) {
    let mut random = fastrand::Rng::with_seed(seed);
    let (file, raw) = (open(top, "file"), open(stored, "file"));
    let (mut model, mut backups) = (Vec::new(), vec![(Vec::new(), Vec::new())]);
    file.set_len(0).unwrap();
    for step in 0..50 {
        let at = random.usize(..150_000);
        match random.u8(..10) {
            0..2 => {
                let (bytes, contents) = random.choice(&backups).unwrap();
                write(&raw, 0, bytes);
                raw.set_len(bytes.len() as u64).unwrap();
                model.clone_from(contents);
            }
            2 => {
                file.set_len(at as u64).unwrap();
                model.resize(at, 0);
            }
            3 => file.check().unwrap(),
            _ => {
                let data = pattern(step, random.choice([10, 3000, 70_000]).unwrap());
                write(&file, at as u64, &data);
                model.resize(model.len().max(at + data.len()), 0);
                model[at..][..data.len()].copy_from_slice(&data);
            }
        }
        assert_eq!(file.metadata().unwrap().len(), model.len() as u64, "step {step}");
        assert!(read(&file, 0, 300_000) == model, "step {step}");
        let bytes = read(&raw, 0, raw.metadata().unwrap().len() as usize);
        stored.write("copy", &bytes).unwrap();
        assert!(top.read("copy").unwrap() == model, "step {step}");
        backups.push((bytes, model.clone()));
    }
}

#[test]
fn the_top_and_the_stored_form_see_each_others_writes() {
    let server = server(Transport::Shm);
    for (seed, layers) in (0..).zip(["compress", "encrypt", "compress,encrypt"]) {
        let top = connect(&server, &stacked(&server, layers));
        agree_with_a_model(&top, &top.stored_view().unwrap(), seed);
        agree_with_a_model(&top, &connect(&server, ""), 10 + seed);
    }
}

#[test]
fn a_view_between_the_layers_agrees_with_the_top() {
    let server = server(Transport::Shm);
    let [top, between] = ["compress,encrypt", "encrypt"].map(|it| stacked(&server, it));
    agree_with_a_model(&connect(&server, &top), &connect(&server, &between), 20);
}

#[test]
fn a_change_beneath_is_noticed_though_the_chunk_was_read_before() {
    let server = server(Transport::Shm);
    let top = connect(&server, &stacked(&server, "encrypt"));
    for stored in [top.stored_view().unwrap(), connect(&server, "")] {
        top.write("file", pattern(1, 100_000)).unwrap();
        top.read("file").unwrap();
        write(&open(&stored, "file"), 50_000, b"something else");
        assert!(top.read("file").unwrap_err().to_string().contains("was changed"));
    }
}

#[test]
fn a_backup_that_is_read_in_one_call_is_whole_while_others_write() {
    const LEN: usize = 40_000;
    let server = server(Transport::Shm);
    let top = connect(&server, &format!("cache=64M&{}", stacked(&server, "compress,encrypt")));
    let (stored, done) = (top.stored_view().unwrap(), AtomicBool::new(false));
    top.write("file", [0; LEN]).unwrap();
    thread::scope(|scope| {
        for first in [1, 2] {
            let (file, done) = (open(&top, "file"), &done);
            scope.spawn(move || {
                for byte in (first..=255).step_by(2).cycle().take_while(|_| !done.load(SeqCst)) {
                    write(&file, 0, &[byte; LEN]);
                    file.check().unwrap();
                }
            });
        }
        let backups = scope.spawn(|| {
            for _ in 0..30 {
                stored.write("copy", read(&open(&stored, "file"), 0, 1 << 20)).unwrap();
                let copy = top.read("copy").unwrap();
                assert!(copy == [copy[0]; LEN]);
            }
        });
        let backups = backups.join();
        done.store(true, SeqCst);
        backups.unwrap();
    });
}

/// Two views under one manager.
fn managed(client: &Client) -> [Client; 2] {
    let manager = CacheManager::new(Arc::clone(client.layer().unwrap().0));
    [(); 2].map(|()| client.with_layer(|_| manager.view()).unwrap())
}

#[test]
fn a_view_is_called_back_before_another_conflicts_and_may_write_first() {
    let server = server(Transport::Shm);
    let [ours, theirs] = managed(&connect(&server, ""));
    let (file, other) = (Arc::new(open(&ours, "file")), open(&theirs, "file"));
    let (heard, cache) = (Arc::new(Mutex::new(Vec::new())), Arc::clone(&file));
    let told = Arc::clone(&heard);
    let _subscription = file.on_recall(move |what| {
        if matches!(what, Recalled::Writing(_)) {
            write(&cache, 0, b"delayed");
        }
        told.lock().unwrap().push(what.clone());
    });
    let before = file.request_delegation(true).unwrap();
    assert!(before.write);

    assert_eq!(read(&other, 0, 100), b"delayed");
    assert!(matches!(heard.lock().unwrap().pop(), Some(Recalled::Writing(it)) if it.start == 0));
    let held = file.delegation().unwrap();
    assert_eq!((held.read, held.write, held.version), (true, false, before.version));

    write(&other, 2, b"!");
    assert!(matches!(heard.lock().unwrap().pop(), Some(Recalled::Data(it)) if it.contains(&2)));
    let held = file.delegation().unwrap();
    assert!(!held.read && held.version != before.version);

    file.metadata().unwrap();
    other.set_attributes(&Attributes::new().mode(0o600)).unwrap();
    assert_eq!(*heard.lock().unwrap(), [Recalled::Attributes]);
}

#[test]
fn views_that_keep_to_their_own_ranges_stop_recalling_each_other() {
    let server = server(Transport::Shm);
    server.put("file", &[0; 200_000]);
    let files = managed(&connect(&server, "")).map(|view| open(&view, "file"));
    let turn = || files.iter().zip([0, 100_000]).for_each(|(file, at)| write(file, at, b"mine"));
    (0..3).for_each(|_| turn());
    let recalled = Arc::new(AtomicBool::new(false));
    let _subscriptions = files.each_ref().map(|file| {
        let recalled = Arc::clone(&recalled);
        file.on_recall(move |_| recalled.store(true, SeqCst)).unwrap()
    });
    turn();
    assert!(!recalled.load(SeqCst));
}
