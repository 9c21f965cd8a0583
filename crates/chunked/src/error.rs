//! An errno for programs and a sentence for people.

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
}
