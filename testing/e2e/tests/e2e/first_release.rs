//! Today's client, server and library with those of the first release.
//!
//! `scripts/test compat` builds that release and runs these tests, as root. It also runs that
//! release's own tests of its client against today's server.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use dafs_client::{Lock, Recovery};
use dafs_e2e::model::Model;
use dafs_testkit::{Disk, FileSystem, Process, Server, Transport, built, dafs, pattern};

use crate::clients::{connect, open, read, write};
use crate::disks::trees::{self, shell};
use crate::puppet::Puppet;

/// A file of the first release.
fn old(name: &str) -> PathBuf {
    let dir = std::env::var_os("DAFS_FIRST_RELEASE").expect("run it by `scripts/test compat`");
    Path::new(&dir).join(name)
}

fn old_client(server: &Server, options: &str) -> Puppet {
    let mut puppet = Puppet::start_as(&old("dafs-puppet"), server);
    puppet.does(&format!("connect {}", server.url(&format!("cache=4M&{options}"))));
    puppet
}

#[test]
#[ignore = "needs the first release"]
fn its_server_gives_todays_clients_what_a_local_directory_does() {
    let clients = &["cache=32K&block=4K", "cache=1M&block=4K&close=flush", "cache=0"];
    for (transport, seed) in [(Transport::Tcp, 600), (Transport::Shm, 610)] {
        let model = Model { clients, seeds: seed..seed + 2, steps: 2000, plain_export: true };
        model.check(&Server::builder(transport).program(old("dafs")).start());
    }
}

#[test]
#[ignore = "needs the first release"]
fn both_clients_share_files_and_locks_through_an_upgrade_and_a_downgrade() {
    for transport in [Transport::Tcp, Transport::Shm] {
        let mut server = Server::builder(transport).program(old("dafs")).start();
        let (mut earlier, today) = (old_client(&server, ""), connect(&server, ""));
        let file = open(&today, "shared");
        earlier.does("lock locked");
        for (round, next) in [dafs(), dafs(), old("dafs"), dafs()].into_iter().enumerate() {
            earlier.does(&format!("write shared old{round}"));
            assert_eq!(read(&file, 0, 9), format!("old{round}").as_bytes());
            write(&file, 0, format!("new{round}").as_bytes());
            assert_eq!(earlier.does("read shared"), format!("new{round}"));

            // Each has delayed writes as the server changes.
            let len = 300_000 + round;
            earlier.does(&format!("fill theirs {len}"));
            let ours = open(&today, "ours");
            write(&ours, 0, &pattern(0, len));
            server.restart_as(next);
            assert!(today.read("theirs").unwrap() == pattern(0, len));
            assert_eq!(earlier.does(&format!("compare ours {len}")), "true");
            let refusal = open(&today, "locked").try_lock(&Lock::whole_file()).unwrap_err();
            assert_eq!(refusal.errno(), libc::EAGAIN);
        }
        earlier.does("sync theirs");
        today.disconnect().unwrap();
    }
}

#[test]
#[ignore = "needs the first release"]
fn either_status_command_reads_the_other_server_and_the_newer_commands_say_what_is_missing() {
    let mut server = Server::start(Transport::Tcp);
    let mut status = server.command(old("dafs"));
    status.args(["status", server.address()]);
    assert!(Process::run(status).success().contains("clients: 1"));

    server.restart_as(old("dafs"));
    let url = server.address();
    assert!(server.dafs(["status", url]).success().contains("clients: 1"));
    let file = format!("{url}/data/file");
    for args in [&["top", url][..], &["evict", url, "1"], &["status", &file]] {
        assert!(server.dafs(args).failure().contains("too old"), "{args:?}");
    }
}

/// Trees with the files `a/f` and `b/f`, whose ids the first release made in another way.
fn trees_with_new_ids() -> impl Iterator<Item = Vec<Disk>> {
    let makers: [fn() -> Vec<Disk>; 3] = [
        || trees::twins(FileSystem::Ext4),
        trees::subvolumes,
        || {
            let tree = trees::overlay(FileSystem::Tmpfs, &["xino=on"], "mkdir a b; echo b >b/f");
            shell(tree[0].path(), "echo a >a/f; touch b/f");
            tree
        },
    ];
    makers.into_iter().map(|make| make())
}

fn old_server(tree: &[Disk]) -> Server {
    let builder = Server::builder(Transport::Shm).args(["--lease", "3"]);
    builder.export(tree[0].path()).program(old("dafs")).start()
}

#[test]
#[ignore = "needs the first release"]
fn the_ids_that_its_clients_hold_outlive_an_upgrade() {
    for tree in trees_with_new_ids() {
        let mut server = old_server(&tree);
        let mut client = old_client(&server, "");
        client.does("write a/f A");
        client.does("write b/f B");
        server.process().kill();
        // The server has to search for this one.
        shell(server.export(), "mv b/f b/moved");
        server.restart_as(dafs());
        assert_eq!(connect(&server, "").read("a/f").unwrap(), b"A\n");
        client.does("write a/f C");
        server.restart();
        client.does("sync a/f");
        client.does("sync b/f");
        assert_eq!(shell(server.export(), "cat a/f b/moved"), "C\nB\n");
    }
}

