//! `dafs run`: starts a program with the preload shim.

mod shim;

use std::env;
use std::ffi::{OsStr, OsString};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::{self, Component, Path, PathBuf};
use std::process::{self, Command};

use anyhow::{Context, Result, bail, ensure};
use dafs_client::Client;
use dafs_transport::Address;

/// A program that knows nothing of dafs may be killed at any time after it has closed a file.
const DEFAULTS: &str = "close=flush";

#[derive(clap::Args)]
pub struct Args {
    /// The volume, or a directory on it, such as tcp://host/data
    url: OsString,
    /// Where the program finds it; this path need not exist
    #[arg(long, value_name = "PREFIX")]
    at: PathBuf,
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
}

pub fn run(Args { url, at, command }: Args) -> Result<()> {
    if let Some(outer) = env::var_os("DAFS_RUN_AT").filter(|prefix| !prefix.is_empty()) {
        bail!(
            "this is already under `dafs run --at {outer:?}`, which serves one volume: \
             set DAFS_RUN_AT= to leave it, or use dafs mount"
        );
    }
    let (prefix, shim) = (prefix(&at)?, shim::find()?);
    let address = Address::from_bytes(url.as_bytes())?;
    let url = crate::url::lasting_url(&address, DEFAULTS)?;
    let directory = checked_directory(&url, &address.path)?;

    let mut preload = env::var_os("LD_PRELOAD").unwrap_or_default();
    // Last, because sanitizers insist on being first.
    preload.extend([OsStr::new(if preload.is_empty() { "" } else { ":" }), shim.as_os_str()]);
    let (name, arguments) = (&command[0], &command[1..]);
    let mut program = Command::new(name);
    if path::absolute(name).is_ok_and(|it| it.starts_with(&prefix))
        && name.as_bytes().contains(&b'/')
    {
        // Only a process that has the shim can start a program that lies on the volume.
        program = Command::new("/bin/sh");
        program.args(["-c", r#"exec "$@""#, "dafs"]).arg(name);
    }
    program.args(arguments).env("LD_PRELOAD", preload).env("DAFS_RUN_URL", url);
    let error = program.env("DAFS_RUN_AT", prefix).env("DAFS_RUN_DIR", directory).exec();
    let _ = writeln!(io::stderr(), "dafs: cannot run {name:?}: {error}");
    // As a shell and `env` do.
    process::exit(if error.kind() == io::ErrorKind::NotFound { 127 } else { 126 })
}

fn prefix(at: &Path) -> Result<PathBuf> {
    let prefix: PathBuf = path::absolute(at).context("bad --at")?.components().collect();
    let plain = prefix.components().all(|name| name != Component::ParentDir);
    ensure!(plain, "--at {at:?} has `..` in it: give the path without");
    let needed = ["/", "/proc", "/dev"].iter().any(|needed| prefix == Path::new(needed));
    ensure!(!needed, "--at {at:?} would hide files that every program needs: try --at /dafs");
    Ok(prefix)
}

/// Connects once, so that a wrong address or key is one clear line and not a program's "I/O error".
fn checked_directory(url: &str, path: &[u8]) -> Result<PathBuf> {
    let directory = Path::new("/").join(OsStr::from_bytes(path));
    let client = Client::connect(url)?;
    let is_directory = client.metadata(&directory)?.is_dir();
    client.disconnect()?;
    ensure!(is_directory, "{directory:?} on the volume is not a directory: name one that is");
    Ok(directory)
}
