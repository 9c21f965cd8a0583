//! Who has which advisory lock, and who waits. No I/O.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use borsh::{BorshDeserialize, BorshSerialize};
use dafs_proto::{Failure, Lock, LockFamily, LockRecovery, Mode, NodeId, Range};

use super::file::{FileLocks, LockWaiter, Piece, State};

/// Locked ranges and waiting requests that one client may have in a volume.
pub(crate) const MAX_LOCKS: usize = 16_384;

/// The locks of one volume.
#[derive(Debug, Default)]
pub(crate) struct LockTable {
    files: BTreeMap<NodeId, FileLocks>,
    /// How many pieces and waiters each client has on each file.
    counts: BTreeMap<(u64, NodeId), usize>,
    answers: VecDeque<Answer>,
    next_reservation: u64,
}

/// What became of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Taken {
    Held,
    /// The lock must be stored first. The caller does that, and then calls `confirm` or `abort` with
    /// this number.
    Reserved(u64),
    Queued,
}

/// The end of a wait.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Answer {
    pub client: u64,
    pub ticket: u64,
    pub node: NodeId,
    pub lock: Lock,
    pub result: Result<Taken, Failure>,
}

/// A lock that outlives its holder and the server.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct Stored {
    pub node: NodeId,
    pub client: u64,
    pub lock: Lock,
    /// The number of its undo file, if it has one.
    pub undo: u64,
    pub failed: bool,
}

impl LockTable {
    /// The table as an earlier server left it.
    pub fn restore(stored: Vec<Stored>) -> Self {
        let mut table = Self::default();
        for Stored { node, client, lock, undo, failed } in stored {
            table.next_reservation = table.next_reservation.max(undo);
            let mut piece = Piece { client, lock, undo, state: State::Held };
            if failed {
                piece.fail();
            }
            table.change(node, |file| file.pieces.push(piece));
        }
        table
    }

    /// What belongs in the state directory.
    pub fn stored(&self) -> Vec<Stored> {
        let strong = self.pieces().filter(|(_, it)| it.is_strong() && !it.is_reserved());
        let stored = strong.map(|(node, &Piece { client, lock, undo, state })| Stored {
            node,
            client,
            lock,
            undo,
            failed: state != State::Held,
        });
        stored.collect()
    }

    /// A copy on which a change can be tried, to store its outcome before anyone sees it.
    pub fn draft(&self) -> Self {
        let mut draft = Self::default();
        for (node, piece) in self.pieces().filter(|(_, it)| it.is_strong() || it.is_reserved()) {
            draft.files.entry(node).or_default().pieces.push(*piece);
            *draft.counts.entry((piece.client, node)).or_default() += 1;
        }
        draft
    }

    pub fn pieces(&self) -> impl Iterator<Item = (NodeId, &Piece)> {
        self.files.iter().flat_map(|(&node, file)| file.pieces.iter().map(move |it| (node, it)))
    }

    pub fn waiters(&self) -> impl Iterator<Item = (NodeId, &LockWaiter)> {
        self.files.iter().flat_map(|(&node, file)| file.waiters.iter().map(move |it| (node, it)))
    }

    pub fn next_answer(&mut self) -> Option<Answer> {
        self.answers.pop_front()
    }

    /// A lock that stands in the way.
    pub fn test(&self, client: u64, node: NodeId, lock: &Lock) -> Option<Lock> {
        self.files.get(&node)?.rivals(client, lock).next().map(|piece| piece.lock)
    }

    /// With a `ticket` the request may wait, behind earlier ones. Without, it minds only what is
    /// held, as on Linux.
    pub fn lock(
        &mut self,
        client: u64,
        node: NodeId,
        lock: Lock,
        ticket: Option<u64>,
    ) -> Result<Taken, Failure> {
        self.check_room(client)?;
        let nothing = FileLocks::default();
        let file = self.files.get(&node).unwrap_or(&nothing);
        if ticket.is_some_and(|ticket| file.has_ticket(client, ticket)) {
            return Ok(Taken::Queued);
        }
        file.check_whole(&lock)?;
        let behind = ticket.is_some() && self.is_behind(&file.waiters, client, &lock);
        if !behind && file.rivals(client, &lock).next().is_none() {
            let taken = self.take(client, node, lock, None);
            self.serve(node);
            return Ok(taken);
        }
        let ticket = ticket.ok_or(Failure::new(libc::EAGAIN))?;
        if lock.family == LockFamily::Range && self.deadlocks(client, node, &lock) {
            return Err(Failure::new(libc::EDEADLK));
        }
        self.change(node, |file| {
            // As with `flock`, two holders who both ask for more must not wait for each other.
            if lock.family == LockFamily::Whole && !file.has_strong(client, &lock) {
                file.remove(client, &lock);
            }
            file.waiters.push(LockWaiter { client, ticket, lock });
        });
        self.serve(node);
        Ok(Taken::Queued)
    }

