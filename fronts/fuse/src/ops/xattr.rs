//! Extended attributes. Those named `dafs.*` are the mount's own: cache hints and counters.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use dafs_client::layer::Node;
use dafs_client::{Policy, Result};
use zerocopy::IntoBytes;

use super::{FileSystem, Replied, Request, fail};
use crate::abi::{InHeader, SizeOut, XattrIn, opcode};
use crate::access_lists::List;
use crate::inodes::Inode;
use crate::pages::WHOLE;

const POLICIES: [(&str, Policy); 3] =
    [("lru", Policy::Lru), ("mru", Policy::Mru), ("auto", Policy::Auto)];

enum Name<'a> {
    Stored(&'a OsStr),
    List(List),
    Own(&'a str),
}

impl<'a> Name<'a> {
    fn parse(name: &'a OsStr) -> Result<Self> {
        if let Some(list) = List::named(name) {
            return Ok(Self::List(list));
        }
        // The kernel asks for `security.capability` before writes, and `ls` for labels.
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
        let is_listing = header.opcode == opcode::LISTXATTR;
        let name = if is_listing { OsStr::new("") } else { request.arguments.name()? };
        let value = if is_listing {
            let mut names = self.layer.xattr_names(&self.user(header), &inode.node)?;
            names.retain(|name| Name::parse(name).is_ok());
            names.iter().flat_map(|name| [name.as_bytes(), b"\0"]).collect::<Vec<_>>().concat()
        } else if let Some(value) = self.control(header, name) {
            value.into_bytes()
        } else {
            match Name::parse(name)? {
                Name::Stored(name) => self.layer.xattr(&self.user(header), &inode.node, name)?,
                Name::List(list) => match self.access_list(inode, list)? {
                    value if value.is_empty() => return fail(libc::ENODATA),
                    value => value,
                },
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
            Name::List(list) => {
                let (user, name) = (self.user(header), list.name().as_ref());
                let changed = self.layer.set_xattr(&user, &inode.node, name, value, flags);
                inode.state.lock().lists.invalidate();
                // The kernel would let a reply that is on its way bring the old mode back.
                self.kernel.device.invalidate_attributes(inode.id);
                changed?;
            }
            Name::Own(name) => self.hint(inode, header, name, value.unwrap_or_default())?,
        }
        Ok(self.reply(request, &[]))
    }

    /// The value of a list, which is empty if there is none.
    fn access_list(&self, inode: &Inode, list: List) -> Result<Vec<u8>> {
        let epoch = inode.state.lock().lists.epoch();
        let is_delegated = self.layer.delegation(&inode.node, WHOLE).attributes;
        if let Some(known) = inode.state.lock().lists.get(list).filter(|_| is_delegated) {
            return Ok(known.to_vec());
        }
        let value = self.fetch_list(&inode.node, list)?;
        inode.state.lock().lists.learn(list, &value, is_delegated.then_some(epoch));
        Ok(value)
    }

    /// The kernel asks in the middle of a permission check, which any error would fail. So an
    /// export that has no lists, or a file that is gone, has an empty one.
    pub(super) fn fetch_list(&self, node: &Node, list: List) -> Result<Vec<u8>> {
        self.layer.xattr(&self.own, node, list.name().as_ref()).or_else(|error| {
            match error.errno() {
                libc::ENODATA | libc::EOPNOTSUPP | libc::ESTALE => Ok(Vec::new()),
                _ => Err(error),
            }
        })
    }

    fn own_xattr(&self, inode: &Inode, header: &InHeader, name: &str) -> Result<String> {
        let priority = || self.layer.priority(&self.manager(header)?, &inode.node, None);
        let value = match name {
            "priority" => Some(priority()?.to_string()),
            "policy" => {
                let policy = self.layer.policy(&self.manager(header)?, priority()?, None)?;
                POLICIES.iter().find(|known| known.1 == policy).map(|known| known.0.to_owned())
            }
            "counter.block_size" => Some(self.client.block_size().to_string()),
            "counter.kernel_inodes" => Some(self.kernel.inodes.count().to_string()),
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
