//! Why a transport call failed.

use std::fmt::Display;
use std::io;

use crate::Remote;

/// An errno for programs and a sentence for people, which names the cause and the remedy.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    /// The nearest POSIX error number.
    pub errno: i32,
    /// What failed, on what, and what to do next.
    pub message: String,
}

impl Error {
    /// An error with this number and sentence.
    pub fn new(errno: i32, message: impl Into<String>) -> Self {
        Self { errno, message: message.into() }
    }

    /// A failed system call, after what was being done.
    pub(crate) fn os(doing: impl Display, cause: impl Into<io::Error>) -> Self {
        let cause = cause.into();
        let errno = cause.raw_os_error().unwrap_or(match cause.kind() {
            io::ErrorKind::TimedOut => libc::ETIMEDOUT,
            io::ErrorKind::InvalidInput => libc::EINVAL,
            _ => libc::EIO,
        });
        let text = cause.to_string();
        let text = text.split(" (os error").next().unwrap_or_default();
        Self::new(errno, format!("{doing}: {text}"))
    }

    /// The peer sent what the transport's protocol does not allow.
    pub(crate) fn garbage(what: impl Display) -> Self {
        Self::new(libc::EPROTO, format!("the peer broke the protocol: {what}"))
    }

    pub(crate) fn closed() -> Self {
        Self::new(libc::ENOTCONN, "the connection is closed")
    }

    pub(crate) fn hung_up() -> Self {
        Self::new(libc::ECONNRESET, "the peer closed the connection")
    }

    pub(crate) fn over_limit(what: &str, len: usize, limit: usize) -> Self {
        Self::new(libc::EMSGSIZE, format!("{what} of {len} bytes is over the limit of {limit}"))
    }

    pub(crate) fn not_reading(limit: usize) -> Self {
        let reason = format!("the peer does not read: more than {} MiB wait for it", limit >> 20);
        Self::new(libc::ENOBUFS, reason)
    }

    pub(crate) fn unregistered(remote: &Remote) -> Self {
        let Remote { address, len, key } = remote;
        let reason = format!(
            "{len} bytes at {address:#x} with key {key} are not registered for that access"
        );
        Self::new(libc::EFAULT, reason)
    }

    /// Puts what was being done in front.
    pub(crate) fn during(self, doing: impl Display) -> Self {
        Self::new(self.errno, format!("{doing}: {}", self.message))
    }
}
