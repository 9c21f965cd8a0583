//! The calls that take a path, each with the errno that Linux gives for the same mistake.

use std::ffi::{OsStr, OsString};
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::api::client::Stack;
use crate::api::process::umask;
use crate::api::walk::{Last, Walk, check_path};
use crate::layer::{NewNode, Opened, Target};
use crate::types::error::fail;
use crate::{Attributes, Client, Error, File, Follow, Metadata, OpenOptions, ReadDir, Result};

impl Client {
    /// Opens a file for reading.
    pub fn open(&self, path: impl AsRef<Path>) -> Result<File> {
        self.open_with(path, &OpenOptions::new().read(true))
    }

    /// Creates or empties a file, and opens it for reading and writing.
    pub fn create(&self, path: impl AsRef<Path>) -> Result<File> {
        self.open_with(path, &OpenOptions::new().read(true).write(true).create(true).truncate(true))
    }

    /// As `open`.
    #[inline]
    pub fn open_with(&self, path: impl AsRef<Path>, options: &OpenOptions) -> Result<File> {
        let path = path.as_ref();
        match self.open_at_once(path, options) {
            Some(file) => Ok(file),
            None => self.walk_and_open(path, options),
        }
    }

    fn walk_and_open(&self, path: &Path, options: &OpenOptions) -> Result<File> {
        self.on_path("open", path, |stack, walk| {
            let Opened { node, handle, .. } = open(stack, walk, *options)?;
            Ok(File::new(self.clone(), node, handle, options))
        })
    }

