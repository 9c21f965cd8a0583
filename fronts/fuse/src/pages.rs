//! The kernel's page cache.
//!
//! A page is cached only under a delegation. A store into a mapping tells the mount nothing, so
//! while a file is open in a way that allows one, that delegation is exclusive.
//!
//! Where a page could not be invalidated in time, the attributes have been. The kernel fetches
//! them before every `read`, and that request waits in [`Kernel::await_purge`].

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use dafs_client::layer::Handle;

use crate::inodes::Inode;
use crate::kernel::Kernel;

pub const WHOLE: Range<u64> = 0..u64::MAX;
/// An invalidation that takes longer may be waiting for a locked page.
const SUSPICION: Duration = Duration::from_millis(1);

/// New pages are not recalled before their reader has had this long to use them.
const TENURE: Duration = Duration::from_micros(300);

#[derive(Default)]
pub struct Pages {
    /// The file has been open through the page cache.
    used: bool,
    /// Some page may be cached with no delegation, and no invalidation is on its way.
    distrusted: bool,
    /// The opens that allow a shared, writable mapping.
    writers: Vec<(u64, Arc<dyn Handle>)>,
    /// The pages that requests in progress keep locked.
    locked: Vec<(u64, Range<u64>)>,
    /// Counts the dirty pages' writes that have ended.
    laundered: u64,
    /// When a request last let go of pages.
    filled: Option<Instant>,
    started: u64,
    purging: BTreeSet<u64>,
}

impl Pages {
    pub fn is_used(&self) -> bool {
        self.used
    }

    pub fn distrust(&mut self) {
        self.distrusted = self.used;
    }

    pub fn are_current(&self) -> bool {
        !self.distrusted && self.purging.is_empty()
    }

    pub fn writer(&self) -> Option<&Arc<dyn Handle>> {
        self.writers.first().map(|(_, handle)| handle)
    }

    pub fn open(&mut self, fh: u64, writer: Option<Arc<dyn Handle>>) {
        self.used = true;
        self.writers.extend(writer.map(|handle| (fh, handle)));
    }

    pub fn close(&mut self, fh: u64) {
        self.writers.retain(|(open, _)| *open != fh);
    }

    pub fn lock(&mut self, request: u64, range: Range<u64>) {
        self.locked.push((request, range));
    }

    pub fn unlock(&mut self, request: u64) {
        self.locked.retain(|(other, _)| *other != request);
        self.filled = Some(Instant::now());
    }

    pub fn note_laundered(&mut self) {
        self.laundered += 1;
    }

    /// The parts of `range` that no request keeps locked.
    fn unlocked(&self, range: &Range<u64>) -> Vec<Range<u64>> {
        self.locked.iter().fold(vec![range.clone()], |parts, (_, hole)| {
            let split = |part: Range<u64>| {
                [part.start..part.end.min(hole.start), part.start.max(hole.end)..part.end]
            };
            parts.into_iter().flat_map(split).filter(|part| !part.is_empty()).collect()
        })
    }
}

/// The whole pages that `range` touches.
pub fn round(range: &Range<u64>) -> Range<u64> {
    let page = rustix::param::page_size() as u64;
    range.start / page * page..range.end.checked_next_multiple_of(page).unwrap_or(u64::MAX)
}

impl Kernel {
    /// Returns when the kernel has written back and dropped its pages of `range`.
    ///
    /// A request that waits for the server may keep pages locked. Those hold no data yet, and the
    /// request will see the new epoch, so a second invalidation goes around them.
    pub fn recall_pages(self: &Arc<Self>, inode: &Arc<Inode>, range: Range<u64>) {
        let filled = inode.state.lock().pages.filled;
        if let Some(left) = filled.and_then(|filled| TENURE.checked_sub(filled.elapsed())) {
            dafs_os::thread::sleep(left);
        }
        let range = round(&range);
        let mut parts = vec![range.clone()];
        let mut purges = Vec::from_iter(self.purge(inode, parts.clone()));
        let mut state = inode.state.lock();
        let mut progress = (state.pages.laundered, Instant::now());
        while !purges.is_empty() && purges.iter().all(|purge| state.pages.purging.contains(purge)) {
            if progress.0 != state.pages.laundered {
                progress = (state.pages.laundered, Instant::now());
            } else if progress.1.elapsed() > self.lease() / 2 {
                tracing::warn!("a recall is answered before the kernel gave up its mapped pages");
                return;
            }
            let unlocked = state.pages.unlocked(&range);
            if unlocked != parts && progress.1.elapsed() > SUSPICION {
                drop(state);
                parts = unlocked;
                purges.extend(self.purge(inode, parts.clone()));
                state = inode.state.lock();
            } else {
                state = inode.changed.wait_for(state, SUSPICION);
            }
        }
    }

    /// Waits until no page is left whose delegation had ended when this was called.
    pub fn await_purge(self: &Arc<Self>, inode: &Arc<Inode>, limit: Option<Duration>) {
        let since = Instant::now();
        let mut state = inode.state.lock();
        while state.pages.distrusted {
            drop(state);
            if self.purge(inode, vec![WHOLE]).is_none() {
                dafs_os::thread::sleep(SUSPICION);
            }
            state = inode.state.lock();
        }
        let latest = state.pages.started;
        while state.pages.purging.first().is_some_and(|&oldest| oldest <= latest) {
            state = match limit.map(|limit| limit.saturating_sub(since.elapsed())) {
                None => inode.changed.wait(state),
                Some(Duration::ZERO) => return,
                Some(left) => inode.changed.wait_for(state, left),
            };
        }
    }

    /// Starts to invalidate `parts`, and gives the number that is in `purging` until that is done.
    pub fn purge(self: &Arc<Self>, inode: &Arc<Inode>, parts: Vec<Range<u64>>) -> Option<u64> {
        let mut state = inode.state.lock();
        let pages = &mut state.pages;
        if !pages.used {
            return None;
        }
        pages.distrusted &= parts != [WHOLE];
        pages.started += 1;
        let number = pages.started;
        pages.purging.insert(number);
        drop(state);

        let finish = move |inode: &Inode| {
            inode.state.lock().pages.purging.remove(&number);
            inode.changed.notify_all();
        };
        let purged = Arc::clone(inode);
        let started = self.errand(move |kernel| {
            parts.iter().for_each(|part| kernel.device.invalidate_pages(purged.id, part));
            finish(&purged);
        });
        if !started {
            self.distrust(inode);
            finish(inode);
        }
        started.then_some(number)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_invalidation_goes_around_every_locked_page() {
        let mut pages = Pages::default();
        for (request, range) in [(1, 0..20), (2, 40..50), (3, 45..60), (4, 200..300)] {
            pages.lock(request, range);
        }
        assert_eq!(pages.unlocked(&(10..100)), [20..40, 60..100]);
        assert_eq!(pages.unlocked(&(40..60)), []);
        pages.unlock(3);
        assert_eq!(pages.unlocked(&WHOLE), [20..40, 50..200, 300..u64::MAX]);
    }
}
