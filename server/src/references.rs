//! The sessions that refer to a node: how each has it open, and which version each sees.

use dafs_coherence::Holder;
use dafs_proto::{Opens, Rights};
use rustix::io::Errno;
use smallvec::SmallVec;

use crate::syncs::{Syncs, Unsynced};

/// One node's references.
#[derive(Default)]
pub(crate) struct Referrers {
    /// Sorted by holder.
    list: SmallVec<[Reference; 1]>,
    /// Counts the changes to the node's data or names, by anyone.
    changes: u64,
    pub syncs: Syncs,
    /// Whether any reference has denied access, which is rare.
    contested: bool,
    /// The node has lost its last link, and lives on for the sessions that have it open.
    pub removed: bool,
    /// It was made with no name, and may get one.
    pub is_linkable: bool,
}

pub(crate) struct Reference {
    pub holder: Holder,
    /// The serial of the latest `Entry` for the node that the session was sent.
    pub serial: u64,
    /// Added to the node's count of changes, this gives the version that the session sees.
    bias: u64,
    /// How the session has the node open, by its last report and its opens since. The serial is that
    /// of the latest entry that opened the node.
    opens: Opens,
    /// The rights for which the session may have the node open, including opens that it has not
    /// reported.
    pub may: Rights,
    /// The session was granted the attributes since its last report, so `opens` may be out of date.
    pub silent: bool,
    pub unsynced: Unsynced,
}

impl Reference {
    pub fn may_be_open(&self) -> bool {
        self.silent || self.opens.access != Rights::NONE
    }

    /// What the session was last known to have the node open for, and to deny to others.
    pub fn access_and_denial(&self) -> (Rights, Rights) {
        (self.opens.access, self.opens.deny)
    }

    /// Whether the node was opened by an entry later than `serial`. A report that quotes `serial`
    /// then predates that open.
    pub fn was_opened_after(&self, serial: u64) -> bool {
        serial < self.opens.serial
    }

    /// Applies the client's report of how it has the node open. A report gives no new right.
    pub fn report(&mut self, report: Opens, holds_attrs: bool) {
        if report.turn < self.opens.turn {
            return;
        }
        self.opens.turn = report.turn;
        if self.was_opened_after(report.serial) {
            self.opens.access = self.opens.access | report.access;
            return;
        }
        self.opens.access = report.access;
        self.opens.deny = Rights(self.opens.deny.0 & report.deny.0);
        if !holds_attrs {
            self.silent = false;
            self.may = Rights(self.may.0 & report.access.0);
        }
    }

    /// Keeps the node open, but neither denying others nor in the way of their reservations.
    pub fn end_reservation(&mut self) {
        self.opens.deny = Rights::NONE;
        if self.opens.access != Rights::NONE {
            self.opens.access = Rights::EXECUTE;
        }
    }
}

impl Referrers {
    fn position(&self, holder: Holder) -> Result<usize, usize> {
        self.list.binary_search_by_key(&holder, |reference| reference.holder)
    }

    pub fn get(&mut self, holder: Holder) -> Option<&mut Reference> {
        self.position(holder).ok().map(|at| &mut self.list[at])
    }

    pub fn iter(&self) -> impl Iterator<Item = &Reference> {
        self.list.iter()
    }

    pub fn unsynced(&mut self) -> impl Iterator<Item = &mut Unsynced> {
        self.list.iter_mut().map(|reference| &mut reference.unsynced)
    }

    /// Whether any of the sessions that `counts` has writes that no sync has covered.
    pub fn has_unsynced_writer(&self, counts: impl Fn(Holder) -> bool) -> bool {
        self.list.iter().any(|it| counts(it.holder) && !it.unsynced.is_covered(&self.syncs))
    }

    /// The session has writes that no sync has covered, and that a failed one `may_have_dropped`.
    pub fn note_unsynced(&mut self, holder: Holder, may_have_dropped: bool) {
        let Ok(at) = self.position(holder) else { return };
        self.list[at].unsynced.note_write(&self.syncs);
        if may_have_dropped {
            self.list[at].unsynced.note_failure(Errno::IO);
        }
    }

    /// Notes a new entry. A new reference's version starts at `first_version`.
    pub fn refer(&mut self, holder: Holder, serial: u64, first_version: u64) {
        match self.position(holder) {
            Ok(at) => self.list[at].serial = serial,
            Err(at) => {
                let bias = first_version.wrapping_sub(self.changes);
                let (opens, may) = (Opens::default(), Rights::NONE);
                let (silent, unsynced) = (false, Unsynced::default());
                self.list
                    .insert(at, Reference { holder, serial, bias, opens, may, silent, unsynced });
            }
        }
    }

    pub fn remove(&mut self, holder: Holder) {
        if let Ok(at) = self.position(holder) {
            self.list.remove(at);
        }
    }

    /// Notes that the latest entry opened the node.
    pub fn open(&mut self, holder: Holder, access: Rights, deny: Rights) {
        self.contested |= deny != Rights::NONE;
        let Some(reference) = self.get(holder) else { return };
        let access = if access == Rights::NONE { Rights::EXECUTE } else { access };
        let opens = &mut reference.opens;
        (opens.access, opens.deny) = (opens.access | access, opens.deny | deny);
        opens.serial = reference.serial;
        reference.may = reference.may | access;
    }

    /// Whether another session has a share reservation.
    pub fn is_reserved_against(&self, holder: Holder) -> bool {
        self.contested && self.others(holder).any(|other| other.deny != Rights::NONE)
    }

    /// Whether such an open conflicts with another session's.
    pub fn refuses(&self, holder: Holder, access: Rights, deny: Rights) -> bool {
        let conflicts =
            |other: Opens| other.deny.intersects(access) || deny.intersects(other.access);
        (self.contested || deny != Rights::NONE) && self.others(holder).any(conflicts)
    }

    fn others(&self, holder: Holder) -> impl Iterator<Item = Opens> {
        self.list.iter().filter(move |it| it.holder != holder).map(|it| it.opens)
    }

    pub fn version(&self, holder: Holder) -> u64 {
        self.position(holder).map_or(0, |at| self.changes.wrapping_add(self.list[at].bias))
    }

    /// Moves the session's version by `by`.
    pub fn shift_version(&mut self, holder: Holder, by: u64) {
        if let Some(reference) = self.get(holder) {
            reference.bias = reference.bias.wrapping_add(by);
        }
    }

    /// Changes everyone's version but the writer's. No writer means a change in the export itself.
    pub fn note_change(&mut self, writer: Option<Holder>) {
        self.changes += 1;
        if let Some(writer) = writer {
            self.shift_version(writer, 1u64.wrapping_neg());
        }
    }
}
