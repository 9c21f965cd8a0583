//! `dafs mount`, and the commands that act on a mount.

mod daemon;
pub mod helpers;
mod options;
mod record;
pub mod stats;

use std::ffi::OsStr;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use dafs_client::Client;
use dafs_fuse::{Control, Mount, MountPoint};
use dafs_transport::Address;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use options::Options;
use record::Record;

/// Between tries to reach a server that is not there yet.
const RETRY: Duration = Duration::from_millis(250);

#[derive(clap::Args)]
pub struct Args {
    /// Return once the mount is ready, and serve it in the background
    #[arg(long)]
    daemon: bool,
    /// This is the process that --daemon starts
    #[arg(long, hide = true)]
    detach: bool,
    /// As in fstab: ro, noexec and the like, wait=SECONDS for the server, and an address's options
    #[arg(short, long, value_name = "OPTION,...")]
    options: Vec<String>,
    /// The volume or a directory on it, such as rdma://host/data/projects?cache=1G
    url: String,
    /// The directory to mount it on; umount or SIGTERM ends the mount
    dir: PathBuf,
}

#[derive(clap::Args)]
pub struct SyncArgs {
    /// Where the volume is mounted
    dir: PathBuf,
}

pub fn sync(args: &SyncArgs) -> Result<()> {
    Control::at(&args.dir)?.sync().with_context(|| format!("cannot sync {:?}", args.dir))
}

pub fn run(args: Args) -> Result<()> {
    let options = Options::parse(&args.options)?;
    if options.remount {
        return Ok(Control::at(&args.dir)?.remount(options.flags)?);
    }
    if args.daemon {
        return daemon::start(&args);
    }
    if args.detach { daemon::start_log() } else { crate::serve::start_log() }?;
    let point = MountPoint::new(&args.dir)?;
    // Every user can read the mount table, and the options name key files.
    let (source, query) = args.url.rsplit_once('?').unwrap_or((&args.url, ""));
    let url = format!("{source}?{query}&{}", options.query);
    let (client, top, record) = connect_within(options.wait, &url, source)?;
    let stop = Arc::new(AtomicBool::new(false));
    for signal in [SIGTERM, SIGINT, SIGHUP] {
        signal_hook::flag::register(signal, Arc::clone(&stop))?;
    }
    let transport = client.transport();
    let served = Mount::new(client, &top, source, point, options.flags).and_then(|mount| {
        if args.detach {
            daemon::detach();
        }
        let ready = format!("mounted {source} on {} over {transport}: ready\n", args.dir.display());
        // A mount whose output is closed serves all the same.
        let _ = io::stdout().write_all(ready.as_bytes());
        let served = mount.serve(|| stop.load(SeqCst));
        // A daemon has only its log left to say it in.
        if let (Err(error), true) = (&served, args.detach) {
            tracing::error!("{error}");
        }
        served
    });
    record.remove();
    Ok(served?)
}

/// Tries for up to `wait`, unless the failure is one that no wait mends.
fn connect_within(wait: Duration, url: &str, source: &str) -> Result<(Client, PathBuf, Record)> {
    let (since, mut has_told) = (Instant::now(), false);
    loop {
        let error = match connect(url, source) {
            Ok(connected) => return Ok(connected),
            Err(error) => error,
        };
        let errno = error.downcast_ref().map(dafs_client::Error::errno);
        if matches!(errno, None | Some(libc::EINVAL | libc::EACCES | libc::EPERM)) || wait.is_zero()
        {
            return Err(error);
        }
        if since.elapsed() >= wait {
            return Err(error.context(format!("no server within wait={}", wait.as_secs_f64())));
        }
        if !std::mem::replace(&mut has_told, true) {
            tracing::info!("waiting for the server: {error}");
        }
        std::thread::sleep(RETRY);
    }
}

/// The client, the directory that the address names, and the record of the session.
fn connect(url: &str, source: &str) -> Result<(Client, PathBuf, Record)> {
    // At each try: only a socket that exists shows where its path ends in an `shm` address.
    let address = Address::from_bytes(url.as_bytes())?;
    let volume = crate::url::lasting_url(&address, "")?;
    record::end_predecessors(source, |number| Client::end_dead_session(&volume, number));
    let number = dafs_os::random();
    let client = Client::connect_as(&volume, number)?;
    let top = Path::new("/").join(OsStr::from_bytes(&address.path));
    Ok((client, top, Record::create(source, number)))
}
