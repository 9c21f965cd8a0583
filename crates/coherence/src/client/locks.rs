//! Advisory locks. The server keeps them; the client remembers its own, to reclaim them.

use dafs_proto::{Lock, LockRecovery, Range};

use super::{Effect, Effects, Loss, NodeState};

/// An unlock that the server has not confirmed. Its lock is never reclaimed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Unlock {
    /// The application has let go of a lock.
    Held {
        /// What it has unlocked.
        lock: Lock,
        /// Whether its owner had a lock on which the server acts if this client fails.
        is_strong: bool,
    },
    /// The request for a lock has failed, and the server may have granted it all the same.
    Withdrawn {
        /// What was asked for.
        lock: Lock,
        /// The ticket of a wait that may still be queued.
        ticket: Option<u64>,
    },
}

impl Unlock {
    /// What is unlocked.
    pub fn lock(&self) -> Lock {
        let (Self::Held { lock, .. } | Self::Withdrawn { lock, .. }) = self;
        *lock
    }

    /// Whether the file must be synced first.
    pub fn is_strong(&self) -> bool {
        matches!(self, Self::Held { is_strong: true, .. })
    }
}

#[derive(Clone, Debug, Hash)]
pub(super) struct Locks {
    held: Vec<Lock>,
    unlocks: Vec<Unlock>,
    /// The owners under whose strong locks writes were lost.
    failed_owners: Vec<u64>,
}

impl Locks {
    pub const NONE: Self =
        Self { held: Vec::new(), unlocks: Vec::new(), failed_owners: Vec::new() };

    pub fn is_empty(&self) -> bool {
        self.held.is_empty() && self.unlocks.is_empty() && self.failed_owners.is_empty()
    }

    pub fn add(&mut self, mut lock: Lock) {
        if lock.recovery == LockRecovery::Repair {
            lock.recovery = LockRecovery::Persist;
        }
        self.remove(&lock);
        self.held.push(lock);
    }

    /// Takes the range of `lock` out of its owner's locks.
    pub fn remove(&mut self, lock: &Lock) {
        let cut = |held: Lock| {
            let (range, hole) = (held.range, lock.range);
            let is_hit = held.owner == lock.owner && held.family == lock.family;
            let parts = match is_hit && range.overlaps(hole) {
                true => [Range::new(range.start, hole.start), Range::new(hole.end, range.end)],
                false => [range, Range::new(0, 0)],
            };
            parts.into_iter().filter(|it| !it.is_empty()).map(move |range| Lock { range, ..held })
        };
        self.held = self.held.drain(..).flat_map(cut).collect();
    }

    pub fn begin_unlock(&mut self, unlock: Unlock) {
        if let Unlock::Held { lock, .. } = &unlock {
            self.remove(lock);
        }
        self.unlocks.push(unlock);
    }

    pub fn end_unlock(&mut self, unlock: Unlock) {
        self.unlocks.iter().position(|it| *it == unlock).map(|at| self.unlocks.swap_remove(at));
        let owners = Vec::from_iter(self.strong_owners());
        self.failed_owners.retain(|owner| owners.contains(owner));
    }

    /// The owners of the locks on which the server acts if this client fails.
    fn strong_owners(&self) -> impl Iterator<Item = u64> {
        let held = self.held.iter().copied().filter(|it| it.recovery != LockRecovery::Release);
        let leaving = self.unlocks.iter().filter(|it| it.is_strong()).map(Unlock::lock);
        held.chain(leaving).map(|lock| lock.owner)
    }
}

impl NodeState {
    /// The locks that the application has.
    #[inline]
    pub fn locks(&self) -> &[Lock] {
        &self.rare().locks.held
    }

    /// Those of the same owner and family as `lock`.
    pub fn locks_like(&self, lock: &Lock) -> impl Iterator<Item = &Lock> {
        self.locks().iter().filter(|it| (it.owner, it.family) == (lock.owner, lock.family))
    }

    /// Whether the application has a lock, or has yet to hear that its unlock came in time.
    pub fn counts_on_locks(&self) -> bool {
        let Locks { held, unlocks, .. } = &self.rare().locks;
        !held.is_empty() || unlocks.iter().any(|it| matches!(it, Unlock::Held { .. }))
    }

    /// Whether the server has yet to confirm an unlock of this owner's.
    pub fn is_unlocking(&self, owner: u64) -> bool {
        self.rare().locks.unlocks.iter().any(|it| it.lock().owner == owner)
    }

    /// Whether the owner has a lock on which the server acts if this client fails.
    pub fn has_strong_lock(&self, owner: u64) -> bool {
        self.rare().locks.strong_owners().any(|it| it == owner)
    }

    /// Whether writes were lost under such a lock of this owner's.
    pub fn has_failed_under_lock(&self, owner: u64) -> bool {
        self.rare().locks.failed_owners.contains(&owner)
    }

    /// Whether an update under a strong lock may be only partly on stable storage.
    pub fn has_torn_update(&self) -> bool {
        let locks = &self.rare().locks;
        !locks.failed_owners.is_empty()
            || (self.is_dirty() || self.is_unsynced()) && locks.strong_owners().next().is_some()
    }

    pub(super) fn lose_locks(&mut self, effects: &mut Effects<'_>) {
        self.rare_mut().locks.held.clear();
        self.report(Loss::Locks, effects);
    }

    /// The one way in which the application hears of a loss.
    pub(super) fn report<'a>(&mut self, loss: Loss<'a>, effects: &mut Effects<'a>) {
        let locks = &mut self.rare_mut().locks;
        locks.failed_owners = locks.strong_owners().collect();
        effects.push(Effect::ReportLoss(loss));
    }
}
