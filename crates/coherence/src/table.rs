//! The table, and the life of a claim: it queues, recalls, runs and is released.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use dafs_proto::{Mode, Object, Range};
use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

use crate::holdings::Holdings;
use crate::inspect::Counters;
use crate::need::{Claim, Event, Holder, Key, Kind, Need, Place, modes_conflict};
use crate::recall::{Asked, Recalls};
use crate::sharing::History;

/// The claims, delegations and recalls of one volume.
///
/// Drain [`next_event`](Self::next_event) after each call. A claim waits only for older claims,
/// for running ones and for recalls, and those end, so there is no deadlock and nobody starves.
#[derive(Clone, Debug)]
pub struct Table<K> {
    pub(crate) volume: Place<K>,
    pub(crate) lease: Duration,
    pub(crate) records: FxHashMap<Place<K>, Record>,
    pub(crate) requests: FxHashMap<Claim, Request<K>>,
    pub(crate) waiting: BTreeSet<Claim>,
    pub(crate) members: FxHashMap<Holder, Member<K>>,
    /// The holders with a recall whose time is running.
    pub(crate) asked: BTreeSet<Holder>,
    pub(crate) history: History<K>,
    pub(crate) events: VecDeque<Event<K>>,
    /// Goes up with every change to the volume, and every chance of one.
    pub(crate) changes: u64,
    pub(crate) next_claim: u64,
    /// Differs from table to table, so that a late answer to an earlier one names no recall here.
    pub(crate) first_recall: u64,
    pub(crate) counters: Counters,
}

/// All about one object. It exists only while it is not empty.
#[derive(Clone, Debug, Default, Hash)]
pub(crate) struct Record {
    pub holdings: Holdings,
    /// Oldest claim first.
    pub stakes: SmallVec<[Stake; 1]>,
    /// The recalls whose time is running, sorted by holder.
    pub asked: Vec<Asked>,
}

/// A claim's part in one object.
#[derive(Clone, Copy, Debug, Hash)]
pub(crate) struct Stake {
    pub claim: Claim,
    pub holder: Holder,
    pub range: Range,
    pub mode: Mode,
    pub standing: Standing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Standing {
    Waiting,
    Running,
    /// It runs under its holder's delegation, and gives no right to a grant.
    Passing,
}

#[derive(Clone, Debug, Hash)]
pub(crate) struct Request<K> {
    pub holder: Holder,
    /// Where it has stakes. While it waits, these are what it waits for.
    pub needs: SmallVec<[Need<K>; 2]>,
    pub waits: bool,
    /// Whether it has sent its recalls.
    pub recalled: bool,
    /// Whether it writes back what a recall asked for.
    pub flushes: bool,
    /// The claims of the same holder that wait for this one's end. See [`Table::wait_for_resize`].
    pub followers: Vec<Claim>,
}

#[derive(Clone, Debug)]
pub(crate) struct Member<K> {
    pub block: u64,
    /// Where it holds something.
    pub places: FxHashSet<Place<K>>,
    pub recalls: Recalls<K>,
    /// Its own share of the volume's changes.
    pub changes: u64,
}

impl<K> Default for Member<K> {
    fn default() -> Self {
        Self { block: 1, places: FxHashSet::default(), recalls: Recalls::default(), changes: 0 }
    }
}

impl Stake {
    pub fn conflicts(&self, range: Range, mode: Mode) -> bool {
        modes_conflict(self.mode, mode) && self.range.overlaps(range)
    }
}

impl<K: Key> Table<K> {
    /// An empty table for the volume under `root`. A recall is revoked after `lease`.
    ///
    /// Stamps start at `first_stamp`. A random one keeps those of an earlier table from passing.
    pub fn new(root: K, lease: Duration, first_stamp: u64) -> Self {
        Self {
            volume: Place { node: root, kind: Kind::Volume },
            lease,
            records: FxHashMap::default(),
            requests: FxHashMap::default(),
            waiting: BTreeSet::new(),
            members: FxHashMap::default(),
            asked: BTreeSet::new(),
            history: History::default(),
            events: VecDeque::new(),
            changes: first_stamp,
            next_claim: 0,
            first_recall: first_stamp / 2,
            counters: Counters::default(),
        }
    }

    /// Sets the block size to which a holder's grants and recalls are rounded. Without this it is 1.
    pub fn join(&mut self, holder: Holder, block: u64) {
        self.members.entry(holder).or_default().block = block.max(1);
    }

    /// The next thing to do.
    pub fn next_event(&mut self) -> Option<Event<K>> {
        self.events.pop_front()
    }

    /// Starts a claim on nothing, which is running. It must be [released](Self::release).
    pub fn begin(&mut self, holder: Holder) -> Claim {
        let claim = Claim(self.next_claim);
        self.next_claim += 1;
        let (needs, followers) = (SmallVec::new(), Vec::new());
        let request =
            Request { holder, needs, waits: false, recalled: false, flushes: false, followers };
        self.requests.insert(claim, request);
        claim
    }

