//! Requests that open and close.

use std::ffi::OsStr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use dafs_client::layer::{Caller, Handle, Node, Opened, Target};
use dafs_client::{Attributes, Error, OpenOptions, Result};
use dafs_os::sync::Mutex;
use dafs_proto::{Identity, Rights};
use rustc_hash::FxHashMap;
use zerocopy::IntoBytes;

use super::listing::Listing;
use super::{FileSystem, Replied, Request, fail};
use crate::abi::{self, Attr, InHeader, OpenOut, feature};
use crate::access_lists::List;
use crate::inodes::Inode;
use crate::pages::WHOLE;
use crate::process::{self, Process};

/// How long the kernel may take to walk a path again.
const RETRY_TIME: Duration = Duration::from_secs(1);

/// An open file or directory.
pub struct Open {
    pub handle: Arc<dyn Handle>,
    pub listing: Mutex<Listing>,
    /// It was opened with `O_DSYNC`, which a request to copy does not tell.
    pub syncs: bool,
    /// It bypasses the client's cache.
    pub is_direct: bool,
    /// The kernel tells of each close of a descriptor, and not only of the last.
    pub reports_closes: bool,
    writes: bool,
}

#[derive(Default)]
pub struct Opens {
    latest: AtomicU64,
    table: Mutex<FxHashMap<u64, Arc<Open>>>,
    /// By thread.
    retries: Mutex<FxHashMap<u32, Retry>>,
}

/// An open that found its file removed. The kernel walks the path again, but only once, so the
/// file that it finds then is kept open from the lookup on.
struct Retry {
    since: Instant,
    kept: Option<Box<dyn Handle>>,
}

impl Opens {
    pub fn get(&self, fh: u64) -> Result<Arc<Open>> {
        self.table.lock().get(&fh).cloned().ok_or_else(|| Error::from_errno(libc::EBADF))
    }

    pub fn drop_old_retries(&self) {
        let is_old = |_: &u32, retry: &mut Retry| retry.since.elapsed() > RETRY_TIME;
        let old: Vec<_> = self.retries.lock().extract_if(is_old).collect();
        if old.iter().any(|(_, retry)| retry.kept.is_some()) {
            // Closing may wait for the server. With no thread to be had, it happens here.
            let _ = dafs_os::thread::spawn("dafs-close", move || drop(old));
        }
    }
}

/// The flags that matter below. Each write says itself whether it appends or syncs.
fn options(flags: i32, more: i32, mode: u32) -> Result<OpenOptions> {
    OpenOptions::from_flags(flags & (libc::O_ACCMODE | libc::O_DIRECT | more), mode)
}

impl FileSystem {
    pub(super) fn open(&self, inode: &Arc<Inode>, request: &mut Request<'_>) -> Result<Replied> {
        let abi::OpenIn { flags, .. } = request.arguments.take()?;
        let header = &request.header;
        let _retry = self.opens.retries.lock().remove(&header.pid);
        let process = self.process(header)?;
        let mut caller = process.manager.clone();
        // To run a program, its user needs no right to read it.
        if flags & abi::FMODE_EXEC == 0 {
            caller = self.as_user(header, caller);
        }
        let opened = self.layer.open(&caller, Target::Node(&inode.node), &options(flags, 0, 0)?);
        if opened.as_ref().is_err_and(|error| error.errno() == libc::ESTALE) {
            let retry = Retry { since: Instant::now(), kept: None };
            let _replaced = self.opens.retries.lock().insert(header.pid, retry);
        }
        let Some(handle) = opened?.handle else { return fail(libc::ENXIO) };
        let out = self.register(inode, handle, flags, &process);
        let replied = self.reply(request, out.as_bytes());
        if replied == Replied::Lost {
            self.close(inode, out.fh);
        }
        Ok(replied)
    }

    pub(super) fn keep_for_retry(&self, header: &InHeader, node: &Node) -> Result<()> {
        if node.format() != libc::S_IFREG || !self.opens.retries.lock().contains_key(&header.pid) {
            return Ok(());
        }
        match self.layer.open(&self.own, Target::Node(node), &OpenOptions::new().read(true)) {
            Ok(Opened { handle: kept, .. }) => {
                let retry = Retry { since: Instant::now(), kept };
                let _replaced = self.opens.retries.lock().insert(header.pid, retry);
                Ok(())
            }
            Err(error) if error.errno() == libc::ESTALE => Err(error),
            // If it matters, the open itself will say so.
            Err(_) => Ok(()),
        }
    }

