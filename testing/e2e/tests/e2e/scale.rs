//! Many files, few descriptors, and bounded memory. `scripts/test scale` runs the large ones.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use dafs_client::Client;
use dafs_testkit::{Server, Transport};

use crate::clients::{connect, growth, server, total};

fn files_stay_cached(files: u32, limit: &str) {
    let server = Server::builder(Transport::Shm).args(["--lease", "600"]).ulimit(limit).start();
    // Directories take descriptors too, so there are more of those than the limit as well.
    let path = |n: u32| format!("{}/{n}", n / 16);
    (0..files).for_each(|n| server.put(path(n), &n.to_le_bytes()));
    let (client, other) = (connect(&server, "cache=256M"), connect(&server, ""));
    let read_all =
        || (0..files).for_each(|n| assert_eq!(client.read(path(n)).unwrap(), n.to_le_bytes()));
    read_all();
    assert_eq!(growth(&client, "requests", read_all), 0);
    // The server has long closed the first file, and must still know who caches it.
    other.write(path(0), b"changed").unwrap();
    assert_eq!(client.read(path(0)).unwrap(), b"changed");
}

#[test]
fn five_thousand_files_stay_cached_under_256_descriptors() {
    files_stay_cached(5000, "-n 256");
}

#[test]
#[ignore = "large: scripts/test scale"]
fn a_hundred_thousand_files_stay_cached_under_1024_descriptors() {
    files_stay_cached(100_000, "-n 1024");
}

fn fill(server: &Server, names: usize) {
    (0..names).for_each(|n| drop(fs::File::create(server.export().join(n.to_string())).unwrap()));
}

/// Lists what `fill` made while another client creates and removes names. `progress` is told how
/// many of those that stay have come.
fn list_under_churn(
    server: &Server,
    client: &Client,
    names: usize,
    mut progress: impl FnMut(usize),
) {
    let (other, done) = (connect(server, ""), AtomicBool::new(false));
    let (mut times, mut count) = (vec![0_u8; names], 0);
    let listed = thread::scope(|scope| {
        scope.spawn(|| {
            for turn in (0..).take_while(|_| !done.load(Relaxed)) {
                other.write(format!("new{turn}"), b"").unwrap();
                if turn >= 50 {
                    other.remove_file(format!("new{}", turn - 50)).unwrap();
                }
            }
        });
        let listed = client.read_dir("/").and_then(|mut entries| {
            entries.try_for_each(|entry| {
                if let Ok(name) = entry?.name().to_string_lossy().parse::<usize>() {
                    (times[name], count) = (times[name] + 1, count + 1);
                    progress(count);
                }
                Ok(())
            })
        });
        done.store(true, Relaxed);
        listed
    });
    assert_eq!((listed, times.iter().position(|&times| times != 1)), (Ok(()), None));
}

#[test]
fn each_name_that_stays_is_listed_once_while_others_come_and_go() {
    let server = server(Transport::Shm);
    fill(&server, 3000);
    list_under_churn(&server, &connect(&server, ""), 3000, |_| {});
}

fn peak_mib(pid: u32) -> u64 {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    peak.trim_end_matches("kB").trim().parse::<u64>().unwrap() >> 10
}

#[test]
#[ignore = "large: scripts/test scale"]
fn a_million_names_are_listed_in_bounded_memory_and_unused_delegations_go_back() {
    let mut server = server(Transport::Shm);
    fill(&server, 1_000_000);
    let (client, pids) = (connect(&server, ""), [std::process::id(), server.process().pid()]);
    let mut samples = Vec::new();
    list_under_churn(&server, &client, 1_000_000, |count| {
        if count % 250_000 == 0 {
            let (nodes, held) = (client.counter("nodes").unwrap(), total(&client, "delegations"));
            let [ours, servers] = pids.map(peak_mib);
            println!(
                "{count} names: {nodes} nodes, {held} delegations; client {ours} MiB, server {servers} MiB"
            );
            samples.push([nodes, held, ours, servers]);
        }
    });
    // From half of the names to all of them, what is not bounded doubles.
    let is_bounded = |(half, all): (u64, u64)| all < half * 5 / 4;
    assert!(samples[1].into_iter().zip(samples[3]).all(is_bounded), "{samples:?}");
    assert!(samples.iter().all(|[nodes, ..]| *nodes < 200_000), "{samples:?}");
}
