//! Giving delegations back, and getting them again after a reconnect.

pub(super) mod recall;
pub(super) mod reclaim;
