//! Owners that die, stall, hand over or lose etcd.

use std::fs;
use std::io::Write;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use dafs_client::{Client, Lock, OpenOptions};
use dafs_proto::Rights;
use dafs_testkit::{pattern, wait_until};
use dafs_transport::Key;

use crate::client::{self, WRITE};
use crate::etcd::{Etcd, Member, Site};

/// Appends numbered records and writes blocks until `trouble` returns, then checks the export.
/// Gives the longest time between two records.
fn write_through(site: &Site, client: &Client, trouble: impl FnOnce(&dyn Fn())) -> Duration {
    let mut log = client.open_with("log", &OpenOptions::new().append(true).create(true)).unwrap();
    let mut blocks = client.create("blocks").unwrap();
    let (count, done) = (AtomicU64::new(0), AtomicBool::new(false));
    let longest = std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let mut longest = Duration::ZERO;
            while !done.load(SeqCst) {
                let (n, start) = (count.load(SeqCst), Instant::now());
                log.write_all(format!("{n}\n").as_bytes()).unwrap();
                blocks.write_all(&pattern(n, 5000)).unwrap();
                if n % 4 == 0 {
                    log.sync_all().unwrap();
                }
                longest = longest.max(start.elapsed());
                count.fetch_add(1, SeqCst);
                std::thread::sleep(Duration::from_millis(2));
            }
            longest
        });
        let progress = || {
            let goal = count.load(SeqCst) + 10;
            wait_until("more records", || count.load(SeqCst) >= goal || writer.is_finished());
        };
        progress();
        trouble(&progress);
        progress();
        done.store(true, SeqCst);
        writer.join().unwrap()
    });
    client.flush().unwrap();
    let records = 0..count.load(SeqCst);
    let expected: String = records.clone().map(|n| format!("{n}\n")).collect();
    assert_eq!(fs::read_to_string(site.path("data/log")).unwrap(), expected);
    let expected: Vec<u8> = records.flat_map(|n| pattern(n, 5000)).collect();
    assert!(fs::read(site.path("data/blocks")).unwrap() == expected);
    longest
}

fn await_term(member: &Member, terms: usize) {
    wait_until("a takeover", || member.terms() >= terms);
}

#[test]
fn every_byte_and_lock_survives_two_owners_that_are_killed_in_turn() {
    let etcd = Etcd::start(1);
    let site = Site::new(&etcd, 3);
    let mut first = site.serve("data");
    // It names one server, and that before there is a standby.
    let client = site.connect(&first.address);
    let locked = client.create("locked").unwrap();
    locked.lock(&Lock::range(0, 10)).unwrap();
    let mut second = site.serve("data");
    wait_until("the standby to be known", || client.status().unwrap().contains(&second.address));
    write_through(&site, &client, |progress| {
        first.process.kill();
        await_term(&second, 1);
        progress();
        first = site.serve_at("data", &first.address);
        progress();
        assert_eq!(first.terms(), 0, "a server that comes back stands by");
        second.process.kill();
        await_term(&first, 1);
    });
    let other = site.connect(&first.address);
    assert!(other.open("locked").unwrap().test_lock(&Lock::range(0, 1)).unwrap().is_some());
}

#[test]
fn an_owner_that_wakes_after_the_takeover_changes_nothing() {
    let etcd = Etcd::start(1);
    let site = Site::new(&etcd, 2);
    let (first, second) = (site.serve("data"), site.serve("data"));
    let key = Key::load(&site.path("config/dafs/key")).ok();
    let mut old = client::Client::greet_at(&first.address, key, client::hello(7, false)).unwrap();
    let node = old.open("file", WRITE).node;
    first.process.stop();
    old.post(1, vec![client::write_back(node, "stale")]);
    old.post(2, vec![client::remove(old.root, "file", None)]);
    let create = dafs_proto::OpenFlags { access: Rights::WRITE, ..WRITE };
    old.post(3, vec![client::open(old.root, "late", create)]);

    let new = site.connect(&second.address);
    new.write("file", b"fresh").unwrap();
    new.flush().unwrap();
    let state = || {
        let dir = fs::read_dir(site.path("state/dafs")).unwrap().next().unwrap().unwrap().path();
        fs::metadata(dir).unwrap().modified().unwrap()
    };
    let before = state();
    first.process.resume();
    wait_until("the old owner to step down", || first.process.stderr().contains("stopped serving"));
    wait_until("the hang-up", || old.connection.poll(&mut |_| {}).is_err());
    assert_eq!(fs::read(site.path("data/file")).unwrap(), b"fresh");
    assert!(!site.path("data/late").exists() && state() == before);
    assert_eq!(site.connect(&first.address).read("file").unwrap(), b"fresh");
    assert_eq!((first.terms(), second.terms()), (1, 1));
}

