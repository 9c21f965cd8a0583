//! Holds: delegations whose recalls a layer puts off for a moment.

use dafs_proto::{Mode, Range};

use super::NodeState;

/// An exclusive hold of the whole file. It is *broken* once another client may have changed the
/// file, since what the layer has read under it is then no ground for a write.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SoleHold {
    /// How many invalidations that break a hold the file had had when it began.
    breaches: u64,
}

#[derive(Clone, Debug, Hash)]
pub(super) struct Holds {
    pub count: u32,
    pub sole: Vec<SoleHold>,
    /// The invalidations that came while all of the file stayed exclusive. They were not caused by
    /// another client, so they break no hold.
    pub excused: u64,
}

impl Holds {
    pub const NONE: Self = Self { count: 0, sole: Vec::new(), excused: 0 };

    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    pub fn add(&mut self, sole: Option<SoleHold>) {
        self.count += 1;
        self.sole.extend(sole);
    }

    pub fn remove(&mut self, sole: Option<SoleHold>) {
        self.count -= 1;
        if let Some(at) = self.sole.iter().position(|it| Some(*it) == sole) {
            self.sole.swap_remove(at);
        }
    }
}

impl NodeState {
    /// Whether a hold may be taken now. While a recall waits, only its watchers get one.
    pub fn may_hold(&self, range: Range, mode: Mode) -> bool {
        (!self.has_recalls() || self.is_announcing()) && self.holds(range, mode)
    }

    /// Whether any hold puts recalls off.
    pub fn has_holds(&self) -> bool {
        !self.rare().holds.is_empty()
    }

    /// Whether any hold is an exclusive one of the whole file.
    pub fn has_sole_holds(&self) -> bool {
        !self.rare().holds.sole.is_empty()
    }

    /// Such a hold that begins now.
    #[inline]
    pub fn sole_hold(&self) -> SoleHold {
        SoleHold { breaches: self.generation.invalidations - self.rare().holds.excused }
    }

    /// Whether such a hold is broken.
    #[inline]
    pub fn is_sole_hold_broken(&self) -> bool {
        self.rare().holds.sole.iter().any(|hold| *hold != self.sole_hold())
    }

    /// The latest invalidation was not another client's doing, if all of the file has stayed exclusive.
    pub(super) fn excuse_sole_holds(&mut self) {
        if self.has_sole_holds() && self.holds(Range::ALL, Mode::Exclusive) {
            self.rare_mut().holds.excused += 1;
        }
    }
}
