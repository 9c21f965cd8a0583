//! Names, attributes and opens, and the table of the nodes that they lead to.

pub(super) mod attributes;
pub(super) mod lookup;
pub(super) mod namespace;
pub(super) mod open;
pub(super) mod table;