    /// The whole contents of a file.
    pub fn read(&self, path: impl AsRef<Path>) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.open(path)?.read_to_end(&mut bytes)?;
        Ok(bytes)
    }

    /// Makes `data` the whole contents of a file.
    pub fn write(&self, path: impl AsRef<Path>, data: impl AsRef<[u8]>) -> Result<()> {
        let options = OpenOptions::new().write(true).create(true).truncate(true);
        let mut file = self.open_with(path, &options)?;
        std::io::Write::write_all(&mut file, data.as_ref())?;
        file.close()
    }

    /// As `stat`.
    pub fn metadata(&self, path: impl AsRef<Path>) -> Result<Metadata> {
        self.on_node("stat", path.as_ref(), Follow::Yes, |s, node| {
            s.layer.metadata(&s.caller, node)
        })
    }

    /// As `lstat`.
    pub fn symlink_metadata(&self, path: impl AsRef<Path>) -> Result<Metadata> {
        self.on_node("stat", path.as_ref(), Follow::No, |s, node| s.layer.metadata(&s.caller, node))
    }

    /// As `access`: `mode` is `F_OK`, or a set of `R_OK`, `W_OK` and `X_OK`.
    pub fn access(&self, path: impl AsRef<Path>, mode: i32) -> Result<()> {
        self.access_with(path, Follow::Yes, mode)
    }

    /// As `faccessat`.
    pub fn access_with(&self, path: impl AsRef<Path>, follow: Follow, mode: i32) -> Result<()> {
        if mode & !7 != 0 {
            return Err(Error::new(libc::EINVAL, "the mode takes only R_OK, W_OK and X_OK"));
        }
        self.on_node("access", path.as_ref(), follow, |stack, node| {
            stack.layer.access(&stack.caller, node, mode)
        })
    }

    /// As `chmod`, `chown`, `truncate` and `utimensat`.
    pub fn set_attributes(
        &self,
        path: impl AsRef<Path>,
        follow: Follow,
        changes: &Attributes,
    ) -> Result<()> {
        self.on_node("change", path.as_ref(), follow, |Stack { layer, caller, .. }, node| {
            match (changes.len, node.format()) {
                (None, _) => {}
                (Some(_), libc::S_IFREG) => layer.access(caller, node, libc::W_OK)?,
                (Some(_), libc::S_IFDIR) => return fail(libc::EISDIR),
                (Some(_), _) => return fail(libc::EINVAL),
            }
            layer.set_attributes(caller, node, changes)
        })
    }

    /// As `statvfs`.
    pub fn usage(&self, path: impl AsRef<Path>) -> Result<libc::statvfs> {
        self.on_node("stat", path.as_ref(), Follow::Yes, |stack, node| stack.layer.usage(node))
    }

    /// Lists a directory, page by page.
    pub fn read_dir(&self, path: impl AsRef<Path>) -> Result<ReadDir> {
        self.on_node("list", path.as_ref(), Follow::Yes, |stack, node| {
            if node.format() != libc::S_IFDIR {
                return fail(libc::ENOTDIR);
            }
            stack.layer.access(&stack.caller, node, libc::R_OK)?;
            Ok(ReadDir::new(self.clone(), node.clone()))
        })
    }

    /// As `mkdir`.
    pub fn create_dir(&self, path: impl AsRef<Path>, mode: u32) -> Result<()> {
        self.make(path.as_ref(), mode & 0o1777, NewNode::Directory)
    }

    /// As `symlink`: makes `path` a link to `target`.
    pub fn symlink(&self, target: impl AsRef<Path>, path: impl AsRef<Path>) -> Result<()> {
        let (target, path) = (target.as_ref().as_os_str(), path.as_ref());
        check_path(target.as_bytes()).map_err(|error| error.during("create", path))?;
        self.make(path, 0, |_| NewNode::Symlink(target))
    }

    /// As `mknod`.
    pub fn mknod(&self, path: impl AsRef<Path>, mode: u32, device: u64) -> Result<()> {
        use libc::{S_IFBLK, S_IFCHR, S_IFDIR, S_IFIFO, S_IFREG, S_IFSOCK};
        let format = match mode & libc::S_IFMT {
            0 => S_IFREG,
            format @ (S_IFREG | S_IFCHR | S_IFBLK | S_IFIFO | S_IFSOCK) => format,
            S_IFDIR => return Err(Error::new(libc::EPERM, "mknod makes no directory: use mkdir")),
            _ => return Err(Error::new(libc::EINVAL, "the mode names no kind of file")),
        };
        self.make(path.as_ref(), format | mode & 0o7777, |mode| NewNode::Special(mode, device))
    }

    /// `what` is given `mode` less the umask.
    fn make<'a>(&self, path: &Path, mode: u32, what: impl Fn(u32) -> NewNode<'a>) -> Result<()> {
        self.on_path("create", path, |stack, walk| {
            let (caller, mode) = stack.caller.creating(mode, umask());
            let what = what(mode);
            check_new_name(&walk, matches!(what, NewNode::Directory(_)))?;
            stack.layer.create(&caller, walk.dir(), walk.name(), what).map(drop)
        })
    }

    /// As `link`: makes `path` another name of `original`.
    pub fn hard_link(&self, original: impl AsRef<Path>, path: impl AsRef<Path>) -> Result<()> {
        self.hard_link_into(original, Follow::No, self, path)
    }

    /// As `linkat`: `path` is one of the view `other`, which [`File::at`] makes.
    pub fn hard_link_into(
        &self,
        original: impl AsRef<Path>,
        follow: Follow,
        other: &Self,
        path: impl AsRef<Path>,
    ) -> Result<()> {
        self.on_paths(
            "link",
            original.as_ref(),
            (other, path.as_ref()),
            |stack, original, other| {
                let node = original.finish(follow)?;
                let walk = other.walk(path.as_ref())?;
                check_new_name(&walk, false)?;
                stack.layer.link(&stack.caller, &node, walk.dir(), walk.name())
            },
        )
    }

    /// As `readlink`.
    pub fn read_link(&self, path: impl AsRef<Path>) -> Result<PathBuf> {
        self.on_node("read the link", path.as_ref(), Follow::No, |stack, node| {
            if node.format() != libc::S_IFLNK {
                return fail(libc::EINVAL);
            }
            stack.layer.read_link(&stack.caller, node).map(PathBuf::from)
        })
    }

    /// As `unlink`.
    pub fn remove_file(&self, path: impl AsRef<Path>) -> Result<()> {
        self.on_path("remove", path.as_ref(), |stack, walk| {
            if walk.last() == Last::Name && !walk.wants_dir() {
                return stack.layer.remove(&stack.caller, walk.dir(), walk.name(), false);
            }
            fail(match walk.lookup()?.map(|node| node.format()) {
                None => libc::ENOENT,
                Some(libc::S_IFDIR) => libc::EISDIR,
                Some(_) => libc::ENOTDIR,
            })
        })
    }

    /// As `rmdir`.
    pub fn remove_dir(&self, path: impl AsRef<Path>) -> Result<()> {
        self.on_path("remove", path.as_ref(), |stack, walk| match walk.last() {
            Last::Name => stack.layer.remove(&stack.caller, walk.dir(), walk.name(), true),
            Last::Root => fail(libc::EBUSY),
            Last::Dot => fail(libc::EINVAL),
            Last::DotDot => fail(libc::ENOTEMPTY),
        })
    }

    /// As `rename`.
    pub fn rename(&self, from: impl AsRef<Path>, to: impl AsRef<Path>) -> Result<()> {
        self.rename_with(from, to, 0)
    }

    /// As `renameat2`: `flags` is 0, `RENAME_NOREPLACE` or `RENAME_EXCHANGE`.
    pub fn rename_with(
        &self,
        from: impl AsRef<Path>,
        to: impl AsRef<Path>,
        flags: u32,
    ) -> Result<()> {
        self.rename_into(from, self, to, flags)
    }

    /// As [`rename_with`](Self::rename_with), where `to` is a path of the view `other`, which
    /// [`File::at`] makes.
    pub fn rename_into(
        &self,
        from: impl AsRef<Path>,
        other: &Self,
        to: impl AsRef<Path>,
        flags: u32,
    ) -> Result<()> {
        if !matches!(flags, 0 | libc::RENAME_NOREPLACE | libc::RENAME_EXCHANGE) {
            let why = "a rename takes RENAME_NOREPLACE or RENAME_EXCHANGE, or neither";
            return Err(Error::new(libc::EINVAL, why));
        }
        self.on_paths("rename", from.as_ref(), (other, to.as_ref()), |stack, from, other| {
            let to = other.walk(to.as_ref())?;
            if from.last() != Last::Name || to.last() != Last::Name {
                let exists = from.last() == Last::Name && flags == libc::RENAME_NOREPLACE;
                return fail(if exists { libc::EEXIST } else { libc::EBUSY });
            }
            if from.wants_dir() || to.wants_dir() {
                check_slashes(&from, &to, flags)?;
            }
            let (from, to) = ((from.dir(), from.name()), (to.dir(), to.name()));
            stack.layer.rename(&stack.caller, from, to, flags)
        })
    }

    /// As `getxattr`.
    pub fn xattr(
        &self,
        path: impl AsRef<Path>,
        follow: Follow,
        name: impl AsRef<OsStr>,
    ) -> Result<Vec<u8>> {
        self.on_node("get an attribute of", path.as_ref(), follow, |stack, node| {
            stack.layer.xattr(&stack.caller, node, name.as_ref())
        })
    }

    /// As `listxattr`.
    pub fn xattr_names(&self, path: impl AsRef<Path>, follow: Follow) -> Result<Vec<OsString>> {
        self.on_node("list the attributes of", path.as_ref(), follow, |stack, node| {
            stack.layer.xattr_names(&stack.caller, node)
        })
    }

    /// As `setxattr`: `flags` is 0, `XATTR_CREATE` or `XATTR_REPLACE`.
    pub fn set_xattr(
        &self,
        path: impl AsRef<Path>,
        follow: Follow,
        name: impl AsRef<OsStr>,
        value: &[u8],
        flags: i32,
    ) -> Result<()> {
        self.on_node("set an attribute of", path.as_ref(), follow, |stack, node| {
            stack.layer.set_xattr(&stack.caller, node, name.as_ref(), Some(value), flags)
        })
    }

    /// As `removexattr`.
    pub fn remove_xattr(
        &self,
        path: impl AsRef<Path>,
        follow: Follow,
        name: impl AsRef<OsStr>,
    ) -> Result<()> {
        self.on_node("remove an attribute of", path.as_ref(), follow, |stack, node| {
            stack.layer.set_xattr(&stack.caller, node, name.as_ref(), None, 0)
        })
    }
}

