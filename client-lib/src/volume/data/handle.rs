//! An open file of the volume: it checks each call, and passes it to the part that does the work.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};

use dafs_proto::limits::MAX_OFFSET;
use dafs_proto::{Changes, Op, Range};

use super::readahead::Window;
use crate::layer::{Caller, Handle, Hold, Node};
use crate::provider::Request;
use crate::types::access::{Access, check_offset};
use crate::types::error::fail;
use crate::volume::Volume;
use crate::volume::node::blocks::numbers_of;
use crate::volume::node::inode::{Fence, Inode, State};
use crate::volume::node::opens::Share;
use crate::{Advice, Error, Extent, Lock, OpenOptions, Result, View};

/// The priority of blocks that the application has done with.
pub(in crate::volume) const UNWANTED: i32 = i32::MIN;

pub(crate) struct OpenFile {
    pub(in crate::volume) volume: Arc<Volume>,
    pub(in crate::volume) inode: Arc<Inode>,
    pub caller: Caller,
    share: Share,
    /// Not under `O_DIRECT`.
    cached: AtomicBool,
    pub(in crate::volume) window: Window,
    pub no_reuse: AtomicBool,
    /// The file's losses that this open need not report.
    losses_seen: AtomicU32,
    /// Its number as an owner of locks; 0 until it needs one.
    owner: AtomicU64,
}

impl OpenFile {
    #[inline]
    pub(in crate::volume) fn new(
        volume: Arc<Volume>,
        inode: Arc<Inode>,
        caller: Caller,
        share: Share,
        options: &OpenOptions,
    ) -> Self {
        let mut losses_seen = 0;
        if inode.troubled.load(Relaxed) {
            let state = inode.state.read();
            let losses = &state.rare().losses;
            losses_seen = losses.count() - u32::from(losses.has_unreported());
        }
        Self {
            volume,
            inode,
            caller,
            share,
            cached: AtomicBool::new(!options.has(libc::O_DIRECT)),
            window: Window::new(),
            no_reuse: AtomicBool::new(false),
            losses_seen: AtomicU32::new(losses_seen),
            owner: AtomicU64::new(0),
        }
    }

    #[inline]
    fn access(&self) -> Access {
        Access { read: self.share.access[0], write: self.share.access[1] }
    }

    pub(in crate::volume) fn is_writable(&self) -> bool {
        self.access().write
    }

    #[inline]
    pub(in crate::volume) fn is_cached(&self) -> bool {
        self.cached.load(Relaxed)
    }

    #[inline]
    pub fn node(&self) -> Node {
        Arc::clone(&self.inode).into_node()
    }

    #[inline]
    pub fn check_read(&self, offset: u64, len: usize) -> Result<()> {
        self.access().check_read()?;
        check_offset(offset, len)?;
        if self.inode.format == libc::S_IFDIR { fail(libc::EISDIR) } else { Ok(()) }
    }

    #[inline]
    pub fn check_write(&self, offset: u64, len: usize) -> Result<()> {
        self.access().check_write()?;
        check_offset(offset, len)?;
        self.check_trouble()
    }

    /// After a stall, learns what was lost before the application changes more in good faith.
    #[inline]
    fn await_news(&self) -> Result<()> {
        let could_lose = || {
            let state = self.inode.state.read();
            state.is_dirty() || state.counts_on_locks()
        };
        if !self.volume.provider.is_trusted() && could_lose() {
            self.volume.trust()
        } else {
            Ok(())
        }
    }

    /// Reports a loss once, and a failing write-back for as long as it fails.
    #[inline]
    fn check_trouble(&self) -> Result<()> {
        if !self.inode.troubled.load(Relaxed) {
            return Ok(());
        }
        let is_stuck = self.inode.state.read().rare().stuck.is_some();
        let flushed = if is_stuck { self.volume.flush_file(&self.inode) } else { Ok(()) };
        self.check_loss().and(flushed)
    }

