//! What goes into the table and what comes out.

use std::hash::Hash;

use dafs_proto::{Mode, Object, Range};

/// What names a file or directory.
pub trait Key: Copy + Ord + Hash {}

impl<K: Copy + Ord + Hash> Key for K {}

/// Whoever claims and caches: a session of the server, or a layer of the client.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Holder(pub u64);

/// One request's hold on all that it touches. A lower one is older, and is served first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Claim(pub(crate) u64);

/// An object in a mode: what is claimed, or delegated.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Need<K> {
    /// The file or directory.
    pub node: K,
    /// What of it.
    pub object: Object,
    /// How.
    pub mode: Mode,
    /// The file's size, or 0 if it is not known. It only guides where ranges are cut.
    pub(crate) size: u64,
}

impl<K: Key> Need<K> {
    /// Any object.
    pub fn new(node: K, object: Object, mode: Mode) -> Self {
        Self { node, object, mode, size: 0 }
    }

    /// A node's attributes.
    pub fn attrs(node: K, mode: Mode) -> Self {
        Self::new(node, Object::Attrs, mode)
    }

    /// Bytes of a file.
    pub fn data(node: K, range: Range, mode: Mode) -> Self {
        Self::new(node, Object::Data(range), mode)
    }

    /// A directory's names.
    pub fn names(dir: K, mode: Mode) -> Self {
        Self::data(dir, Range::ALL, mode)
    }

    /// Tells the size of the file, so that recalls and grants are cut in likely places.
    pub fn in_file_of(self, size: u64) -> Self {
        Self { size, ..self }
    }

    pub(crate) fn place(&self) -> Place<K> {
        Place::of(self.node, self.object)
    }

    pub(crate) fn range(&self) -> Range {
        range_of(self.object)
    }
}

/// The table wants a delegation back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Recall<K> {
    /// Names the recall in the answer.
    pub id: u64,
    /// The node.
    pub node: K,
    /// Exactly what the answer gives up. The holder may not hold all of it.
    pub object: Object,
    /// What is held exclusively becomes shared, and what is shared stays.
    pub downgrade: bool,
}

impl From<Recall<dafs_proto::NodeId>> for dafs_proto::Recall {
    fn from(Recall { id, node, object, downgrade }: Recall<dafs_proto::NodeId>) -> Self {
        Self { id, node, object, downgrade }
    }
}

/// Something that the table's owner must act on, in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Event<K> {
    /// Send this to the holder.
    Recall(Holder, Recall<K>),
    /// A claim that had to wait may run.
    Ready(Claim),
    /// The holder did not answer in time, and has lost what was recalled.
    Revoked(Holder, Recall<K>),
    /// The holder has over [`MAX_REVOKED`](crate::MAX_REVOKED) unanswered recalls: expire it.
    Unresponsive(Holder),
}

/// An object without its range: the unit in which the table keeps its records.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Place<K> {
    pub node: K,
    pub kind: Kind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Kind {
    Attrs,
    Data,
    Volume,
}

impl<K> Place<K> {
    pub fn of(node: K, object: Object) -> Self {
        let kind = match object {
            Object::Attrs => Kind::Attrs,
            Object::Data(_) => Kind::Data,
            Object::Volume => Kind::Volume,
        };
        Self { node, kind }
    }

    pub fn object(&self, range: Range) -> Object {
        match self.kind {
            Kind::Attrs => Object::Attrs,
            Kind::Data => Object::Data(range),
            Kind::Volume => Object::Volume,
        }
    }
}

/// An object that has no bytes is held whole or not at all.
pub(crate) fn range_of(object: Object) -> Range {
    match object {
        Object::Data(range) => range,
        Object::Attrs | Object::Volume => Range::ALL,
    }
}

pub(crate) fn modes_conflict(one: Mode, other: Mode) -> bool {
    one == Mode::Exclusive || other == Mode::Exclusive
}

/// Shrinks `wide`, which contains `core`, to keep clear of an `obstacle` on either side of `core`.
pub(crate) fn keep_clear(wide: &mut Range, core: Range, obstacle: Range) {
    if obstacle.start < core.start {
        wide.start = wide.start.max(obstacle.end.min(core.start));
    }
    if obstacle.end > core.end {
        wide.end = wide.end.min(obstacle.start.max(core.end));
    }
}

/// The whole blocks of `wide`, and at least `core`.
pub(crate) fn whole_blocks(wide: Range, core: Range, block: u64) -> Range {
    let start = wide.start.checked_next_multiple_of(block).unwrap_or(core.start);
    let end = if wide.is_tail() { wide.end } else { wide.end - wide.end % block };
    Range::new(start.min(core.start), end.max(core.end))
}
