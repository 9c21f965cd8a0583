//! One file of a layer, shared by all its opens.
//!
//! A hold is taken before the file's lock, never under it: getting one may wait for another client,
//! which may wait for a thread that has a hold and wants the lock.

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};

use dafs_layers::chunked::{Backing, ChunkedFile, Codec};
use dafs_os::sync::{Mutex, RwLock};

use super::WHOLE;
use crate::layer::{Delegation, Guard, Handle, Hold};
use crate::{Error, Extent, Result};

pub(super) struct Contents {
    known: RwLock<Known>,
    /// Whether a writer of this client has yet to finish the file.
    unfinished: AtomicBool,
    /// The opens of the stored file, and whether each may write.
    opens: Mutex<Vec<(Weak<dyn Handle>, bool)>>,
    /// The holds that callers have, and whether each is exclusive.
    lent: Mutex<Vec<(Weak<Lent>, bool)>>,
    is_ordered: bool,
}

/// What was true of the stored file at `version`.
struct Known {
    file: ChunkedFile,
    size: Option<u64>,
    version: u64,
    losses: u32,
}

/// A caller's hold. Calls meanwhile share it, since a second one would wait for any recall that the
/// first puts off. They keep only the inner part, so that it does not pass from call to call.
struct Lent(Arc<Hold>);

impl Guard for Arc<Lent> {
    fn is_intact(&self) -> bool {
        self.0.is_intact()
    }
}

impl Contents {
    pub fn new(codec: Arc<Codec>, is_ordered: bool) -> Self {
        let known = Known { file: ChunkedFile::new(codec), size: None, version: 0, losses: 0 };
        let (unfinished, opens, lent) = Default::default();
        Self { known: RwLock::new(known), unfinished, opens, lent, is_ordered }
    }

    pub fn note_open(&self, stored: &Arc<dyn Handle>, write: bool) {
        let mut opens = self.opens.lock();
        opens.retain(|(open, _)| open.strong_count() > 0);
        opens.push((Arc::downgrade(stored), write));
    }

    pub fn any_open(&self, write: bool) -> Option<Arc<dyn Handle>> {
        self.opens.lock().iter().filter(|open| open.1 >= write).find_map(|open| open.0.upgrade())
    }

    pub fn weight(&self) -> u64 {
        size_of::<Self>() as u64 + self.known.read().file.weight()
    }

    pub fn known_size(&self, held: Delegation) -> Option<u64> {
        let known = self.known.read();
        known.size.filter(|_| held.read && held.version == known.version)
    }

    /// Reads, if all that it takes is in this layer's memory.
    pub fn read_known(&self, held: Delegation, buffer: &mut [u8], offset: u64) -> Option<usize> {
        let known = self.known.read();
        let is_current = held.read && held.version == known.version;
        is_current.then(|| known.file.read_kept(buffer, offset))?
    }

    /// The size of the contents; of the stored file if that cannot be decoded.
    pub fn size(&self, stored: &dyn Handle) -> Result<u64> {
        self.observe(stored, |hold| self.size_under(hold, stored))
    }

    fn size_under(&self, hold: &Hold, stored: &dyn Handle) -> Result<u64> {
        self.under(hold, stored, |known, backing| match known.size {
            Some(size) => Ok(size),
            None => match known.file.size(backing) {
                Ok(size) => Ok(*known.size.insert(size)),
                Err(error) if backing.is_undecodable(&error) => Ok(hold.len()),
                Err(error) => Err(error),
            },
        })
    }

    /// A hold for a caller.
    pub fn lend(&self, stored: &dyn Handle, exclusive: bool) -> Result<Hold> {
        let lent = Arc::new(Lent(Arc::new(stored.hold(WHOLE, exclusive)?)));
        let size = self.size_under(&lent.0, stored)?;
        let mut all = self.lent.lock();
        all.retain(|(lent, _)| lent.strong_count() > 0);
        all.push((Arc::downgrade(&lent), exclusive));
        let (version, losses) = (lent.0.version(), lent.0.losses);
        let mut hold = Hold::guarded(version, lent).with_len(size);
        hold.losses = losses;
        Ok(hold)
    }

    pub fn read(&self, stored: &dyn Handle, buffer: &mut [u8], offset: u64) -> Result<usize> {
        self.observe(stored, |hold| {
            self.under(hold, stored, |known, backing| known.file.read(backing, buffer, offset))
        })
    }

    pub fn find_extent(
        &self,
        stored: &dyn Handle,
        offset: u64,
        what: Extent,
    ) -> Result<Option<u64>> {
        self.observe(stored, |hold| {
            self.under(hold, stored, |known, backing| match what {
                Extent::Data => known.file.next_data(backing, offset),
                Extent::Hole => known.file.next_hole(backing, offset),
            })
        })
    }