    pub(super) fn create(&self, dir: &Arc<Inode>, request: &mut Request<'_>) -> Result<Replied> {
        let abi::CreateIn { flags, mode, umask, .. } = request.arguments.take()?;
        let (name, header) = (request.arguments.name()?, &request.header);
        let process = self.process(header)?;
        let (caller, mode) =
            self.as_user(header, process.manager.clone()).creating(mode & 0o7777, umask);
        let trust = self.change_names(dir);
        let (node, handle, created) = self.open_name(&caller, dir, name, flags, mode)?;
        // The kernel took the name for absent, and so has checked no permission on the file.
        if !created {
            self.check_rights(header, &node, flags)?;
            if flags & libc::O_TRUNC != 0 {
                self.layer.set_attributes(&caller, &node, &Attributes::new().len(0))?;
            }
        }
        let attr = self.attr(&node)?;
        let (inode, _) = self.kernel.inodes.refer(node);
        let mut out = self.register(&inode, handle, flags, &process);
        out.open_flags &= !abi::FOPEN_KEEP_CACHE;
        let replied = self.reply_entry(
            request,
            (dir, &trust, name),
            &inode,
            (attr, Duration::ZERO),
            out.as_bytes(),
        );
        if replied == Replied::Lost {
            self.close(&inode, out.fh);
        }
        Ok(replied)
    }

    pub(super) fn create_unnamed(
        &self,
        dir: &Arc<Inode>,
        request: &mut Request<'_>,
    ) -> Result<Replied> {
        let abi::CreateIn { flags, mode, umask, .. } = request.arguments.take()?;
        let header = &request.header;
        let process = self.process(header)?;
        let (caller, mode) =
            self.as_user(header, process.manager.clone()).creating(mode & 0o7777, umask);
        let options = options(flags, libc::O_EXCL, mode)?.unnamed(true);
        let Opened { node, handle, .. } =
            self.layer.open(&caller, Target::Node(&dir.node), &options)?;
        let (Some(handle), attr) = (handle, self.attr(&node)?) else { return fail(libc::EIO) };
        let (inode, _) = self.kernel.inodes.refer(node);
        inode.state.lock().told = attr;
        let out = self.register(&inode, handle, flags, &process);
        let entry = abi::EntryOut { nodeid: inode.id, attr, ..Default::default() };
        let replied = self.reply_with(request, entry.as_bytes(), out.as_bytes());
        if replied == Replied::Lost {
            self.close(&inode, out.fh);
            self.kernel.inodes.forget(inode.id, 1);
        }
        Ok(replied)
    }

    fn open_name(
        &self,
        caller: &Caller,
        dir: &Inode,
        name: &OsStr,
        flags: i32,
        mode: u32,
    ) -> Result<(Node, Box<dyn Handle>, bool)> {
        let options = options(flags, libc::O_EXCL, mode)?.create(true);
        match self.layer.open(caller, Target::Name(&dir.node, name), &options)? {
            Opened { node, handle: Some(handle), created, .. }
                if node.format() == libc::S_IFREG =>
            {
                Ok((node, handle, created))
            }
            // Another client has put something else there, so the kernel has to walk again.
            _ => fail(libc::ESTALE),
        }
    }

    fn check_rights(&self, header: &InHeader, node: &Node, flags: i32) -> Result<()> {
        if !self.is_guest(header) || header.uid == 0 {
            return Ok(());
        }
        let user =
            Identity { uid: header.uid, gid: header.gid, groups: process::groups(header.pid) };
        let needed = match flags & libc::O_ACCMODE {
            libc::O_WRONLY => Rights::WRITE,
            libc::O_RDONLY if flags & libc::O_TRUNC == 0 => Rights::READ,
            _ => Rights::READ | Rights::WRITE,
        };
        let Attr { mode, uid, gid, .. } = self.attr(node)?;
        let attr = dafs_proto::Attr { mode, uid, gid, ..Default::default() };
        let list = Some(self.fetch_list(node, List::Access)?).filter(|list| !list.is_empty());
        if user.may(needed, &attr, || list) { Ok(()) } else { fail(libc::EACCES) }
    }