    /// Whether the owner of `lock` has a stored lock in its range.
    pub fn has_strong(&self, client: u64, node: NodeId, lock: &Lock) -> bool {
        self.files.get(&node).is_some_and(|file| file.has_strong(client, lock))
    }

    /// Whether the owner of `lock` has all of its range, at least as exclusively.
    pub fn holds(&self, client: u64, node: NodeId, lock: &Lock) -> bool {
        self.files.get(&node).is_some_and(|file| file.covers(client, lock))
    }

    /// Frees what the owner of `lock` has in its range.
    pub fn unlock(&mut self, client: u64, node: NodeId, lock: &Lock) -> Result<(), Failure> {
        if self.files.get(&node).is_some_and(|file| file.would_split(client, lock)) {
            self.check_room(client)?;
        }
        self.change(node, |file| file.remove(client, lock));
        self.serve(node);
        Ok(())
    }

    /// As `unlock`, but the strong locks among it stay, broken or due for a rollback.
    pub fn fail(&mut self, client: u64, node: NodeId, lock: &Lock) -> Result<(), Failure> {
        self.change(node, |file| file.fail(client, lock));
        self.unlock(client, node, lock)
    }

    /// Ends a wait, unless its answer has been given.
    pub fn cancel(&mut self, client: u64, ticket: u64) {
        for node in self.nodes_of(client) {
            self.change(node, |file| {
                file.waiters.retain(|it| (it.client, it.ticket) != (client, ticket));
                let reserved = State::Reserved { ticket: Some(ticket) };
                file.pieces.retain(|it| (it.client, it.state) != (client, reserved));
            });
            self.serve(node);
        }
    }

    /// Makes a reservation a lock, and tells whether it was still there.
    pub fn confirm(&mut self, node: NodeId, reservation: u64) -> bool {
        let found = self.change(node, |file| {
            let piece = file.take_reservation(reservation)?;
            file.insert(Piece { state: State::Held, ..piece });
            Some(())
        });
        self.serve(node);
        found.is_some()
    }

    /// Drops a reservation, and tells whether it was still there.
    pub fn abort(&mut self, node: NodeId, reservation: u64) -> bool {
        let found = self.change(node, |file| file.take_reservation(reservation));
        self.serve(node);
        found.is_some()
    }

    /// Whether the client holds a stored lock.
    pub fn holds_strong(&self, client: u64) -> bool {
        let mut pieces =
            self.nodes_of(client).into_iter().flat_map(|node| &self.files[&node].pieces);
        pieces.any(|it| it.client == client && it.state == State::Held && it.is_strong())
    }

    /// Frees the client's locks and ends its waits. If it `failed`, its strong locks stay, broken
    /// or due for a rollback.
    pub fn end(&mut self, client: u64, failed: bool) {
        self.answers.retain(|answer| answer.client != client);
        for node in self.nodes_of(client) {
            self.change(node, |file| {
                file.waiters.retain(|waiter| waiter.client != client);
                file.pieces.retain_mut(|piece| {
                    if piece.client != client || piece.has_failed() {
                        return true;
                    }
                    let stays = failed && piece.is_strong() && !piece.is_reserved();
                    piece.fail();
                    stays
                });
            });
            self.serve(node);
        }
    }

    /// The ranges that must be rolled back, each with its undo file.
    pub fn rollbacks(&self) -> impl Iterator<Item = (NodeId, Range, u64)> {
        let due = self.pieces().filter(|(_, piece)| piece.state == State::RollingBack);
        due.map(|(node, piece)| (node, piece.lock.range, piece.undo))
    }

    /// Frees a range that was rolled back. One that could not be is broken instead.
    pub fn rolled_back(&mut self, (node, range, undo): (NodeId, Range, u64), done: bool) {
        self.change(node, |file| {
            file.pieces.retain_mut(|it| {
                if (it.state, it.lock.range, it.undo) != (State::RollingBack, range, undo) {
                    return true;
                }
                (it.state, it.lock.recovery) = (State::Broken, LockRecovery::Persist);
                !done
            });
        });
        self.serve(node);
    }

