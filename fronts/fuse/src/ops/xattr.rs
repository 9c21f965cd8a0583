//! Extended attributes. Those named `dafs.*` are the mount's own: cache hints and counters.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use dafs_client::{Policy, Result};
use zerocopy::IntoBytes;

use super::{FileSystem, Replied, Request, fail};
use crate::abi::{InHeader, SizeOut, XattrIn, opcode};
use crate::inodes::Inode;

const POLICIES: [(&str, Policy); 3] =
    [("lru", Policy::Lru), ("mru", Policy::Mru), ("auto", Policy::Auto)];

enum Name<'a> {
    Stored(&'a OsStr),
    Own(&'a str),
}

impl<'a> Name<'a> {
    fn parse(name: &'a OsStr) -> Result<Self> {
        // The kernel asks for `security.capability` before writes, and `ls` for labels and ACLs.
        // None would be honoured here, so none is worth a trip to the server.
        if [&b"security."[..], b"system."].iter().any(|space| name.as_bytes().starts_with(space)) {
            return fail(libc::EOPNOTSUPP);
        }
        let own = name.to_str().and_then(|name| name.strip_prefix("dafs."));
        Ok(own.map_or(Self::Stored(name), Self::Own))
    }
}

impl FileSystem {
    pub(super) fn get_xattr(
        &self,
        inode: &Arc<Inode>,
        request: &mut Request<'_>,
    ) -> Result<Replied> {
        let XattrIn { size: room, .. } = request.arguments.take()?;
        let header = &request.header;
        let value = if header.opcode == opcode::LISTXATTR {
            let mut names = self.layer.xattr_names(&self.user(header), &inode.node)?;
            names.retain(|name| Name::parse(name).is_ok());
            names.iter().flat_map(|name| [name.as_bytes(), b"\0"]).collect::<Vec<_>>().concat()
        } else {
            match Name::parse(request.arguments.name()?)? {
                Name::Stored(name) => self.layer.xattr(&self.user(header), &inode.node, name)?,
                Name::Own(name) => self.own_xattr(inode, header, name)?.into_bytes(),
            }
        };
        let size = value.len() as u32;
        match room {
            0 => Ok(self.reply(request, SizeOut { size, padding: 0 }.as_bytes())),
            _ if room < size => fail(libc::ERANGE),
            _ => Ok(self.reply(request, &value)),
        }
    }

    pub(super) fn set_xattr(
        &self,
        inode: &Arc<Inode>,
        request: &mut Request<'_>,
    ) -> Result<Replied> {
        let setting = request.header.opcode == opcode::SETXATTR;
        let flags = if setting { request.arguments.take::<XattrIn>()?.flags } else { 0 };
        let name = Name::parse(request.arguments.name()?)?;
        let (header, value) = (&request.header, setting.then(|| request.arguments.rest()));
        match name {
            Name::Stored(name) => {
                self.layer.set_xattr(&self.user(header), &inode.node, name, value, flags)?;
            }
            Name::Own(name) => self.hint(inode, header, name, value.unwrap_or_default())?,
        }
        Ok(self.reply(request, &[]))
    }

    fn own_xattr(&self, inode: &Inode, header: &InHeader, name: &str) -> Result<String> {
        let priority = || self.layer.priority(&self.manager(header)?, &inode.node, None);
        let value = match name {
            "priority" => Some(priority()?.to_string()),
            "policy" => {
                let policy = self.layer.policy(&self.manager(header)?, priority()?, None)?;
                POLICIES.iter().find(|known| known.1 == policy).map(|known| known.0.to_owned())
            }
            "counter.kernel_requests" => Some(self.requests.load(Relaxed).to_string()),
            _ => (name.strip_prefix("counter."))
                .and_then(|counter| Some(self.layer.counter(counter)?.to_string())),
        };
        value.map_or_else(|| fail(libc::ENODATA), Ok)
    }

    fn hint(&self, inode: &Inode, header: &InHeader, name: &str, value: &[u8]) -> Result<()> {
        let (manager, value) = (self.manager(header)?, String::from_utf8_lossy(value));
        let policy = POLICIES.iter().find(|known| known.0 == value).map(|known| known.1);
        match (name, value.parse().ok(), policy) {
            ("priority", new @ Some(_), _) => {
                self.layer.priority(&manager, &inode.node, new).map(drop)
            }
            ("policy", _, Some(_)) => {
                let priority = self.layer.priority(&manager, &inode.node, None)?;
                self.layer.policy(&manager, priority, policy).map(drop)
            }
            _ => fail(libc::EINVAL),
        }
    }
}
