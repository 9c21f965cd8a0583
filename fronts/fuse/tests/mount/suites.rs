//! Other people's test suites and programs, on the mount. `scripts/test mount` installs them.

use std::fs;

use dafs_testkit::{Process, Server, Transport};

use crate::{Mounted, errno, two_mounts};

/// With these settings 376 cases pass on ext4. One of them, `link::link_count_max`, skips itself
/// on any FUSE mount, for which the C library knows no limit; the next test stands in for it.
const POSIX_CASES: &str = " 0 failed, 23 skipped, 375 passed";
const PJDFSTEST: &str = r#"
[features]
posix_fallocate = {}
utime_now = {}
utimensat = {}

[settings]
naptime = 0.02

[dummy_auth]
entries = [["nobody", "nogroup"], ["daemon", "daemon"]]
"#;

#[test]
#[ignore = "needs root and pjdfstest: `scripts/test mount` runs it"]
fn pjdfstest_finds_no_fault() {
    let server = Server::start(Transport::Tcp);
    let mount = Mounted::new(&server, "");
    let settings = server.home().join("pjdfstest.toml");
    fs::write(&settings, PJDFSTEST).unwrap();
    let mut command = mount.shell("chmod 755 .; NO_COLOR=1 exec pjdfstest -c \"$1\" -p \"$0\"");
    command.arg(settings);
    let report = Process::run(command).success();
    assert!(report.contains(POSIX_CASES), "{report}");
}

#[test]
#[ignore = "makes 65,000 links: `scripts/test mount` runs it"]
fn a_link_fails_where_it_does_on_the_servers_disk() {
    let server = Server::start(Transport::Shm);
    let at = |number: u32| server.export().join(number.to_string());
    fs::write(at(0), "").unwrap();
    // Some file systems have no limit within reach.
    let refused = (1..70_000).find(|&number| fs::hard_link(at(0), at(number)).is_err());
    fs::remove_file(at(1)).unwrap();
    let mount = Mounted::new(&server, "");
    fs::hard_link(mount.path("0"), mount.path("last")).unwrap();
    let one_more = fs::hard_link(mount.path("0"), mount.path("more"));
    assert_eq!(errno(one_more), refused.map(|_| libc::EMLINK));
}

#[test]
#[ignore = "needs fsx: `scripts/test mount` runs it"]
fn fsx_finds_no_fault_in_ten_thousand_operations() {
    fsx("cache=1M");
}

#[test]
#[ignore = "needs fsx: `scripts/test mount` runs it"]
fn fsx_finds_none_through_compress_and_encrypt() {
    fsx("cache=1M&layers=compress,encrypt&layer-key=layer-key");
}

fn fsx(options: &str) {
    let server = Server::start(Transport::Shm);
    fs::write(server.home().join("layer-key"), server.dafs(["keygen"]).success()).unwrap();
    let mount = Mounted::new(&server, options);
    // A file larger than the cache, and the operations that are off by default.
    let settings = "flen = 2097152\n[weights]\nclose_open = 1\ninvalidate = 1\nfsync = 0.1\n\
                    posix_fallocate = 1\npunch_hole = 1\nsendfile = 1\ncopy_file_range = 1\n";
    fs::write(server.home().join("fsx.toml"), settings).unwrap();
    let mut command = server.command("fsx");
    command.args(["-N", "10000", "-f", "fsx.toml", "-P", "."]).arg(mount.path("file"));
    assert!(Process::run(command).success().contains("All operations completed A-OK"));
}

#[test]
#[ignore = "needs postmark: `scripts/test mount` runs it"]
fn postmark_runs_and_leaves_nothing_behind() {
    let server = Server::start(Transport::Shm);
    let mount = Mounted::new(&server, "");
    let script = "printf 'set %s\\n' 'number 500' 'subdirectories 10' 'transactions 5000' |
                  { cat; echo run; echo quit; } | postmark 2>&1";
    let report = Process::run(mount.shell(script)).success();
    assert!(report.contains("Deletion alone") && !report.contains("Error"), "{report}");
    assert_eq!(fs::read_dir(server.export()).unwrap().count(), 0);
}

#[test]
#[ignore = "needs sqlite3: `scripts/test mount` runs it"]
fn sqlite_written_from_two_mounts_has_every_row() {
    let (a, b, _server) = two_mounts(Transport::Tcp, "");
    for journal in ["delete", "wal"] {
        let sqlite = |mount: &Mounted| {
            Process::spawn(
                mount.shell(&format!("exec sqlite3 -bail -cmd '.timeout 100000' {journal}")),
            )
        };
        let query = |mount, sql: &str| {
            let mut process = sqlite(mount);
            process.say(sql);
            process.finish().success()
        };
        query(&a, &format!("pragma journal_mode = {journal}; create table t (id primary key, x);"));
        let mut writers = [&a, &b].map(sqlite);
        for id in 0..300 {
            writers[id % 2].say(&format!("insert into t values ({id}, randomblob(2000));"));
        }
        writers.iter_mut().for_each(|writer| drop(writer.finish().success()));
        for mount in [&a, &b] {
            let found = query(mount, "pragma integrity_check; select count(*), sum(id) from t;");
            assert_eq!(found, "ok\n300|44850\n", "{journal}");
        }
    }
}

#[test]
#[ignore = "needs git, make and a C compiler: `scripts/test mount` runs it"]
fn a_repository_is_cloned_and_built_on_one_mount_and_is_sound_on_the_other() {
    let (a, b, server) = two_mounts(Transport::Tcp, "");
    let mut origin = server.command("sh");
    origin.arg("-ec").arg(
        r#"git init -q origin; cd origin; cp -r /usr/include/asm-generic headers; ln -s headers link
        for n in 1 2 3 4 5 6; do echo "int f$n(void) { return $n; }" >f$n.c; done
        printf '#include <stdio.h>\nint f1(void), f6(void);\n' >main.c
        echo 'int main(void) { printf("%d", f1() + f6()); }' >>main.c
        printf 'main: main.o all.a\nall.a: f1.o f2.o f3.o f4.o f5.o f6.o; ar rcs $@ $^\n' >Makefile
        git add .; git -c user.name=test -c user.email=test@localhost commit -qm Start"#,
    );
    Process::run(origin).success();
    let clone = format!("git clone -q file://{}/origin work", server.home().display());
    let build = format!("{clone}; cd work; make -sj4; make -q; git gc -q; ./main");
    assert_eq!(Process::run(a.shell(&build)).success(), "7");
    let rebuild = "cd work; git fsck --full; git diff --exit-code; make -q
                   sed -i 's/return 6/return 60/' f6.c; make -s";
    Process::run(b.shell(rebuild)).success();
    assert_eq!(Process::run(a.shell("work/main")).success(), "61");
}