#[test]
#[ignore = "needs the first release"]
fn so_do_those_of_its_stored_locks() {
    for tree in trees_with_new_ids() {
        let mut server = old_server(&tree);
        let holder = connect(&server, "");
        let file = open(&holder, "a/f");
        file.lock(&Lock::range(0, 2).recovery(Recovery::AutoRecover)).unwrap();
        write(&file, 0, b"?");
        file.sync_all().unwrap();
        server.process().kill();
        // The holder never finds this server, so its update is rolled back.
        let heir = Server::builder(Transport::Shm).export(server.export());
        let heir = heir.state_dir(server.state_dir()).start();
        let client = connect(&heir, "");
        let same = open(&client, "a/f");
        same.lock(&Lock::range(0, 2)).unwrap();
        assert_eq!(read(&same, 0, 9), b"a\n");
        // Its close would wait for its server.
        std::mem::forget((file, holder));
    }
}

#[test]
#[ignore = "needs the first release"]
fn and_those_in_its_disk_cache_with_offline_edits() {
    for tree in trees_with_new_ids() {
        for (edited, program) in [("a/f", old("dafs")), ("b/f", dafs())] {
            let mut server = old_server(&tree);
            let cache = format!("disk-cache={}", server.home().join("cache").display());
            let run = |server: &Server, program: &Path, options: &str, args: &[&str]| {
                let mut command = server.command(program);
                command.args(args).env("DAFS_OPTIONS", format!("{cache}&{options}"));
                Process::run(command).success()
            };
            let url = format!("{}/{}/{edited}", server.address(), Server::VOLUME);
            fs::write(server.home().join("edit"), "edited").unwrap();
            run(&server, &old("dafs"), "", &["cat", &url]);
            run(&server, &old("dafs"), "offline=on", &["cp", "edit", &url]);
            server.restart_as(dafs());
            assert_eq!(run(&server, &program, "", &["cat", &url]), "edited");
            assert_eq!(fs::read(server.export().join(edited)).unwrap(), b"edited");
            assert_eq!(shell(server.export(), "find . -name '*conflict*'"), "");
        }
    }
}

#[test]
#[ignore = "needs the first release"]
fn its_examples_compile_unchanged_and_run_with_todays_library() {
    let libraries = dafs().parent().unwrap().to_owned();
    let mut examples: Vec<_> = fs::read_dir(old("examples")).unwrap().map(Result::unwrap).collect();
    examples.sort_by_key(fs::DirEntry::file_name);
    let expected = [
        "hello, world\n",
        "hello, world\n",
        "through two layers: 18 bytes written\n",
        "2048 pages read and verified, 32 at a time\n",
        "client 1 reads \"pong\"",
    ];
    assert_eq!(examples.len(), expected.len());
    for (source, expected) in examples.iter().map(fs::DirEntry::path).zip(expected) {
        let server = Server::start(Transport::Tcp);
        let program = server.home().join("example");
        let mut compile = compiler(&source, &libraries);
        compile.arg("-o").arg(&program);
        Process::run(compile).success();

        let mut run = server.command(program);
        run.arg(server.address()).env("LD_LIBRARY_PATH", &libraries);
        if source.ends_with("tour.c") {
            fs::write(server.home().join("sample"), pattern(2, 300_001)).unwrap();
            run.arg("sample");
        }
        let printed = Process::run(run).success();
        assert!(printed.contains(expected), "{source:?}: {printed}");
    }
}

fn compiler(source: &Path, libraries: &Path) -> Command {
    let is_rust = source.extension().is_some_and(|it| it == "rs");
    let mut command = Command::new(if is_rust { "rustc" } else { "cc" });
    command.arg(source).arg("-L");
    if is_rust {
        let library = format!("dafs_client={}", built("libdafs_client.rlib").display());
        command.arg(libraries.join("deps")).args(["--edition=2024", "--extern", &library]);
    } else {
        let headers = concat!(env!("CARGO_MANIFEST_DIR"), "/../../fronts/capi/include");
        command.arg(libraries).args(["-Wall", "-Werror", "-I", headers, "-lcdafs", "-pthread"]);
    }
    command
}

#[test]
#[ignore = "needs the first release"]
fn holes_and_copies_fall_back_after_a_downgrade_to_its_server() {
    let mut server = Server::start(Transport::Tcp);
    let client = connect(&server, "");
    let (from, to) = (open(&client, "from"), open(&client, "to"));
    write(&from, 1 << 20, b"data");
    let unnamed = dafs_client::OpenOptions::new().write(true).unnamed(true);
    let first_data = || from.find_extent(0, dafs_client::Extent::Data).unwrap();
    assert_eq!(first_data(), Some(1 << 20));

    server.restart_as(old("dafs"));
    assert_eq!(first_data(), Some(0));
    assert_eq!(from.copy_on_server(1 << 20, &to, 0, 9).unwrap_err().errno(), libc::EOPNOTSUPP);
    assert_eq!((from.copy_range(1 << 20, &to, 0, 9), read(&to, 0, 9)), (Ok(4), b"data".to_vec()));
    assert_eq!(client.open_with("/", &unnamed).unwrap_err().errno(), libc::EOPNOTSUPP);
}

#[test]
#[ignore = "needs the first release"]
fn a_client_that_wants_paths_has_them_only_while_the_server_is_todays() {
    let mut server = Server::builder(Transport::Tcp).program(old("dafs")).start();
    let client = connect(&server, "connections=3");
    let file = open(&client, "file");
    for (round, (next, paths)) in [(dafs(), 2), (old("dafs"), 0)].into_iter().enumerate() {
        write(&file, 0, &pattern(round as u64, 3 << 20));
        server.restart_as(next);
        file.sync_all().unwrap();
        dafs_testkit::wait_until("the paths are as many", || {
            client.counter("paths") == Some(paths)
        });
        assert!(fs::read(server.export().join("file")).unwrap() == pattern(round as u64, 3 << 20));
    }
    assert!(!server.log().contains("refused"), "{}", server.log());
}