    fn take(&mut self, client: u64, node: NodeId, lock: Lock, ticket: Option<u64>) -> Taken {
        let mut piece = Piece { client, lock, undo: 0, state: State::Held };
        if !piece.is_strong() && !self.has_strong(client, node, &lock) {
            self.change(node, |file| file.insert(piece));
            return Taken::Held;
        }
        self.next_reservation = self.next_reservation.wrapping_add(1);
        (piece.undo, piece.state) = (self.next_reservation, State::Reserved { ticket });
        self.change(node, |file| file.pieces.push(piece));
        Taken::Reserved(piece.undo)
    }

    /// Answers the waiters that can be answered, oldest first.
    fn serve(&mut self, node: NodeId) {
        let mut at = 0;
        while let Some(file) = self.files.get(&node)
            && let Some(&LockWaiter { client, ticket, lock }) = file.waiters.get(at)
        {
            let whole = file.check_whole(&lock);
            if whole.is_ok()
                && (file.rivals(client, &lock).next().is_some()
                    || self.is_behind(&file.waiters[..at], client, &lock))
            {
                at += 1;
                continue;
            }
            self.change(node, |file| file.waiters.remove(at));
            let result = whole.map(|()| self.take(client, node, lock, Some(ticket)));
            self.answers.push_back(Answer { client, ticket, node, lock, result });
            // A new shared lock may have replaced an exclusive one, for which an earlier request
            // waits.
            if lock.mode == Mode::Shared {
                at = 0;
            }
        }
    }

    /// Whoever holds a lock does not queue behind waiters, since they may be waiting for that lock.
    fn is_behind(&self, earlier: &[LockWaiter], client: u64, lock: &Lock) -> bool {
        let is_own =
            |it: &Piece| (it.client, it.lock.owner) == (client, lock.owner) && !it.has_failed();
        earlier.iter().any(|waiter| waiter.conflicts(client, lock))
            && !self.nodes_of(client).iter().any(|node| self.files[node].pieces.iter().any(is_own))
    }

    /// Whether a holder in the way waits, however indirectly, for the requester.
    fn deadlocks(&self, client: u64, node: NodeId, lock: &Lock) -> bool {
        let mut waits = vec![(client, node, *lock)];
        let mut seen = BTreeSet::new();
        while let Some((waiter, node, wanted)) = waits.pop() {
            let rivals =
                self.files.get(&node).into_iter().flat_map(|it| it.rivals(waiter, &wanted));
            for holder in rivals.filter(|it| !it.has_failed()).map(|it| (it.client, it.lock.owner))
            {
                if holder == (client, lock.owner) {
                    return true;
                }
                for node in if seen.insert(holder) { self.nodes_of(holder.0) } else { Vec::new() } {
                    let own = self.files[&node].waiters.iter().filter(|it| {
                        (it.client, it.lock.owner) == holder && it.lock.family == LockFamily::Range
                    });
                    waits.extend(own.map(|it| (it.client, node, it.lock)));
                }
            }
        }
        false
    }

    fn check_room(&self, client: u64) -> Result<(), Failure> {
        if self.counts_of(client).map(|(_, count)| count).sum::<usize>() < MAX_LOCKS {
            return Ok(());
        }
        let detail = format!("a client may have {MAX_LOCKS} locks in a volume; free some");
        Err(Failure::because(libc::ENOLCK, detail))
    }

    fn nodes_of(&self, client: u64) -> Vec<NodeId> {
        self.counts_of(client).map(|(node, _)| node).collect()
    }

    fn counts_of(&self, client: u64) -> impl Iterator<Item = (NodeId, usize)> {
        let own = self.counts.range((client, NodeId::CURRENT)..);
        own.take_while(move |(key, _)| key.0 == client).map(|(key, &count)| (key.1, count))
    }

    /// Keeps the counts right, and drops a file that has nothing left.
    fn change<T>(&mut self, node: NodeId, change: impl FnOnce(&mut FileLocks) -> T) -> T {
        let file = self.files.entry(node).or_default();
        for client in file.counts().keys() {
            self.counts.remove(&(*client, node));
        }
        let result = change(file);
        self.counts
            .extend(file.counts().into_iter().map(|(client, count)| ((client, node), count)));
        if file.pieces.is_empty() && file.waiters.is_empty() {
            self.files.remove(&node);
        }
        result
    }
}
