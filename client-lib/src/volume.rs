//! The lowest layer: a server's volume, cached as far as delegations allow.
//!
//! What may be cached of a node is decided by its state machine, `dafs_coherence::client::NodeState`.
//! The code in here asks it, sends requests, and gives it what comes of them through `Volume::apply`.
//! Completions run one at a time in the order of arrival, which is the order that the machine needs.
//!
//! Lock order: an inode's state, then its opens, then any one of the table, the dirty list, the recalls
//! that are put off, the workers' queue, the cache, the disk cache and the provider. No thread waits or
//! submits a request while it holds one of them, and a second inode's state is only ever tried.

mod admin;
mod data;
mod disk;
mod layer;
mod locks;
mod names;
mod node;
mod recovery;
mod workers;

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::Duration;

use dafs_cache::{Cache, Manager};
use dafs_os::clock;
use dafs_os::memory::Sharing;
use dafs_os::sync::Mutex;
use dafs_os::thread::{self, Thread};
use dafs_proto::{Op, Outcome};
use dafs_transport::{Access, Address, Kind};

pub use data::buffer::Buffer;
pub(crate) use data::direct::Finish;
pub(crate) use data::handle::OpenFile;
use names::table::Table;
use node::inode::Inode;

use crate::disk::DiskCache;
use crate::layer::{Caller, Node, Tenant};
use crate::provider::{Dialer, Provider, Region, Request, protocol_error};
use crate::types::counters::Counters;
use crate::types::options::{DEFAULT_CACHE, Options, Register};
use crate::types::posix::device_of;
use crate::{Error, Result};

/// How long a disconnect waits for the server to take note.
const FAREWELL: Duration = Duration::from_secs(10);

pub(crate) struct Volume {
    me: Weak<Volume>,
    options: Options,
    provider: Provider<Volume>,
    counters: Arc<Counters>,
    /// None under `cache=0`, unless a disk cache needs a little to pass blocks through.
    pool: Option<Pool>,
    disk: DiskCache,
    sharing: Sharing,
    root: Arc<Inode>,
    device: u64,
    table: Mutex<Table>,
    /// Names that were cached since the last sweep and lead nowhere.
    negatives: AtomicUsize,
    dirty: node::dirty::Dirty,
    flusher: data::flusher::Bell,
    recalls: recovery::recall::Recalls,
    workers: workers::Workers,
    recovery: Mutex<recovery::reclaim::Recovery>,
    tickets: locks::request::Tickets,
    write_clock: node::write_clock::WriteClock,
    /// Numbers reports of opens, lock owners and tickets.
    serial: AtomicU64,
    ending: AtomicBool,
    /// Taken by the one disconnect that does the work.
    threads: Mutex<Option<Vec<Thread>>>,
}

/// The cache and what follows from its size.
struct Pool {
    cache: Arc<Cache>,
    region: Arc<Region>,
    size: usize,
    /// The most bytes that one step of a read or write covers.
    span: usize,
}

impl Caller {
    #[inline]
    fn manager(&self) -> Manager {
        self.tenant.as_ref().map_or_else(Manager::default, |tenant| tenant.manager)
    }

    fn request(&self, ops: Vec<Op>) -> Request {
        Request { identity: self.identity.as_deref().cloned(), ..Request::new(ops) }
    }
}

impl Pool {
    fn new(options: &Options, sharing: Sharing, kind: Kind) -> Result<Option<(Self, Register)>> {
        let block = options.block;
        let size = match options.cache.unwrap_or(DEFAULT_CACHE) {
            0 if options.disk_cache.is_some() => disk::STAGING,
            size => size / block * block,
        };
        if size == 0 {
            return Ok(None);
        }
        let cache = Cache::new(dafs_cache::Config { size, block, sharing }).map_err(|cause| {
            let errno = cause.raw_os_error().unwrap_or(libc::EINVAL);
            Error::new(
                errno,
                format!("cannot make a cache of {size} bytes ({cause}): lower cache="),
            )
        })?;
        // A size that nobody chose must fit any limit on locked memory, and cost nothing unused.
        let adapts = options.cache.is_none() && kind == Kind::Rdma;
        let usual = if adapts { Register::Elastic } else { Register::Upfront };
        let policy = options.register.unwrap_or(usual);
        let region = Region::new(Arc::clone(cache.memory()), Access::ReadWrite, policy);
        let span = (size / 4 / block * block).clamp(block, dafs_transport::MAX_TRANSFER);
        Ok(Some((Self { cache: Arc::new(cache), region, size, span }, policy)))
    }
}

impl Volume {
    pub fn connect(address: &Address, options: &Options) -> Result<Arc<Self>> {
        let mut dialer = Dialer::new(address, options)?;
        let dialed = dialer.first()?;
        let sharing = dialed.connection.sharing();
        let (pool, policy) = Pool::new(options, sharing, dialed.kind)?.unzip();
        let counters = Arc::new(Counters::default());
        let mut table = Table::new(pool.as_ref().map_or(0, |pool| pool.size), options);
        let root = table.intern(&dialed.welcome.root);
        let volume = Arc::new_cyclic(|me| Self {
            me: me.clone(),
            options: options.clone(),
            provider: Provider::new(me.clone(), options.timeout, Arc::clone(&counters)),
            counters,
            dirty: node::dirty::Dirty::new(
                pool.as_ref().map_or(0, |pool| pool.size),
                options.block,
            ),
            pool,
            disk: DiskCache::default(),
            sharing,
            device: device_of(root.id),
            root,
            table: Mutex::new(table),
            negatives: AtomicUsize::new(0),
            flusher: data::flusher::Bell::default(),
            recalls: recovery::recall::Recalls::default(),
            workers: workers::Workers::default(),
            recovery: Mutex::new(recovery::reclaim::Recovery::new(dialed.welcome.boot)),
            tickets: locks::request::Tickets::default(),
            write_clock: node::write_clock::WriteClock::default(),
            serial: AtomicU64::new(1),
            ending: AtomicBool::new(false),
            threads: Mutex::new(Some(Vec::new())),
        });
        volume.provider.attach(&dialed);
        let started = volume.start(dialer, policy);
        if started.is_err() {
            let _ = volume.end();
        }
        started.map(|()| volume)
    }

