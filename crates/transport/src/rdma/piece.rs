//! The framing of one SEND, and the credits that pace them.
//!
//! A piece is a [`Header`] and a part of a message. Each piece takes a credit, which stands for a
//! receive that the peer has posted. Credits come back in the headers of the peer's pieces.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

/// The size of a receive buffer: one packet at the largest MTU.
pub(super) const PIECE: usize = 4096;
pub(super) const HEADER: usize = 4;
/// Pieces that a side may send before it hears back.
pub(super) const CREDITS: usize = 64;
/// With this many credits owed and no message to carry them, they go back alone.
pub(super) const RETURN_AT: usize = CREDITS / 2;
/// Pieces with no message take no credit: returns, of which two can be under way, and a farewell.
pub(super) const RECEIVES: usize = CREDITS + CREDITS / RETURN_AT + 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// Ends a message.
    Last = 1,
    /// More of its message follows.
    Part = 2,
    /// Carries only credits.
    Empty = 3,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Header {
    pub kind: Kind,
    pub credits: u16,
}

impl Header {
    pub fn encode(self) -> [u8; HEADER] {
        let [low, high] = self.credits.to_le_bytes();
        [self.kind as u8, 0, low, high]
    }

    /// The header of `piece` and what follows it.
    pub fn decode(piece: &[u8]) -> Option<(Self, &[u8])> {
        let (&[kind, _, low, high], body) = piece.split_first_chunk()?;
        let kind = [Kind::Last, Kind::Part, Kind::Empty].into_iter().find(|&k| k as u8 == kind)?;
        Some((Self { kind, credits: u16::from_le_bytes([low, high]) }, body))
    }
}

/// The two balances. The inbox adds to them and the outbox takes from them, each under its lock.
pub(super) struct Credits {
    held: AtomicUsize,
    owed: AtomicUsize,
}

impl Credits {
    pub fn new() -> Self {
        Self { held: AtomicUsize::new(CREDITS), owed: AtomicUsize::new(0) }
    }

    /// Takes credits from the peer, and tells whether it had them to give.
    pub fn grant(&self, count: u16) -> bool {
        count == 0 || self.held.fetch_add(count.into(), SeqCst) + usize::from(count) <= CREDITS
    }

    /// Takes the credit for one piece, if there is one.
    pub fn spend(&self) -> bool {
        self.held.fetch_update(SeqCst, SeqCst, |held| held.checked_sub(1)).is_ok()
    }

    pub fn any_held(&self) -> bool {
        self.held.load(SeqCst) > 0
    }

    /// Notes a receive that is posted again.
    pub fn owe(&self) {
        self.owed.fetch_add(1, SeqCst);
    }

    pub fn return_is_due(&self) -> bool {
        self.owed.load(SeqCst) >= RETURN_AT
    }

    /// The credits for the next header.
    pub fn repay(&self) -> u16 {
        self.owed.swap(0, SeqCst).min(CREDITS) as u16
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_short_or_unknown_header_is_refused() {
        let header = Header { kind: Kind::Part, credits: 258 };
        assert_eq!(Header::decode(&[2, 0, 2, 1, 9]), Some((header, &[9][..])));
        assert_eq!(header.encode(), [2, 0, 2, 1]);
        assert_eq!(Header::decode(&[2, 0, 2]), None);
        assert_eq!(Header::decode(&[0, 0, 0, 0]), None);
    }

    #[test]
    fn a_peer_cannot_grant_more_than_was_spent() {
        let credits = Credits::new();
        assert!(credits.spend() && credits.grant(1));
        assert!(!credits.grant(1));
    }
}