    /// Claims `needs` in place of what the claim had, and tells whether it may run now. If not,
    /// [`Event::Ready`] follows. The claim keeps its age, so claiming again does not starve it.
    pub fn wait_for(&mut self, claim: Claim, needs: &[Need<K>], now: Duration) -> bool {
        let Some(request) = self.requests.get_mut(&claim) else { return false };
        let holder = request.holder;
        let before = std::mem::take(&mut request.needs);
        if std::mem::take(&mut request.waits) {
            self.waiting.remove(&claim);
        }
        let woken = self.withdraw(claim, &before);
        let free = self.try_add(claim, needs, now);
        if !free {
            self.counters.waits += 1;
            self.waiting.insert(claim);
            needs.iter().for_each(|need| self.stake(claim, holder, *need, Standing::Waiting));
            self.requests.entry(claim).and_modify(|it| (it.waits, it.recalled) = (true, false));
        }
        let runs = free || self.advance(claim, now);
        self.wake(woken, now);
        runs
    }

    /// Adds `needs` to a running claim, if that takes no wait and passes no waiter.
    pub fn try_add(&mut self, claim: Claim, needs: &[Need<K>], now: Duration) -> bool {
        let Some(holder) = self.running(claim) else { return false };
        if !needs.iter().all(|need| self.is_free(claim, holder, need)) {
            return false;
        }
        for need in needs {
            self.stake(claim, holder, *need, Standing::Running);
            self.note_use(holder, need, now);
        }
        true
    }

    /// Adds `need` to a running claim past all waiters, if the holder has it delegated.
    /// An exclusive one is a write-back, and counts as [progress](Self::progress).
    pub fn pass(&mut self, claim: Claim, need: Need<K>, now: Duration) -> bool {
        let Some(holder) = self.running(claim).filter(|&it| self.holds(it, need)) else {
            return false;
        };
        self.stake(claim, holder, need, Standing::Passing);
        if need.mode == Mode::Exclusive {
            self.note_change(holder);
            if self.progress(holder, need.node, now) {
                self.requests.entry(claim).and_modify(|request| request.flushes = true);
            }
        }
        true
    }

    /// Another running claim of the same holder that conflicts with `need`, where either involves the
    /// size. A claim that passed it could be answered in another order than the two ran in.
    pub fn resizing_beside(&self, claim: Claim, need: Need<K>) -> Option<Claim> {
        let (holder, range) = (self.running(claim)?, need.range());
        let stakes = self.records.get(&need.place())?.stakes.iter();
        let mut own = stakes.filter(|it| it.holder == holder && it.standing != Standing::Waiting);
        let resizes = |stake: &Stake| stake.range.is_tail() || range.is_tail();
        own.find(|it| it.claim != claim && it.conflicts(range, need.mode) && resizes(it))
            .map(|it| it.claim)
    }

    /// Call this before a write or a write-back [passes](Self::pass). It tells whether the write may go on now. If
    /// another claim is [resizing beside it](Self::resizing_beside), [`Event::Ready`] follows at that
    /// claim's end, and the caller asks again.
    pub fn wait_for_resize(&mut self, claim: Claim, need: Need<K>) -> bool {
        let Some(ahead) = self.resizing_beside(claim, need) else { return true };
        // Two claims that both have a stake must not wait for each other.
        if self.records[&need.place()].stakes.iter().any(|stake| stake.claim == claim) {
            return true;
        }
        self.requests.entry(ahead).and_modify(|request| request.followers.push(claim));
        false
    }

    /// Ends a claim, running or waiting. Its grants can be recalled from here on, so the holder
    /// must get them ahead of any later event.
    pub fn release(&mut self, claim: Claim, now: Duration) {
        let Some(request) = self.requests.remove(&claim) else { return };
        if request.waits {
            self.waiting.remove(&claim);
        }
        if request.flushes {
            // The time that the write took was not the holder's.
            self.members.entry(request.holder).and_modify(|it| it.recalls.progressed = now);
        }
        let followers = request.followers.iter().filter(|it| self.requests.contains_key(it));
        self.events.extend(followers.map(|&follower| Event::Ready(follower)));
        let woken = self.withdraw(claim, &request.needs);
        self.wake(woken, now);
    }

    pub(crate) fn running(&self, claim: Claim) -> Option<Holder> {
        self.requests.get(&claim).filter(|request| !request.waits).map(|request| request.holder)
    }

