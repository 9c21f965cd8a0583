//! Taking in what the server tells of a node.

use dafs_proto::{Attr, Failure, Mode, Range};

use super::{DiskUpdate, Effect, Effects, Loss, NodeState, Reply};

/// Calls that go to the server after a delegation was withheld.
const BACKOFF: u8 = 8;

impl NodeState {
    /// What is held already is known better than the server can tell, since a reply that claims
    /// nothing may be overtaken.
    pub(super) fn take_reply<'a>(&mut self, reply: Reply<'a>, effects: &mut Effects<'a>) {
        let Reply { state, is_replayed: false } = reply else { return };
        let (is_same_version, is_changing) = (state.version == self.known.version, self.is_busy());
        effects.push(Effect::Disk(DiskUpdate::Validate { state, is_same_version, is_changing }));
        if !is_same_version {
            self.known.version = state.version;
            self.invalidate_unheld(state, effects);
        }
        self.take_attributes(state);
        if self.held.ranges.tail().is_none() || !self.is_file() {
            self.known.stored = state.attr.size.max(self.held.ranges.least_size());
            self.known.size = self.known.stored.max(self.dirty_end());
        }
        self.held.attributes |= state.attrs_granted;
        state.granted.iter().for_each(|grant| self.held.ranges.add(*grant));
        effects.push(Effect::Disk(DiskUpdate::Attributes));
    }

    fn take_attributes(&mut self, state: &dafs_proto::State) {
        let (old, mut new) = (self.known.attr, state.attr);
        if self.held.attributes && !state.attrs_granted {
            new = Attr { mode: old.mode, uid: old.uid, gid: old.gid, ..new };
            new.links = if self.format == libc::S_IFDIR { new.links } else { old.links };
        } else {
            self.known.rights = state.rights;
        }
        if new.ctime < old.ctime && self.holds(Range::ALL, Mode::Shared) {
            let Attr { mtime, ctime, blocks, rdev, .. } = old;
            new = Attr { mtime, ctime, blocks, rdev, ..new };
        } else if new.rdev == 0
            && (new.ctime, new.mtime, new.mode) == (old.ctime, old.mtime, old.mode)
        {
            // A server that has restarted no longer knows which change time to show.
            new.rdev = old.rdev;
        }
        self.known.attr = new;
    }

    /// Whether to ask for a delegation that a call lacks. If not, the call goes to the server.
    pub fn may_acquire(&self) -> bool {
        !self.is_waited_for() && self.held.backoff == 0
    }

    /// Whether a request for a delegation could queue behind a client that waits for this one.
    fn is_waited_for(&self) -> bool {
        self.has_recalls() || self.has_holds()
    }

    pub(super) fn skip_acquire(&mut self) {
        if !self.is_waited_for() {
            self.held.backoff = self.held.backoff.saturating_sub(1);
        }
    }

    pub(super) fn acquired<'a>(&mut self, reply: Reply<'a>, effects: &mut Effects<'a>) {
        self.take_reply(reply, effects);
        if reply.state.granted.is_empty() {
            self.held.backoff = BACKOFF;
        }
    }

    pub(super) fn take_own_change<'a>(
        &mut self,
        reply: Reply<'a>,
        bytes: Range,
        effects: &mut Effects<'a>,
    ) {
        let told = reply.state.attr;
        if bytes == Range::from(told.size) && !reply.is_replayed {
            effects
                .extend([Effect::Disk(DiskUpdate::Truncate(told.size)), Effect::DropClean(bytes)]);
        } else if !bytes.is_empty() {
            self.drop_clean(bytes, effects);
        }
        self.take_reply(reply, effects);
        self.known.attr.mode &= told.mode | !(libc::S_ISUID | libc::S_ISGID);
        if bytes.is_empty() {
            return;
        }
        self.uncached.made += 1;
        if reply.is_replayed {
            self.known.attr = Attr { ctime: self.known.attr.ctime, ..told };
            // Replies come again in the order of the requests, which need not be the one they ran in.
            self.disown_ranges();
        }
        if bytes.is_tail() {
            return self.take_own_size(told.size);
        }
        // A change within the file may have run before a truncation that was answered first.
        let size = if bytes.end > self.known.size { told.size } else { told.size.min(bytes.end) };
        (self.known.size, self.known.stored) =
            (self.known.size.max(size), self.known.stored.max(size));
    }

    /// A held range that has an end must lie within the file.
    fn take_own_size(&mut self, size: u64) {
        let cut = Range::from(size).widened_to(self.block());
        let has_shrunk = self.held.ranges.least_size() > size || size < self.known.size;
        if has_shrunk && !self.holds(cut, Mode::Shared) {
            self.return_with_tail(cut);
            self.held.ranges.remove(cut);
        }
        (self.known.size, self.known.stored) = (size, size);
    }

    pub(super) fn take_own_attributes(&mut self, reply: Reply<'_>, effects: &mut Effects<'_>) {
        if self.held.attributes || !reply.is_replayed {
            let told = reply.state.attr;
            let ctime = if reply.is_replayed { self.known.attr.ctime } else { told.ctime };
            (self.known.attr, self.known.rights) = (Attr { ctime, ..told }, reply.state.rights);
            effects.push(Effect::Disk(DiskUpdate::Attributes));
        }
    }

    pub(super) fn take_links(&mut self, told: &Attr, effects: &mut Effects<'_>) {
        self.known.attr.links = told.links;
        // After a restart the change time vouches for the cache, so it moves only with what is held.
        if self.holds(Range::ALL, Mode::Shared) && self.known.attr.ctime <= told.ctime {
            (self.known.attr.ctime, self.known.attr.rdev) = (told.ctime, told.rdev);
        }
        effects.push(Effect::Disk(DiskUpdate::Attributes));
    }

    pub(super) fn committed(&mut self, earlier: u64) {
        let uncached = &mut self.uncached;
        uncached.committed = uncached.committed.max(earlier);
        // A change that was answered in between may have run after the commit.
        uncached.committed += u64::from(uncached.committed + 1 == uncached.made);
    }

    /// The server tells of a failed sync once. Delayed writes are then sent again, but the client
    /// has no copy of those that went past the cache.
    pub(super) fn commit_failed<'a>(&mut self, cause: &'a Failure, effects: &mut Effects<'a>) {
        // The reply to a change that is on its way may have been overtaken by this one.
        if self.is_unsynced() || self.uncached.in_flight > 0 {
            self.uncached.committed = self.uncached.made;
            self.report(Loss::FailedSync(cause), effects);
        }
    }
}
