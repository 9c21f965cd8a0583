//! Internal to dafs: the clock, threads, locks and registrable memory.
//!
//! Client and server tell the time, start threads and block only through this crate and the
//! transport trait. That is what lets a simulator run them unchanged under virtual time.

pub mod clock;
pub mod counter;
pub mod descriptor;
mod lane;
pub mod memory;
mod rwlock;
pub mod simulation;
pub mod sync;
pub mod thread;

/// A number that a peer cannot guess.
pub fn random() -> u64 {
    use std::hash::{BuildHasher, RandomState};
    if let Some(simulator) = simulation::simulator() {
        return simulator.random();
    }
    // The process id and the time tell a forked child from its parent, whose keys it inherits.
    RandomState::new().hash_one((std::process::id(), clock::wall()))
}
