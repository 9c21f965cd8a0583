//! Small buffers, and memory moving between sizes.

use fastrand::Rng;

use super::*;

const POSTMARK_SIZES: std::ops::RangeInclusive<usize> = 512..=32 << 10;

/// Grows a file to `size` as the client does: a tail that is too short is copied to a new buffer.
fn grow(player: &mut Player, file: u64, size: usize) {
    for block in 0..size.div_ceil(BLOCK) {
        let (id, len) = (id(file, block as u64), BLOCK.min(size - block * BLOCK));
        if player.access(id, len, anyone()) && player.blocks[&id].bytes().len() < len {
            let longer = player.take(id, len, anyone()).unwrap();
            player.cache.replace(&player.blocks[&id], &longer);
            player.blocks.insert(id, longer);
        }
    }
}

fn evictions(player: &Player) -> u64 {
    player.cache.counter("evictions").unwrap()
}

#[test]
fn postmark_files_of_85_percent_of_the_cache_stay_through_creates_appends_and_deletes() {
    for blocks in [256, 2048] {
        let (mut player, mut random) = (player(blocks), Rng::with_seed(1));
        let mut files: Vec<(u64, usize)> = Vec::new();
        let mut room = blocks * BLOCK * 85 / 100;
        for turn in 0..30_000 {
            let size = random.usize(POSTMARK_SIZES);
            if size > room {
                let (file, size) = files.swap_remove(random.usize(..files.len()));
                (0..2).for_each(|block| drop(player.blocks.remove(&id(file, block))));
                room += size;
                continue;
            }
            if files.is_empty() || random.bool() {
                files.push((turn, 0));
            }
            let at = if random.bool() { files.len() - 1 } else { random.usize(..files.len()) };
            let (file, old) = &mut files[at];
            room -= size.saturating_sub(*old);
            *old = size.max(*old);
            grow(&mut player, *file, *old);
        }
        assert_eq!(evictions(&player), 0, "in {blocks} blocks");
    }
}

#[test]
fn postmark_files_written_once_fill_95_percent_of_the_cache() {
    let (mut player, mut random) = (player(1024), Rng::with_seed(2));
    let (mut total, mut file) = (0, 0);
    while evictions(&player) == 0 {
        let size = random.usize(POSTMARK_SIZES);
        grow(&mut player, file, size);
        (total, file) = (total + size, file + 1);
    }
    assert!(total * 100 >= 1024 * BLOCK * 95, "{total} bytes");
}

#[test]
fn files_of_any_one_size_from_2k_fill_85_percent_of_the_cache_and_cross_no_mebibyte() {
    for size in (2048..2 * BLOCK).step_by(257) {
        let mut player = player(256);
        (0..256 * BLOCK * 85 / 100 / size).for_each(|file| grow(&mut player, file as u64, size));
        assert_eq!(evictions(&player), 0, "files of {size} bytes");
        let crosses = |start: usize, len: usize| start >> 20 != (start + len - 1) >> 20;
        assert!(!player.blocks.values().any(|it| crosses(it.offset(), it.bytes().len())));
    }
}

#[test]
fn memory_moves_between_sizes_without_evicting_much_more_than_is_needed() {
    let mut player = player(64);
    let mut small: Vec<u64> = (0..64 * 16).collect();
    for _ in 0..2 {
        small.iter().for_each(|&file| grow(&mut player, file, 1024));
        Rng::with_seed(3).shuffle(&mut small);
    }
    assert_eq!(evictions(&player), 0);
    read(&mut player, 9999, 0..16);
    assert!(evictions(&player) <= 16 * 16 * 5 / 4);
    read(&mut player, 9999, 0..64);
    assert_eq!(read(&mut player, 9999, 0..64), 0);

    let before = evictions(&player);
    (0..32).for_each(|file| grow(&mut player, file, 1024));
    assert_eq!(evictions(&player) - before, 2);
}

#[test]
fn the_number_of_tiny_buffers_is_bounded() {
    let mut player = player(1024);
    (0..40_000).for_each(|file| grow(&mut player, file, 1));
    assert_eq!(player.blocks.len(), 32 << 10);
}
