//! The bits of `Hello::features` and `Welcome::features`.
//!
//! A client sends an operation that is newer than the first release only if the server has its bit.

/// [`Op::Seek`](crate::Op::Seek).
pub const SEEK: u64 = 1 << 0;
/// [`Op::Copy`](crate::Op::Copy).
pub const COPY: u64 = 1 << 1;
/// [`Op::OpenUnnamed`](crate::Op::OpenUnnamed).
pub const UNNAMED: u64 = 1 << 2;
/// [`Op::StatusOf`](crate::Op::StatusOf), [`Op::Activity`](crate::Op::Activity) and
/// [`Op::Evict`](crate::Op::Evict).
pub const ADMIN: u64 = 1 << 8;
/// A regular file's [`rdev`](crate::Attr::rdev) may hold the change time to show.
pub const SHOWN_CTIME: u64 = 1 << 16;
/// [`Callback::RecallsExtended`](crate::Callback::RecallsExtended).
pub const RECALLS_EXTENDED: u64 = 1 << 17;
/// [`ClientMessage::Join`](crate::ClientMessage::Join).
pub const PATHS: u64 = 1 << 32;

/// All that this build has.
pub const ALL: u64 = PATHS | SEEK | COPY | UNNAMED | ADMIN | SHOWN_CTIME | RECALLS_EXTENDED;
