//! Internal to dafs: who may cache what, and whom to recall.
//!
//! A [`Table`] is a state machine with no I/O, clock or threads. Calls and the time go in;
//! [`Event`]s and the next timeout come out. `docs/protocol.md` has the rules that it keeps.
//! It is the server's half of the protocol; [`client`] has the other.
//!
//! ```
//! use std::time::Duration;
//! use dafs_coherence::{Event, Holder, Mode, Need, Table};
//!
//! let (reader, writer, now) = (Holder(1), Holder(2), Duration::ZERO);
//! let mut table = Table::new("/", Duration::from_secs(20), 0);
//!
//! let stat = table.begin(reader);
//! assert!(table.offer(stat, Need::attrs("file", Mode::Shared), now));
//! table.release(stat, now);
//!
//! let chmod = table.begin(writer);
//! assert!(!table.wait_for(chmod, &[Need::attrs("file", Mode::Exclusive)], now));
//! let Some(Event::Recall(holder, recall)) = table.next_event() else { panic!() };
//! table.returned(holder, recall.id, now);
//! assert_eq!(table.next_event(), Some(Event::Ready(chmod)));
//! ```

#![forbid(unsafe_code)]

pub mod client;
mod grant;
mod holdings;
mod inspect;
mod need;
mod recall;
mod sharing;
mod table;

pub use dafs_proto::{Held, Mode, Object, Range};
pub use inspect::{Counters, Usage};
pub use need::{Claim, Event, Holder, Key, Need, Recall};
pub use recall::MAX_REVOKED;
pub use table::Table;
