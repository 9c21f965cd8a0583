//! The layers that `layers=` can name.

pub(crate) mod chunked;
