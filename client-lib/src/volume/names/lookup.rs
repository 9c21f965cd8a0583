//! Reading directories: lookups, listings and symbolic links.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use dafs_coherence::client::{Event, Reply};
use dafs_proto::limits::MAX_PATH;
use dafs_proto::{Entry, Op, Outcome, Rights};

use crate::Result;
use crate::layer::{Caller, Listed, Node};
use crate::provider::{Request, protocol_error};
use crate::types::error::fail;
use crate::types::posix::check_name;
use crate::volume::Volume;
use crate::volume::node::inode::{Inode, State};
use crate::volume::node::names::{Names, Page};

impl State {
    /// The cached names, if they may be used by whoever needs `rights` for that.
    #[inline]
    fn usable_names(&self, rights: Rights) -> Option<&Names> {
        self.names.as_deref().filter(|_| self.serves_names(rights))
    }
}

/// What becomes of a directory that was removed, when something is looked for in it.
pub(in crate::volume) fn check_present(dir: &Inode) -> Result<()> {
    let state = dir.state.read();
    if state.is_gone() && state.is_removed() { fail(libc::ENOENT) } else { Ok(()) }
}

impl Volume {
    /// What `name` leads to, if the cache knows.
    #[inline]
    pub(in crate::volume) fn cached_name(
        &self,
        dir: &Inode,
        name: &[u8],
    ) -> Result<Option<Option<Arc<Inode>>>> {
        self.trust()?;
        let found = dir.state.read().usable_names(Rights::EXECUTE).and_then(|it| it.get(name));
        if matches!(found, Some(Some(_))) { Ok(found) } else { check_name(name).map(|()| found) }
    }

    /// What a path leads to, if it has only plain names and each is cached. It follows no link.
    #[inline]
    pub(in crate::volume) fn cached_path(&self, path: &[u8]) -> Option<Arc<Inode>> {
        let mut found = None::<Arc<Inode>>;
        for name in path.strip_prefix(b"/").unwrap_or(path).split(|&byte| byte == b'/') {
            let dir = found.as_ref().unwrap_or(&self.root);
            let next = dir.state.read().usable_names(Rights::EXECUTE)?.get(name)??;
            next.mark_used();
            found = Some(next);
        }
        found.filter(|_| path.len() <= MAX_PATH)
    }

    /// As `cached_name`, after the listing that a disk cache wants of each directory in use.
    #[inline]
    pub(in crate::volume) fn known_name(
        &self,
        caller: &Caller,
        dir: &Node,
        name: &[u8],
    ) -> Result<Option<Option<Arc<Inode>>>> {
        match self.cached_name(self.inode(dir)?, name)? {
            None if self.survey(caller, dir) => self.cached_name(self.inode(dir)?, name),
            found => Ok(found),
        }
    }

    pub(in crate::volume) fn fetch_name(
        &self,
        caller: &Caller,
        dir: Arc<Inode>,
        name: &[u8],
    ) -> Result<Option<Arc<Inode>>> {
        check_present(&dir)?;
        let name = name.to_vec();
        let request = caller.request(vec![Op::Lookup { dir: dir.id, name: name.clone() }]);
        let found = self.provider.call(request, move |volume, mut answer| {
            let Outcome::Named { dir: told, entry, .. } = answer.take()? else {
                return Err(protocol_error());
            };
            Ok(volume.name(&dir, &told, &name, entry.as_ref(), false, answer.replayed))
        });
        self.trim();
        found
    }

    /// Takes in what a name leads to, which this client may just have `changed`.
    pub(in crate::volume) fn name(
        &self,
        dir: &Arc<Inode>,
        told: &dafs_proto::State,
        name: &[u8],
        entry: Option<&Entry>,
        changed: bool,
        replayed: bool,
    ) -> Option<Arc<Inode>> {
        let inode = entry.map(|entry| self.enter(entry, Some((dir, name)), replayed));
        let mut state = dir.state.write();
        self.apply(dir, &mut state, Event::Reply(Reply { state: told, is_replayed: replayed }));
        self.set_name((dir, &mut state), name, inode.as_ref(), changed, replayed);
        self.disk.keep_name(dir.id, name, entry.map(|entry| entry.node));
        inode
    }

