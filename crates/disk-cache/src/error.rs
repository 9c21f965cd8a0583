//! An errno for programs and a sentence for people.

use std::io;
use std::path::Path;

/// The result of every call in this crate.
pub type Result<T> = std::result::Result<T, Error>;

/// Why a call failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    /// The number for `errno`.
    pub errno: i32,
    /// The cause and, if there is one, the remedy.
    pub message: String,
}

impl Error {
    /// From its fields.
    pub fn new(errno: i32, message: impl Into<String>) -> Self {
        Self { errno, message: message.into() }
    }

    /// For `map_err` of a call on one of the disk cache's files.
    pub fn at(action: &str, path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |cause| {
            let errno = cause.raw_os_error().unwrap_or(libc::EIO);
            Self::new(errno, format!("disk cache: cannot {action} {path:?}: {cause}"))
        }
    }
}