    /// Runs `look` under a hold, and again if a stall has let a writer in meanwhile.
    fn observe<T>(
        &self,
        stored: &dyn Handle,
        mut look: impl FnMut(&Hold) -> Result<T>,
    ) -> Result<T> {
        loop {
            let lent = self.lent_hold(false);
            let hold = lent.clone().map_or_else(|| stored.hold(WHOLE, false).map(Arc::new), Ok)?;
            let seen = look(&hold);
            if hold.is_intact() {
                return seen;
            }
            let mut known = self.known.write();
            known.file.forget();
            known.size = None;
            // Only its borrower can take a lent one anew.
            if lent.is_some() || seen.as_ref().is_err_and(|error| error.errno() != libc::EIO) {
                return seen;
            }
        }
    }

    /// Runs `work` as one step among all clients, views and threads.
    pub fn change<T>(
        &self,
        stored: &dyn Handle,
        work: impl FnOnce(&mut ChunkedFile, &dyn Backing) -> dafs_layers::Result<T>,
    ) -> Result<T> {
        self.under(&*self.hold(stored, true)?, stored, |known, backing| {
            known.size = None;
            let result = work(&mut known.file, backing);
            self.unfinished.store(known.file.is_unfinished(), SeqCst);
            result
        })
    }

    /// Finishes what this client has written.
    pub fn finish(&self, stored: &dyn Handle) -> Result<()> {
        if !self.unfinished.swap(false, SeqCst) {
            return Ok(());
        }
        self.change(stored, ChunkedFile::finish_own)
    }

    /// Finishes what any client has written, if the file can be decoded.
    pub fn finish_updates(&self, stored: &dyn Handle) -> Result<()> {
        self.under(&*self.hold(stored, true)?, stored, |known, backing| {
            self.unfinished.store(false, SeqCst);
            match known.file.finish(backing) {
                Err(error) if backing.is_undecodable(&error) => Ok(()),
                result => result,
            }
        })
    }

    fn lent_hold(&self, exclusive: bool) -> Option<Arc<Hold>> {
        let all = self.lent.lock();
        let lent = all.iter().filter(|lent| lent.1 >= exclusive).find_map(|lent| lent.0.upgrade());
        drop(all);
        lent.map(|lent| Arc::clone(&lent.0))
    }

    fn hold(&self, stored: &dyn Handle, exclusive: bool) -> Result<Arc<Hold>> {
        self.lent_hold(exclusive).map_or_else(|| stored.hold(WHOLE, exclusive).map(Arc::new), Ok)
    }

    fn under<T>(
        &self,
        hold: &Hold,
        stored: &dyn Handle,
        work: impl FnOnce(&mut Known, &Stored<'_>) -> dafs_layers::Result<T>,
    ) -> Result<T> {
        let mut known = self.known.write();
        if known.losses != hold.losses {
            known.file.forget();
        }
        if (known.version, known.losses) != (hold.version(), hold.losses) {
            known.file.catch_up();
            (known.size, known.version, known.losses) = (None, hold.version(), hold.losses);
        }
        let backing = Stored { handle: stored, is_ordered: self.is_ordered, failed: false.into() };
        Ok(work(&mut known, &backing)?)
    }
}

/// The stored file, as the format uses it.
struct Stored<'a> {
    handle: &'a dyn Handle,
    is_ordered: bool,
    failed: Cell<bool>,
}

impl Stored<'_> {
    /// Whether the error comes from what is stored, and not from getting at it.
    fn is_undecodable(&self, error: &dafs_layers::Error) -> bool {
        error.errno == libc::EIO && !self.failed.get()
    }

    fn failure(&self, error: Error) -> dafs_layers::Error {
        self.failed.set(true);
        dafs_layers::Error::new(error.errno(), error.to_string())
    }
}

impl Backing for Stored<'_> {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> dafs_layers::Result<usize> {
        // An error may cut a read short too, and must not pass for the end of the file.
        let mut done = 0;
        while done < buffer.len() {
            let count = self.handle.read_at(&mut buffer[done..], offset + done as u64);
            let count = count.map_err(|error| self.failure(error));
            // A chunked layer beneath refuses what it cannot decode in the same way.
            self.failed.set(count.is_err() && !self.is_ordered);
            match count? {
                0 => break,
                count => done += count,
            }
        }
        Ok(done)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> dafs_layers::Result<()> {
        let mut done = 0;
        while done < data.len() {
            let count = self.handle.write_at(&data[done..], offset + done as u64);
            match count.map_err(|error| self.failure(error))? {
                0 => return Err(self.failure(Error::from_errno(libc::ENOSPC))),
                count => done += count,
            }
        }
        Ok(())
    }

    fn set_len(&self, len: u64) -> dafs_layers::Result<()> {
        self.handle.set_len(len).map_err(|error| self.failure(error))
    }

    fn order(&self) -> dafs_layers::Result<()> {
        if self.is_ordered { Ok(()) } else { self.handle.sync().map_err(|it| self.failure(it)) }
    }
}
