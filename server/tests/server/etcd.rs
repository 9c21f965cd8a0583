//! A real etcd, and servers that share storage through it.

use std::fs;
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::Command;

use dafs_client::Client;
use dafs_testkit::{Finished, PATIENCE, Process, TimeLimit, dafs, time_limit, wait_until};
use tempfile::TempDir;

pub struct Etcd {
    pub members: Vec<Process>,
    pub urls: Vec<String>,
    commands: Vec<Vec<String>>,
    /// What `etcdctl` needs besides the endpoints.
    pub control: Vec<String>,
    _home: TempDir,
}

/// etcd cannot take port 0. On a loopback address of its own, nobody else takes the port meanwhile.
pub fn own_address() -> String {
    let [a, b, c, ..] = dafs_os::random().to_le_bytes();
    format!("127.{}.{b}.{}", a | 1, c % 250 + 2)
}

impl Etcd {
    pub fn start(members: usize) -> Self {
        Self::start_with(members, "http", &own_address(), &[], &[])
    }

    pub fn start_with(
        count: usize,
        scheme: &str,
        host: &str,
        args: &[&str],
        control: &[&str],
    ) -> Self {
        let home = TempDir::with_prefix_in("dafs-etcd-", "/dev/shm").unwrap();
        let sockets: Vec<_> =
            (0..2 * count).map(|_| TcpListener::bind((host, 0)).unwrap()).collect();
        let places: Vec<_> = sockets.into_iter().map(|it| it.local_addr().unwrap()).collect();
        let urls: Vec<_> = places[..count].iter().map(|it| format!("{scheme}://{it}")).collect();
        let peers: Vec<_> = places[count..].iter().map(|it| format!("http://{it}")).collect();
        let all: Vec<_> =
            peers.iter().enumerate().map(|(n, peer)| format!("m{n}={peer}")).collect();
        let command = |n: usize| {
            let (url, peer, all, home) =
                (&urls[n], &peers[n], all.join(","), home.path().display());
            let line = format!(
                "--name m{n} --data-dir {home}/m{n} --listen-client-urls {url} \
                 --advertise-client-urls {url} --listen-peer-urls {peer} \
                 --initial-advertise-peer-urls {peer} --initial-cluster {all} \
                 --heartbeat-interval 50 --election-timeout 500"
            );
            line.split(' ').chain(args.iter().copied()).map(str::to_owned).collect()
        };
        let commands = (0..count).map(command).collect();
        let control = control.iter().map(|&arg| arg.to_owned()).collect();
        let mut etcd = Self { members: Vec::new(), urls, commands, control, _home: home };
        etcd.members = (0..count).map(|n| etcd.launch(n)).collect();
        wait_until("etcd", || etcd.ctl(&["get", "x"]).status.success());
        etcd
    }

    /// One member with the usual settings, but from a file, and with the gateway off as 3.4 has it.
    pub fn start_from_config_file() -> Self {
        let mut etcd = Self::start(1);
        etcd.members.clear();
        let settings = etcd.commands[0].chunks(2).map(|it| format!("{}: {}\n", &it[0][2..], it[1]));
        let file = etcd._home.path().join("config.yaml");
        fs::write(&file, settings.collect::<String>() + "enable-grpc-gateway: false").unwrap();
        etcd.commands[0] = vec!["--config-file".to_owned(), file.display().to_string()];
        etcd.members.push(etcd.launch(0));
        wait_until("etcd", || etcd.ctl(&["get", "x"]).status.success());
        etcd
    }

    pub fn launch(&self, member: usize) -> Process {
        let mut command = Command::new("etcd");
        command
            .args(&self.commands[member])
            .args(["--logger", "zap", "--log-level", "warn"])
            .env("ETCD_UNSUPPORTED_ARCH", "arm64");
        Process::spawn(command)
    }

    pub fn ctl(&self, args: &[&str]) -> Finished {
        let mut command = Command::new("etcdctl");
        command.env("ETCDCTL_API", "3").arg(format!("--endpoints={}", self.urls.join(",")));
        command.args(&self.control).args(args);
        Process::run(command)
    }
}

/// The storage, the key and the settings that its servers share.
pub struct Site {
    pub home: TempDir,
    pub etcd: String,
    pub lease: u64,
    _limit: TimeLimit,
}

pub struct Member {
    pub process: Process,
    pub address: String,
}

impl Site {
    pub fn new(etcd: &Etcd, lease: u64) -> Self {
        let home = TempDir::with_prefix("dafs-").unwrap();
        Self { home, etcd: etcd.urls.join(","), lease, _limit: time_limit(2 * PATIENCE) }
    }

    /// Adds `options` to etcd's URL.
    pub fn with(self, options: &str) -> Self {
        Self { etcd: format!("{}?{options}", self.etcd), ..self }
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.home.path().join(name)
    }

    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = Command::new(dafs());
        command.current_dir(self.home.path()).env("XDG_CONFIG_HOME", self.path("config"));
        command.env("XDG_STATE_HOME", self.path("state")).env_remove("DAFS_OPTIONS").args(args);
        command
    }

    /// `volume` is `[NAME=]DIR`.
    pub fn serve_command(&self, volume: &str, listen: &str) -> Command {
        fs::create_dir_all(self.path(volume.rsplit('=').next().unwrap())).unwrap();
        let lease = self.lease.to_string();
        self.command(&[
            "serve", volume, "--listen", listen, "--lease", &lease, "--etcd", &self.etcd,
        ])
    }

    pub fn serve(&self, volume: &str) -> Member {
        self.serve_at(volume, "tcp://127.0.0.1:0")
    }

    pub fn serve_at(&self, volume: &str, listen: &str) -> Member {
        let mut process = Process::spawn(self.serve_command(volume, listen));
        process.wait_for("ready");
        let printed = process.stdout();
        let address = printed.lines().find_map(|line| line.strip_prefix("listening on ")).unwrap();
        Member { address: address.to_owned(), process }
    }

    pub fn try_connect(&self, url: &str, options: &str) -> dafs_client::Result<Client> {
        Client::connect(&format!("{url}?key={}&{options}", self.path("config/dafs/key").display()))
    }

    pub fn connect(&self, url: &str) -> Client {
        self.try_connect(url, "cache=4M&timeout=100").unwrap()
    }

    pub fn dafs(&self, args: &[&str]) -> Finished {
        Process::run(self.command(args))
    }
}

impl Member {
    /// How often it has become a volume's owner.
    pub fn terms(&self) -> usize {
        self.process.stderr().matches("this server is the owner").count()
    }
}