impl File {
    /// As `linkat` of a descriptor: makes `path` a name of this file. One that has no name can get
    /// one only if it was opened [`unnamed`](OpenOptions::unnamed), and without `O_EXCL`.
    pub fn hard_link(&self, path: impl AsRef<Path>) -> Result<()> {
        self.hard_link_into(self.client(), path)
    }

    /// As [`hard_link`](Self::hard_link), where `path` is one of the view `other`.
    pub fn hard_link_into(&self, other: &Client, path: impl AsRef<Path>) -> Result<()> {
        let (stack, node, path) = (self.client().stack()?, self.node()?, path.as_ref());
        let other = other.stack()?;
        let linked = stack.check_shared_with(other).and_then(|()| {
            let walk = other.walk(path)?;
            check_new_name(&walk, false)?;
            stack.layer.link(&stack.caller, node, walk.dir(), walk.name())
        });
        linked.map_err(|error| error.during("link", path))
    }
}

/// Refuses a rename with a slash after a name that is no directory's.
fn check_slashes(from: &Walk<'_>, to: &Walk<'_>, flags: u32) -> Result<()> {
    let is_dir =
        |walk: &Walk<'_>| walk.lookup().map(|it| it.map(|node| node.format() == libc::S_IFDIR));
    let Some(moves_dir) = is_dir(from)? else { return fail(libc::ENOENT) };
    let fits_target = match (flags, is_dir(to)?) {
        (libc::RENAME_NOREPLACE, Some(_)) => return fail(libc::EEXIST),
        (libc::RENAME_EXCHANGE, None) => return fail(libc::ENOENT),
        (libc::RENAME_EXCHANGE, Some(is_dir)) => is_dir,
        _ => moves_dir,
    };
    if (from.wants_dir() && !moves_dir) || (to.wants_dir() && !fits_target) {
        return fail(libc::ENOTDIR);
    }
    Ok(())
}

