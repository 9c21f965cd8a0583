//! `dafs._native`: the half of the Python package that calls the client. `python/dafs` has the half
//! that users see, and `_native.pyi` there describes this one.
//!
//! Lock order: the GIL, and then one mutex of this crate, for a moment. So a fork, which Python
//! makes under the GIL, never finds one of them locked in an object that the child uses.
#![cfg(feature = "extension")]

mod batch;
mod convert;
mod file;
mod memory;
mod paths;
mod process;
mod session;
mod wait;

#[pyo3::pymodule(gil_used = true)]
mod _native {
    use pyo3::prelude::*;

    #[pymodule_export]
    use crate::file::{Handle, open};
    #[pymodule_export]
    use crate::memory::Memory;
    #[pymodule_export]
    use crate::paths::{
        access, change, getxattr, link, listxattr, mkdir, readlink, rename, rmdir, scandir,
        setxattr, stat, statvfs, symlink, unlink,
    };
    #[pymodule_export]
    use crate::process::{disconnect_all, disconnect_on_sigterm, is_forked};
    #[pymodule_export]
    use crate::session::Session;

    #[pymodule_init]
    fn init(module: &Bound<'_, PyModule>) -> PyResult<()> {
        crate::process::watch_forks();
        module.add("__version__", env!("CARGO_PKG_VERSION"))
    }
}
