//! Each program runs on a local directory and on the volume, and must print and leave the same.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use dafs_testkit::{Process, Server, Transport, on_every_transport, pattern};

use crate::{compile, prefix, server, source, under_shim};

/// Each file's mode, number of links and content.
fn tree(top: &Path) -> BTreeMap<PathBuf, (u32, u64, Vec<u8>)> {
    let (mut found, mut left) = (BTreeMap::new(), vec![top.to_owned()]);
    while let Some(dir) = left.pop() {
        for path in fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path()) {
            let metadata = path.symlink_metadata().unwrap();
            let content = match metadata.file_type() {
                kind if kind.is_file() => fs::read(&path).unwrap(),
                kind if kind.is_symlink() => path.read_link().unwrap().into_os_string().into_vec(),
                _ => Vec::new(),
            };
            let name = path.strip_prefix(top).unwrap().to_owned();
            found.insert(name, (metadata.mode(), metadata.nlink(), content));
            left.extend(metadata.is_dir().then_some(path));
        }
    }
    found
}

fn compare(server: &Server, options: &str, program: &[&OsStr]) {
    let (local, large) = (server.home().join("local/volume"), server.home().join("large"));
    fs::create_dir_all(&local).unwrap();
    fs::write(&large, pattern(1, 3_000_017)).unwrap();
    let inputs = [("LARGE", &*large), ("SOURCES", Path::new(env!("CARGO_MANIFEST_DIR")))];

    let mut on_disk = server.command(program[0]);
    on_disk.args(&program[1..]).env("D", &local).env("LC_ALL", "C").env("TZ", "UTC").envs(inputs);
    let expected = Process::run(on_disk).success();
    assert!(expected.ends_with("done\n"), "the program stopped early:\n{expected}");

    let mut on_volume = under_shim(server, options, program);
    on_volume.envs(inputs);
    let printed = Process::run(on_volume).success().replace("/remote", "/local");
    for (number, (printed, expected)) in printed.lines().zip(expected.lines()).enumerate() {
        assert_eq!(printed, expected, "line {} on the volume, and on the disk", number + 1);
    }
    assert_eq!(printed, expected);

    let (left, expected) = (tree(server.export()), tree(&local));
    assert_eq!(left.keys().collect::<Vec<_>>(), expected.keys().collect::<Vec<_>>());
    for (name, file) in &left {
        assert!(*file == expected[name], "{name:?} differs");
    }
    assert!(!prefix(server).exists(), "something was made at the prefix itself");
}

fn script(transport: Transport, options: &str, interpreter: &str, name: &str) {
    compare(&server(transport), options, &[interpreter.as_ref(), source(name).as_ref()]);
}

fn binary(name: &str) {
    let server = server(Transport::Tcp);
    compare(&server, "", &[compile(&server, name).as_ref()]);
}

fn everyday_commands(transport: Transport) {
    script(transport, "cache=4M", "bash", "everyday.sh");
}

on_every_transport!(everyday_commands);

#[test]
fn everyday_commands_with_no_cache() {
    script(Transport::Tcp, "cache=0", "bash", "everyday.sh");
}

#[test]
fn file_utilities() {
    script(Transport::Shm, "", "bash", "utilities.sh");
}

#[test]
fn redirections_in_bash() {
    script(Transport::Tcp, "", "bash", "redirections.sh");
}

#[test]
fn redirections_in_dash() {
    script(Transport::Shm, "", "dash", "redirections.sh");
}

#[test]
fn git_make_and_sqlite() {
    script(Transport::Shm, "", "bash", "development.sh");
}

#[test]
fn a_python_script() {
    script(Transport::Tcp, "", "/usr/bin/python3", "script.py");
}

#[test]
fn calls_on_files() {
    binary("files.c");
}

#[test]
fn calls_on_streams_and_directories() {
    binary("streams.c");
}

#[test]
fn calls_on_processes_threads_and_signals() {
    binary("processes.c");
}

#[test]
fn cpp_streams() {
    binary("iostreams.cc");
}

#[test]
fn access_lists() {
    script(Transport::Tcp, "", "bash", "access_lists.sh");
}

#[test]
fn seekdir_while_names_are_removed() {
    script(Transport::Shm, "", "perl", "seeking.pl");
}

#[test]
fn holes_copies_and_unnamed_files() {
    script(Transport::Tcp, "", "/usr/bin/python3", "extents.py");
}