    fn start(self: &Arc<Self>, dialer: Dialer, policy: Option<Register>) -> Result<()> {
        let (session_thread, flusher) = (Arc::clone(self), Arc::clone(self));
        let mut threads = self.threads.lock();
        let threads = threads.get_or_insert_default();
        threads.push(thread::spawn("dafs-session", move || {
            session_thread.provider.run_session(dialer)
        })?);
        threads.push(thread::spawn("dafs-flusher", move || flusher.run_flusher())?);
        if let Some(pool) = &self.pool {
            self.provider.shed_from(&pool.region);
            if policy == Some(Register::Upfront) {
                self.provider.register(&pool.region)?;
            }
        }
        Ok(())
    }

    /// Flushes, says goodbye and stops the threads.
    fn end(&self) -> Result<()> {
        // Held throughout, so that an exit waits for another thread's disconnect.
        let mut threads = self.threads.lock();
        let Some(threads) = threads.take() else { return Ok(()) };
        self.ending.store(true, SeqCst);
        let flushed = self.flush_all();
        self.disk.close(|| self.tend_disk());
        // A goodbye would end the strong locks as if their updates were whole.
        let is_torn = |inode: &Arc<Inode>| inode.state.read().has_torn_update();
        let inodes = self.table.lock().all();
        if self.provider.is_up() && !inodes.iter().any(is_torn) {
            let promise = self.provider.promise(Request::new(vec![Op::Goodbye]), |_, _| Ok(()));
            let limit = Some(self.options.timeout.min(FAREWELL));
            self.provider.wait_until(limit, || promise.lock().is_some() || !self.provider.is_up());
        }
        self.provider.end();
        self.flusher.stop();
        self.workers.stop();
        // The session thread may be in the middle of dialling. It touches nothing once it has seen the end.
        threads.into_iter().skip(1).for_each(Thread::join);
        self.release_all();
        flushed
    }

    pub fn new_tenant(&self) -> Option<Arc<Tenant>> {
        let cache = Arc::clone(&self.pool.as_ref()?.cache);
        Some(Arc::new(Tenant::new(cache)))
    }

    pub fn transport(&self) -> &'static str {
        self.provider.transport()
    }

    #[inline]
    pub fn block_size(&self) -> usize {
        self.options.block
    }

    pub fn status(&self) -> Result<String> {
        let bytes = self.ask_bytes(Request::new(vec![Op::Status]))?;
        String::from_utf8(bytes).map_err(|_| protocol_error())
    }

    pub fn hand_over(&self, to: &str) -> Result<String> {
        let since = clock::now();
        let moves = self.provider.moves();
        let heir = self.ask_bytes(Request::new(vec![Op::HandOver { to: to.to_owned() }]))?;
        let heir = String::from_utf8(heir).map_err(|_| protocol_error())?;
        while self.provider.moves() == moves {
            if clock::now() > since + self.provider.timeout() {
                let why = format!("{heir} has not taken the volume over yet; see `dafs status`");
                return Err(crate::Error::new(libc::ETIMEDOUT, why));
            }
            thread::sleep(std::time::Duration::from_millis(10));
        }
        self.ask(Request::new(vec![Op::Usage])).map(|_| heir)
    }

    /// Sends operations that change nothing in the cache.
    fn ask(&self, request: Request) -> Result<Outcome> {
        self.provider.call(request, |_, mut answer| answer.last())
    }

    fn ask_bytes(&self, request: Request) -> Result<Vec<u8>> {
        match self.ask(request)? {
            Outcome::Bytes(bytes) => Ok(bytes),
            _ => Err(protocol_error()),
        }
    }

    fn next_serial(&self) -> u64 {
        self.serial.fetch_add(1, SeqCst)
    }

    /// Waits until the cache may be used.
    #[inline]
    fn trust(&self) -> Result<()> {
        if self.provider.is_trusted() { Ok(()) } else { self.regain_trust() }
    }

    #[cold]
    fn regain_trust(&self) -> Result<()> {
        let since = clock::coarse();
        while !self.provider.is_trusted() {
            self.hurry_recalls();
            self.provider.await_trust(since)?;
        }
        Ok(())
    }

    #[inline]
    fn inode<'a>(&self, node: &'a Node) -> Result<&'a Inode> {
        node.inner().ok_or_else(foreign)
    }

    #[inline]
    fn shared_inode(&self, node: &Node) -> Result<Arc<Inode>> {
        node.shared().ok_or_else(foreign)
    }
}

#[cold]
fn foreign() -> Error {
    Error::new(libc::EXDEV, "the node belongs to another volume")
}
