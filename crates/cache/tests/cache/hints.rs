//! Priorities, policies and read-ahead, within one manager.

use dafs_cache::Policy;

use super::*;

#[test]
fn the_lowest_priority_goes_first_and_cached_blocks_follow_their_file() {
    let mut player = player(6);
    player.cache.set_priority(anyone(), 0, 1);
    (0..3).for_each(|file| _ = read(&mut player, file, [0, 1, 0]));
    player.cache.set_priority(anyone(), 2, -1);
    assert_eq!([0, 1, 2].map(|file| player.cache.priority(anyone(), file)), [1, 0, -1]);
    assert_eq!(victims(&player), [(2, 1), (2, 0), (1, 1), (1, 0), (0, 1), (0, 0)]);
}

#[test]
fn mru_evicts_the_block_that_was_hit_last() {
    let mut player = player(3);
    read(&mut player, 0, [0, 1, 2, 0, 1, 0]);
    player.cache.set_policy(anyone(), 0, Policy::Mru);
    assert_eq!([0, 1].map(|prio| player.cache.policy(anyone(), prio)), [Policy::Mru, Policy::Lru]);
    assert_eq!(victims(&player), [(0, 0), (0, 1), (0, 2)]);
}

#[test]
fn a_temporary_priority_ends_at_the_next_reference() {
    let mut player = player(5);
    read(&mut player, 0, 0..5);
    for (block, prio) in [(0, 1), (1, 1), (3, -1), (4, -1)] {
        player.play(Step::Temporary(id(0, block), prio), anyone());
    }
    read(&mut player, 0, [1, 3]);
    assert_eq!(victims(&player), [(0, 4), (0, 2), (0, 1), (0, 3), (0, 0)]);
}

#[test]
fn a_priority_set_while_a_block_is_dirty_applies_once_it_is_clean() {
    let mut player = player(2);
    (0..2).for_each(|file| _ = read(&mut player, file, [0]));
    player.cache.mark_dirty(&player.blocks[&id(1, 0)]);
    player.cache.set_priority(anyone(), 1, -1);
    player.cache.mark_clean(&player.blocks[&id(1, 0)]);
    assert_eq!(victims(&player), [(1, 0), (0, 0)]);
}

#[test]
fn a_forgotten_file_has_no_priority_with_any_manager() {
    let cache = player(1).cache;
    let other = cache.new_manager();
    let hints = [(anyone(), 1), (other, 1), (other, 2)];
    hints.iter().for_each(|&(manager, file)| cache.set_priority(manager, file, 5));
    cache.forget_file(1);
    assert_eq!(hints.map(|(manager, file)| cache.priority(manager, file)), [0, 0, 5]);
}

#[test]
fn a_prefetched_block_goes_last_until_it_is_read() {
    let mut player = player(4);
    player.cache.set_priority(anyone(), 1, -1);
    (0..2).for_each(|block| prefetch(&mut player, id(1, block)));
    read(&mut player, 0, 0..2);
    read(&mut player, 1, [0]);
    assert_eq!(victims(&player), [(1, 0), (0, 0), (0, 1), (1, 1)]);
}

#[test]
fn read_ahead_that_is_never_read_does_not_hold_memory_for_good() {
    let mut player = player(8);
    (0..6).for_each(|block| prefetch(&mut player, id(1, block)));
    (0..3).for_each(|_| _ = read(&mut player, 0, 0..8));
    assert_eq!(read(&mut player, 0, 0..8), 0);
    assert_eq!(player.cache.counter("prefetches_unused"), Some(6));
}
