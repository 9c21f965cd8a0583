//! Requests that read and write.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use dafs_client::Result;
use dafs_client::layer::{Handle, Hold};
use zerocopy::IntoBytes;

use super::{FileSystem, Replied, Request, fail};
use crate::abi::{self, IoIn};
use crate::appends::Turn;
use crate::inodes::Inode;
use crate::pages::{WHOLE, round};
use crate::workers::MAX_BACKGROUND;

/// Tells recalls that the kernel keeps some pages locked for a request, until it is dropped.
struct Locked<'a>(&'a Inode, u64);

impl<'a> Locked<'a> {
    fn new(inode: &'a Inode, request: &Request<'_>, range: Range<u64>) -> Self {
        inode.state.lock().pages.lock(request.header.unique, range);
        Self(inode, request.header.unique)
    }

    /// Whether nothing was recalled since `epoch`. If so, later recalls wait for these pages.
    fn confirm(&self, epoch: u64) -> bool {
        let mut state = self.0.state.lock();
        if state.epoch == epoch {
            state.pages.unlock(self.1);
        }
        state.epoch == epoch
    }
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        self.0.state.lock().pages.unlock(self.1);
    }
}

impl FileSystem {
    pub(super) fn read(&self, inode: &Arc<Inode>, request: &mut Request<'_>) -> Result<Replied> {
        let IoIn { fh, offset, size, io_flags, .. } = request.arguments.take()?;
        let open = self.opens.get(fh)?;
        let handle = &*open.handle;
        let output = std::mem::take(&mut request.output);
        let Some(buffer) = output.get_mut(..size as usize) else { return fail(libc::EINVAL) };
        let bypasses_pages = io_flags & abi::IO_LOCKOWNER != 0;
        if bypasses_pages
            && open.is_direct
            && self.start_read(request, handle, offset, buffer.len())
        {
            return Ok(Replied::InFlight);
        }
        (request.before_waiting)();
        if offset == 0 {
            self.kernel.note_access(inode);
        }
        if bypasses_pages {
            let count = handle.read_at(buffer, offset)?;
            return Ok(self.reply(request, &buffer[..count]));
        }
        let range = round(&(offset..offset + u64::from(size)));
        let locked = Locked::new(inode, request, range.clone());
        if let Some(epoch) = self.covered(inode, &range) {
            let count = handle.read_at(buffer, offset)?;
            if locked.confirm(epoch) {
                return Ok(self.reply(request, &buffer[..count]));
            }
        }
        let hold = hold(inode, handle, &range);
        let epoch = self.covered(inode, &range);
        let count = handle.read_at(buffer, offset)?;
        let lasting = epoch.is_some_and(|epoch| locked.confirm(epoch));
        drop(locked);
        if !lasting && hold.is_err() {
            // No delegation is to be had, as when offline. The pages serve this one call.
            self.kernel.distrust(inode);
        }
        let replied = self.reply(request, &buffer[..count]);
        if !lasting && hold.is_ok() {
            // The delegation is recalled already, and lasts only as long as the hold.
            self.kernel.recall_pages(inode, range);
        }
        Ok(replied)
    }

    /// The epoch, if the client has the delegation that cached pages of `range` need.
    fn covered(&self, inode: &Inode, range: &Range<u64>) -> Option<u64> {
        let trust = self.kernel.trust(&*self.layer, inode, range.clone());
        let exclusive = inode.state.lock().pages.writer().is_some();
        if exclusive { trust.held.write } else { trust.held.read }.then_some(trust.epoch)
    }

    pub(super) fn write(&self, inode: &Arc<Inode>, request: &mut Request<'_>) -> Result<Replied> {
        let io: IoIn = request.arguments.take()?;
        let (handle, data) = (&*self.opens.get(io.fh)?.handle, request.arguments.rest());
        if io.io_flags & abi::WRITE_KILL_SUIDGID != 0 {
            self.drop_privileges(inode)?;
        }
        let turn = (io.flags & libc::O_APPEND != 0 && io.io_flags & abi::IO_LOCKOWNER != 0)
            .then(|| Turn::wait(inode, io.offset));
        let written = if io.io_flags & abi::WRITE_CACHE != 0 {
            // A mapping can outlast the last close.
            let written = write_mapped(handle, data, io.offset)
                .and_then(|written| self.sync_if_unmounting(handle).map(|()| written));
            inode.state.lock().pages.note_laundered();
            written.inspect_err(|error| tracing::warn!("cannot write a mapped page: {error}"))?
        } else if io.io_flags & abi::IO_LOCKOWNER != 0 {
            self.write_around_pages(inode, handle, data, &io)?
        } else {
            self.write_through_pages(inode, handle, data, &io, request)?
        };
        let mut state = inode.state.lock();
        state.told.size = state.told.size.max(io.offset + written as u64);
        state.appends.reach(io.offset + written as u64);
        drop(state);
        drop(turn);
        Ok(self.reply(request, abi::SizeOut { size: written as u32, padding: 0 }.as_bytes()))
    }

