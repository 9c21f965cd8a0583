//! A real `dafs serve` on temporary directories.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use crate::{Finished, PATIENCE, Process, TimeLimit, dafs, time_limit, wait_until};

/// What a test server listens on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    /// A free port on loopback.
    Tcp,
    /// A socket in the server's temporary directory.
    Shm,
    /// A free port at `DAFS_TEST_RDMA_HOST`.
    Rdma,
}

/// The settings of a [`Server`].
#[derive(Clone, Debug)]
pub struct Builder {
    transport: Transport,
    args: Vec<OsString>,
    limits: String,
    wrapper: Vec<String>,
    export: Option<PathBuf>,
    listen: Option<String>,
    tmpfs: Option<usize>,
    program: Option<PathBuf>,
    state_dir: Option<PathBuf>,
}

impl Builder {
    /// Adds arguments to `dafs serve`.
    pub fn args(mut self, args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        self.args.extend(args.into_iter().map(|arg| arg.as_ref().to_owned()));
        self
    }

    /// Runs the server under `ulimit` with `limit`, such as `-n 256`.
    pub fn ulimit(mut self, limit: &str) -> Self {
        self.limits += &format!("ulimit {limit} && ");
        self
    }

    /// Puts the words of `wrapper` before the server's command line. It must `exec` that.
    pub fn under(mut self, wrapper: &str) -> Self {
        self.wrapper = wrapper.split_whitespace().map(str::to_owned).collect();
        self
    }

    /// Exports `directory` and not a new one.
    pub fn export(mut self, directory: impl Into<PathBuf>) -> Self {
        self.export = Some(directory.into());
        self
    }

    /// Listens on `url`, which must be of the transport's kind.
    pub fn listen(mut self, url: &str) -> Self {
        self.listen = Some(url.to_owned());
        self
    }

    /// Exports a tmpfs of `size` bytes, which only the server sees. It needs user namespaces.
    pub fn tmpfs(mut self, size: usize) -> Self {
        self.tmpfs = Some(size);
        self
    }

    /// Keeps the state in `directory`, such as another server's, and not in a new one.
    pub fn state_dir(mut self, directory: impl Into<PathBuf>) -> Self {
        self.state_dir = Some(directory.into());
        self
    }

    /// Runs `program` in place of the `dafs` that cargo built.
    pub fn program(mut self, program: impl Into<PathBuf>) -> Self {
        self.program = Some(program.into());
        self
    }

    /// Starts the server and waits until it is ready.
    pub fn start(self) -> Server {
        let home = TempDir::with_prefix("dafs-").expect("a temporary directory");
        let export = self.export.clone().unwrap_or_else(|| home.path().join("export"));
        fs::create_dir_all(&export).expect("an export");
        let listen = self.listen.clone().unwrap_or_else(|| match self.transport {
            Transport::Tcp => "tcp://127.0.0.1:0".to_owned(),
            Transport::Shm => format!("shm://{}/socket", home.path().display()),
            Transport::Rdma => {
                let host = std::env::var("DAFS_TEST_RDMA_HOST").expect("DAFS_TEST_RDMA_HOST");
                format!("rdma://{host}:0")
            }
        });
        let process = self.launch(home.path(), &export, &listen);
        let printed = process.stdout();
        let address = printed.lines().find_map(|line| line.strip_prefix("listening on "));
        let address = address.expect("a line with the address").to_owned();
        Server { process, address, export, home, settings: self, _limit: time_limit(5 * PATIENCE) }
    }

    fn state_dir_in(&self, home: &Path) -> PathBuf {
        self.state_dir.clone().unwrap_or_else(|| home.join("state"))
    }

    fn launch(&self, home: &Path, export: &Path, listen: &str) -> Process {
        let mut process = Process::spawn(self.command(home, export, listen));
        process.wait_for("ready");
        process
    }

    fn command(&self, home: &Path, export: &Path, listen: &str) -> Command {
        let mut command = command_at(home, if self.tmpfs.is_some() { "unshare" } else { "sh" });
        if let Some(size) = self.tmpfs {
            let mount = format!("mount -t tmpfs -o size={size} tmpfs \"$0\" && exec sh \"$@\"");
            command.args(["--map-root-user", "--mount", "sh", "-c", &mount]).arg(export);
        }
        command.arg("-c").arg(format!("{}exec \"$0\" \"$@\"", self.limits));
        command.args(&self.wrapper).arg(self.program.clone().unwrap_or_else(dafs));
        command.arg("serve").arg(format!("{}={}", Server::VOLUME, export.display()));
        command
            .args(["--listen", listen, "--state-dir"])
            .arg(self.state_dir_in(home))
            .args(&self.args);
        command
    }
}

