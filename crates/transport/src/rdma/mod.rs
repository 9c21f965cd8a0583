//! Reliable verbs connections, set up through rdma_cm.
//!
//! Messages travel as SENDs, in pieces, under credit flow control. Bulk data travels as RDMA WRITE
//! and RDMA READ, which only the server issues. Each of a client's connections has a protection
//! domain of its own. A server's share one for each device, where none of its memory has remote access.
//!
//! | file | job |
//! | --- | --- |
//! | `library`, `device`, `cm`, `domain`, `completions`, `queue_pair` | own the objects of the C libraries |
//! | `profile` | what differs between devices and fabrics |
//! | `setup` | connect and accept |
//! | `piece`, `inbox`, `outbox`, `send_queue` | messages and credits |
//! | `staging`, `transfer` | one-sided transfers |
//! | `link` | the [`Connection`](crate::Connection) |
//! | `cost`, `trial` | what registering costs, and whether a device works |

mod cm;
mod completions;
mod cost;
mod device;
mod domain;
mod inbox;
mod library;
mod link;
mod outbox;
mod piece;
mod profile;
mod queue_pair;
mod send_queue;
mod setup;
mod staging;
mod transfer;
mod trial;

pub use cost::Device;
pub use library::{Support, locked_memory_limit, support};
pub use profile::Profile;
pub use setup::{Listener, connect};
pub use trial::{Trial, try_addresses};
