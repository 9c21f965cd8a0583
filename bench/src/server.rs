//! A `dafs serve` of the benchmark's own.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Stdio};

use anyhow::{Context, Result, bail};
use rustix::process::Signal;
use tempfile::TempDir;

/// Killed when dropped.
pub struct Server {
    child: Child,
    /// Where it listens, with its key.
    pub urls: Vec<String>,
    home: TempDir,
}

impl Server {
    /// `listen` holds addresses, or `shm` for a socket in the server's temporary directory.
    pub fn start(export: &Path, listen: &[String], arguments: &[&str]) -> Result<Self> {
        let home = TempDir::with_prefix("dafs-bench-")?;
        let mut volume = std::ffi::OsString::from("bench=");
        volume.push(export);
        let mut command = crate::host::own_command(Signal::KILL)?;
        command.arg("serve").arg(volume).arg("--state-dir").arg(home.path().join("state"));
        for address in listen {
            let socket = format!("shm://{}/socket", home.path().display());
            command.args(["--listen", if address == "shm" { &socket } else { address }]);
        }
        command.args(arguments).env("XDG_CONFIG_HOME", home.path());
        command.stdout(Stdio::piped()).stderr(File::create(home.path().join("log"))?);
        let child = command.spawn().context("cannot start `dafs serve`")?;
        let mut server = Self { child, urls: Vec::new(), home };
        server.await_ready()?;
        Ok(server)
    }

    fn await_ready(&mut self) -> Result<()> {
        let key = self.key();
        for line in BufReader::new(self.child.stdout.as_mut().context("no output")?).lines() {
            match line? {
                line if line.starts_with("listening on ") => {
                    self.urls.push(format!(
                        "{}?key={}",
                        &line["listening on ".len()..],
                        key.display()
                    ));
                }
                line if line.contains("ready") => return Ok(()),
                _ => {}
            }
        }
        bail!("the server did not start: {}", fs::read_to_string(self.home.path().join("log"))?)
    }

    pub fn key(&self) -> PathBuf {
        self.home.path().join("dafs/key")
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // Both fail only if the process is gone already.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