/// A running server, with its own key. While it exists, its test has a time limit.
#[derive(Debug)]
pub struct Server {
    process: Process,
    address: String,
    export: PathBuf,
    home: TempDir,
    settings: Builder,
    _limit: TimeLimit,
}

impl Server {
    /// The name of the volume.
    pub const VOLUME: &str = "data";

    /// Starts a server with the default settings.
    pub fn start(transport: Transport) -> Self {
        Self::builder(transport).start()
    }

    /// The default settings, to change.
    pub fn builder(transport: Transport) -> Builder {
        let (args, limits, wrapper, export, listen, tmpfs, program, state_dir) = Default::default();
        Builder { transport, args, limits, wrapper, export, listen, tmpfs, program, state_dir }
    }

    /// The address as the server printed it.
    pub fn address(&self) -> &str {
        &self.address
    }

    /// The address with the key and `options`, such as `cache=1M&block=4K` or none.
    pub fn url(&self, options: &str) -> String {
        let key = (self.settings.transport != Transport::Shm)
            .then(|| format!("key={}", self.key().display()));
        let options: Vec<&str> =
            key.as_deref().into_iter().chain(options.split_terminator('&')).collect();
        if options.is_empty() {
            return self.address.clone();
        }
        format!("{}?{}", self.address, options.join("&"))
    }

    /// The key that the server made.
    pub fn key(&self) -> PathBuf {
        self.home().join("config/dafs/key")
    }

    /// The exported directory.
    pub fn export(&self) -> &Path {
        &self.export
    }

    /// Puts a file straight into the export, with the directories that lead to it.
    pub fn put(&self, path: impl AsRef<Path>, bytes: &[u8]) {
        let path = self.export.join(path);
        fs::create_dir_all(path.parent().expect("a directory")).expect("a writable export");
        fs::write(path, bytes).expect("a writable export");
    }

    /// The server's state directory.
    pub fn state_dir(&self) -> PathBuf {
        self.settings.state_dir_in(self.home())
    }

    /// A temporary directory outside the export, which a test may put files in too.
    pub fn home(&self) -> &Path {
        self.home.path()
    }

    /// A command that runs in [`home`](Self::home), finds the server's key by itself, and has the
    /// address in `DAFS_SERVER`.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = command_at(self.home(), program);
        command.env("DAFS_SERVER", &self.address);
        command
    }

    /// Runs `dafs` with `args` to its end.
    pub fn dafs(&self, args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Finished {
        let mut command = self.command(dafs());
        command.args(args);
        Process::run(command)
    }

    /// Its log so far.
    pub fn log(&self) -> String {
        self.process.stderr()
    }

    /// The server's process: to kill, terminate, stop or resume it.
    pub fn process(&mut self) -> &mut Process {
        &mut self.process
    }

    /// Sends SIGHUP, waits until the server has logged the outcome, and gives what it logged since.
    pub fn reload(&self) -> String {
        let before = self.log().len();
        self.process.hang_up();
        let is_over =
            || ["reloaded", "cannot reload"].iter().any(|it| self.log()[before..].contains(it));
        wait_until("the server has reloaded", is_over);
        self.log().split_off(before)
    }

    /// Kills the server if it still runs, and starts it again on the same address and directories.
    pub fn restart(&mut self) {
        self.process.kill();
        self.process = self.settings.launch(self.home.path(), &self.export, &self.address);
    }

    /// As [`restart`](Self::restart), with another `dafs` from now on.
    pub fn restart_as(&mut self, program: impl Into<PathBuf>) {
        self.settings.program = Some(program.into());
        self.restart();
    }

    /// As [`restart`](Self::restart), of a server that must refuse to start. Gives its error.
    #[track_caller]
    pub fn fail_to_restart(&mut self) -> String {
        self.process.kill();
        let mut process =
            Process::spawn(self.settings.command(self.home.path(), &self.export, &self.address));
        wait_until("the server gives up", || {
            assert!(!process.stdout().contains("ready"), "the server has started");
            process.status().is_some()
        });
        process.finish().failure()
    }
}

fn command_at(home: &Path, program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    command.current_dir(home).env_remove("DAFS_OPTIONS").env_remove("DAFS_SERVER");
    command.env("XDG_CONFIG_HOME", home.join("config")).env("XDG_STATE_HOME", home.join("state"));
    command
}
