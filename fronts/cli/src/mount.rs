//! `dafs mount`.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use dafs_client::Client;
use dafs_fuse::{Mount, MountPoint};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

#[derive(clap::Args)]
pub struct Args {
    /// The volume, such as rdma://host/data?cache=1G
    url: String,
    /// The directory to mount it on; `fusermount3 -u DIR` or SIGTERM ends the mount
    dir: PathBuf,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    crate::serve::start_log()?;
    let point = MountPoint::new(&args.dir)?;
    let client = Client::connect(&args.url)?;
    let stop = Arc::new(AtomicBool::new(false));
    for signal in [SIGTERM, SIGINT, SIGHUP] {
        signal_hook::flag::register(signal, Arc::clone(&stop))?;
    }
    // Every user can read the mount table, and the options name key files.
    let source = args.url.rsplit_once('?').map_or(&*args.url, |(source, _)| source);
    let transport = client.transport();
    let mount = Mount::new(client, source, point)?;
    // A mount whose output is closed serves all the same.
    let _ = std::io::Write::write_all(
        &mut std::io::stdout(),
        format!("mounted {source} on {} over {transport}: ready\n", args.dir.display()).as_bytes(),
    );
    Ok(mount.serve(|| stop.load(SeqCst))?)
}
