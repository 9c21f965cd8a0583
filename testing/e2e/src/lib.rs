//! Internal to dafs: the reference model, and tests of client and server together.

pub mod history;
pub mod model;