    /// Whether no other claim, no delegation and no recall stands in the way.
    pub(crate) fn is_free(&self, claim: Claim, holder: Holder, need: &Need<K>) -> bool {
        let (range, mode) = (need.range(), need.mode);
        let here = self.records.get(&need.place()).is_none_or(|record| {
            !record.stakes.iter().any(|stake| stake.claim != claim && stake.conflicts(range, mode))
                && record.holdings.conflicts(holder, range, mode).next().is_none()
                && !record.asked_of(holder).iter().any(|asked| asked.range.overlaps(range))
        });
        here && (mode == Mode::Shared
            || self.records.get(&self.volume).is_none_or(|volume| {
                volume.holdings.conflicts(holder, Range::ALL, mode).next().is_none()
            }))
    }

    pub(crate) fn stake(
        &mut self,
        claim: Claim,
        holder: Holder,
        need: Need<K>,
        standing: Standing,
    ) {
        let stakes = &mut self.records.entry(need.place()).or_default().stakes;
        let at = stakes.partition_point(|stake| stake.claim <= claim);
        stakes.insert(at, Stake { claim, holder, range: need.range(), mode: need.mode, standing });
        self.requests.entry(claim).and_modify(|request| request.needs.push(need));
    }

    /// Removes a claim's stakes, and gives the waiters that this may help.
    fn withdraw(&mut self, claim: Claim, needs: &[Need<K>]) -> Vec<Claim> {
        let mut woken = Vec::new();
        for need in needs {
            self.update(need.place(), &mut woken, |it| it.stakes.retain(|it| it.claim != claim));
        }
        woken
    }

    /// Takes something out of a record, drops it if it is empty, and adds its waiters to `woken`.
    pub(crate) fn update(
        &mut self,
        place: Place<K>,
        woken: &mut Vec<Claim>,
        change: impl FnOnce(&mut Record),
    ) {
        let Some(record) = self.records.get_mut(&place) else { return };
        change(record);
        if place.kind == Kind::Volume {
            woken.extend(&self.waiting);
        }
        let waiters = record.stakes.iter().filter(|stake| stake.standing == Standing::Waiting);
        woken.extend(waiters.map(|stake| stake.claim));
        if record.stakes.is_empty() && record.holdings.is_empty() && record.asked.is_empty() {
            self.records.remove(&place);
        }
    }

    pub(crate) fn wake(&mut self, mut woken: Vec<Claim>, now: Duration) {
        woken.sort_unstable();
        woken.dedup();
        for claim in woken {
            if self.advance(claim, now) {
                self.events.push_back(Event::Ready(claim));
            }
        }
    }

    /// Takes a waiter as far as it can go, and tells whether it has begun to run.
    fn advance(&mut self, claim: Claim, now: Duration) -> bool {
        let Some(request) = self.requests.get(&claim).filter(|it| it.waits) else { return false };
        let (holder, recalled) = (request.holder, request.recalled);
        let changes = request.needs.iter().any(|need| need.mode == Mode::Exclusive);
        let volume = changes.then(|| Need::new(self.volume.node, Object::Volume, Mode::Exclusive));
        let all = || request.needs.iter().chain(&volume);
        // A holder that is busy under its delegation must still get the recall.
        let ahead = |stake: &Stake| match stake.standing {
            Standing::Waiting => stake.claim < claim,
            Standing::Running => true,
            Standing::Passing => false,
        };
        if all().any(|need| self.meets(claim, need, ahead)) {
            return false;
        }
        let passing = |stake: &Stake| stake.standing == Standing::Passing;
        let mut free = !all().any(|need| self.meets(claim, need, passing));
        let needs = request.needs.clone();
        for need in needs.iter().chain(&volume) {
            free &= self.recall_for(holder, need, recalled, now);
        }
        self.requests.entry(claim).and_modify(|it| (it.waits, it.recalled) = (!free, true));
        if free {
            self.waiting.remove(&claim);
            for need in &needs {
                let stakes = self.records.get_mut(&need.place()).into_iter();
                let own = stakes.flat_map(|it| &mut it.stakes).filter(|it| it.claim == claim);
                own.for_each(|stake| stake.standing = Standing::Running);
                self.note_use(holder, need, now);
            }
        }
        free
    }

    /// Whether another claim's stake that `counts` conflicts with `need`.
    fn meets(&self, claim: Claim, need: &Need<K>, counts: impl Fn(&Stake) -> bool) -> bool {
        self.records.get(&need.place()).is_some_and(|record| {
            let mut others = record.stakes.iter().filter(|stake| stake.claim != claim);
            others.any(|stake| stake.conflicts(need.range(), need.mode) && counts(stake))
        })
    }

    fn note_use(&mut self, holder: Holder, need: &Need<K>, now: Duration) {
        if need.mode == Mode::Exclusive {
            self.note_change(holder);
        }
        if let Some(sharing) = self.history.get_mut(need.place()) {
            sharing.note(holder, need.range(), need.mode, now);
        }
    }

    pub(crate) fn note_change(&mut self, holder: Holder) {
        self.changes = self.changes.wrapping_add(1);
        self.members.entry(holder).or_default().changes += 1;
    }
}
