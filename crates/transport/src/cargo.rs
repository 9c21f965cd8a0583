//! The data that a request brings, once it is on the server.

use std::io::{self, IoSlice};
use std::ops::Deref;

use crate::connection::transfer_len;
use crate::{Error, Remote};

/// The bytes that a message exposed, for [`Connection::read`](crate::Connection::read).
pub struct Cargo(Holder);

enum Holder {
    Owned(Vec<u8>),
    /// Memory of the transport's, of which there is only so much.
    Lent(Box<dyn AsRef<[u8]> + Send>),
}

impl Cargo {
    pub(crate) fn lent(buffer: impl AsRef<[u8]> + Send + 'static) -> Self {
        Self(Holder::Lent(Box::new(buffer)))
    }

    /// Copies the bytes out of the transport's memory. Call it before waiting for another request,
    /// whose own cargo may need that memory.
    pub fn detach(&mut self) {
        if let Holder::Lent(_) = self.0 {
            *self = self.to_vec().into();
        }
    }
}

impl Default for Cargo {
    fn default() -> Self {
        Vec::new().into()
    }
}

impl From<Vec<u8>> for Cargo {
    fn from(bytes: Vec<u8>) -> Self {
        Self(Holder::Owned(bytes))
    }
}

impl Deref for Cargo {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match &self.0 {
            Holder::Owned(bytes) => bytes,
            Holder::Lent(buffer) => (**buffer).as_ref(),
        }
    }
}

/// [`Connection::read`](crate::Connection::read), for a transport whose data is in the cargo.
pub(crate) fn read(
    from: &[Remote],
    cargo: &[u8],
    skip: usize,
    drain: &mut dyn FnMut(&[IoSlice<'_>]) -> io::Result<usize>,
) -> Result<io::Result<usize>, Error> {
    let len = transfer_len(from)?;
    match cargo.get(skip..).and_then(|rest| rest.get(..len)) {
        Some(bytes) => Ok(drain(&[IoSlice::new(bytes)])),
        None => Err(Error::garbage("a request names more data than came with it")),
    }
}
