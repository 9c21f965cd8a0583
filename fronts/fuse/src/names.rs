//! The kernel's name cache.
//!
//! Invalidating a name takes the kernel's lock on its directory. A `mkdir` holds that lock while
//! it waits for the server, perhaps behind the very recall that wants the name. So the kernel gets
//! each name for a short time only, and a recall is answered when the names have been invalidated
//! or have run out, whichever comes first.

use std::ffi::{OsStr, OsString};
use std::sync::Arc;
use std::time::{Duration, Instant};

use dafs_os::sync::Mutex;
use dafs_os::thread::sleep;
use rustc_hash::FxHashMap;

use crate::abi::{self, InHeader};
use crate::inodes::Inode;
use crate::kernel::{Kernel, Trust};

/// How long the kernel keeps a name before it asks the client's cache again.
pub const NAME_TIME: Duration = Duration::from_millis(300);
/// How long a caller may take to wake up and act on a reply.
const WAKING: Duration = Duration::from_millis(200);
/// After a recall, the kernel gets no names of that directory for this long, so that clients that
/// share a directory do not wait for each other's names to run out.
const SHARED_TIME: Duration = Duration::from_secs(2);

/// The names of one directory that the kernel may have, present or absent.
#[derive(Default)]
pub struct Names {
    given: FxHashMap<OsString, Given>,
    /// When `given` has this many, those that have run out are dropped.
    sweep_at: usize,
    recalled: Option<Instant>,
}

#[derive(Clone, Copy, PartialEq)]
struct Given {
    until: Instant,
    directory: bool,
}

impl Names {
    fn insert(&mut self, name: &OsStr, given: Given) {
        if self.given.len() >= self.sweep_at {
            self.sweep();
            self.sweep_at = 2 * self.given.len() + 16;
        }
        let record = self.given.entry(name.to_owned()).or_insert(given);
        *record = Given { until: record.until.max(given.until), ..given };
    }

    fn sweep(&mut self) {
        let now = Instant::now();
        self.given.retain(|_, given| given.until > now);
    }
}

/// The replies that renew a name and that their callers may not have acted on yet, by thread.
///
/// A renewal takes no lock in the kernel, so it would undo an invalidation that overtook it.
#[derive(Default)]
pub struct Unconfirmed(Mutex<FxHashMap<u32, (u64, Instant)>>);

impl Unconfirmed {
    pub fn add(&self, request: &InHeader) {
        self.0.lock().insert(request.pid, (request.nodeid, Instant::now()));
    }

    /// A thread that makes another call has finished with the last.
    pub fn confirm(&self, thread: u32) {
        self.0.lock().remove(&thread);
    }

    pub fn sweep(&self) {
        self.0.lock().retain(|_, (_, since)| since.elapsed() < WAKING);
    }

    fn any_in(&self, dir: u64) -> bool {
        self.0.lock().values().any(|&(other, since)| other == dir && since.elapsed() < WAKING)
    }
}

impl Inode {
    /// Records that the kernel is told what `name` leads to, and gives how long it may keep that.
    pub fn give_name(&self, trust: &Trust, name: &OsStr, directory: bool) -> Duration {
        let mut state = self.state.lock();
        let shared = state.names.recalled.is_some_and(|at| at.elapsed() < SHARED_TIME);
        if !trust.held.read || state.epoch != trust.epoch || shared {
            return Duration::ZERO;
        }
        let time = NAME_TIME.min(trust.left() / 4);
        state.names.insert(name, Given { until: Instant::now() + time + WAKING, directory });
        time
    }

    /// In a rename, the kernel keeps a name's time. The new directory takes the record over if
    /// it is delegated; otherwise the time has to run out first.
    pub fn move_name(&self, name: &OsStr, to: &Inode, trust: &Trust, new_name: &OsStr) {
        let Some(given) = self.state.lock().names.given.get(name).copied() else { return };
        let mut target = to.state.lock();
        if trust.held.read && target.epoch == trust.epoch {
            return target.names.insert(new_name, given);
        }
        drop(target);
        self.state.lock().names.recalled = Some(Instant::now());
        sleep(given.until.saturating_duration_since(Instant::now()));
    }
}

impl Kernel {
    /// Returns when the kernel will use no name of `dir` without asking.
    pub fn recall_names(self: &Arc<Self>, dir: &Arc<Inode>) {
        dir.state.lock().names.recalled = Some(Instant::now());
        self.drop_outdated_listing(dir, false, false);
        while self.unconfirmed.any_in(dir.id) {
            sleep(Duration::from_micros(200));
        }
        let mut state = dir.state.lock();
        state.names.sweep();
        let names: Vec<_> = state.names.given.clone().into_iter().collect();
        let Some(until) = names.iter().map(|(_, given)| given.until).max() else { return };
        drop(state);

        let emptied = Arc::clone(dir);
        self.errand(move |kernel| kernel.invalidate_names(&emptied, names));
        let mut state = dir.state.lock();
        while !state.names.given.is_empty() && Instant::now() < until {
            state = dir.changed.wait_for(state, until.saturating_duration_since(Instant::now()));
        }
    }

    fn invalidate_names(&self, dir: &Inode, names: Vec<(OsString, Given)>) {
        let gently = self.has(abi::feature::HAS_EXPIRE_ONLY);
        for (name, given) in names {
            // An older kernel can only detach a name, which would break `getcwd` beneath it.
            if gently || !given.directory {
                self.device.invalidate_name(
                    dir.id,
                    &name,
                    if gently { abi::EXPIRE_ONLY } else { 0 },
                );
                let mut state = dir.state.lock();
                if state.names.given.get(&name) == Some(&given) {
                    state.names.given.remove(&name);
                }
            }
        }
        dir.changed.notify_all();
    }
}
