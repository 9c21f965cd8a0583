//! From an address to the stack of layers that its options ask for.

use crate::options::Options;
use crate::{Client, Result};

pub(crate) fn build(address: &str) -> Result<Client> {
    Options::with_defaults(address)?;
    Err(crate::layer::unsupported())
}
