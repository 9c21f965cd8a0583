//! The fronts that need a process of their own: a mount, and a worker under `dafs run`.

use std::io::{self, BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use super::work::{Front, Work, Worker};
use crate::files::Calls;
use crate::host;

/// Where the worker finds the volume.
const PREFIX: &str = "/dafs-bench";

/// A `dafs` that is ended when dropped. It tells of its own failures on standard error.
struct Helper {
    child: Child,
    output: BufReader<ChildStdout>,
}

impl Helper {
    /// Returns once it has printed a line.
    fn start(mut command: Command) -> Result<Self> {
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let output = BufReader::new(child.stdout.take().context("no output")?);
        let mut helper = Self { child, output };
        helper.line().map(|_| helper)
    }

    fn line(&mut self) -> Result<String> {
        let mut line = String::new();
        ensure!(self.output.read_line(&mut line)? > 0, "its process ended");
        Ok(line)
    }
}

impl Drop for Helper {
    fn drop(&mut self) {
        // Both fail only if the process is gone already. It flushes and unmounts first.
        let _ = kill_process(Pid::from_child(&self.child), Signal::TERM);
        let _ = self.child.wait();
    }
}

pub struct Mount {
    process: Option<Helper>,
    point: PathBuf,
}

impl Mount {
    pub fn start(url: &str) -> Result<Self> {
        // Not a `TempDir` for long: that would empty the volume if the unmount failed.
        let mut mount = Self { process: None, point: TempDir::with_prefix("dafs-bench-")?.keep() };
        let mut command = host::own_command(Signal::TERM)?;
        command.args(["mount", url]).arg(&mount.point);
        mount.process = Some(Helper::start(command).context("cannot mount")?);
        Ok(mount)
    }

    pub fn path(&self) -> &Path {
        &self.point
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        self.process = None;
        let _ = std::fs::remove_dir(&self.point);
    }
}

/// A [`Worker`] under the shim. It times its batches itself, so the pipes cost nothing.
pub struct Shim(Helper);

impl Shim {
    pub fn start(url: &str, directory: &str, len: usize) -> Result<Self> {
        let mut command = host::own_command(Signal::TERM)?;
        command.args(["run", url, "--at", PREFIX, "--"]).arg(std::env::current_exe()?);
        command.args(["bench", "--worker", &format!("{len} {directory}")]);
        Helper::start(command).map(Self).context("cannot start a worker under `dafs run`")
    }
}

impl Front for Shim {
    fn batch(&mut self, work: Work, thorough: bool) -> Result<(Duration, usize)> {
        let input = self.0.child.stdin.as_mut().context("no input")?;
        input.write_all(format!("{} {thorough}\n", work as usize).as_bytes())?;
        let answer = self.0.line()?;
        let (nanos, bytes) = two_words(&answer)?;
        Ok((Duration::from_nanos(nanos.parse()?), bytes.parse()?))
    }
}

/// The other end of a [`Shim`].
pub fn obey(settings: &str) -> Result<()> {
    let (len, directory) = two_words(settings)?;
    let calls = Calls::posix("shim", Path::new(PREFIX), 0);
    let mut worker = Worker::new(calls, directory, len.parse()?)?;
    writeln!(io::stdout(), "ready")?;
    for order in io::stdin().lines() {
        let order = order?;
        let (work, thorough) = two_words(&order)?;
        let work = *Work::ALL.get(work.parse::<usize>()?).context("no such work")?;
        let (took, bytes) = worker.batch(work, thorough.parse()?)?;
        writeln!(io::stdout(), "{} {bytes}", took.as_nanos())?;
    }
    Ok(())
}

fn two_words(line: &str) -> Result<(&str, &str)> {
    line.trim_end().split_once(' ').with_context(|| format!("{line:?} is not two words"))
}
