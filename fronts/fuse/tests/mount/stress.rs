//! stress-ng and PostgreSQL on mounts whose server goes away. `scripts/test stress` runs them.

use std::fs;
use std::os::unix::fs::chown;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use dafs_testkit::{Disk, FileSystem, Process, Server, Transport, wait_until};
use tempfile::TempDir;

use crate::Mounted;

const ON_NAMES: &str = "access chmod dentry dir dirdeep fcntl filename flock link lockf lockofd rename symlink utime xattr";
/// These remove their files as soon as they have opened them.
const ON_DATA: &str =
    "aio aiol copy-file fallocate hdd locka mmap msync readahead revio seek sync-file";
const NOBODY: u32 = 65534;

#[test]
#[ignore = "needs root and stress-ng: `scripts/test stress` runs it"]
fn stress_ng_on_names_passes_on_two_mounts_while_the_server_restarts() {
    stress(ON_NAMES, "--dirdeep-dirs 2 --dirdeep-inodes 200 --dir-dirs 256 --dentries 256");
}

#[test]
#[ignore = "needs root and stress-ng: `scripts/test stress` runs it"]
fn stress_ng_on_data_passes_on_two_mounts_while_the_server_restarts() {
    let sizes = ["fallocate", "hdd", "mmap", "msync", "readahead", "revio", "sync-file"];
    let sizes = String::from_iter(sizes.map(|name| format!(" --{name}-bytes 4M")));
    stress(
        ON_DATA,
        &format!("--mmap-file --seek-size 4M --seek-punch --copy-file-bytes 128M{sizes}"),
    );
}

fn stress(stressors: &str, options: &str) {
    let disk = Disk::sized(FileSystem::Ext4, 2 << 30);
    let mut server = Server::builder(Transport::Tcp).export(disk.path()).start();
    let mounts = [(); 2].map(|()| Mounted::new(&server, ""));
    let stressors = stressors.split(' ').map(|name| format!(" --{name} 1")).collect::<String>();
    let script = format!("exec stress-ng --verify --timeout 20 --temp-path . {options}{stressors}");
    let mut runs = mounts.each_ref().map(|mount| Process::spawn(mount.shell(&script)));
    for _ in 0..5 {
        std::thread::sleep(Duration::from_secs(2));
        assert!(runs.iter_mut().all(|run| run.status().is_none()), "stress-ng has ended early");
        server.process().terminate().success();
        server.restart();
    }
    for run in &mut runs {
        let finished = run.finish();
        let report = format!("{}{}", String::from_utf8_lossy(&finished.stdout), finished.stderr);
        let is_clean = !["fail", "error", "skip"].iter().any(|word| report.contains(word));
        assert!(finished.status.success() && is_clean, "{report}");
    }
    for mount in &mounts {
        assert_eq!(mount.counter("writes_lost"), 0);
    }
    let links = || std::fs::read_dir(disk.path().join(".dafs-removed-files")).into_iter().flatten();
    wait_until("no removed file is left", || links().next().is_none());
}

/// A database cluster, which is reached through a socket in a directory of its own.
struct Postgres(TempDir);

impl Postgres {
    fn new() -> Self {
        let sockets = TempDir::with_prefix("dafs-").unwrap();
        chown(sockets.path(), Some(NOBODY), Some(NOBODY)).unwrap();
        Self(sockets)
    }

    /// One of its programs, which refuse to run as root.
    fn command(&self, program: &str) -> Command {
        let versions = fs::read_dir("/usr/lib/postgresql").unwrap().map(|it| it.unwrap().path());
        let mut command = Command::new("setpriv");
        command.args([format!("--reuid={NOBODY}"), format!("--regid={NOBODY}")]);
        command.args(["--clear-groups", "--pdeathsig=keep"]);
        command.arg(versions.max().unwrap().join("bin").join(program));
        command.current_dir(self.0.path()).env("PGHOST", self.0.path());
        command.env("PGDATABASE", "postgres").env("LC_ALL", "C").env_remove("PGPORT");
        command
    }

    fn start(&self, data: &Path) -> Process {
        let mut command = self.command("postgres");
        command.arg("-D").arg(data).arg("-k").arg(self.0.path()).args(["-c", "listen_addresses="]);
        let process = Process::spawn(command);
        wait_until("PostgreSQL answers", || self.query("select 1").is_some());
        process
    }

    fn query(&self, sql: &str) -> Option<String> {
        let mut command = self.command("psql");
        command.args(["-XqAt", "-c", sql]);
        let finished = Process::run(command);
        finished.status.success().then(|| finished.success().trim().to_owned())
    }
}

#[test]
#[ignore = "needs root and PostgreSQL: `scripts/test stress` runs it"]
fn postgresql_keeps_every_acknowledged_transaction_when_the_server_is_killed() {
    let disk = Disk::sized(FileSystem::Ext4, 1 << 30);
    let mut server = Server::builder(Transport::Tcp).export(disk.path()).start();
    let (mount, postgres) = (Mounted::new(&server, ""), Postgres::new());
    let setup = format!("chmod 755 .; install -d -m 700 -o {NOBODY} -g {NOBODY} data");
    Process::run(mount.shell(&setup)).success();
    let mut initdb = postgres.command("initdb");
    initdb.arg(mount.path("data"));
    Process::run(initdb).success();
    let mut postmaster = postgres.start(&mount.path("data"));
    postgres.query("create table ledger (number int primary key, filler text)").unwrap();

    let mut acknowledged = Vec::new();
    std::thread::scope(|scope| {
        let killer = scope.spawn(|| {
            for _ in 0..8 {
                std::thread::sleep(Duration::from_millis(1300));
                server.restart();
            }
        });
        for number in (0..).take_while(|_| !killer.is_finished()) {
            let insert =
                format!("insert into ledger values ({number}, repeat(md5('{number}'), 50))");
            acknowledged.extend(postgres.query(&insert).map(|_| number.to_string()));
            if number % 25 == 0 {
                postgres.query("checkpoint");
            }
        }
    });
    assert!(acknowledged.len() >= 20, "only {} transactions", acknowledged.len());

    // Neither the database nor the mount gets to write anything more.
    server.process().stop();
    let survivor = disk.after_power_cut();
    server.process().resume();
    postmaster.terminate().success();
    fs::remove_file(survivor.path().join("data/postmaster.pid")).unwrap();
    let mut postmaster = postgres.start(&survivor.path().join("data"));
    let whole = "filler = repeat(md5(number::text), 50)";
    let count = format!(
        "select count(*) from ledger where {whole} and number in ({})",
        acknowledged.join(",")
    );
    assert_eq!(postgres.query(&count), Some(acknowledged.len().to_string()));
    postmaster.terminate().success();
}