    fn write_around_pages(
        &self,
        inode: &Arc<Inode>,
        handle: &dyn Handle,
        data: &[u8],
        io: &IoIn,
    ) -> Result<usize> {
        let written = put(handle, data, io)?;
        if !written.is_empty() && inode.state.lock().pages.is_used() {
            // An asynchronous write takes the room of a read-ahead, whose locked pages it may wait
            // for. If too many did, none could end. The next `read` waits for the purge instead.
            if self.invalidating.fetch_add(1, Relaxed) < usize::from(MAX_BACKGROUND / 2) {
                self.kernel.device.invalidate_pages(inode.id, &written);
            } else {
                self.kernel.purge(inode, vec![written.clone()]);
                self.kernel.device.invalidate_attributes(inode.id);
            }
            self.invalidating.fetch_sub(1, Relaxed);
        }
        if io.flags & libc::O_DSYNC != 0 {
            handle.sync()?;
        }
        Ok((written.end - written.start) as usize)
    }

    /// The kernel has put the data into its pages already, and may keep the last one locked.
    fn write_through_pages(
        &self,
        inode: &Arc<Inode>,
        handle: &dyn Handle,
        data: &[u8],
        io: &IoIn,
        request: &Request<'_>,
    ) -> Result<usize> {
        let meant = io.offset..io.offset + data.len() as u64;
        let before = inode.state.lock().epoch;
        let locked = Locked::new(inode, request, round(&(meant.end.saturating_sub(1)..meant.end)));
        let is_covered = || self.covered(inode, &round(&meant)).is_some();
        let secured = is_covered() || (hold(inode, handle, &round(&meant)).is_ok() && is_covered());
        let written = put(handle, data, io);
        if !(secured && written.as_ref() == Ok(&meant) && locked.confirm(before)) {
            let appended = io.flags & libc::O_APPEND != 0;
            self.kernel.purge(inode, vec![if appended { WHOLE } else { meant }]);
        }
        written.map(|written| (written.end - written.start) as usize)
    }

    pub(super) fn allocate(
        &self,
        inode: &Arc<Inode>,
        request: &mut Request<'_>,
    ) -> Result<Replied> {
        let abi::FallocateIn { fh, offset, length, mode, .. } = request.arguments.take()?;
        self.opens.get(fh)?.handle.allocate(mode, offset, length)?;
        inode.state.lock().appends.reach(offset.saturating_add(length));
        Ok(self.reply(request, &[]))
    }

    pub(super) fn sync(&self, _: &Arc<Inode>, request: &mut Request<'_>) -> Result<Replied> {
        let synced = self.opens.get(request.arguments.take()?)?.handle.sync();
        synced.inspect_err(|error| tracing::warn!("fsync failed: {error}"))?;
        Ok(self.reply(request, &[]))
    }
}

/// Gets the delegation that cached pages of `range` need.
fn hold(inode: &Inode, reader: &dyn Handle, range: &Range<u64>) -> Result<Hold> {
    // During a recall, it would get the delegation that is about to go.
    let mut state = inode.state.lock();
    while state.recalls > 0 {
        state = inode.changed.wait(state);
    }
    let writer = state.pages.writer().cloned();
    drop(state);
    writer.as_deref().unwrap_or(reader).hold(range.clone(), writer.is_some())
}

/// Writes, and tells where. The kernel's idea of the end of the file is not used for an append.
fn put(handle: &dyn Handle, data: &[u8], io: &IoIn) -> Result<Range<u64>> {
    if io.flags & libc::O_APPEND != 0 {
        return handle.append(data);
    }
    Ok(io.offset..io.offset + handle.write_at(data, io.offset)? as u64)
}

/// The kernel ignores a short count here, so the error behind one has to surface.
fn write_mapped(handle: &dyn Handle, data: &[u8], offset: u64) -> Result<usize> {
    let mut done = 0;
    while done < data.len() {
        match handle.write_at(&data[done..], offset + done as u64)? {
            0 => return fail(libc::EIO),
            count => done += count,
        }
    }
    Ok(done)
}
