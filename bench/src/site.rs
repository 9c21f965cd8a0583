//! Where a run takes place: the servers, the peers, and a scratch directory in their export.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use dafs_client::{Client, Policy};
use serde::Serialize;
use tempfile::TempDir;

use crate::data::{self, MIB};
use crate::files::{Calls, Dafs, Files, Libnfs};
use crate::report::Report;
use crate::server::Server;
use crate::{Args, host};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Scale {
    /// The sizes of the published figures; it needs 2 GiB in the export
    Full,
    /// Sizes that suit an emulated machine
    Small,
    /// Just enough to see that every workload runs
    Smoke,
}

impl Scale {
    pub fn pick<T>(self, full: T, small: T, smoke: T) -> T {
        match self {
            Self::Full => full,
            Self::Small => small,
            Self::Smoke => smoke,
        }
    }
}

/// One way to reach the export.
pub struct Target {
    pub transport: &'static str,
    url: String,
}

impl Target {
    pub fn url(&self, options: &str) -> String {
        format!("{}{}{options}", self.url, if self.url.contains('?') { '&' } else { '?' })
    }

    /// How many addresses of the server its URL names.
    pub fn address_count(&self) -> usize {
        let rest = self.url.split_once("://").map_or(&*self.url, |(_, rest)| rest);
        rest.split(['/', '?']).next().unwrap_or_default().split(',').count()
    }

    /// A client that replaces by LRU, so that a workload knows what will miss.
    pub fn connect(&self, options: &str) -> Result<Client> {
        host::check_interrupt()?;
        let client = Client::connect(&self.url(options))?;
        client.set_policy(0, Policy::Lru)?;
        Ok(client)
    }
}

pub struct Site {
    pub scale: Scale,
    pub targets: Vec<Target>,
    /// The scratch directory, from the root of the export.
    scratch: String,
    libnfs: Option<String>,
    nfs_mount: Option<PathBuf>,
    /// The export, if the server is the benchmark's own.
    export: Option<PathBuf>,
    pub server: Option<Server>,
    /// On tmpfs.
    local: TempDir,
}

impl Site {
    pub fn new(args: &Args) -> Result<Self> {
        let local = TempDir::with_prefix_in("dafs-bench-", "/dev/shm")
            .or_else(|_| TempDir::with_prefix("dafs-bench-"))?;
        let (mut urls, mut export, mut server) = (args.urls.clone(), None, None);
        if urls.is_empty() {
            let rdma = args.rdma.iter().map(|host| format!("rdma://{host}:0"));
            let mut listen: Vec<_> =
                rdma.chain(["shm".into(), "tcp://127.0.0.1:0".into()]).collect();
            listen.retain(|address| {
                args.transport.is_empty() || args.transport.iter().any(|t| address.starts_with(t))
            });
            ensure!(!listen.is_empty(), "--transport rdma needs --rdma HOST");
            let directory = export.insert(args.export.clone().unwrap_or(local.path().into()));
            urls.clone_from(&server.insert(Server::start(directory, &listen, &[])?).urls);
        }
        let mut targets = Vec::new();
        for url in urls {
            let mut target = Target { transport: "", url };
            target.transport = target.connect("cache=0")?.transport();
            targets.push(target);
        }
        let scratch = format!("dafs-bench-{:08x}", fastrand::u32(..));
        let first = targets.first().context("the server printed no address")?;
        first.connect("cache=0")?.create_dir(&scratch, 0o755)?;
        let (libnfs, nfs_mount) = (args.libnfs.clone(), args.nfs_mount.clone());
        Ok(Self { scale: args.scale, targets, scratch, libnfs, nfs_mount, export, server, local })
    }

    /// The target of the workloads that run on one transport.
    pub fn first(&self) -> &Target {
        &self.targets[0]
    }

    /// A path in the scratch directory. It holds for every kind of [`Files`].
    pub fn path(&self, name: &str) -> String {
        format!("{}/{name}", self.scratch)
    }

