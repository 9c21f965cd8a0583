//! The pool's invariants, under any sequence of calls.

use std::collections::BTreeMap;

use dafs_cache::{Buffer, Cache, Policy};
use proptest::prelude::*;

use super::*;

const BLOCKS: usize = 5;

#[derive(Clone, Debug)]
enum Call {
    Take { len: usize, prefetched: bool },
    DropVictim,
    SpareVictim,
    Remove,
    Dirty,
    Clean,
    Borrow,
    Return,
    Touch,
    Priority(i32),
    Temporary(i32),
    Policy(i32, Policy),
    Forget,
    NewManager,
    DropManager,
}

fn calls() -> impl Strategy<Value = Vec<(Call, BlockId, usize)>> {
    use Call::*;
    let len = prop_oneof![Just(BLOCK), 0..=BLOCK, 0..2000_usize];
    let plain = vec![SpareVictim, Remove, Dirty, Clean, Clean, Borrow, Return, Touch, Touch];
    let policies = vec![self::Policy::Lru, self::Policy::Mru, self::Policy::Auto];
    let call = prop_oneof![
        12 => (len, prop::bool::weighted(0.2)).prop_map(|(len, prefetched)| Take { len, prefetched }),
        6 => Just(DropVictim),
        9 => prop::sample::select(plain),
        1 => prop::sample::select(vec![Forget, NewManager, NewManager, DropManager]),
        1 => (-1..2).prop_map(Priority),
        1 => (-1..2).prop_map(Temporary),
        1 => (-1..2, prop::sample::select(policies)).prop_map(|(prio, to)| Policy(prio, to)),
    ];
    let block = (0..4_u64, 0..4_u64).prop_map(|(file, block)| id(file, block));
    prop::collection::vec((call, block, 0..3_usize), 0..400)
}

struct Model {
    cache: Cache,
    blocks: BTreeMap<BlockId, Buffer>,
    dirty: Vec<BlockId>,
    views: Vec<Buffer>,
    victims: Vec<Victim>,
    managers: [Manager; 3],
}

impl Model {
    fn call(&mut self, call: Call, id: BlockId, tenant: usize) {
        let (cache, manager) = (&self.cache, self.managers[tenant]);
        match (call, self.blocks.get(&id)) {
            (Call::Take { len, prefetched }, _) => self.take(id, len, manager, prefetched),
            (Call::DropVictim, _) => self.drop_victims(),
            (Call::SpareVictim, _) => self.victims.pop().iter().for_each(|it| cache.spare(it)),
            (Call::Return, _) => drop(self.views.pop()),
            (Call::Priority(prio), _) => cache.set_priority(manager, id.file, prio),
            (Call::Policy(prio, policy), _) => cache.set_policy(manager, prio, policy),
            (Call::Forget, _) => cache.forget_file(id.file),
            (Call::NewManager, _) => self.managers[tenant] = cache.new_manager(),
            (Call::DropManager, _) => cache.drop_manager(manager),
            (_, None) => {}
            (Call::Touch, Some(buffer)) => cache.touch(buffer, manager),
            (Call::Borrow, Some(buffer)) => self.views.push(buffer.clone()),
            (Call::Temporary(prio), Some(it)) => cache.set_temporary_priority(it, manager, prio),
            (Call::Dirty, Some(buffer)) => {
                cache.mark_dirty(buffer);
                self.dirty.extend((!self.dirty.contains(&id)).then_some(id));
            }
            (Call::Clean, Some(buffer)) => {
                cache.mark_clean(buffer);
                self.dirty.retain(|&other| other != id);
            }
            (Call::Remove, Some(_)) => self.remove(id),
        }
    }

    fn remove(&mut self, id: BlockId) {
        self.cache.remove(&self.blocks.remove(&id).unwrap());
        self.dirty.retain(|&other| other != id);
    }

    fn drop_victims(&mut self) {
        while let Some(victim) = self.victims.pop() {
            let named = self.blocks.get(&victim.id).is_some_and(|buffer| buffer.is(&victim));
            if named && !self.dirty.contains(&victim.id) {
                self.remove(victim.id);
            }
        }
    }

    fn is_pinned(&self, id: &BlockId) -> bool {
        self.dirty.contains(id) || self.views.iter().any(|view| view.same(&self.blocks[id]))
    }

    fn take(&mut self, id: BlockId, len: usize, manager: Manager, prefetched: bool) {
        match self.cache.take(id, len, manager) {
            Take::Ready(new) => {
                assert_eq!(new.bytes().len(), len.max(1).next_multiple_of(BLOCK / 64));
                let end = |buffer: &Buffer| buffer.offset() + buffer.bytes().len();
                let apart = |old: &Buffer| end(old) <= new.offset() || end(&new) <= old.offset();
                assert!(self.blocks.values().chain(&self.views).all(apart));
                assert!(end(&new) <= BLOCKS * BLOCK);
                match self.blocks.get(&id) {
                    Some(old) => self.cache.replace(old, &new),
                    None => self.cache.admit(&new, prefetched),
                }
                self.blocks.insert(id, new);
            }
            Take::Evict(victim) => {
                assert!(self.blocks[&victim.id].is(&victim) && !self.is_pinned(&victim.id));
                self.victims.push(victim);
            }
            Take::Full => {
                let named = |id| self.victims.iter().any(|victim| self.blocks[id].is(victim));
                assert!(self.blocks.keys().all(|id| self.is_pinned(id) || named(id)));
            }
        }
    }

    fn check_dirty(&self) {
        assert_eq!(self.cache.oldest_dirty(usize::MAX), self.dirty);
        let bytes = self.dirty.iter().map(|id| self.blocks[id].bytes().len());
        assert_eq!(self.cache.dirty_bytes(), bytes.sum());
    }
}

proptest! {
    #![proptest_config(ProptestConfig { failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn buffers_never_overlap_or_leak_and_only_idle_clean_ones_are_evicted(calls in calls()) {
        let mut model = Model {
            cache: player(BLOCKS).cache,
            blocks: BTreeMap::new(),
            dirty: Vec::new(),
            views: Vec::new(),
            victims: Vec::new(),
            managers: [anyone(); 3],
        };
        for (call, id, tenant) in calls {
            model.call(call, id, tenant);
            model.check_dirty();
        }
        model.blocks.clear();
        model.views.clear();
        assert_eq!(model.cache.dirty_bytes(), 0);
        let whole = [(); BLOCKS].map(|()| model.cache.take(id(0, 0), BLOCK, anyone()));
        assert!(whole.iter().all(|take| matches!(take, Take::Ready(_))));
    }
}
