//! The cache's promises, checked through its public interface.

mod buffers;
mod hints;
mod managers;
mod model;
mod policies;
mod sizes;

use dafs_cache::trace::{Player, Step};
use dafs_cache::{BlockId, Config, Manager, Sharing, Take, Victim};

const BLOCK: usize = 16 << 10;

fn player(blocks: usize) -> Player {
    Player::new(Config { size: blocks * BLOCK, block: BLOCK, sharing: Sharing::Private }).unwrap()
}

fn id(file: u64, block: u64) -> BlockId {
    BlockId { file, block }
}

fn anyone() -> Manager {
    Manager::default()
}

/// Reads blocks of one file, and returns how many were fetched.
fn read(player: &mut Player, file: u64, blocks: impl IntoIterator<Item = u64>) -> usize {
    blocks.into_iter().filter(|&block| player.play(Step::Read(id(file, block)), anyone())).count()
}

fn prefetch(player: &mut Player, id: BlockId) {
    let buffer = player.take(id, BLOCK, anyone()).unwrap();
    player.cache.admit(&buffer, true);
    player.blocks.insert(id, buffer);
}

/// The next victim of a cache with no room.
fn victim(player: &Player) -> Victim {
    match player.cache.take(id(u64::MAX, 0), BLOCK, anyone()) {
        Take::Evict(victim) => victim,
        other => panic!("expected a victim, got {other:?}"),
    }
}

/// Every block that a cache with no room would evict, in order.
fn victims(player: &Player) -> Vec<(u64, u64)> {
    let next = || match player.cache.take(id(u64::MAX, 0), BLOCK, anyone()) {
        Take::Evict(victim) => Some((victim.id.file, victim.id.block)),
        Take::Full => None,
        Take::Ready(_) => panic!("the cache has room"),
    };
    std::iter::from_fn(next).collect()
}
