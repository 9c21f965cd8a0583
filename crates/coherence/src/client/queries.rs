//! What the cache may answer without the server.

use dafs_proto::{Attr, Mode, Range, Rights};

use super::{NodeState, Presence, Reply};

/// The last byte that any file can have. Whoever may write it back decides the size.
const END: Range = Range::from(Range::TAIL - 1);

/// Why the cache may not answer a read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unreadable {
    /// A change of this client's is going past the cache.
    Changing,
    /// The bytes are not delegated, or the size that ends them is not.
    NotHeld,
}

/// What the client knew of a file's size when it asked for the attributes. It cannot tell once the
/// reply is here: a write-back or another thread's truncation may have crossed that.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SizeHint {
    /// Only this client could change the size.
    Exactly(u64),
    /// Delayed writes that the server may lack reach so far.
    AtLeast(u64),
}

impl NodeState {
    /// The attributes as the server last told them, without the delayed writes.
    #[inline]
    pub fn attr(&self) -> &Attr {
        &self.known.attr
    }

    /// The attributes with the delayed writes in them.
    #[inline]
    pub fn attributes(&self) -> Attr {
        let mut attr = Attr { size: self.known.size, ..self.known.attr };
        if let Some(written) = self.delayed.time {
            attr.add_delayed_writes(written);
        }
        attr
    }

    /// What the server last said that this client may do to the node.
    pub fn rights(&self) -> Rights {
        self.known.rights
    }

    /// The version that the server last told.
    pub fn version(&self) -> u64 {
        self.known.version
    }

    /// The serial of the latest entry that the server has sent for the node.
    pub fn serial(&self) -> u64 {
        self.known.serial
    }

    /// The size with the delayed writes. It is exact while the tail is held.
    #[inline]
    pub fn size(&self) -> u64 {
        self.known.size
    }

    /// Where to stop fetching: from here on the server has nothing that the client lacks.
    #[inline]
    pub fn stored(&self) -> u64 {
        self.known.stored
    }

    /// Counts the times that cached contents were found wrong.
    pub fn invalidations(&self) -> u64 {
        self.generation.invalidations
    }

    /// Counts the restarts of the server's host.
    pub fn reboots(&self) -> u32 {
        self.generation.reboots
    }

    /// Counts this client's changes of the data that went past the cache.
    pub fn uncached_changes(&self) -> u64 {
        self.uncached.made
    }

    /// Whether any of those may not be on stable storage yet.
    pub fn is_unsynced(&self) -> bool {
        self.uncached.made > self.uncached.committed && !self.is_gone()
    }

    /// Whether the server no longer knows the node.
    #[inline]
    pub fn is_gone(&self) -> bool {
        self.presence != Presence::Known
    }

    /// Whether the node is known to have no name.
    #[inline]
    pub fn is_removed(&self) -> bool {
        self.known.attr.links == 0
    }

    /// Whether the attributes are delegated.
    #[inline]
    pub fn holds_attributes(&self) -> bool {
        self.held.attributes
    }

    /// Whether all of `range` is delegated, in `mode` at least.
    #[inline]
    pub fn holds(&self, range: Range, mode: Mode) -> bool {
        self.held.ranges.covers(range, mode)
    }

    /// Whether the cache is out of use because of this client's own changes.
    #[inline]
    pub fn is_changing(&self) -> bool {
        self.uncached.in_flight > 0 || self.delayed.is_disowned
    }

    /// Whether the server's copy may be changing on behalf of this client.
    pub fn is_busy(&self) -> bool {
        self.is_changing() || self.is_writing_back()
    }

    /// Whether the cache may answer for `range`.
    #[inline]
    pub fn serves(&self, range: Range, mode: Mode) -> bool {
        !self.is_changing() && self.holds(range, mode)
    }

    /// What must be held to touch `len` bytes at `offset`: a tail if they reach past the end.
    #[inline]
    pub fn extent(&self, offset: u64, len: u64) -> Range {
        let range = Range::at(offset, len);
        if range.end > self.known.size { Range::from(offset.min(self.known.size)) } else { range }
    }

    /// How many of `len` bytes at `offset` there are, if the cache may answer.
    #[inline]
    pub fn readable(&self, offset: u64, len: usize) -> Result<usize, Unreadable> {
        if self.is_changing() {
            Err(Unreadable::Changing)
        } else if self.holds(self.extent(offset, len as u64), Mode::Shared) {
            Ok(self.known.size.saturating_sub(offset).min(len as u64) as usize)
        } else {
            Err(Unreadable::NotHeld)
        }
    }

    /// Whether a block that is not cached is known to be zeros.
    #[inline]
    pub fn is_hole(&self, number: u64) -> bool {
        number * self.block() >= self.known.stored && self.held.ranges.tail().is_some()
    }

    /// What this client may do to the node, if it need not ask.
    #[inline]
    pub fn cached_rights(&self) -> Option<Rights> {
        (self.held.attributes && !self.is_changing()).then_some(self.known.rights)
    }

    /// Whether a directory's cached names may be used by a call that needs `rights` for that.
    #[inline]
    pub fn serves_names(&self, rights: Rights) -> bool {
        self.cached_rights().is_some_and(|it| it.contains(rights))
            && self.holds(Range::ALL, Mode::Shared)
    }

    /// Whether [`attributes`](Self::attributes) is the answer to `stat`.
    #[inline]
    pub fn serves_attributes(&self) -> bool {
        self.held.attributes && self.serves(Range::ALL, Mode::Shared)
            || self.presence == Presence::Ended && self.is_removed()
    }

    /// The file's size, if this client alone decides it.
    pub fn own_size(&self) -> Option<u64> {
        self.may_write_back(END).then_some(self.known.size)
    }

    /// To be taken just before the attributes are asked for. `is_trusted` is the lease's state.
    pub fn size_hint(&self, is_trusted: bool) -> SizeHint {
        if let Some(size) = self.own_size().filter(|_| is_trusted) {
            return SizeHint::Exactly(size);
        }
        // Delayed writes lie within the server's size while their delegation lasts.
        let end = self.dirty_end();
        let is_within = is_trusted && self.may_write_back(Range::new(end.saturating_sub(1), end));
        SizeHint::AtLeast(if is_within { 0 } else { end })
    }

    /// The answer to `stat`, from the server's reply, which has just been taken in.
    pub fn attributes_after(&self, reply: Reply<'_>, hint: SizeHint) -> Attr {
        let told = reply.state.attr;
        let mut attr = if reply.is_replayed && !self.is_dirty() { told } else { self.attributes() };
        if self.is_file() && (self.is_changing() || self.held.ranges.tail().is_none()) {
            attr.size = match hint {
                SizeHint::Exactly(size) => size,
                SizeHint::AtLeast(size) => told.size.max(size),
            };
        }
        // Another client may have written later.
        if !self.holds(Range::ALL, Mode::Exclusive) {
            attr.mtime = attr.mtime.max(told.mtime.min(told.shown_ctime()));
        }
        attr
    }
}
