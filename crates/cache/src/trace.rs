//! Access patterns, replayed through the real cache to compare its policies with the optimum.

mod patterns;

use std::collections::BTreeSet;
use std::io;

use rustc_hash::FxHashMap;

use crate::{BlockId, Buffer, Cache, Config, Manager, Policy, Sharing, Take};

/// A sequence of block accesses, with the hints that a well-informed application would give.
#[derive(Clone, Debug)]
pub struct Trace {
    /// What the pattern is called.
    pub name: &'static str,
    /// The size of the cache that it was made for, in blocks.
    pub cache_blocks: usize,
    /// What the application does.
    pub steps: Vec<Step>,
}

/// One thing that an application does.
#[derive(Clone, Copy, Debug)]
pub enum Step {
    /// Reads a block, which is fetched unless it is cached.
    Read(BlockId),
    /// Writes a whole block, which fetches nothing.
    Write(BlockId),
    /// Hint: the priority of a file.
    Priority(u64, i32),
    /// Hint: the policy of a priority.
    Policy(i32, Policy),
    /// Hint: the temporary priority of a block.
    Temporary(BlockId, i32),
}

/// How many blocks one trace fetched under each policy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fetches {
    /// The blocks read, which is what no cache at all would fetch.
    pub reads: u64,
    /// LRU, with no hints.
    pub lru: u64,
    /// With the trace's hints.
    pub hinted: u64,
    /// AUTO, with no other hint.
    pub auto: u64,
    /// Belady's rule, which knows the future.
    pub optimum: u64,
}

impl Trace {
    /// Loop, scan plus hot set, Zipf, external sort, join and phases; the same on every call.
    pub fn standard(cache_blocks: usize) -> Vec<Trace> {
        let trace = |&(name, steps): &patterns::Pattern| Trace {
            name,
            cache_blocks,
            steps: steps(cache_blocks as u64),
        };
        patterns::ALL.iter().map(trace).collect()
    }

    /// Replays the trace under each policy. It fails if no such cache can be made.
    pub fn compare(&self) -> io::Result<Fetches> {
        let accesses = || self.steps.iter().copied().filter(|step| step.block().is_some());
        let reads = self.steps.iter().filter(|step| matches!(step, Step::Read(_)));
        Ok(Fetches {
            reads: reads.count() as u64,
            lru: self.replay(accesses())?,
            hinted: self.replay(self.steps.iter().copied())?,
            auto: self.replay(std::iter::once(Step::Policy(0, Policy::Auto)).chain(accesses()))?,
            optimum: self.optimum(),
        })
    }

    fn replay(&self, steps: impl Iterator<Item = Step>) -> io::Result<u64> {
        // Counts do not depend on the block size, and no page is ever touched.
        let block = 4096;
        let size = self.cache_blocks.saturating_mul(block);
        let mut player = Player::new(Config { size, block, sharing: Sharing::Private })?;
        Ok(steps.map(|step| u64::from(player.play(step, Manager::default()))).sum())
    }

    /// Evicts the block whose next read is furthest away. Like the cache, it must hold each block
    /// that it reads or writes.
    fn optimum(&self) -> u64 {
        let mut upcoming = FxHashMap::default();
        let mut accesses = Vec::new();
        for (time, step) in self.steps.iter().enumerate().rev() {
            let Some(id) = step.block() else { continue };
            let is_read = matches!(step, Step::Read(_));
            // What is about to be overwritten is worth nothing.
            let needed = if is_read { time } else { usize::MAX };
            accesses.push((id, needed, upcoming.insert(id, needed).unwrap_or(usize::MAX)));
        }
        let mut cached = BTreeSet::new();
        let mut fetches = 0;
        for (id, needed, next) in accesses.into_iter().rev() {
            if !cached.remove(&(needed, id)) {
                fetches += u64::from(needed != usize::MAX);
                if cached.len() == self.cache_blocks {
                    cached.pop_last();
                }
            }
            cached.insert((next, id));
        }
        fetches
    }
}

impl Step {
    fn block(self) -> Option<BlockId> {
        match self {
            Step::Read(id) | Step::Write(id) => Some(id),
            _ => None,
        }
    }
}

/// The least that a client does around a cache: it keeps the index, and drops victims.
#[derive(Debug)]
pub struct Player {
    /// The cache.
    pub cache: Cache,
    /// The index.
    pub blocks: FxHashMap<BlockId, Buffer>,
    block: usize,
}

impl Player {
    /// Starts with an empty cache.
    pub fn new(config: Config) -> io::Result<Self> {
        Ok(Self { cache: Cache::new(config)?, blocks: FxHashMap::default(), block: config.block })
    }

    /// Does one step for a manager, and says whether it fetched a block.
    pub fn play(&mut self, step: Step, manager: Manager) -> bool {
        match step {
            Step::Read(id) => return !self.access(id, self.block, manager),
            Step::Write(id) => _ = self.access(id, self.block, manager),
            Step::Priority(file, prio) => self.cache.set_priority(manager, file, prio),
            Step::Policy(prio, policy) => self.cache.set_policy(manager, prio, policy),
            Step::Temporary(id, prio) => {
                if let Some(buffer) = self.blocks.get(&id) {
                    self.cache.set_temporary_priority(buffer, manager, prio);
                }
            }
        }
        false
    }

    /// References a block of `len` bytes, caching it if need be, and says whether it was a hit.
    pub fn access(&mut self, id: BlockId, len: usize, manager: Manager) -> bool {
        if let Some(buffer) = self.blocks.get(&id) {
            self.cache.touch(buffer, manager);
            return true;
        }
        if let Some(buffer) = self.take(id, len, manager) {
            self.cache.admit(&buffer, false);
            self.blocks.insert(id, buffer);
        }
        false
    }

    /// Evicts until there is an EMPTY buffer, or nothing left to evict.
    pub fn take(&mut self, id: BlockId, len: usize, manager: Manager) -> Option<Buffer> {
        loop {
            match self.cache.take(id, len, manager) {
                Take::Ready(buffer) => return Some(buffer),
                Take::Evict(victim) => drop(self.blocks.remove(&victim.id)),
                Take::Full => return None,
            }
        }
    }
}