    pub(in crate::volume) fn check_loss(&self) -> Result<()> {
        if !self.inode.troubled.load(Relaxed) {
            return Ok(());
        }
        let mut state = self.inode.state.write();
        let losses = &mut state.rare_mut().losses;
        let is_new = self.losses_seen.swap(losses.count(), Relaxed) != losses.count();
        is_new.then(|| losses.report()).flatten().map_or(Ok(()), Err)
    }

    /// Whether there is a loss that this open has yet to report.
    #[inline]
    pub(in crate::volume) fn has_news(&self, state: &State) -> bool {
        state.rare().losses.count() != self.losses_seen.load(Relaxed)
    }

    /// What stops a change that begins now, should the file's locks be lost before it goes out.
    pub(in crate::volume) fn fence(&self) -> Result<Fence> {
        let fence = self.inode.state.read().rare().lock_fence.clone();
        self.check_loss().map(|()| fence)
    }

    pub(in crate::volume) fn fenced<T>(
        &self,
        change: impl FnOnce(Fence) -> Result<T>,
    ) -> Result<T> {
        change(self.fence()?).map_err(|error| match error.errno() {
            libc::ECANCELED => self.check_loss().err().unwrap_or_else(fenced_off),
            _ => error,
        })
    }

    pub(in crate::volume) fn lock_on_wire(&self, lock: &Lock) -> Result<dafs_proto::Lock> {
        // The top bits keep these apart from the numbers that callers are likely to choose.
        let fresh = 0xdaf5 << 48 | self.volume.next_serial();
        let owner = match lock.owner {
            Some(owner) => owner,
            None => self.owner.compare_exchange(0, fresh, Relaxed, Relaxed).err().unwrap_or(fresh),
        };
        lock.on_wire(owner)
    }

    fn rank(&self, range: Range, priority: i32) {
        let Some(pool) = &self.volume.pool else { return };
        let state = self.inode.state.read();
        let numbers = state.blocks.numbers(numbers_of(range, self.volume.block_size()));
        for block in numbers.into_iter().filter_map(|number| state.blocks.ready(number)) {
            pool.cache.set_temporary_priority(&block.buffer, self.caller.manager(), priority);
        }
    }
}

pub(in crate::volume) fn fenced_off() -> Error {
    Error::new(libc::EIO, "the file's locks ended with this client's lease; take them again")
}

