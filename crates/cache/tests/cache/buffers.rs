//! Handles, and their moves between EMPTY, CLEAN and DIRTY.

use dafs_cache::{COUNTERS, Cache};
use dafs_os::sync::RwLock;

use super::*;

#[test]
fn a_bad_shape_is_refused_with_its_remedy() {
    let error = |size, block| {
        Cache::new(Config { size, block, sharing: Sharing::Private }).unwrap_err().to_string()
    };
    for block in [0, 2048, 12_288, 2 << 20] {
        assert!(error(12 << 20, block).contains("power of two"));
    }
    for size in [0, BLOCK + 1, 1 << 60] {
        assert!(error(size, BLOCK).contains("multiple of the block size"));
    }
}

#[test]
fn full_blocks_use_all_the_memory_from_the_lowest_address() {
    for blocks in [1, 3, 819] {
        let mut player = player(blocks);
        let held: Vec<_> = std::iter::from_fn(|| player.take(id(0, 0), BLOCK, anyone())).collect();
        assert!(held.iter().map(|buffer| buffer.offset()).eq((0..blocks).map(|n| n * BLOCK)));
    }
}

#[test]
fn a_clone_forbids_writing_and_keeps_the_bytes_after_the_cache_is_gone() {
    let mut buffer = player(1).take(id(0, 0), 100, anyone()).unwrap();
    buffer.bytes_mut().unwrap().fill(7);
    let view = buffer.clone();
    assert!(view.same(&buffer) && buffer.bytes_mut().is_none());
    drop(buffer);
    assert_eq!(view.bytes(), [7; 256]);
}

#[test]
#[should_panic(expected = "another cache")]
fn a_buffer_of_another_cache_is_refused() {
    let buffer = player(1).take(id(0, 0), 1, anyone()).unwrap();
    player(1).cache.admit(&buffer, false);
}

#[test]
fn borrowed_and_dirty_buffers_are_not_victims() {
    let mut player = player(3);
    read(&mut player, 0, 0..3);
    let view = player.blocks[&id(0, 0)].clone();
    player.cache.mark_dirty(&player.blocks[&id(0, 1)]);
    assert_eq!(victims(&player), [(0, 2)]);
    drop(view);
    player.cache.mark_clean(&player.blocks[&id(0, 1)]);
    assert_eq!(victims(&player), [(0, 0), (0, 1)]);
}

#[test]
fn a_victim_can_be_dirtied_replaced_or_spared() {
    let mut player = player(4);
    read(&mut player, 0, 0..3);
    let copy = player.take(id(0, 1), BLOCK, anyone()).unwrap();
    let named = [victim(&player), victim(&player), victim(&player)];
    player.cache.mark_dirty(&player.blocks[&id(0, 0)]);
    player.cache.replace(&player.blocks[&id(0, 1)], &copy);
    named.iter().step_by(2).for_each(|victim| player.cache.spare(victim));
    assert_eq!(player.cache.oldest_dirty(9), [id(0, 0)]);
    assert_eq!(victims(&player), [(0, 1), (0, 2)]);
}

#[test]
fn a_victim_does_not_name_the_next_buffer_in_its_memory() {
    let mut player = player(1);
    read(&mut player, 0, [0]);
    let named = victim(&player);
    assert!(player.blocks.remove(&named.id).unwrap().is(&named));
    read(&mut player, 0, [0]);
    assert!(!player.blocks[&named.id].is(&named));
}

#[test]
fn a_replacement_inherits_the_place_in_clean() {
    let mut player = player(4);
    read(&mut player, 0, [0, 1, 2, 0]);
    let copy = player.take(id(0, 2), BLOCK, anyone()).unwrap();
    player.cache.replace(&player.blocks[&id(0, 2)], &copy);
    assert_eq!(victims(&player), [(0, 1), (0, 2), (0, 0)]);
}

#[test]
fn only_unused_memory_is_released() {
    const MIB: usize = 1 << 20;
    for sharing in [Sharing::Private, Sharing::Shared] {
        let mut player = Player::new(Config { size: MIB + BLOCK, block: BLOCK, sharing }).unwrap();
        let mut buffer = player.take(id(0, 0), 1, anyone()).unwrap();
        buffer.bytes_mut().unwrap()[0] = 7;
        assert!(!player.cache.release(0..MIB) && !player.cache.release(1..MIB));
        assert!(player.cache.release(MIB..2 * MIB) && !player.cache.release(2 * MIB..3 * MIB));
        assert_eq!(buffer.bytes()[0], 7);
        drop(buffer);
        assert!(player.cache.release(0..MIB));
        assert_eq!(player.take(id(0, 0), 1, anyone()).unwrap().bytes()[0], 0);
    }
}

#[test]
fn every_listed_counter_exists() {
    let mut player = player(2);
    read(&mut player, 0, 0..5);
    assert!(COUNTERS.iter().all(|name| player.cache.counter(name).is_some()));
    assert_eq!(["evictions", "eviction"].map(|name| player.cache.counter(name)), [Some(3), None]);
}

#[test]
fn threads_that_hit_and_miss_together_see_their_own_bytes_and_lose_no_buffer() {
    let Player { cache, .. } = player(32);
    let index: Vec<RwLock<Option<dafs_cache::Buffer>>> =
        (0..40).map(|_| RwLock::new(None)).collect();
    let access = |block: usize| {
        if let Some(buffer) = &*index[block].read() {
            cache.touch(buffer, anyone());
            return assert_eq!(buffer.bytes()[0], block as u8);
        }
        match cache.take(id(0, block as u64), BLOCK, anyone()) {
            Take::Ready(mut buffer) => {
                buffer.bytes_mut().unwrap()[0] = block as u8;
                cache.admit(index[block].write().insert(buffer), false);
            }
            Take::Evict(victim) => {
                index[victim.id.block as usize].write().take_if(|buffer| buffer.is(&victim));
            }
            Take::Full => {}
        }
    };
    std::thread::scope(|scope| {
        for seed in 0..4 {
            let mut random = fastrand::Rng::with_seed(seed);
            scope.spawn(move || (0..50_000).for_each(|_| access(random.usize(0..40))));
        }
    });
    let mut held = Vec::new();
    loop {
        match cache.take(id(1, 0), BLOCK, anyone()) {
            Take::Ready(buffer) => held.push(buffer),
            Take::Evict(victim) => *index[victim.id.block as usize].write() = None,
            Take::Full => break assert_eq!(held.len(), 32),
        }
    }
}
