//! C programs, against the built libraries and a real server. Run `cargo build` first.

mod program;

use std::fs;
use std::process::Command;

use dafs_testkit::{Process, Server, Transport, built, on_every_transport, pattern};
use program::{Linking, compile, compiler, run, source};

on_every_transport!(
    a_forked_child_neither_hangs_nor_writes_its_parents_data,
    the_tour_runs,
    direct_requests_are_coherent_with_caches,
    the_page_store_runs,
    a_sync_completes_after_the_writes_before_it
);

#[test]
fn each_call_agrees_with_its_namesake() {
    let server = Server::start(Transport::Shm);
    run(&server, "namesakes", Linking::Shared);
}

#[test]
fn the_calls_at_a_directory_agree_with_their_namesakes() {
    run(&Server::start(Transport::Shm), "at", Linking::Shared);
}

#[test]
fn connections_keep_apart() {
    let (first, second) = (Server::start(Transport::Shm), Server::start(Transport::Tcp));
    let mut program = compile(&first, "tests/capi/c/connections.c", Linking::Shared);
    program.arg(second.url(""));
    Process::run(program).success();
    let read = |server: &Server, name| fs::read_to_string(server.export().join(name)).unwrap();
    assert_eq!([read(&first, "name"), read(&second, "name")], ["first", "second"]);
    assert_eq!(read(&second, "at-exit"), "flushed");
}

#[test]
fn waits_end_by_a_change_or_a_time_out_and_leave_errno_alone() {
    run(&Server::start(Transport::Tcp), "waits", Linking::Shared);
}

#[test]
fn direct_io_can_be_switched_and_requests_are_counted_by_kind() {
    let printed = run(&Server::start(Transport::Tcp), "counters", Linking::Shared);
    assert_eq!(printed.trim(), env!("CARGO_PKG_VERSION"));
}

fn a_sync_completes_after_the_writes_before_it(transport: Transport) {
    let server = Server::start(transport);
    run(&server, "group_sync", Linking::Shared);
    assert_eq!(fs::read(server.export().join("delayed")).unwrap(), b"synced");
}

#[test]
fn a_program_runs_under_valgrind() {
    let server = Server::start(Transport::Shm);
    let hello = compile(&server, "../../examples/hello.c", Linking::Shared);
    let mut valgrind = server.command("valgrind");
    valgrind.args(["--quiet", "--tool=none"]).arg(hello.get_program());
    valgrind.envs(hello.get_envs().filter_map(|(name, value)| Some((name, value?))));
    assert_eq!(Process::run(valgrind).success(), "hello, world\n");
}

#[test]
fn a_fully_static_program_is_told_why_it_has_no_rdma() {
    let server = Server::start(Transport::Tcp);
    let mut program = compile(&server, "tests/capi/c/static.c", Linking::FullyStatic);
    program.arg(server.address().replace("tcp://", "rdma://"));
    Process::run(program).success();
}

#[test]
fn sqlite_keeps_the_transactions_of_several_processes() {
    let server = Server::builder(Transport::Tcp).args(["--lease", "3"]).start();
    let shell = |sql: &str| {
        let mut command = server.command("sqlite3");
        command.args(["-bail", ":memory:", ".load ./dafs_vfs", ".open file:bank.db?vfs=dafs"]);
        command.args([".timeout 60000", sql]);
        command.env("LD_LIBRARY_PATH", built("libcdafs.so").parent().unwrap());
        command
    };
    let mut cc = compiler("cc");
    cc.args(["-shared", "-fPIC"]).arg(source("../../examples/sqlite_vfs.c"));
    cc.arg("-o").arg(server.home().join("dafs_vfs.so")).arg(built("libcdafs.so"));
    Process::run(cc).success();

    let tables =
        "CREATE TABLE total(n); INSERT INTO total VALUES (0); CREATE TABLE log(n, filler);";
    Process::run(shell(tables)).success();
    // Each transaction reads what the last has written, and so shows a lost or a stale update.
    let step = "UPDATE total SET n = n + 1; INSERT INTO log SELECT n, randomblob(3000) FROM total;";
    let work = format!("BEGIN IMMEDIATE; {step} COMMIT; SELECT count(*) FROM log;").repeat(25);
    let writers: Vec<_> = (0..4).map(|_| shell(&work)).collect();
    std::thread::scope(|scope| {
        for writer in writers {
            scope.spawn(|| Process::run(writer).success());
        }
    });

    // With room for few pages, this transaction changes the file before its process is killed.
    let mut dying = shell(&format!("PRAGMA cache_size = 2; BEGIN; {}", step.repeat(50)));
    dying.args(["UPDATE log SET n = 0;", ".shell kill -9 $PPID"]);
    Process::run(dying);
    assert!(server.export().join("bank.db-journal").exists());

    let check =
        "PRAGMA integrity_check; SELECT count(DISTINCT n), max(n) FROM log; SELECT n FROM total;";
    assert_eq!(Process::run(shell(check)).success(), "ok\n100|100\n100\n");
    let mut plain = server.command("sqlite3");
    plain.arg(server.export().join("bank.db")).arg(check);
    assert_eq!(Process::run(plain).success(), "ok\n100|100\n100\n");
}

