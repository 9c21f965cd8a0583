//! Reading and writing: through the cache, past it, and back to the server.

pub(super) mod at_once;
pub(super) mod buffer;
pub(super) mod direct;
pub(super) mod extents;
pub(super) mod fetch;
pub(super) mod flush;
pub(super) mod flusher;
pub(super) mod handle;
pub(super) mod hold;
pub(super) mod read;
pub(super) mod readahead;
pub(super) mod sync;
pub(super) mod truncate;
pub(super) mod uncached;
pub(super) mod write;