    /// Numbers an open, and chooses how it uses the page cache.
    fn register(
        &self,
        inode: &Inode,
        handle: Box<dyn Handle>,
        flags: i32,
        opener: &Process,
    ) -> OpenOut {
        let fh = self.opens.latest.fetch_add(1, Relaxed) + 1;
        let handle = Arc::<dyn Handle>::from(handle);
        let (syncs, writes) =
            (flags & libc::O_DSYNC != 0, flags & libc::O_ACCMODE != libc::O_RDONLY);
        // Closing a file that is only read has nothing to do but end the process's locks.
        let is_scanned = inode.node.format() == libc::S_IFREG && opener.note_open(writes);
        let reports_closes = !is_scanned || !inode.state.lock().holders.is_empty();
        let is_dir = inode.node.format() == libc::S_IFDIR;
        let listing = if is_dir { self.open_listing(inode) } else { Listing::default() };
        let (is_in_run, listing) = (listing.is_in_run, Mutex::new(listing));
        let is_direct = flags & libc::O_DIRECT != 0;
        let open =
            Open { handle: Arc::clone(&handle), listing, syncs, is_direct, reports_closes, writes };
        self.opens.table.lock().insert(fh, Arc::new(open));
        let out = |open_flags| OpenOut { fh, open_flags, padding: 0 };
        if is_dir {
            return out(abi::FOPEN_KEEP_CACHE + u32::from(is_in_run) * abi::FOPEN_CACHE_DIR);
        }
        match flags & libc::O_ACCMODE {
            libc::O_RDONLY => {
                inode.state.lock().pages.open(fh, None);
                out(abi::FOPEN_KEEP_CACHE + u32::from(!reports_closes) * abi::FOPEN_NOFLUSH)
            }
            // It cannot be mapped or read, so pages would be one more copy and nothing else.
            libc::O_WRONLY => out(abi::FOPEN_DIRECT_IO | abi::FOPEN_KEEP_CACHE),
            _ => {
                let mut state = inode.state.lock();
                state.epoch += 1;
                state.pages.open(fh, Some(handle));
                drop(state);
                // From now on every page needs the exclusive delegation.
                let keep = self.layer.delegation(&inode.node, WHOLE).write;
                // The page cache would cut an append in two at the end of a page.
                let direct =
                    flags & libc::O_APPEND != 0 && self.kernel.has(feature::DIRECT_IO_ALLOW_MMAP);
                out(u32::from(keep) * abi::FOPEN_KEEP_CACHE
                    + u32::from(direct) * abi::FOPEN_DIRECT_IO)
            }
        }
    }

    /// One descriptor is closed, and its caller waits.
    pub(super) fn flush(&self, inode: &Arc<Inode>, request: &mut Request<'_>) -> Result<Replied> {
        let abi::FlushIn { fh, lock_owner, .. } = request.arguments.take()?;
        let open = self.opens.get(fh)?;
        let mut checked = open.handle.check();
        if open.writes {
            checked = checked.and_then(|()| self.sync_if_unmounting(&*open.handle));
        }
        let unlocked = self.unlock_at_close(inode, &open, fh, lock_owner);
        checked.inspect_err(|error| tracing::warn!("a delayed write failed: {error}"))?;
        unlocked.map(|()| self.reply(request, &[]))
    }

    /// The last descriptor and mapping of an open are gone. Nobody waits for this.
    pub(super) fn release(&self, inode: &Arc<Inode>, request: &mut Request<'_>) -> Result<Replied> {
        let fh = request.arguments.take()?;
        // First, so that closes that wait for the server do not use up the background requests.
        let replied = self.reply(request, &[]);
        self.close(inode, fh);
        Ok(replied)
    }

    fn close(&self, inode: &Inode, fh: u64) {
        let Some(open) = self.opens.table.lock().remove(&fh) else { return };
        inode.state.lock().pages.close(fh);
        if open.listing.lock().is_in_run {
            inode.leave_run();
        }
        self.unlock_at_release(inode, &open, fh);
    }
}
