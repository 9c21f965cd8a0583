//! Bounds that both sides enforce.

/// Request slots in a session: the most requests in flight.
pub const SLOTS: usize = 64;
/// Connections of one session, with the first.
pub const MAX_CONNECTIONS: usize = 16;
/// Operations in one request.
pub const MAX_CHAIN: usize = 64;
/// Segments in one request, over all its operations.
pub const MAX_SEGMENTS: usize = 256;
/// Bytes of file data that one request or reply carries inline.
pub const MAX_INLINE: usize = 64 << 10;
/// Bytes in one name.
pub const MAX_NAME: usize = 255;
/// Bytes in a path or the target of a symbolic link.
pub const MAX_PATH: usize = 4095;
/// Bytes in the value of an extended attribute, and in the list of their names.
pub const MAX_XATTR: usize = 64 << 10;
/// Names in one page of a listing.
pub const MAX_LISTED: usize = 256;
/// Nodes in one `Reclaim` or `Forget`.
pub const MAX_BATCH: usize = 512;
/// Nodes that one session may refer to at a time.
pub const MAX_REFERENCES: usize = 1 << 20;
/// Bytes that one `Copy` moves. Others wait for its claim meanwhile.
pub const MAX_COPY: u64 = 64 << 20;
/// The largest file offset.
pub const MAX_OFFSET: u64 = i64::MAX as u64;
