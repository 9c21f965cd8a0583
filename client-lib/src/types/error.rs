//! The one error type: an errno for programs and a sentence for people.

use std::path::Path;
use std::{fmt, io};

use dafs_proto::Failure;

/// The result of every call in this crate.
pub type Result<T> = std::result::Result<T, Error>;

/// Why a call failed.
#[derive(Clone, PartialEq, Eq)]
pub struct Error(Box<Cause>);

/// Boxed, so that a hit's result fits in registers.
#[derive(Clone, PartialEq, Eq)]
struct Cause {
    errno: i32,
    /// Empty if the errno says it all.
    message: Box<str>,
}

impl Error {
    /// An error whose `message` names the cause and, if there is one, the remedy.
    #[cold]
    pub fn new(errno: i32, message: impl Into<String>) -> Self {
        Self(Box::new(Cause { errno, message: message.into().into() }))
    }

    /// An error that its number explains.
    pub fn from_errno(errno: i32) -> Self {
        Self::new(errno, "")
    }

    /// What a local disk would have set `errno` to.
    pub fn errno(&self) -> i32 {
        self.0.errno
    }

    /// Says what was being done, and to what.
    #[cold]
    pub(crate) fn during(self, action: &str, path: &Path) -> Self {
        Self::new(self.0.errno, format!("cannot {action} {path:?}: {self}"))
    }
}

/// Fails with an error that its number explains.
pub(crate) fn fail<T>(errno: i32) -> Result<T> {
    Err(Error::from_errno(errno))
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.0.message.is_empty() {
            return f.write_str(&self.0.message);
        }
        let text = io::Error::from_raw_os_error(self.0.errno).to_string();
        f.write_str(text.split(" (os error").next().unwrap_or(&text))
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Cause { errno, message } = &*self.0;
        f.debug_struct("Error").field("errno", errno).field("message", message).finish()
    }
}

impl std::error::Error for Error {}

impl From<Error> for io::Error {
    /// Keeps the kind and the sentence. Converting back gives the same errno.
    fn from(error: Error) -> Self {
        Self::new(Self::from_raw_os_error(error.errno()).kind(), error)
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        match (error.raw_os_error(), error.downcast::<Self>()) {
            (Some(errno), _) => Self::from_errno(errno),
            (None, Ok(ours)) => ours,
            (None, Err(other)) => Self::new(libc::EIO, other.to_string()),
        }
    }
}

#[doc(hidden)]
impl From<Failure> for Error {
    fn from(Failure { code, detail }: Failure) -> Self {
        match code {
            1..=4095 => Self::new(code, detail),
            Failure::NOT_HELD => Self::new(
                libc::EIO,
                "this client lost its delegation in the middle of a change; write again",
            ),
            _ => Self::new(libc::EIO, format!("the server failed with code {code} {detail}")),
        }
    }
}

#[doc(hidden)]
impl From<dafs_transport::Error> for Error {
    fn from(error: dafs_transport::Error) -> Self {
        Self::new(error.errno, error.message)
    }
}

#[doc(hidden)]
impl From<dafs_layers::Error> for Error {
    fn from(error: dafs_layers::Error) -> Self {
        Self::new(error.errno, error.message)
    }
}

#[doc(hidden)]
impl From<dafs_disk_cache::Error> for Error {
    fn from(error: dafs_disk_cache::Error) -> Self {
        Self::new(error.errno, error.message)
    }
}
