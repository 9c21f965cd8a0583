//! Status codes.

use borsh::{BorshDeserialize, BorshSerialize};

/// Why an operation or a session was refused.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Failure {
    /// An errno in Linux's generic numbering, or one of the codes below.
    pub code: i32,
    /// The cause and the remedy, where the code alone does not tell; else empty.
    pub detail: String,
}

impl Failure {
    /// A write-back, or a change under `only_if_held`, found that the session does not hold the delegation.
    pub const NOT_HELD: i32 = 5001;
    /// An operation after the first of a chain would have to wait. It did not run: send it first.
    pub const WOULD_WAIT: i32 = 5002;

    /// A failure that its code explains.
    pub const fn new(code: i32) -> Self {
        Self { code, detail: String::new() }
    }

    /// A failure with a sentence.
    pub fn because(code: i32, detail: impl Into<String>) -> Self {
        Self { code, detail: detail.into() }
    }
}

impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Self {
        match error.raw_os_error() {
            Some(code) => Self::new(code),
            None => Self::because(libc::EIO, error.to_string()),
        }
    }
}
