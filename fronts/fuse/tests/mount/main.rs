//! Real mounts of a real server.

mod access_lists;
mod asynchronous;
mod caches;
mod coherence;
mod deploying;
mod extents;
mod files;
mod lifetime;
mod listings;
mod locks;
mod mapping;
mod offline;
mod read_only;
mod stress;
mod suites;
mod users;

use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use dafs_testkit::{Process, Server, Transport, dafs};
use rustix::mount::UnmountFlags;
use tempfile::TempDir;

/// A running `dafs mount`, which is unmounted when dropped.
struct Mounted {
    process: Process,
    dir: PathBuf,
    _parent: TempDir,
}

impl Mounted {
    fn new(server: &Server, options: &str) -> Self {
        Self::with(server, &[&server.url(options)])
    }

    /// `arguments` are those of `dafs mount` before the directory.
    fn with(server: &Server, arguments: &[&str]) -> Self {
        let parent = TempDir::with_prefix("dafs-").unwrap();
        fs::set_permissions(parent.path(), fs::Permissions::from_mode(0o755)).unwrap();
        let dir = parent.path().join("m");
        fs::create_dir(&dir).unwrap();
        let mut command = server.command(dafs());
        command.arg("mount").args(arguments).arg(&dir);
        let mut process = Process::spawn(command);
        process.wait_for("ready");
        Self { process, dir, _parent: parent }
    }

    fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.dir.join(name)
    }

    /// Opens for reading and writing, and creates.
    fn open(&self, name: &str) -> File {
        let mut options = File::options();
        options.read(true).write(true).create(true).truncate(false).open(self.path(name)).unwrap()
    }

    /// A shell script to run in the mount.
    fn shell(&self, script: &str) -> Command {
        let mut command = Command::new("sh");
        command.arg("-ec").arg(format!("cd \"$0\"\n{script}")).arg(&self.dir);
        command
    }

    fn counter(&self, name: &str) -> u64 {
        let mut value = [0; 32];
        let name = format!("dafs.counter.{name}");
        let len = rustix::fs::getxattr(&self.dir, name, &mut value).unwrap();
        str::from_utf8(&value[..len]).unwrap().parse().unwrap()
    }

    fn unmount(&self, flags: &str) -> bool {
        let mut command = Command::new("fusermount3");
        command.arg(flags).arg(&self.dir);
        Process::run(command).status.success()
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        // Forcing also frees whatever a failed test has left waiting.
        if rustix::mount::unmount(&self.dir, UnmountFlags::FORCE | UnmountFlags::DETACH).is_err() {
            self.unmount("-uz");
        }
    }
}

/// A server with a lease so long that only a recall can explain fresh data, and two mounts.
fn two_mounts(transport: Transport, options: &str) -> (Mounted, Mounted, Server) {
    let server = Server::builder(transport).args(["--lease", "600"]).start();
    (Mounted::new(&server, options), Mounted::new(&server, options), server)
}

fn errno<T>(result: std::io::Result<T>) -> Option<i32> {
    result.err()?.raw_os_error()
}

/// Waits until the process sleeps on a request to a mount.
fn wait_until_blocked(process: &Process) {
    let wchan = format!("/proc/{}/wchan", process.pid());
    let mut seen = 0;
    dafs_testkit::wait_until("the process waits for the mount", || {
        let place = fs::read_to_string(&wchan).unwrap();
        let waits = ["request_wait_answer", "fuse_", "folio_"].iter().any(|at| place.contains(at));
        seen = if waits { seen + 1 } else { 0 };
        seen > 20
    });
}
