//! Why a transport call failed.

/// An errno for programs and a sentence for people, which names the cause and the remedy.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    /// The nearest POSIX error number.
    pub errno: i32,
    /// What failed, on what, and what to do next.
    pub message: String,
}
