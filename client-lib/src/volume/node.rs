//! One node's state machine, its blocks, names and opens, and the driver that acts on them.

pub(super) mod blocks;
pub(super) mod dirty;
pub(super) mod driver;
pub(super) mod inode;
pub(super) mod losses;
pub(super) mod names;
pub(super) mod opens;
pub(super) mod write_clock;
