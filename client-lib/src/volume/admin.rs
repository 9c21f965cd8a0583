//! An administrator's questions and orders, which the server answers with JSON.

use dafs_proto::{Op, feature};

use super::Volume;
use crate::provider::{Request, protocol_error};
use crate::{Error, Result};

impl Volume {
    pub fn administer(&self, op: Op) -> Result<String> {
        if !self.provider.has(feature::ADMIN) {
            return Err(Error::new(libc::EOPNOTSUPP, "the server is too old for this; upgrade it"));
        }
        String::from_utf8(self.ask_bytes(Request::new(vec![op]))?).map_err(|_| protocol_error())
    }
}
