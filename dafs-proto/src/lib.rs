//! Internal to dafs: wire messages, limits and status codes. No I/O.
//!
//! `docs/protocol.md` has the rules that tie the messages together. The order of variants and of
//! fields is the wire format: add to the end only.

#![forbid(unsafe_code)]

mod codec;
mod failure;
pub mod feature;
mod file;
pub mod limits;
mod lock;
mod message;
mod op;
mod outcome;
mod permission;
mod range;

pub use codec::{Malformed, decode, encode};
pub use failure::Failure;
pub use file::{Attr, Entry, Held, Mode, NodeId, Opens, Rights, State, Time, Update};
pub use lock::{Lock, LockFamily, LockRecovery};
pub use message::{
    Callback, ClientMessage, Continuity, Hello, Identity, Notice, Object, Recall, Reply, Request,
    ServerMessage, Welcome,
};
pub use op::{Changes, Data, Destination, NewNode, NewTime, Op, OpenFlags, Reclaim, Segment};
pub use outcome::{Listed, Outcome, Reclaimed, Usage};
pub use permission::{ACCESS_LIST, DEFAULT_LIST, NewMode};
pub use range::Range;

/// In place of a volume's name: all volumes of the server, or of its cluster.
pub const ALL_VOLUMES: &str = "*";

/// The newest protocol version that this build speaks.
pub const VERSION: u16 = 1;
