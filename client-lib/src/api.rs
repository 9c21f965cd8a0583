//! What applications call: paths, positions and errno, on top of a stack of layers.

pub(crate) mod all_volumes;
pub(crate) mod at_once;
pub(crate) mod change;
pub(crate) mod client;
pub(crate) mod dir;
pub mod direct;
pub(crate) mod extents;
pub(crate) mod file;
pub(crate) mod paths;
pub(crate) mod process;
pub(crate) mod stack;
pub(crate) mod temporary;
pub(crate) mod walk;
