//! The values that every part of the client shares. They import nothing else of it.

pub(crate) mod access;
pub(crate) mod counters;
pub(crate) mod error;
pub(crate) mod extent;
pub(crate) mod hints;
pub(crate) mod lock;
pub(crate) mod metadata;
pub(crate) mod open_options;
pub(crate) mod options;
pub(crate) mod owned;
pub(crate) mod posix;
