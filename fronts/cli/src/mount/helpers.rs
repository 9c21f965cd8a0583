//! `mount.dafs` and `umount.fuse.dafs`: this program, as `mount` and `umount` call it.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::{self, Command};
use std::time::Duration;

use anyhow::{Result, bail};
use clap::Parser;
use dafs_fuse::Control;

use super::Args;
use super::options::Options;

/// How long `umount` waits for the mount's process, once the writes are safe.
const FAREWELL: Duration = Duration::from_secs(2);

/// Mount a dafs volume; mount(8) calls this for the type dafs
#[derive(Parser)]
#[command(name = "mount.dafs", version)]
struct MountHelper {
    /// The volume, or a directory on it
    url: String,
    /// The directory to mount it on
    dir: PathBuf,
    /// As for `dafs mount`
    #[arg(short, value_name = "OPTION,...")]
    options: Vec<String>,
    /// Check the options, and mount nothing
    #[arg(short)]
    fake: bool,
    #[command(flatten)]
    ignored: Ignored,
}

/// Unmount a dafs volume once its delayed writes are safe; umount(8) calls this
#[derive(Parser)]
#[command(name = "umount.fuse.dafs", version)]
struct UnmountHelper {
    /// Where the volume is mounted
    dir: PathBuf,
    /// Do not wait for the delayed writes, and fail the calls that are waiting
    #[arg(short)]
    force: bool,
    /// Detach now; the mount flushes when its last file is closed
    #[arg(short)]
    lazy: bool,
    /// If it is busy, remount it read-only
    #[arg(short)]
    read_only: bool,
    #[command(flatten)]
    ignored: Ignored,
}

/// What `mount` and `umount` may pass to any helper.
#[derive(clap::Args)]
struct Ignored {
    #[arg(short, hide = true)]
    no_mtab: bool,
    #[arg(short, hide = true)]
    sloppy: bool,
    #[arg(short, hide = true)]
    verbose: bool,
    #[arg(short, hide = true)]
    type_name: Option<String>,
}

/// Does a helper's work, if the program was started under the name of one.
pub fn run() -> Option<Result<()>> {
    match Path::new(&std::env::args_os().next()?).file_name()?.to_str()? {
        "mount.dafs" | "mount.fuse.dafs" => Some(mount(MountHelper::parse())),
        "umount.fuse.dafs" => Some(unmount(&UnmountHelper::parse())),
        _ => None,
    }
}

fn mount(MountHelper { url, dir, options, fake, .. }: MountHelper) -> Result<()> {
    if fake {
        return Options::parse(&options).map(drop);
    }
    super::run(Args { daemon: true, detach: false, options, url, dir })
}

fn unmount(args: &UnmountHelper) -> Result<()> {
    let (control, dir) = (Control::at(&args.dir)?, &args.dir);
    if args.force || args.lazy {
        return Ok(detach(args)?);
    }
    match control.prepare_to_unmount() {
        Ok(()) => {}
        Err(error) => match error.raw_os_error() {
            // The mount's process is dead, so there is nothing left to save.
            Some(libc::ENOTCONN | libc::ECONNABORTED) => {}
            // It is another user's mount, or one of the first release.
            Some(libc::EACCES | libc::EOPNOTSUPP) => {
                let _ = writeln!(
                    io::stderr(),
                    "dafs: cannot ask {dir:?} to flush; it does so as it ends"
                );
            }
            _ => bail!(
                "{dir:?} stays mounted, because not every write is safe: {error}; \
                 try again, or give the writes up with `umount -f`"
            ),
        },
    }
    Ok(control.await_end(FAREWELL, || detach(args))?)
}

/// Leaves the rest to the system's tools, which keep their own tables and have their own messages.
fn detach(args: &UnmountHelper) -> io::Result<()> {
    let (program, flags) = match rustix::process::geteuid().is_root() {
        true => (
            "umount",
            vec![(true, "-i"), (args.force, "-f"), (args.lazy, "-l"), (args.read_only, "-r")],
        ),
        false => ("fusermount3", vec![(true, "-u"), (args.lazy, "-z")]),
    };
    let flags = flags.into_iter().filter_map(|(is_on, flag)| is_on.then_some(flag));
    let status = Command::new(program).args(flags).arg("--").arg(&args.dir).status();
    match status.map_err(|error| io::Error::other(format!("cannot run {program}: {error}")))? {
        status if status.success() => Ok(()),
        status => process::exit(status.code().unwrap_or(1)),
    }
}
