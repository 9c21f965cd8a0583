//! The kernel's copy of a directory's listing.
//!
//! The opens that share the copy form a *run*. They share their positions too, since each may go on
//! where the copy ends. Any change of the names spoils a run, and so does the end of the directory's
//! delegation. Later opens then do without the copy, until the run's last open is closed.
//!
//! The kernel reads a copy only once it has seen the end of the listing, and only while every page
//! of it is there. So a spoiled run's pages are dropped before a recall is answered, and again
//! before each reply that tells of the end.

use std::sync::Arc;
use std::time::Instant;

use dafs_client::Positions;
use dafs_os::sync::Mutex;

use crate::inodes::Inode;
use crate::kernel::{Kernel, Trust};
use crate::names::NAME_TIME;
use crate::pages::WHOLE;

pub type SharedPositions = Arc<Mutex<Positions>>;

pub struct Run {
    positions: SharedPositions,
    opens: usize,
    phase: Phase,
    /// The directory's epoch when the run began.
    epoch: u64,
    since: Instant,
    /// The inode number of `..`, which a rename changes with no recall of the names.
    parent: Option<u64>,
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    /// The kernel may still have the last run's copy.
    Starting,
    Good,
    Spoiled,
    /// It is spoiled, and the kernel has no whole copy.
    Dropped,
}

impl Run {
    fn spoil(&mut self) {
        if self.phase != Phase::Dropped {
            self.phase = Phase::Spoiled;
        }
    }
}

impl Inode {
    pub fn leave_run(&self) {
        self.state.lock().run.iter_mut().for_each(|run| run.opens -= 1);
    }

    /// Comes before this mount changes the directory's names. The kernel ends its copy by itself.
    pub fn spoil_run(&self) {
        self.state.lock().run.iter_mut().for_each(|run| run.spoil());
    }

    /// Whether the run's one open is all that its positions still matter to.
    pub fn is_run_private(&self) -> bool {
        let state = self.state.lock();
        state.run.as_ref().is_some_and(|run| run.phase == Phase::Dropped && run.opens == 1)
    }
}

impl Kernel {
    /// Adds an open to the directory's run, or starts one, if the open may use the kernel's copy.
    pub fn join_run(
        &self,
        dir: &Inode,
        trust: &Trust,
        parent: Option<u64>,
    ) -> Option<SharedPositions> {
        let (mut state, epoch) = (dir.state.lock(), trust.epoch);
        if !trust.held.read || state.epoch != epoch {
            return None;
        }
        // Only a new listing renews the names, which would otherwise each take a lookup.
        let is_good = |run: &Run| {
            (run.phase, run.epoch, run.parent) == (Phase::Good, epoch, parent)
                && run.since.elapsed() < NAME_TIME * 2 / 3
        };
        let phase = match &mut state.run {
            Some(run) if is_good(run) => {
                run.opens += 1;
                return Some(Arc::clone(&run.positions));
            }
            Some(run) if run.opens > 0 => return None,
            Some(_) => Phase::Starting,
            None => Phase::Good,
        };
        let (shared, since) = (SharedPositions::default(), Instant::now());
        let positions = Arc::clone(&shared);
        state.run = Some(Box::new(Run { positions, opens: 1, phase, epoch, since, parent }));
        drop(state);
        if phase == Phase::Starting {
            // Some kernels keep a directory's pages whatever the flags of the open say.
            self.device.invalidate_pages(dir.id, &WHOLE);
            let run = &mut dir.state.lock().run;
            run.iter_mut().filter(|run| run.phase == phase).for_each(|run| run.phase = Phase::Good);
        }
        Some(shared)
    }

    /// After a read the kernel wants the file's access time again. A new listing brings that for
    /// all files at once, where its copy would leave each to a request of its own.
    pub fn note_access(&self, file: &Inode) {
        let dir = file.state.lock().place.as_ref().map(|(dir, _)| *dir);
        dir.and_then(|dir| self.inodes.get(dir).ok()).inspect(|dir| dir.spoil_run());
    }

    /// Returns when no open can read an outdated copy. `is_ending` says that the kernel is about
    /// to learn of a listing's end. It may invalidate the attributes too.
    pub fn drop_outdated_listing(&self, dir: &Inode, is_delegated: bool, is_ending: bool) {
        let mut state = dir.state.lock();
        let epoch = state.epoch;
        let Some(run) = &mut state.run else { return };
        if !is_delegated || run.epoch != epoch {
            run.spoil();
        }
        if run.opens == 0
            || !(run.phase == Phase::Spoiled || run.phase == Phase::Dropped && is_ending)
        {
            return;
        }
        let began = run.since;
        drop(state);
        self.device.invalidate_pages(dir.id, &WHOLE);
        let run = &mut dir.state.lock().run;
        run.iter_mut().filter(|run| run.since == began).for_each(|run| run.phase = Phase::Dropped);
    }
}
