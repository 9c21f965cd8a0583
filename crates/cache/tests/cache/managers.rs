//! Fairness between the tenants of one cache.

use dafs_cache::Policy;

use super::*;

/// The paper's ReadN: `n` blocks five times, then the next `n`, through a file of `len` blocks.
fn read_n(file: u64, n: u64, len: u64) -> Vec<BlockId> {
    let groups = (0..len).step_by(n as usize).map(|start| start..len.min(start + n));
    let passes = groups.flat_map(|group| std::iter::repeat_n(group, 5));
    passes.flatten().map(|block| id(file, block)).collect()
}

/// Runs an oblivious tenant in step with one that has `policy`. Gives the fetches of each, and the
/// number of demotions.
fn side_by_side(oblivious: &[BlockId], other: &[BlockId], policy: Policy) -> ([u64; 2], u64) {
    let mut player = player(819);
    let managers = [anyone(), player.cache.new_manager()];
    player.cache.set_policy(managers[1], 0, policy);
    let mut fetches = [0, 0];
    for turn in 0..oblivious.len().max(other.len()) {
        for (tenant, blocks) in [oblivious, other].into_iter().enumerate() {
            if let Some(&block) = blocks.get(turn) {
                fetches[tenant] += u64::from(player.play(Step::Read(block), managers[tenant]));
            }
        }
    }
    (fetches, player.cache.counter("managers_demoted").unwrap())
}

#[test]
fn a_foolish_manager_does_not_hurt_its_neighbour_and_loses_control() {
    for n in [390, 400, 490, 500] {
        let (neighbour, read_300) = (read_n(0, n, 1170), read_n(1, 300, 1310));
        let ([oblivious, wise], none) = side_by_side(&neighbour, &read_300, Policy::Lru);
        let ([protected, foolish], demoted) = side_by_side(&neighbour, &read_300, Policy::Mru);
        println!("Read{n}: {oblivious} beside LRU ({wise}), {protected} beside MRU ({foolish})");
        assert!(protected * 10 <= oblivious * 11);
        assert!(foolish > wise);
        assert_eq!((none, demoted), (0, 1));
    }
}

#[test]
fn a_smart_manager_gains_keeps_control_and_costs_its_neighbour_nothing() {
    let (neighbour, looping) = (read_n(0, 200, 1000), read_n(1, 800, 800));
    let ([beside_lru, lru], _) = side_by_side(&neighbour, &looping, Policy::Lru);
    for policy in [Policy::Mru, Policy::Auto] {
        let ([beside_smart, smart], demoted) = side_by_side(&neighbour, &looping, policy);
        println!(
            "{policy:?}: {smart} against {lru}; neighbour {beside_smart} against {beside_lru}"
        );
        assert!(smart * 3 < lru * 2 && beside_smart <= beside_lru && demoted == 0);
    }
}

#[test]
fn a_manager_pays_for_its_mistake_with_the_block_that_it_kept() {
    let mut player = player(4);
    let fool = player.cache.new_manager();
    player.cache.set_policy(fool, 0, Policy::Mru);
    player.play(Step::Read(id(1, 0)), fool);
    read(&mut player, 0, [0]);
    player.play(Step::Read(id(1, 1)), fool);
    read(&mut player, 0, [1, 2]);
    assert!(!player.blocks.contains_key(&id(1, 1)));
    player.play(Step::Read(id(1, 1)), fool);
    assert!(!player.blocks.contains_key(&id(1, 0)));
    assert_eq!(read(&mut player, 0, 0..3), 0);
    assert_eq!(player.cache.counter("manager_mistakes"), Some(1));
}

#[test]
fn a_dropped_manager_leaves_its_blocks_but_not_its_hints() {
    let mut player = player(2);
    let manager = player.cache.new_manager();
    player.cache.set_policy(manager, 3, Policy::Mru);
    player.cache.set_priority(manager, 0, 3);
    (0..2).for_each(|block| _ = player.play(Step::Read(id(0, block)), manager));
    player.cache.drop_manager(manager);
    let next = player.cache.new_manager();
    assert_eq!((player.cache.priority(next, 0), player.cache.policy(next, 3)), (0, Policy::Lru));
    assert_eq!(victims(&player), [(0, 0), (0, 1)]);
}

#[test]
fn past_the_limit_tenants_share_the_default_manager() {
    let cache = player(1).cache;
    assert!((0..4095).all(|_| cache.new_manager() != anyone()));
    assert_eq!(cache.new_manager(), anyone());
}