#[test]
fn a_handover_fails_no_call_and_waits_for_no_lease() {
    let etcd = Etcd::start(1);
    let site = Site::new(&etcd, 3600);
    let first = site.serve("data");
    assert!(site.dafs(&["handover", &first.address]).failure().contains("no server stands by"));
    let (mut second, third) = (site.serve("data"), site.serve("data"));
    let client = site.connect(&first.address);
    let uncached = site.try_connect(&first.address, "cache=0&timeout=100").unwrap();
    let (done, mut appended) = (AtomicBool::new(false), 0);
    uncached.write("removed", b"open").unwrap();
    let removed = uncached.open("removed").unwrap();
    client.remove_file("removed").unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let options = OpenOptions::new().append(true).create(true);
            let mut file = uncached.open_with("appends", &options).unwrap();
            while !done.load(SeqCst) {
                file.write_all(b"x").unwrap();
                uncached.create_dir("dir", 0o755).unwrap();
                uncached.remove_dir("dir").unwrap();
                appended += 1;
            }
        });
        write_through(&site, &client, |progress| {
            for heir in [&third, &first, &second] {
                let said =
                    site.dafs(&["handover", &first.address, "--to", &heir.address]).success();
                assert!(said.contains(&heir.address), "{said}");
                progress();
            }
            assert_eq!([&first, &second, &third].map(Member::terms), [2, 1, 1]);
            second.process.terminate().success();
        });
        done.store(true, SeqCst);
    });
    assert_eq!(fs::metadata(site.path("data/appends")).unwrap().len(), appended);
    let mut kept = [0; 4];
    assert_eq!((removed.read_at(&mut kept, 0), &kept), (Ok(4), b"open"));
}

#[test]
fn a_new_etcd_leader_and_a_compaction_interrupt_nothing() {
    let mut etcd = Etcd::start(3);
    let site = Site::new(&etcd, 3600);
    let (mut first, second) = (site.serve("data"), site.serve("data"));
    let client = site.connect(&first.address);
    write_through(&site, &client, |progress| {
        // In turn, so that it hits the leader and the endpoint in use.
        for member in 0..3 {
            etcd.members[member].kill();
            wait_until("a leader", || etcd.ctl(&["put", "other", "x"]).status.success());
            progress();
            etcd.members[member] = etcd.launch(member);
            wait_until("the member", || etcd.ctl(&["endpoint", "health"]).status.success());
        }
        let printed = etcd.ctl(&["put", "other", "x", "-w", "fields"]).success();
        let revision =
            printed.lines().find_map(|line| line.strip_prefix("\"Revision\" : ")).unwrap();
        etcd.ctl(&["compact", revision]).success();
        assert_eq!((client.counter("reconnects"), first.terms(), second.terms()), (Some(0), 1, 0));
        first.process.terminate().success();
        await_term(&second, 1);
    });
}

#[test]
fn a_long_etcd_outage_pauses_the_volume_and_loses_nothing() {
    let mut etcd = Etcd::start(1);
    let site = Site::new(&etcd, 2);
    let server = site.serve("data");
    write_through(&site, &site.connect(&server.address), |_| {
        etcd.members[0].kill();
        wait_until("the owner to stop", || server.process.stderr().contains("stopped serving"));
        let refusal = site.try_connect(&server.address, "timeout=1").unwrap_err().to_string();
        assert!(refusal.contains("cannot reach etcd"), "{refusal}");
        etcd.members[0] = etcd.launch(0);
    });
}

/// `docs/cluster.md` has the command.
#[test]
#[ignore = "a measurement"]
fn measure_the_pause() {
    let etcd = Etcd::start(1);
    for lease in [3, 20] {
        for fault in ["handover", "SIGTERM", "SIGKILL", "SIGSTOP"] {
            let site = Site::new(&etcd, lease).with(&format!("prefix=/{lease}{fault}"));
            let (mut first, second) = (site.serve("data"), site.serve("data"));
            let client = site.connect(&format!("{}/data", second.address));
            let pause = write_through(&site, &client, |_| {
                match fault {
                    "handover" => drop(site.dafs(&["handover", &first.address]).success()),
                    "SIGTERM" => drop(first.process.terminate()),
                    "SIGKILL" => first.process.kill(),
                    _ => first.process.stop(),
                }
                await_term(&second, 1);
            });
            println!("lease {lease} s, {fault}: {pause:.2?}");
            assert!(pause.as_secs() < 2 * lease);
        }
    }
}
