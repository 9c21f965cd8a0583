//! The tenants of a cache: their hints, their blocks by priority, and how well they choose.

use std::collections::BTreeMap;

use crate::frame::{Frames, Index, Rank};
use crate::hits::{Hits, MAX_MANAGERS};
use crate::level::Level;
use crate::{Manager, Policy};

#[derive(Debug)]
pub(crate) struct Managers {
    /// By number. The default manager is the first, and is always in use.
    tenants: Vec<Tenant>,
    unused: Vec<Manager>,
    /// Priorities other than 0, by file.
    priorities: BTreeMap<(u64, Manager), i32>,
    /// How far wrong choices may outnumber right ones before a manager loses control.
    tolerance: usize,
    pub mistakes: u64,
    pub demotions: u64,
}

#[derive(Debug, Default)]
struct Tenant {
    /// Priority 0, and each other one that has a block or a policy.
    levels: BTreeMap<i32, Level>,
    /// Wrong choices less right ones; good choices are not saved up.
    debt: usize,
    demoted: bool,
    dropped: bool,
}

impl Managers {
    pub fn new(blocks: usize) -> Self {
        Self {
            tenants: vec![Tenant::default()],
            unused: Vec::new(),
            priorities: BTreeMap::new(),
            tolerance: (blocks / 4).max(32),
            mistakes: 0,
            demotions: 0,
        }
    }

    pub fn add(&mut self) -> Option<Manager> {
        if let Some(manager) = self.unused.pop() {
            *self.tenant(manager) = Tenant::default();
            return Some(manager);
        }
        (self.tenants.len() < MAX_MANAGERS).then(|| {
            self.tenants.push(Tenant::default());
            Manager(self.tenants.len() as u16 - 1)
        })
    }

    /// Ends a manager that has no clean blocks left.
    pub fn remove(&mut self, manager: Manager) {
        *self.tenant(manager) = Tenant { dropped: true, ..Tenant::default() };
        self.priorities.retain(|&(_, owner), _| owner != manager);
        self.unused.push(manager);
    }

    /// The default manager stands in for one that has been dropped.
    pub fn resolve(&self, manager: Manager) -> Manager {
        match self.tenants.get(usize::from(manager.0)) {
            Some(tenant) if !tenant.dropped => manager,
            _ => Manager::default(),
        }
    }

    /// Whether there is anyone to protect from a manager's choices.
    pub fn are_several(&self) -> bool {
        self.tenants.len() - self.unused.len() > 1
    }

    pub fn priority(&self, manager: Manager, file: u64) -> i32 {
        self.priorities.get(&(file, manager)).copied().unwrap_or(0)
    }

    pub fn set_priority(&mut self, manager: Manager, file: u64, priority: i32) {
        match priority {
            0 => self.priorities.remove(&(file, manager)),
            _ => self.priorities.insert((file, manager), priority),
        };
    }

    pub fn has_priorities(&self) -> bool {
        !self.priorities.is_empty()
    }

    pub fn forget_file(&mut self, file: u64) {
        let hints = (file, Manager(0))..=(file, Manager(u16::MAX));
        self.priorities.extract_if(hints, |_, _| true).for_each(drop);
    }

    pub fn policy(&self, manager: Manager, priority: i32) -> Policy {
        let levels = &self.tenants[usize::from(manager.0)].levels;
        levels.get(&priority).map_or_else(Policy::default, Level::policy)
    }

    /// A manager that changes a policy starts with a clean record.
    pub fn set_policy(&mut self, frames: &mut Frames, manager: Manager, priority: i32, to: Policy) {
        if self.policy(manager, priority) != to {
            let tenant = self.tenant(manager);
            (tenant.debt, tenant.demoted) = (0, false);
            tenant.levels.entry(priority).or_default().set_policy(frames, to);
        }
    }

    pub fn level(&mut self, rank: Rank) -> &mut Level {
        self.tenant(rank.manager).levels.entry(rank.priority).or_default()
    }

    /// Takes a clean block off its level.
    pub fn unlist(&mut self, frames: &mut Frames, index: Index) {
        let rank = frames[index].rank;
        let level = self.level(rank);
        level.remove(frames, index);
        if rank.priority != 0 && level.is_empty() && level.policy() == Policy::default() {
            self.tenant(rank.manager).levels.remove(&rank.priority);
        }
    }

    /// The block that a manager would give up, if it still has a say.
    pub fn choose(
        &mut self,
        manager: Manager,
        frames: &mut Frames,
        hits: &Hits,
        reading_ahead: bool,
    ) -> Option<Index> {
        if self.are_several() && self.tenant(manager).demoted {
            return None;
        }
        let mut levels = self.tenant(manager).levels.values_mut();
        levels.find_map(|level| level.choose(frames, hits, reading_ahead))
    }

    /// A block that the manager kept was needed before the one that it gave up.
    pub fn chose_well(&mut self, manager: Manager) {
        let tenant = self.tenant(manager);
        tenant.debt = tenant.debt.saturating_sub(1);
    }

    /// The block that it gave up was needed first.
    pub fn chose_badly(&mut self, manager: Manager) {
        self.mistakes += 1;
        let tenant = &mut self.tenants[usize::from(manager.0)];
        tenant.debt += 1;
        if tenant.debt > self.tolerance && !tenant.demoted {
            tenant.demoted = true;
            self.demotions += 1;
        }
    }

    fn tenant(&mut self, manager: Manager) -> &mut Tenant {
        &mut self.tenants[usize::from(manager.0)]
    }
}
