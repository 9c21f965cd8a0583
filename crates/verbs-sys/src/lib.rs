//! Internal to dafs: libibverbs and librdmacm, loaded at run time.
//!
//! Nothing links against them, so dafs builds without their headers and starts without them.
//! `scripts/bindgen` writes `bindings.rs`. The verbs of the data path are inline functions in the
//! header, and so are not here: call them through [`ibv_context::ops`].

#[allow(missing_docs, nonstandard_style, clippy::all, clippy::undocumented_unsafe_blocks)]
mod bindings;

pub use bindings::*;

/// The library to give to [`Verbs::new`]. It depends on libibverbs, so one handle finds both.
pub const LIBRARY: &str = "librdmacm.so.1";
