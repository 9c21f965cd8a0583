//! The cached names of one directory.

use std::sync::{Arc, Weak};

use rustc_hash::FxHashMap;

use super::inode::Inode;

/// A longer listing is not kept.
const MAX_LISTING: usize = 1 << 17;

#[derive(Default)]
pub(in crate::volume) struct Names {
    /// None for a name that does not exist.
    map: FxHashMap<Box<[u8]>, Option<Weak<Inode>>>,
    /// Whether a name that is not in the map does not exist.
    complete: bool,
    /// The start of the server's listing, each name with its cookie.
    listing: Vec<(Box<[u8]>, u64)>,
    /// Where in the listing a page starts that was asked for, by the cookie before it.
    pages: FxHashMap<u64, usize>,
    listed_all: bool,
}

pub(in crate::volume) type Page = Vec<(Box<[u8]>, u64, Arc<Inode>)>;

impl Names {
    /// Of a directory that was just made.
    pub fn of_empty() -> Self {
        Self { complete: true, listed_all: true, ..Self::default() }
    }

    /// What `name` leads to, if that is known.
    #[inline]
    pub fn get(&self, name: &[u8]) -> Option<Option<Arc<Inode>>> {
        match self.map.get(name) {
            Some(Some(inode)) => inode.upgrade().map(Some),
            Some(None) => Some(None),
            None => self.complete.then_some(None),
        }
    }

    /// Whether every name is known.
    pub fn is_complete(&self) -> bool {
        self.complete
    }

    /// Whether `name` is known not to exist.
    pub fn lacks(&self, name: &[u8]) -> bool {
        self.map.get(name).map_or(self.complete, Option::is_none)
    }

    /// Records what the server has told, and says whether that took a negative entry.
    pub fn learn(&mut self, name: &[u8], inode: Option<&Arc<Inode>>) -> bool {
        if inode.is_none() && self.complete {
            self.map.remove(name);
            return false;
        }
        self.map.insert(name.into(), inode.map(Arc::downgrade));
        inode.is_none()
    }

    /// As `learn`, for a change, after which the cookies are not known.
    pub fn change(&mut self, name: &[u8], inode: Option<&Arc<Inode>>) -> bool {
        self.forget_listing();
        self.learn(name, inode)
    }

    pub fn forget(&mut self, name: &[u8]) {
        self.map.remove(name);
        self.complete = false;
        self.forget_listing();
    }

    /// Forgets `name` if its node has left the table.
    pub fn forget_if_dead(&mut self, name: &[u8]) {
        if matches!(self.map.get(name), Some(Some(inode)) if inode.strong_count() == 0) {
            self.forget(name);
        }
    }

    /// Forgets the names that lead to no node.
    pub fn prune(&mut self) {
        let dead = self.map.values().flatten().any(|inode| inode.strong_count() == 0);
        if dead {
            self.complete = false;
            self.forget_listing();
        }
        self.map.retain(|_, inode| inode.as_ref().is_some_and(|inode| inode.strong_count() > 0));
        self.map.shrink_to(self.map.len() * 2);
    }

    fn forget_listing(&mut self) {
        if self.listed_all || !self.listing.is_empty() {
            (self.listing, self.pages, self.listed_all) = Default::default();
        }
    }

    /// The page after `cookie`, if it is known.
    pub fn page(&self, cookie: u64) -> Option<Page> {
        let start = if cookie == 0 { 0 } else { *self.pages.get(&cookie)? };
        let rest = &self.listing[start..];
        let end = rest.iter().position(|(_, cookie)| self.pages.contains_key(cookie));
        let Some(end) = end else { return (rest.is_empty() && self.listed_all).then(Vec::new) };
        let entry = |(name, cookie): &(Box<[u8]>, u64)| {
            Some((name.clone(), *cookie, self.map.get(name)?.as_ref()?.upgrade()?))
        };
        rest[..=end].iter().map(entry).collect()
    }

    /// Records the page that follows `cookie`.
    pub fn learn_page(&mut self, cookie: u64, page: &Page, end: bool) {
        for (name, _, inode) in page {
            self.learn(name, Some(inode));
        }
        if cookie == 0 {
            self.forget_listing();
        }
        let follows = self.listing.last().map_or(0, |(_, cookie)| *cookie) == cookie;
        if follows && self.listing.len() + page.len() <= MAX_LISTING {
            self.listing.extend(page.iter().map(|(name, cookie, _)| (name.clone(), *cookie)));
            self.pages.extend(page.last().map(|(_, cookie, _)| (*cookie, self.listing.len())));
            self.listed_all = end;
            self.complete |= end;
        }
    }
}