/// Refuses a last component that nothing can be made at.
fn check_new_name(walk: &Walk<'_>, directory: bool) -> Result<()> {
    if walk.last() == Last::Name && (directory || !walk.wants_dir()) {
        return Ok(());
    }
    fail(if walk.lookup()?.is_some() { libc::EEXIST } else { libc::ENOENT })
}

#[inline]
fn open(stack: &Stack, mut walk: Walk<'_>, mut options: OpenOptions) -> Result<Opened> {
    let (layer, mut caller) = (&stack.layer, &stack.caller);
    let follow = if options.has(libc::O_NOFOLLOW) { Follow::No } else { Follow::Yes };
    let creates = options.has(libc::O_CREAT);
    if creates && options.has(libc::O_DIRECTORY) {
        return Err(Error::new(libc::EINVAL, "O_CREAT makes no directory: use mkdir"));
    }
    let is_unnamed = options.has(libc::O_TMPFILE);
    if is_unnamed && !options.write {
        return Err(Error::new(libc::EINVAL, "O_TMPFILE needs O_WRONLY or O_RDWR"));
    }
    let creator;
    if creates || is_unnamed {
        (creator, options.mode) = caller.creating(options.mode, umask());
        caller = &creator;
    }
    let by_name = !options.has(libc::O_DIRECTORY) && !options.has(libc::O_PATH);
    while by_name && walk.last() == Last::Name && !walk.wants_dir() {
        let opened = layer.open(caller, Target::Name(walk.dir(), walk.name()), &options)?;
        match opened.node.format() {
            _ if opened.handle.is_some() => return Ok(opened),
            libc::S_IFLNK if follow == Follow::No => return fail(libc::ELOOP),
            libc::S_IFLNK => walk.follow(&opened.node)?,
            _ => return Err(special()),
        }
    }
    if creates {
        let exists = options.has(libc::O_EXCL) && walk.last() != Last::Name;
        return fail(if exists { libc::EEXIST } else { libc::EISDIR });
    }
    let node = walk.finish(follow)?;
    if node.format() != libc::S_IFDIR && options.has(libc::O_DIRECTORY) {
        return fail(libc::ENOTDIR);
    }
    if options.has(libc::O_PATH) {
        return Ok(Opened::new(node, None, false));
    }
    layer.open(caller, Target::Node(&node), &options)
}

#[cold]
fn special() -> Error {
    Error::new(libc::ENXIO, "the server does not open devices, FIFOs or sockets")
}
