//! How many blocks each policy fetches.

use dafs_cache::Policy;
use dafs_cache::trace::{Fetches, Trace};

use super::*;

fn compare(name: &str) -> Fetches {
    Trace::standard(819).iter().find(|trace| trace.name == name).unwrap().compare().unwrap()
}

#[test]
fn a_loop_larger_than_the_cache_defeats_only_lru() {
    let Fetches { lru, hinted, auto, optimum, .. } = compare("loop");
    assert_eq!((lru, optimum), (9216, 2664));
    assert!(hinted <= 2800 && auto <= 4608, "MRU {hinted}, AUTO {auto}");
}

#[test]
fn auto_protects_a_hot_set_from_a_scan() {
    let Fetches { lru, auto, optimum, .. } = compare("scan plus hot set");
    assert!((auto - optimum) * 4 < lru - optimum);
}

#[test]
fn hints_beat_lru_and_nothing_beats_the_optimum() {
    for trace in Trace::standard(819) {
        let fetches @ Fetches { lru, hinted, auto, optimum, .. } = trace.compare().unwrap();
        println!("{}: {fetches:?}", trace.name);
        assert!(optimum <= lru.min(hinted).min(auto));
        assert!(hinted < lru || lru == optimum);
    }
}

#[test]
fn a_loop_read_in_pieces_with_read_ahead_is_still_kept() {
    for policy in [Policy::Mru, Policy::Auto] {
        let mut player = player(819);
        player.cache.set_policy(anyone(), 0, policy);
        let mut fetches = 0;
        for block in std::iter::repeat_n(0..1024, 9).flatten() {
            fetches += read(&mut player, 0, [block]);
            let window = if block % 32 == 0 { block + 1..1024.min(block + 65) } else { 0..0 };
            for ahead in window.map(|ahead| id(0, ahead)) {
                if !player.blocks.contains_key(&ahead) {
                    prefetch(&mut player, ahead);
                    fetches += 1;
                }
            }
            fetches += read(&mut player, 0, [block; 3]);
        }
        println!("{policy:?}: {fetches}");
        assert!(fetches <= 4608);
    }
}

#[test]
fn lru_is_exact_however_many_hits_lie_between_misses() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut players = [player(16), player(16)];
    let mut orders = [Vec::new(), Vec::new()];
    for round in 0..200 {
        let (player, order) = (&mut players[round % 2], &mut orders[round % 2]);
        let blocks = if round % 3 == 0 { 20 } else { 16 };
        for _ in 0..random.usize(1..1000) {
            let block = random.u64(0..blocks);
            assert_eq!(read(player, 0, [block]) == 0, order.contains(&block));
            order.retain(|&other| other != block);
            order.insert(0, block);
            order.truncate(16);
        }
    }
}

#[test]
fn blocks_that_threads_keep_hitting_outlive_the_rest() {
    let mut player = player(64);
    read(&mut player, 0, (0..64).chain(0..64));
    let hit = |block: u64| player.cache.touch(&player.blocks[&id(0, block % 32)], anyone());
    std::thread::scope(|scope| (0..2).for_each(|_| _ = scope.spawn(|| (0..100_000).for_each(hit))));
    read(&mut player, 1, 0..32);
    assert_eq!(read(&mut player, 0, 0..32), 0);
}