    /// Makes a directory in the scratch directory, and returns its path.
    pub fn directory(&self, name: &str) -> Result<String> {
        self.first().connect("cache=0")?.create_dir(self.path(name), 0o755)?;
        Ok(self.path(name))
    }

    /// Makes a file of checkable data that no client has cached, and returns its path. If the
    /// export is elsewhere, it makes a local copy too.
    pub fn file(&self, name: &str, len: usize) -> Result<String> {
        let path = self.path(name);
        fs::create_dir_all(self.local_root().join(&self.scratch))?;
        write(&mut fs::File::create(self.local_root().join(&path))?, len)?;
        if self.export.is_none() {
            let client = self.first().connect("cache=4M")?;
            write(&mut client.create(&path)?, len)?;
            client.disconnect()?;
        }
        Ok(path)
    }

    /// The directory beneath which the paths of [`file`](Self::file) are local files.
    pub fn local_root(&self) -> &Path {
        self.export.as_deref().unwrap_or(self.local.path())
    }

    /// What `target` is measured beside, for the files in the directory of `path`. With `direct`,
    /// an NFS client does not cache.
    pub fn peer(
        &self,
        target: &Target,
        path: &str,
        direct: bool,
        report: &mut Report,
    ) -> Result<Option<Box<dyn Files>>> {
        let (directory, _) = path.rsplit_once('/').unwrap_or_default();
        let flags = if direct { libc::O_DIRECT } else { 0 };
        Ok(match (target.transport, &self.libnfs, &self.nfs_mount) {
            ("shm", ..) => {
                fs::create_dir_all(self.local_root().join(directory))?;
                Some(Box::new(Calls::posix("local", self.local_root(), 0)))
            }
            ("tcp", Some(export), _) => Some(Box::new(Libnfs::mount(export, directory)?)),
            ("rdma", _, Some(mount)) => Some(Box::new(Calls::posix("kernel NFS", mount, flags))),
            (transport, ..) => {
                report
                    .note(format!("No peer for {transport} was given; scripts/bench starts one."));
                None
            }
        })
    }

    /// A client of `target` behind the same interface as the peers.
    pub fn dafs(&self, target: &Target, name: &str, options: &str) -> Result<Dafs> {
        Ok(Dafs::new(name, target.connect(options)?))
    }

    /// Empties the scratch directory.
    pub fn clear(&self) -> Result<()> {
        if self.export.is_none() {
            empty(&Client::connect(&self.first().url("cache=0"))?, Path::new(&self.scratch))?;
        }
        for entry in fs::read_dir(self.local_root().join(&self.scratch)).into_iter().flatten() {
            let path = entry?.path();
            if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) }?;
        }
        Ok(())
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        let removed = self.clear().and_then(|()| {
            Ok(Client::connect(&self.first().url("cache=0"))?.remove_dir(&self.scratch)?)
        });
        if let Err(error) = removed {
            let _ =
                writeln!(std::io::stderr(), "{} is left in the export: {error:#}", self.scratch);
        }
    }
}

fn write(file: &mut impl Write, len: usize) -> Result<()> {
    let mut chunk = vec![0; len.min(MIB)];
    for offset in (0..len).step_by(MIB) {
        let chunk = &mut chunk[..MIB.min(len - offset)];
        data::fill(chunk, offset as u64);
        file.write_all(chunk).context("cannot write the benchmark's data")?;
    }
    Ok(())
}

fn empty(client: &Client, directory: &Path) -> Result<()> {
    for entry in client.read_dir(directory)?.collect::<Result<Vec<_>, _>>()? {
        let path = directory.join(entry.name());
        if client.symlink_metadata(&path)?.is_dir() {
            empty(client, &path)?;
            client.remove_dir(&path)?;
        } else {
            client.remove_file(&path)?;
        }
    }
    Ok(())
}
