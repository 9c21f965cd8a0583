//! fio with the shipped job file: on the engine, and through the shim.

use std::fs;
use std::os::unix::fs::FileExt;
use std::process::Command;

use dafs_testkit::{Process, Server, Transport, built};
use serde_json::Value;

use crate::{prefix, server, under_shim};

const JOBS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../bench/fio/verify.fio");
const SIZE: u64 = 16 << 20;

fn on_engine(server: &Server, arguments: &[&str]) -> Command {
    let mut fio = server.command("fio");
    fio.arg(format!("--ioengine=external:{}", built("dafs-fio.so").display())).args(arguments);
    fio
}

/// Runs the job file, and gives each job's report.
fn verified(server: &Server, mut fio: Command) -> Vec<Value> {
    fio.args(["--output-format=json", "--output=report", JOBS]);
    Process::run(fio).success();
    let report = fs::read_to_string(server.home().join("report")).unwrap();
    // Notes may come first.
    let report: Value = serde_json::from_str(&report[report.find('{').unwrap()..]).unwrap();
    let jobs = report["jobs"].as_array().unwrap().clone();
    assert_eq!(jobs.len(), 5);
    for job in &jobs {
        assert!(job["error"] == 0 && job["read"]["io_bytes"].as_u64() >= Some(SIZE / 2), "{job}");
    }
    assert_eq!(server.export().join("stream.0.0").metadata().unwrap().len(), SIZE);
    jobs
}

#[test]
#[ignore = "needs fio: `scripts/test fio` runs it"]
fn the_engine_keeps_its_queue_full_and_its_data_right() {
    for (transport, arguments) in [(Transport::Shm, &[][..]), (Transport::Tcp, &["--thread"])] {
        let server = server(transport);
        for job in verified(&server, on_engine(&server, arguments)) {
            assert!(job["iodepth_level"]["16"].as_f64() > Some(25.0), "{job}");
        }
    }
}

#[test]
#[ignore = "needs fio: `scripts/test fio` runs it"]
fn a_byte_that_changed_on_the_server_fails_the_job() {
    let mut server = server(Transport::Tcp);
    Process::run(on_engine(&server, &["--section=stream", JOBS])).success();
    server.process().terminate();
    let file = fs::File::options().read(true).write(true).open(server.export().join("stream.0.0"));
    let (file, mut byte) = (file.unwrap(), [0]);
    file.read_exact_at(&mut byte, 5_000_000).unwrap();
    file.write_all_at(&[!byte[0]], 5_000_000).unwrap();
    let server = Server::builder(Transport::Tcp).export(server.export()).start();
    let complaint = Process::run(on_engine(&server, &["--section=reread", JOBS])).failure();
    assert!(complaint.contains("verify failed"), "{complaint}");
}

#[test]
#[ignore = "needs fio: `scripts/test fio` runs it"]
fn the_engine_says_why_it_cannot_connect() {
    let server = server(Transport::Tcp);
    let mut fio = on_engine(&server, &["--section=stream", JOBS]);
    fio.env("DAFS_SERVER", server.url("cahce=1M"));
    assert!(Process::run(fio).failure().contains("cahce"));
}

#[test]
#[ignore = "needs fio: `scripts/test fio` runs it"]
fn the_data_is_right_through_the_shim() {
    let server = server(Transport::Shm);
    let directory = format!("--directory={}", prefix(&server).display());
    verified(&server, under_shim(&server, "cache=4M", &["fio", &directory]));
}
