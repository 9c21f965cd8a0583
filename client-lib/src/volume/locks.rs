//! Advisory locks.

pub(super) mod request;
pub(super) mod unlock;
