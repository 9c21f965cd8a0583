//! The locks of one file: what conflicts, and how an owner's ranges split and merge.

use std::collections::BTreeMap;

use dafs_proto::{Failure, Lock, LockRecovery, Mode, Range};

#[derive(Debug, Default)]
pub(super) struct FileLocks {
    pub pieces: Vec<Piece>,
    /// Oldest first.
    pub waiters: Vec<LockWaiter>,
}

/// A locked range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Piece {
    pub client: u64,
    pub lock: Lock,
    /// The number of its reservation, which also names its undo file.
    pub undo: u64,
    pub state: State,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum State {
    /// The lock keeps others out while the server stores it. The client has not been told yet.
    Reserved {
        ticket: Option<u64>,
    },
    Held,
    /// The lock's holder failed, and nobody has repaired the range.
    Broken,
    /// The lock's holder failed. The lock is freed once its range has been rolled back.
    RollingBack,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct LockWaiter {
    pub client: u64,
    pub ticket: u64,
    pub lock: Lock,
}

fn meet(one: &Lock, other: &Lock) -> bool {
    one.family == other.family && one.range.overlaps(other.range)
}

fn exclude(one: &Lock, other: &Lock) -> bool {
    meet(one, other) && one.mode.max(other.mode) == Mode::Exclusive
}

impl LockWaiter {
    pub fn conflicts(&self, client: u64, lock: &Lock) -> bool {
        (self.client, self.lock.owner) != (client, lock.owner) && exclude(&self.lock, lock)
    }
}

impl Piece {
    pub fn is_strong(&self) -> bool {
        self.lock.recovery != LockRecovery::Release
    }

    pub fn is_reserved(&self) -> bool {
        matches!(self.state, State::Reserved { .. })
    }

    pub fn has_failed(&self) -> bool {
        matches!(self.state, State::Broken | State::RollingBack)
    }

    pub fn fail(&mut self) {
        let rolls_back = self.lock.recovery == LockRecovery::AutoRecover;
        self.state = if rolls_back { State::RollingBack } else { State::Broken };
    }

    /// Whether the owner of `lock` holds this, in the same family.
    fn is_own(&self, client: u64, lock: &Lock) -> bool {
        (self.client, self.lock.owner, self.lock.family, self.state)
            == (client, lock.owner, lock.family, State::Held)
    }
}

impl FileLocks {
    pub fn rivals(&self, client: u64, lock: &Lock) -> impl Iterator<Item = &Piece> {
        let repairs = lock.recovery == LockRecovery::Repair;
        self.pieces.iter().filter(move |piece| {
            exclude(&piece.lock, lock)
                && match piece.state {
                    State::Broken => !repairs,
                    State::RollingBack => true,
                    _ => (piece.client, piece.lock.owner) != (client, lock.owner),
                }
        })
    }

    /// Refuses a lock on a broken range, unless it is there to repair it.
    pub fn check_whole(&self, lock: &Lock) -> Result<(), Failure> {
        let broken =
            self.pieces.iter().find(|it| it.state == State::Broken && meet(&it.lock, lock));
        let Some(piece) = broken.filter(|_| lock.recovery != LockRecovery::Repair) else {
            return Ok(());
        };
        let Range { start, end } = piece.lock.range;
        let end = if end == Range::TAIL { "the end".to_owned() } else { end.to_string() };
        let detail = format!(
            "process {} failed while it held a persistent lock from byte {start} to {end}; \
             take a repair lock, mend the data, and unlock",
            piece.lock.pid
        );
        Err(Failure::because(libc::ENOTRECOVERABLE, detail))
    }

    pub fn has_strong(&self, client: u64, lock: &Lock) -> bool {
        self.pieces
            .iter()
            .any(|it| it.is_strong() && it.is_own(client, lock) && meet(&it.lock, lock))
    }

    pub fn covers(&self, client: u64, lock: &Lock) -> bool {
        let own =
            self.pieces.iter().filter(|it| it.is_own(client, lock) && it.lock.mode >= lock.mode);
        let Range { start, end } = lock.range;
        let shares =
            own.map(|it| it.lock.range.end.min(end).saturating_sub(it.lock.range.start.max(start)));
        shares.sum::<u64>() == end - start
    }

    pub fn has_ticket(&self, client: u64, ticket: u64) -> bool {
        let reserved = State::Reserved { ticket: Some(ticket) };
        self.waiters.iter().any(|it| (it.client, it.ticket) == (client, ticket))
            || self.pieces.iter().any(|it| (it.client, it.state) == (client, reserved))
    }

    pub fn would_split(&self, client: u64, lock: &Lock) -> bool {
        let around = |held: Range| held.start < lock.range.start && lock.range.end < held.end;
        self.pieces.iter().any(|piece| piece.is_own(client, lock) && around(piece.lock.range))
    }

    /// Puts a piece in the place of what its owner had in its range.
    pub fn insert(&mut self, mut new: Piece) {
        self.remove(new.client, &new.lock);
        if new.lock.recovery == LockRecovery::Repair {
            let family = new.lock.family;
            self.cut_out(new.lock.range, |it| {
                it.state == State::Broken && it.lock.family == family
            });
            new.lock.recovery = LockRecovery::Persist;
        }
        // Each range that can be rolled back has its own undo file.
        if new.lock.recovery != LockRecovery::AutoRecover {
            new.undo = 0;
            self.pieces.retain(|piece| {
                let (held, range) = (piece.lock.range, new.lock.range);
                let merges = piece.is_own(new.client, &new.lock)
                    && (piece.lock.mode, piece.lock.recovery) == (new.lock.mode, new.lock.recovery)
                    && (held.end == range.start || range.end == held.start);
                if merges {
                    new.lock.range =
                        Range::new(held.start.min(range.start), held.end.max(range.end));
                }
                !merges
            });
        }
        self.pieces.push(new);
    }

    pub fn remove(&mut self, client: u64, lock: &Lock) {
        self.cut_out(lock.range, |piece| piece.is_own(client, lock));
    }

    /// Puts failed pieces in the place of the owner's strong ones in the range.
    pub fn fail(&mut self, client: u64, lock: &Lock) {
        let is_hit = |it: &Piece| it.is_strong() && it.is_own(client, lock) && meet(&it.lock, lock);
        let hit = Vec::from_iter(self.pieces.iter().copied().filter(is_hit));
        self.cut_out(lock.range, is_hit);
        for mut piece in hit {
            let Range { start, end } = piece.lock.range;
            piece.lock.range = Range::new(start.max(lock.range.start), end.min(lock.range.end));
            piece.fail();
            self.pieces.push(piece);
        }
    }

    pub fn take_reservation(&mut self, number: u64) -> Option<Piece> {
        let at = self.pieces.iter().position(|it| it.is_reserved() && it.undo == number)?;
        Some(self.pieces.remove(at))
    }

    /// How many pieces and waiters each client has.
    pub fn counts(&self) -> BTreeMap<u64, usize> {
        let clients = self.pieces.iter().map(|it| it.client);
        let mut counts = BTreeMap::new();
        for client in clients.chain(self.waiters.iter().map(|it| it.client)) {
            *counts.entry(client).or_default() += 1;
        }
        counts
    }

    fn cut_out(&mut self, range: Range, chosen: impl Fn(&Piece) -> bool) {
        let hit = |piece: &mut Piece| piece.lock.range.overlaps(range) && chosen(piece);
        for piece in self.pieces.extract_if(.., hit).collect::<Vec<_>>() {
            let held = piece.lock.range;
            for range in [Range::new(held.start, range.start), Range::new(range.end, held.end)] {
                if !range.is_empty() {
                    self.pieces.push(Piece { lock: Lock { range, ..piece.lock }, ..piece });
                }
            }
        }
    }
}
