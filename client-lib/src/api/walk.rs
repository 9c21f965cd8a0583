//! Paths to nodes. The client follows symbolic links itself, and none leads out of the volume.

use std::borrow::Cow;
use std::ffi::OsStr;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

use dafs_proto::limits::MAX_PATH;
use smallvec::SmallVec;

use crate::layer::{Caller, Layer, Node};
use crate::types::error::fail;
use crate::{Error, Follow, Result};

/// Linux's limit on symbolic links in one path.
const MAX_LINKS: u32 = 40;

/// A path that is being resolved.
pub(crate) struct Walk<'a> {
    layer: &'a dyn Layer,
    caller: &'a Caller,
    root: &'a Node,
    /// The directories below the root that lead to where the walk stands. In a walk that began at
    /// another directory, those above that one are missing.
    trail: SmallVec<[Node; 6]>,
    text: Cow<'a, [u8]>,
    /// Where in `text` the component at hand lies.
    at: std::ops::Range<usize>,
    links: u32,
    began_at_root: bool,
}

/// The last component of a path.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Last {
    Name,
    Root,
    Dot,
    DotDot,
}

impl<'a> Walk<'a> {
    /// Walks up to the last component.
    pub fn new(
        layer: &'a dyn Layer,
        caller: &'a Caller,
        root: &'a Node,
        start: Option<&Node>,
        path: &'a Path,
    ) -> Result<Self> {
        let text = path.as_os_str().as_bytes();
        check_path(text)?;
        let start = start.filter(|start| start.id() != root.id());
        let (trail, text) = (start.cloned().into_iter().collect(), Cow::Borrowed(text));
        let began_at_root = start.is_none();
        let mut walk = Self { layer, caller, root, trail, text, at: 0..0, links: 0, began_at_root };
        walk.reach_last()?;
        Ok(walk)
    }

    /// The directory in which the last component lies.
    pub fn dir(&self) -> &Node {
        self.trail.last().unwrap_or(self.root)
    }

    pub fn name(&self) -> &OsStr {
        OsStr::from_bytes(&self.text[self.at.clone()])
    }

    pub fn last(&self) -> Last {
        match self.name().as_bytes() {
            b"" => Last::Root,
            b"." => Last::Dot,
            b".." => Last::DotDot,
            _ => Last::Name,
        }
    }

    /// Whether a slash follows the last component, which must then be a directory.
    pub fn wants_dir(&self) -> bool {
        self.at.end < self.text.len()
    }

    /// What the component at hand leads to, without following it.
    pub fn lookup(&self) -> Result<Option<Node>> {
        let up = match self.last() {
            Last::Name => return self.layer.lookup(self.caller, self.dir(), self.name()),
            Last::Root => return Ok(Some(self.dir().clone())),
            Last::Dot => 0,
            Last::DotDot => 1,
        };
        self.layer.access(self.caller, self.dir(), libc::X_OK)?;
        let depth = self.trail.len().checked_sub(up).ok_or_else(|| outside("`..`"))?;
        if (depth, up, self.began_at_root) == (0, 1, false) {
            return self.parent().map(Some);
        }
        Ok(Some(self.trail[..depth].last().unwrap_or(self.root).clone()))
    }

    /// The directory above one that the walk did not reach by its name. A layer knows only where it
    /// last saw a directory, so the listing there must confirm it.
    #[cold]
    fn parent(&self) -> Result<Node> {
        let parent = self.layer.lookup(self.caller, self.dir(), OsStr::new(".."))?;
        let parent = parent.unwrap_or_else(|| self.root.clone());
        let mut cookie = 0;
        loop {
            let page = self.layer.list(self.caller, &parent, cookie)?;
            if page.iter().filter_map(|it| it.node.as_ref()).any(|it| it.id() == self.dir().id()) {
                return Ok(parent);
            }
            let why = "the directory was moved or removed, so `..` is not known: open it again";
            cookie = page.last().ok_or_else(|| Error::new(libc::ENOENT, why))?.cookie;
        }
    }

    /// The node that the whole path leads to.
    pub fn finish(mut self, follow: Follow) -> Result<Node> {
        loop {
            let Some(node) = self.lookup()? else { return fail(libc::ENOENT) };
            if node.format() == libc::S_IFLNK && (follow == Follow::Yes || self.wants_dir()) {
                self.follow(&node)?;
            } else if self.wants_dir() && node.format() != libc::S_IFDIR {
                return fail(libc::ENOTDIR);
            } else {
                return Ok(node);
            }
        }
    }

    /// Goes on through the last component, which is `link`, up to the last one of its target.
    pub fn follow(&mut self, link: &Node) -> Result<()> {
        self.splice(link)?;
        self.reach_last()
    }

    fn splice(&mut self, link: &Node) -> Result<()> {
        self.links += 1;
        if self.links > MAX_LINKS {
            return fail(libc::ELOOP);
        }
        let mut target = self.layer.read_link(self.caller, link)?.into_vec();
        check_path(&target)?;
        if target[0] == b'/' {
            return Err(outside("an absolute symbolic link"));
        }
        target.extend_from_slice(&self.text[self.at.end..]);
        (self.text, self.at) = (Cow::Owned(target), 0..0);
        Ok(())
    }

    fn reach_last(&mut self) -> Result<()> {
        loop {
            let rest = &self.text[self.at.end..];
            let slashes = rest.iter().take_while(|&&byte| byte == b'/').count();
            let len = rest[slashes..].iter().take_while(|&&byte| byte != b'/').count();
            let is_last = rest[slashes + len..].iter().all(|&byte| byte == b'/');
            self.at = self.at.end + slashes..self.at.end + slashes + len;
            if is_last {
                return Ok(());
            }
            let Some(node) = self.lookup()? else { return fail(libc::ENOENT) };
            match (self.last(), node.format()) {
                (Last::DotDot, _) => {
                    self.trail.pop();
                    if self.trail.is_empty() && node.id() != self.root.id() {
                        self.trail.push(node);
                    }
                }
                (Last::Dot | Last::Root, _) => {}
                (Last::Name, libc::S_IFDIR) => self.trail.push(node),
                (Last::Name, libc::S_IFLNK) => self.splice(&node)?,
                (Last::Name, _) => return fail(libc::ENOTDIR),
            }
        }
    }
}

/// Checks a path or the target of a link.
pub(crate) fn check_path(text: &[u8]) -> Result<()> {
    match text.len() {
        0 => fail(libc::ENOENT),
        len if len > MAX_PATH => fail(libc::ENAMETOOLONG),
        _ if text.contains(&0) => Err(Error::new(libc::EINVAL, "a path cannot hold a NUL byte")),
        _ => Ok(()),
    }
}

#[cold]
fn outside(what: &str) -> Error {
    Error::new(libc::EACCES, format!("{what} would lead out of the volume"))
}