#[test]
fn what_is_written_through_layers_until_the_exit_is_stored_encrypted() {
    let (server, options) = (Server::start(Transport::Tcp), "layers=compress,encrypt&layer-key=k");
    fs::write(server.home().join("k"), server.dafs(["keygen"]).success()).unwrap();
    let mut program = compile(&server, "tests/capi/c/exit.c", Linking::Shared);
    program.env("DAFS_OPTIONS", options);
    Process::run(program).success();
    assert!(fs::read(server.export().join("log")).unwrap().starts_with(b"dafs-enc"));
    let mut cat = server.command(dafs_testkit::dafs());
    cat.args(["cat", &format!("{}/data/log", server.address())]).env("DAFS_OPTIONS", options);
    assert_eq!(Process::run(cat).success(), "main handler destructor");
}

#[test]
fn bad_input_gets_an_errno_and_a_sentence() {
    run(&Server::start(Transport::Tcp), "bad_input", Linking::Shared);
}

#[test]
fn hints_belong_to_their_manager_and_views_never_change() {
    run(&Server::start(Transport::Shm), "hints", Linking::Shared);
}

#[test]
fn locks_and_reservations_hold_between_processes() {
    let server = Server::builder(Transport::Tcp).args(["--lease", "3"]).start();
    run(&server, "locks", Linking::Shared);
}

#[test]
fn exit_flushes_what_handlers_and_destructors_wrote() {
    for linking in [Linking::Shared, Linking::Static] {
        let server = Server::start(Transport::Tcp);
        run(&server, "exit", linking);
        let log = fs::read_to_string(server.export().join("log")).unwrap();
        assert_eq!(log, "main handler destructor");
    }
}

fn a_forked_child_neither_hangs_nor_writes_its_parents_data(transport: Transport) {
    let server = Server::start(transport);
    run(&server, "fork", Linking::Shared);
    assert_eq!(fs::read_to_string(server.export().join("log")).unwrap(), "ppcppcppc");
}

#[test]
fn a_program_that_becomes_a_daemon_loses_no_write() {
    let server = Server::start(Transport::Shm);
    run(&server, "daemon", Linking::Shared);
    let read = |name| fs::read_to_string(server.export().join(name)).unwrap();
    assert_eq!([read("closed"), read("open")], ["pid file", "log"]);
}

#[test]
fn cached_data_is_used_with_no_request_and_no_system_call() {
    for transport in [Transport::Tcp, Transport::Shm] {
        let server = Server::builder(transport).args(["--lease", "600"]).start();
        server.put("dir/file", &pattern(1, 40_000));
        let printed = run(&server, "silent_hits", Linking::Shared);
        assert_eq!(printed, "0 allocations in reads\n");
    }
}

#[test]
fn the_short_example_runs_when_built_with_pkg_config() {
    let server = Server::start(Transport::Tcp);
    let library = built("libcdafs.so");
    let libdir = library.parent().unwrap().to_str().unwrap();
    let description = fs::read_to_string(source("cdafs.pc.in"))
        .unwrap()
        .replace("@PREFIX@", env!("CARGO_MANIFEST_DIR"))
        .replace("@LIBDIR@", libdir)
        .replace("@VERSION@", env!("CARGO_PKG_VERSION"));
    fs::write(server.home().join("cdafs.pc"), description).unwrap();
    let mut shell = server.command("sh");
    shell.args(["-c", "cc \"$0\" $(pkg-config --cflags --libs cdafs) -o hello && ./hello"]);
    shell.arg(source("../../examples/hello.c"));
    shell.env("PKG_CONFIG_PATH", server.home()).env("LD_LIBRARY_PATH", libdir);
    assert_eq!(Process::run(shell).success(), "hello, world\n");
}

fn the_tour_runs(transport: Transport) {
    let server = Server::start(transport);
    let sample = pattern(2, 300_001);
    fs::write(server.home().join("sample"), &sample).unwrap();
    let mut tour = compile(&server, "../../examples/tour.c", Linking::Shared);
    tour.args([server.address(), "sample"]);
    assert!(Process::run(tour).success().contains("client 1 reads \"pong\""));
    assert!(fs::read(server.export().join("copy")).unwrap() == sample);
}

fn direct_requests_are_coherent_with_caches(transport: Transport) {
    run(&Server::start(transport), "direct", Linking::Shared);
}

fn the_page_store_runs(transport: Transport) {
    let server = Server::start(transport);
    let store = compile(&server, "../../examples/page_store.c", Linking::Shared);
    assert_eq!(Process::run(store).success(), "2048 pages read and verified, 32 at a time\n");
}

#[test]
fn the_header_stands_alone_in_strict_c_and_in_cpp() {
    for (name, language, standard) in [("cc", "c", "-std=c99"), ("c++", "c++", "-std=c++11")] {
        let mut command = compiler(name);
        command.args([standard, "-pedantic", "-fsyntax-only", "-x", language]);
        command.arg(source("include/cdafs.h"));
        Process::run(command).success();
    }
}

#[test]
fn the_library_has_a_soname_and_exports_just_what_the_header_declares() {
    let inspect = |tool: &str, options: &[&str]| {
        let mut command = Command::new(tool);
        command.args(options).arg(built("libcdafs.so"));
        Process::run(command).success()
    };
    assert!(inspect("readelf", &["-d"]).contains("[libcdafs.so.0]"));
    let symbols = inspect("nm", &["-D", "--defined-only", "--format=just-symbols"]);
    let header = fs::read_to_string(source("include/cdafs.h")).unwrap();
    let before_parentheses = header.split('(').filter_map(|text| text.rsplit([' ', '*']).next());
    let mut declared: Vec<_> = before_parentheses
        .filter(|name| name.starts_with("cdafs_") && !name.ends_with(')'))
        .collect();
    let mut exported: Vec<_> = symbols.lines().collect();
    declared.sort_unstable();
    exported.sort_unstable();
    assert_eq!(exported, declared);
}
