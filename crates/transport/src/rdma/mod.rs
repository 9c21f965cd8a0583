//! Reliable verbs connections, set up through rdma_cm.
//!
//! Messages travel as SENDs, in pieces, under credit flow control. Bulk data travels as RDMA WRITE
//! and RDMA READ, which only the server issues. Each connection has a protection domain of its own,
//! and the only memory with remote access is what a client registers.
//!
//! | file | job |
//! | --- | --- |
//! | `library`, `device`, `cm`, `domain`, `completions`, `queue_pair` | own the objects of the C libraries |
//! | `setup` | connect and accept |
//! | `piece`, `inbox`, `outbox` | messages and credits |
//! | `staging`, `transfer` | one-sided transfers |
//! | `link` | the [`Connection`](crate::Connection) |

mod cm;
mod completions;
mod device;
mod domain;
mod inbox;
mod library;
mod link;
mod outbox;
mod piece;
mod queue_pair;
mod setup;
mod staging;
mod transfer;

pub use library::{Support, support};
pub use setup::{Listener, connect};