    pub(in crate::volume) fn set_name(
        &self,
        (dir, state): (&Inode, &mut State),
        name: &[u8],
        inode: Option<&Arc<Inode>>,
        changed: bool,
        replayed: bool,
    ) {
        if replayed && changed {
            // The directory's times and size are not known either.
            self.apply(dir, state, Event::AttributesUnheld);
        }
        let Some(names) = &mut state.names else { return };
        let is_negative = match (replayed, changed) {
            (true, _) => {
                names.forget(name);
                false
            }
            (false, true) => names.change(name, inode),
            (false, false) => names.learn(name, inode),
        };
        if is_negative {
            self.negatives.fetch_add(1, Relaxed);
        }
    }

    pub(in crate::volume) fn page(
        &self,
        caller: &Caller,
        dir: Arc<Inode>,
        cookie: u64,
    ) -> Result<Vec<Listed>> {
        self.trust()?;
        let rights = Rights::READ | Rights::EXECUTE;
        let cached = dir.state.read().usable_names(rights).and_then(|names| names.page(cookie));
        if let Some(page) = cached {
            return Ok(listed(page));
        }
        if cookie == END {
            return Ok(Vec::new());
        }
        let request = caller.request(vec![Op::List { dir: dir.id, cookie }]);
        let page = self.provider.call(request, move |volume, mut answer| {
            let Outcome::Listing { dir: told, mut names, end } = answer.take()? else {
                return Err(protocol_error());
            };
            if let (true, Some(last)) = (end, names.last_mut()) {
                last.cookie = END;
            }
            if names.iter().any(|it| check_name(&it.name).is_err()) || (names.is_empty() && !end) {
                return Err(protocol_error());
            }
            if names.iter().any(|listed| listed.entry.serial == 0) {
                return Ok(names.into_iter().map(bare).collect());
            }
            let enter = |listed: dafs_proto::Listed| {
                let inode =
                    volume.enter(&listed.entry, Some((&dir, &listed.name)), answer.replayed);
                (listed.name.into(), listed.cookie, inode)
            };
            let page: Page = names.into_iter().map(enter).collect();
            let mut state = dir.state.write();
            volume.apply(&dir, &mut state, Event::Reply(answer.reply(&told)));
            if let (Some(names), false) = (&mut state.names, answer.replayed) {
                names.learn_page(cookie, &page, end);
                let listed = page.iter().map(|(name, _, inode)| (&**name, inode.id));
                let lacks = (end && names.is_complete()).then_some(|it: &[u8]| names.lacks(it));
                volume.disk.keep_page(dir.id, listed, lacks);
            }
            Ok(listed(page))
        });
        self.trim();
        page
    }

    pub(in crate::volume) fn link_target(&self, inode: &Inode) -> Result<Vec<u8>> {
        if let Some(target) = &inode.state.read().rare().link_target {
            return Ok(target.to_vec());
        }
        let target = self.ask_bytes(Request::new(vec![Op::ReadLink { node: inode.id }]))?;
        self.disk.keep_target(inode.id, &target);
        // A link's target never changes.
        inode.state.write().rare_mut().link_target = Some(target.as_slice().into());
        Ok(target)
    }
}

/// The cookie after the last name, which saves asking for an empty page.
const END: u64 = i64::MAX as u64;

fn listed(page: Page) -> Vec<Listed> {
    let convert = |(name, cookie, inode): (Box<[u8]>, u64, Arc<Inode>)| {
        Listed::new(OsString::from_vec(name.into()), cookie, inode.id.inode, inode.into_node())
    };
    page.into_iter().map(convert).collect()
}

fn bare(dafs_proto::Listed { name, cookie, entry }: dafs_proto::Listed) -> Listed {
    let (inode, format) = (entry.node.inode, entry.state.attr.format());
    Listed { name: OsString::from_vec(name), cookie, inode, format, node: None }
}
