//! Internal to dafs: real servers and processes for tests.
//!
//! Everything here panics when it fails, and stops what it started when it is dropped.

mod disk;
mod process;
mod server;
mod twin;
mod wait;

use std::path::PathBuf;

pub use disk::{Disk, FileSystem, Frozen};
pub use process::{Finished, Process};
pub use server::{Builder, Server, Transport};
pub use twin::{twin, twin_order};
pub use wait::{PATIENCE, TimeLimit, time_limit, wait_until};

/// Something that cargo built in the running test's profile, by its path in that profile's directory.
pub fn built(name: &str) -> PathBuf {
    let test = std::env::current_exe().expect("the test's own path");
    let found = test.ancestors().skip(1).take(2).map(|dir| dir.join(name)).find(|at| at.is_file());
    found.unwrap_or_else(|| panic!("no {name} beside {}: run `cargo build`", test.display()))
}

/// The `dafs` binary.
pub fn dafs() -> PathBuf {
    built("dafs")
}

/// Whether the test runs where the verbs tests do, which may be under emulation.
pub fn in_guest() -> bool {
    std::env::var_os("DAFS_TEST_RDMA_HOST").is_some()
}

/// `len` bytes that depend on `seed` and do not repeat, so that a misplaced block shows.
pub fn pattern(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    let mut state = seed.wrapping_mul(0x9e37_79b9_7f4a_7c15) | 1;
    for word in bytes.chunks_mut(8) {
        state ^= state << 13;
        state ^= state >> 7;
        state ^= state << 17;
        word.copy_from_slice(&state.to_le_bytes()[..word.len()]);
    }
    bytes
}

/// Makes a test on each transport from `fn NAME(Transport)`: `NAME::tcp`, `NAME::shm`, `NAME::rdma`.
#[macro_export]
macro_rules! on_every_transport {
    ($($name:ident),+ $(,)?) => {$(
        mod $name {
            #[test]
            fn tcp() {
                super::$name($crate::Transport::Tcp);
            }

            #[test]
            fn shm() {
                super::$name($crate::Transport::Shm);
            }

            #[test]
            #[ignore = "needs verbs: scripts/test runs it in the guest"]
            fn rdma() {
                super::$name($crate::Transport::Rdma);
            }
        }
    )+};
}
