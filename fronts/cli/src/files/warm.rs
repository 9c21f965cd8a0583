//! `dafs warm`.

use std::collections::HashSet;
use std::ffi::OsString;
use std::num::NonZero;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use anyhow::{Context, Result, anyhow, ensure};
use dafs_client::{Advice, Client, Metadata};
use dafs_disk_cache::{Directory, Store};
use dafs_transport::Address;
use indicatif::{ProgressBar, ProgressStyle};

use super::both;
use super::output::Output;
use super::volumes::Volumes;

#[derive(clap::Args)]
pub struct Args {
    /// A file or directory, such as tcp://HOST/VOLUME/PATH?disk-cache=DIR
    url: OsString,
    /// How many files to read at once
    #[arg(short, long, value_name = "N", default_value = "16")]
    jobs: NonZero<u8>,
    /// Show no progress bar
    #[arg(short, long)]
    quiet: bool,
}

struct Wanted {
    path: PathBuf,
    inode: u64,
    len: u64,
}

pub fn run(args: Args, volumes: &mut Volumes) -> Result<()> {
    let query = Address::from_bytes(args.url.as_bytes())?.query;
    let cache = dafs_client::disk_cache_options(&query)?.0;
    let cache = cache.context("there is no cache to fill: add disk-cache=DIR to the address")?;
    let (client, root) = volumes.remote(&args.url)?;
    let (mut files, top) = (Vec::new(), client.metadata(&root)?);
    let listed = find_files(&client, root.into(), &top, &mut files);

    let bytes = files.iter().map(|file| file.len).sum();
    let style = "{wide_bar} {bytes} of {total_bytes}, {bytes_per_sec}, {eta} left";
    let progress = if args.quiet { ProgressBar::hidden() } else { ProgressBar::new(bytes) };
    let progress = progress.with_style(ProgressStyle::with_template(style)?);
    let read = read_all(&client, &files, args.jobs, &progress);
    progress.finish_and_clear();
    both(listed, read)?;

    // The disconnect waits until the disk has it all.
    client.disconnect()?;
    check_cached(&cache, &files)?;
    Output::with(|output| output.put(format!("cached {} files, {bytes} bytes\n", files.len())))
}

/// Goes on past a directory that cannot be read. It follows no symbolic link, but caches each.
fn find_files(
    client: &Client,
    path: PathBuf,
    info: &Metadata,
    files: &mut Vec<Wanted>,
) -> Result<()> {
    let mut result = Ok(());
    if info.is_file() {
        files.push(Wanted { path, inode: info.inode(), len: info.len() });
    } else if info.is_symlink() {
        client.read_link(&path)?;
    } else if info.is_dir() {
        for entry in client.read_dir(&path)? {
            let entry = entry?;
            let info = entry.metadata().map_err(anyhow::Error::from);
            let found =
                info.and_then(|info| find_files(client, path.join(entry.name()), &info, files));
            result = both(result, found);
        }
    }
    result
}

fn read_all(
    client: &Client,
    files: &[Wanted],
    jobs: NonZero<u8>,
    progress: &ProgressBar,
) -> Result<()> {
    let next = AtomicUsize::new(0);
    let work = || {
        let mut buffer = vec![0; 1 << 20];
        let mine = std::iter::from_fn(|| files.get(next.fetch_add(1, Relaxed)));
        mine.map(|file| read(client, &file.path, &mut buffer, progress)).fold(Ok(()), both)
    };
    std::thread::scope(|scope| {
        let threads = Vec::from_iter((0..jobs.get()).map(|_| scope.spawn(work)));
        let results = threads.into_iter().map(|thread| thread.join());
        results
            .map(|it| it.unwrap_or_else(|_| Err(anyhow!("a reader has crashed"))))
            .fold(Ok(()), both)
    })
}

fn read(client: &Client, path: &Path, buffer: &mut [u8], progress: &ProgressBar) -> Result<()> {
    let file = client.open(path)?;
    file.advise(0, 0, Advice::Sequential)?;
    loop {
        match file.read_next(buffer).with_context(|| format!("cannot read {path:?}"))? {
            0 => return Ok(()),
            len => progress.inc(len as u64),
        }
    }
}

/// A read succeeds whether or not the cache has kept its bytes, so this asks the cache.
fn check_cached(cache: &Path, files: &[Wanted]) -> Result<()> {
    let store = Store::open(&Directory::inspect(cache)?)?;
    let (catalog, mut whole) = (store.catalog(), HashSet::new());
    catalog.walk(|_, node, record| {
        let is_whole = record.cached_bytes(catalog.settings.block) == record.attr.size;
        whole.extend(is_whole.then_some(node.inode));
    });
    let missing = files.iter().filter(|file| !whole.contains(&file.inode)).count();
    ensure!(
        missing == 0,
        "{missing} of {} files are not wholly cached: raise disk-cache-size=, which is {} bytes, make \
         room on the cache's disk, or wait until nobody is writing them",
        files.len(),
        catalog.settings.limit
    );
    Ok(())
}
