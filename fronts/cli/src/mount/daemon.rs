//! `dafs mount --daemon`: the mount in a process that outlives the command.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;
use std::os::unix::process::CommandExt;
use std::process::{self, Command, Stdio};

use anyhow::{Context, Result, bail};

use super::Args;

/// Starts the mount's process, and returns when that is ready.
pub fn start(args: &Args) -> Result<()> {
    let mut command = Command::new(std::env::current_exe().context("cannot find dafs itself")?);
    command.arg0("dafs").args(["mount", "--detach"]);
    command.args(args.options.iter().map(|list| format!("--options={list}")));
    command.arg("--").arg(&args.url).arg(&args.dir).stdin(Stdio::null()).stdout(Stdio::piped());
    let mut mount = command.spawn().context("cannot start the mount's process")?;
    let mut ready = Vec::new();
    if let Some(output) = mount.stdout.take() {
        BufReader::new(output).read_until(b'\n', &mut ready)?;
    }
    if !ready.is_empty() {
        return Ok(());
    }
    let status = mount.wait()?;
    match status.code() {
        // It has given the reason, on the standard error that the two share.
        Some(code @ 1..) => process::exit(code),
        _ => bail!("the mount's process ended before it was ready: {status}"),
    }
}

/// Lets go of the terminal, the working directory and the caller's standard error.
///
/// It comes after the mounting: an automounter makes every process group but its own wait for that.
pub fn detach() {
    // None of these is worth ending a mount for.
    let _ = rustix::process::setsid();
    let _ = std::env::set_current_dir("/");
    if let Ok(null) = File::options().write(true).open("/dev/null") {
        // SAFETY: standard error stays open, and nothing owns it.
        unsafe { libc::dup2(null.as_raw_fd(), libc::STDERR_FILENO) };
    }
}

/// Logs to the system log, and to standard error until [`detach`].
pub fn start_log() -> Result<()> {
    let log = tracing_subscriber::fmt().with_writer(|| SystemLog).log_internal_errors(false);
    let log = log.with_ansi(false).without_time().with_target(false);
    log.with_max_level(crate::serve::log_level()?).init();
    Ok(())
}

/// Takes one line of the log in each write.
struct SystemLog;

impl Write for SystemLog {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let _ = io::stderr().write_all(line);
        let text = line.trim_ascii();
        let severity = match text {
            _ if text.starts_with(b"ERROR") => libc::LOG_ERR,
            _ if text.starts_with(b"WARN") => libc::LOG_WARNING,
            _ => libc::LOG_INFO,
        };
        let head = format!("<{}>dafs[{}]: ", libc::LOG_DAEMON | severity, process::id());
        let socket = UnixDatagram::unbound()?;
        // A log that is stuck, perhaps on this very mount, must not stop a request.
        socket.set_nonblocking(true)?;
        socket.send_to(&[head.as_bytes(), text].concat(), "/dev/log")?;
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
