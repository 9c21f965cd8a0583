//! Internal to dafs: the FUSE mount, described in `docs/mount.md`.
//!
//! A request goes from `workers` to its handler in `ops`, which calls the client's top layer.
//! A recall comes the other way, through `kernel`.
#![deny(unsafe_code)]

mod abi;
mod access_lists;
mod appends;
mod calls;
mod control;
mod device;
mod flags;
mod inodes;
mod kernel;
mod listings;
mod names;
mod ops;
mod pages;
mod point;
mod process;
mod removed;
mod table;
mod utab;
mod workers;

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use dafs_client::layer::Watcher;
use dafs_client::{Client, OpenOptions};
use dafs_os::thread::sleep;
use zerocopy::IntoBytes;

use abi::feature;
pub use control::Control;
use device::{Device, MAX_TRANSFER, REQUEST_BUFFER};
pub use flags::Flags;
use kernel::{Kernel, Recalls};
use ops::FileSystem;
use pages::WHOLE;
pub use point::MountPoint;
use workers::Workers;

/// How often the mount looks for a reason to end, and for callers that are being killed.
const TICK: Duration = Duration::from_millis(50);
/// How often it drops what it keeps for processes that have ended.
const TIDY: Duration = Duration::from_secs(1);

/// A user and group that no key is likely to be.
const STRANGER: u32 = 65533;

/// A mounted volume, which is being served.
pub struct Mount {
    point: MountPoint,
    workers: Arc<Workers>,
    _recalls: Arc<dyn Watcher>,
    _line: Option<utab::Line>,
}

impl Mount {
    /// Mounts the directory `top` of what `client` sees. `source` is what the mount table shows.
    pub fn new(
        client: Client,
        top: &Path,
        source: &str,
        point: MountPoint,
        mut flags: Flags,
    ) -> io::Result<Self> {
        let layer = Arc::clone(client.layer()?.0);
        let directory = OpenOptions::from_flags(libc::O_PATH | libc::O_DIRECTORY, 0)?;
        let root = client.open_with(top, &directory)?.node()?.clone();
        if layer.usage(&root)?.f_flag & libc::ST_RDONLY != 0 {
            flags.apply("ro");
        }
        let device = Device(point.mount(source, may_serve_everyone(&client)?, flags)?);
        // Through a layer, a file's size takes a read of the file, which a plain listing must not
        // pay for. Each of several volumes may have layers.
        let lists_attributes = layer.below().is_none() && client.transport() != "none";
        let start = || {
            let features = negotiate(&device, lists_attributes)?;
            // After the negotiation, which sets it too.
            point.widen_read_ahead();
            let kernel = Arc::new(Kernel::new(device, root, features));
            let recalls: Arc<dyn Watcher> = Arc::new(Recalls(Arc::clone(&kernel)));
            layer.watch(Arc::downgrade(&recalls));
            Ok((Workers::start(FileSystem::new(client, kernel)?)?, recalls))
        };
        match start() {
            Ok((workers, _recalls)) => {
                Ok(Self { _line: point.announce(source), point, workers, _recalls })
            }
            Err(error) => point.unmount().and(Err(error)),
        }
    }

    /// Serves until the directory is unmounted or `stop` says so, and then flushes.
    pub fn serve(self, stop: impl Fn() -> bool) -> io::Result<()> {
        let fs = &self.workers.fs;
        let mut tidied = Instant::now();
        while !self.workers.wait_for_unmount(TICK) {
            if stop() {
                self.detach();
                break;
            }
            // Starting a read can wait after all, if the file has just been written.
            self.workers.keep_one_free();
            fs.calls.release_the_dying(&fs.kernel.device);
            if tidied.elapsed() > TIDY {
                fs.tidy();
                tidied = Instant::now();
            }
        }
        self.workers.refuse_from_now_on();
        let flushed = fs.client.disconnect();
        // The process cannot end while a thread waits in the kernel for a request's lock.
        while fs.kernel.has_errands() {
            fs.calls.refuse_all(&fs.kernel.device);
            sleep(Duration::from_millis(1));
        }
        Ok(flushed?)
    }

    /// Unmounts, and collects what programs have stored into mappings that they still have.
    fn detach(&self) {
        let fs = &self.workers.fs;
        if let Err(error) = self.point.unmount() {
            tracing::warn!("the mount point is still in use: {error}");
        }
        for inode in fs.kernel.inodes.all() {
            if inode.state.lock().pages.writer().is_some() {
                fs.kernel.purge(&inode, vec![WHOLE]);
                fs.kernel.await_purge(&inode, None);
            }
        }
    }
}

/// Only root may, and only with a key that the server lets act for others. Otherwise other users
/// would work under the key's identity, wherever the cache answers by itself.
fn may_serve_everyone(client: &Client) -> io::Result<bool> {
    if !rustix::process::geteuid().is_root() {
        return Ok(false);
    }
    let (layer, caller) = client.layer()?;
    let stranger = caller.acting_for(STRANGER, STRANGER, Vec::new());
    let asked = layer.xattr_names(&stranger, &layer.root()?);
    let refused = asked.err().filter(|error| error.errno() == libc::EPERM);
    Ok(refused.inspect(|why| tracing::warn!("only root can use this mount: {why}")).is_none())
}

/// Answers the kernel's first request, and gives the features that it offered.
fn negotiate(device: &Device, lists_attributes: bool) -> io::Result<u64> {
    let mut buffer = vec![0; REQUEST_BUFFER];
    let first = device.receive(&mut buffer)?.filter(|(first, _)| first.opcode == abi::opcode::INIT);
    let (header, mut arguments) = first.ok_or_else(|| io::Error::other("unmounted at once"))?;
    let init: abi::InitIn = arguments.take()?;
    if (init.major, init.minor) < (abi::MAJOR, abi::OLDEST_MINOR) {
        device.refuse(header.unique, libc::EPROTO);
        return Err(io::Error::other("the mount needs Linux 5.4 or later; use `dafs run` here"));
    }
    let mut offered = u64::from(init.flags);
    if offered & feature::INIT_EXT != 0 {
        offered |= u64::from(arguments.take::<u32>()?) << 32;
    }
    // Not the write-back cache: with it, the kernel ignores the sizes that other clients set.
    let wanted = feature::ASYNC_READ
        | feature::POSIX_LOCKS
        | feature::BIG_WRITES
        | feature::DONT_MASK
        | feature::FLOCK_LOCKS
        | feature::AUTO_INVAL_DATA
        | if lists_attributes { feature::READDIRPLUS } else { 0 }
        | feature::ASYNC_DIO
        | feature::PARALLEL_DIROPS
        | feature::POSIX_ACL
        | feature::MAX_PAGES
        | feature::CACHE_SYMLINKS
        | feature::HANDLE_KILLPRIV_V2
        | feature::INIT_EXT
        | feature::DIRECT_IO_ALLOW_MMAP;
    let reply = abi::InitOut {
        major: abi::MAJOR,
        minor: abi::MINOR,
        max_readahead: init.max_readahead,
        flags: (offered & wanted) as u32,
        flags2: ((offered & wanted) >> 32) as u32,
        max_background: workers::MAX_BACKGROUND,
        congestion_threshold: workers::MAX_BACKGROUND / 4 * 3,
        max_write: MAX_TRANSFER as u32,
        max_pages: (MAX_TRANSFER / rustix::param::page_size()) as u16,
        time_gran: 1,
        ..Default::default()
    };
    device.reply(header.unique, reply.as_bytes(), &[]);
    Ok(offered)
}