impl Handle for OpenFile {
    fn below(&self) -> Option<&dyn Handle> {
        None
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        self.check_read(offset, buffer.len())?;
        let count = self.read(buffer, offset)?;
        if self.no_reuse.load(Relaxed) {
            // Only the blocks that were read to their end.
            let (end, block) = (offset + count as u64, self.volume.block_size() as u64);
            self.rank(Range::new(offset, end - end % block), UNWANTED);
        }
        Ok(count)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> Result<usize> {
        self.await_news()?;
        self.check_write(offset, data.len())?;
        let written = self.write(data, Some(offset))?;
        self.check_loss()?;
        Ok((written.end - written.start) as usize)
    }

    fn append(&self, data: &[u8]) -> Result<std::ops::Range<u64>> {
        self.await_news()?;
        self.check_write(0, data.len())?;
        let written = self.write(data, None)?;
        self.check_loss().map(|()| written)
    }

    fn set_len(&self, len: u64) -> Result<()> {
        self.access().check_set_len(len)?;
        self.await_news()?;
        let changes = Changes { size: Some(len), ..Changes::default() };
        self.fenced(|fence| self.volume.change(&Caller::default(), &self.inode, changes, fence))
    }

    fn allocate(&self, mode: i32, offset: u64, len: u64) -> Result<()> {
        self.access().check_allocate(offset, len)?;
        self.await_news()?;
        self.check_trouble()?;
        self.fenced(|fence| self.volume.allocate(&self.inode, mode, offset, len, fence))
    }

    fn find_extent(&self, offset: u64, what: Extent) -> Result<Option<u64>> {
        self.volume.find_extent(&self.inode, offset, what)
    }

    fn copy_from(
        &self,
        source: &dyn Handle,
        bytes: std::ops::Range<u64>,
        offset: u64,
    ) -> Result<u64> {
        let source = (source as &dyn std::any::Any).downcast_ref::<Self>();
        let Some(source) = source.filter(|it| Arc::ptr_eq(&it.volume, &self.volume)) else {
            return Err(Error::new(
                libc::EXDEV,
                "the two files are not on one volume of one client",
            ));
        };
        source.check_read(bytes.start, 0)?;
        self.await_news()?;
        self.check_write(offset, 0)?;
        self.fenced(|fence| self.volume.copy((&source.inode, bytes), (&self.inode, offset), fence))
    }

    fn view(&self, offset: u64) -> Result<View> {
        self.check_read(offset, 0)?;
        self.borrow(offset)
    }

    fn sync(&self) -> Result<()> {
        let synced = self.volume.sync_file(&self.inode);
        self.check_loss().and(synced)
    }

    fn write_back(&self) -> Result<()> {
        let flushed = self.volume.flush_file(&self.inode);
        self.check_loss().and(flushed)
    }

    fn check(&self) -> Result<()> {
        if !self.share.access[1] {
            return Ok(());
        }
        // Only the server can tell whether the writes outlived a lease that has run out here.
        let is_doubtful = !self.volume.provider.is_trusted() && self.inode.state.read().is_dirty();
        if self.volume.options.close_flushes || is_doubtful {
            return self.write_back();
        }
        self.check_trouble()
    }

    fn lock(&self, lock: &Lock, patience: Option<&dyn Fn() -> bool>) -> Result<()> {
        self.access().check_lock(lock)?;
        self.volume.take_lock(&self.inode, self.lock_on_wire(lock)?, patience)
    }

    fn test_lock(&self, lock: &Lock) -> Result<Option<Lock>> {
        Ok(self.volume.find_conflict(&self.inode, self.lock_on_wire(lock)?)?.map(Lock::from_wire))
    }

    fn unlock(&self, lock: &Lock) -> Result<()> {
        let released = self.volume.release_lock(&self.inode, self.lock_on_wire(lock)?);
        self.check_loss().and(released)
    }

    fn advise(&self, range: std::ops::Range<u64>, advice: Advice) -> Result<()> {
        let range = Range::new(range.start.min(MAX_OFFSET), range.end);
        match advice {
            _ if self.inode.format != libc::S_IFREG => {}
            Advice::Normal | Advice::Sequential | Advice::Random => {
                self.no_reuse.fetch_and(advice != Advice::Normal, Relaxed);
                self.window.advise(advice);
            }
            Advice::NoReuse => self.no_reuse.store(true, Relaxed),
            Advice::DontNeed => self.rank(range, UNWANTED),
            Advice::WillNeed if self.share.access[0] && self.prefetch(range)? => {}
            Advice::WillNeed => {
                let advice = libc::POSIX_FADV_WILLNEED as u32;
                let op = Op::Advise { node: self.inode.id, range, advice };
                self.volume.provider.submit(Request::new(vec![op]), |_, _| {});
            }
        }
        Ok(())
    }

    fn set_direct(&self, on: bool) -> Result<()> {
        self.cached.store(!on, Relaxed);
        Ok(())
    }

    fn set_temporary_priority(&self, range: std::ops::Range<u64>, priority: i32) -> Result<()> {
        self.rank(Range::new(range.start, range.end), priority);
        Ok(())
    }

    fn hold(&self, range: std::ops::Range<u64>, exclusive: bool) -> Result<Hold> {
        if range.is_empty() || range.start > MAX_OFFSET || self.inode.format != libc::S_IFREG {
            return Err(Error::new(libc::EINVAL, "a hold needs some bytes of a regular file"));
        }
        self.volume.hold(&self.inode, Range::new(range.start, range.end), exclusive)
    }
}

impl Drop for OpenFile {
    #[inline]
    fn drop(&mut self) {
        match *self.owner.get_mut() {
            0 => {}
            owner => self.volume.release_locks(&self.inode, Some(owner)),
        }
        self.volume.close_file(&self.inode, self.share);
    }
}
