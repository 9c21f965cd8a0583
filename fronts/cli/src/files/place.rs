//! A path on this host or on a volume, with the same calls for both.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{self as unix, DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::{Context, Result};
use dafs_client::{Attributes, Client, Follow, OpenOptions, Timestamp};
use rustix::fs::{self as sys, AtFlags, CWD, Timespec, Timestamps};

use super::contents::{Sink, Source};
use super::info::{Info, Time};

/// Linux's limit on an extended attribute, and on the list of their names.
const MAX_XATTR: usize = 64 << 10;

#[derive(Clone)]
pub struct Place {
    /// None on this host.
    pub client: Option<Rc<Client>>,
    pub path: PathBuf,
}

/// The errno behind an error of either side.
pub fn errno(error: &anyhow::Error) -> Option<i32> {
    let remote = error.downcast_ref().map(dafs_client::Error::errno);
    remote.or_else(|| error.downcast_ref().and_then(io::Error::raw_os_error))
}

impl Place {
    /// Another path on the same side.
    pub fn at(&self, path: PathBuf) -> Self {
        Self { client: self.client.clone(), path }
    }

    pub fn join(&self, name: impl AsRef<Path>) -> Self {
        self.at(self.path.join(name))
    }

    /// The directory that holds it.
    pub fn parent(&self) -> Self {
        let parent = self.path.parent().filter(|parent| !parent.as_os_str().is_empty());
        self.at(parent.unwrap_or(Path::new(".")).to_owned())
    }

    /// Its last component, unless that is the root, `.` or `..`.
    pub fn name(&self) -> Option<&OsStr> {
        let components = self.path.as_os_str().as_bytes().split(|&byte| byte == b'/');
        let last = components.rev().find(|component| !component.is_empty())?;
        (last != b"." && last != b"..").then(|| OsStr::from_bytes(last))
    }

    pub fn ends_with_slash(&self) -> bool {
        self.path.as_os_str().as_bytes().ends_with(b"/")
    }

    /// Whether one connection reaches both.
    pub fn shares_a_volume_with(&self, other: &Self) -> bool {
        matches!((&self.client, &other.client), (Some(a), Some(b)) if Rc::ptr_eq(a, b))
    }

    pub fn info(&self, follow: Follow) -> Result<Info> {
        match (&self.client, follow) {
            (Some(client), Follow::Yes) => Ok(client.metadata(&self.path)?.into()),
            (Some(client), Follow::No) => Ok(client.symlink_metadata(&self.path)?.into()),
            (None, Follow::Yes) => self.local("stat", fs::metadata).map(Info::from),
            (None, Follow::No) => self.local("stat", fs::symlink_metadata).map(Info::from),
        }
    }

    /// As [`info`](Self::info), with None for a name that does not exist.
    pub fn find(&self, follow: Follow) -> Result<Option<Info>> {
        match self.info(follow) {
            Err(error) if errno(&error) == Some(libc::ENOENT) => Ok(None),
            found => found.map(Some),
        }
    }

    pub fn names(&self) -> Result<Vec<OsString>> {
        match &self.client {
            Some(client) => client.read_dir(&self.path)?.map(|it| Ok(it?.name().into())).collect(),
            None => {
                self.local("list", |at| fs::read_dir(at)?.map(|it| Ok(it?.file_name())).collect())
            }
        }
    }

    pub fn open(&self) -> Result<Source> {
        Ok(match &self.client {
            Some(client) => Source::Remote(client.open(&self.path)?),
            None => Source::Local(self.local("open", fs::File::open)?),
        })
    }

    pub fn check_writable(&self) -> Result<()> {
        match &self.client {
            Some(client) => Ok(client.access(&self.path, libc::W_OK)?),
            None => self.local("write", |at| Ok(sys::access(at, sys::Access::WRITE_OK)?)),
        }
    }

    pub fn create_new(&self, mode: u32) -> Result<Sink> {
        let Some(client) = &self.client else {
            let create = |at| fs::File::options().write(true).create_new(true).mode(mode).open(at);
            return self.local("create", create).map(Sink::Local);
        };
        let options = OpenOptions::new().write(true).create_new(true).mode(mode);
        Ok(Sink::Remote(client.open_with(&self.path, &options)?))
    }

    pub fn create_dir(&self, mode: u32) -> Result<()> {
        match &self.client {
            Some(client) => Ok(client.create_dir(&self.path, mode)?),
            None => self.local("create", |at| fs::DirBuilder::new().mode(mode).create(at)),
        }
    }

    pub fn create_special(&self, mode: u32, device: u64) -> Result<()> {
        let (kind, rights) = (sys::FileType::from_raw_mode(mode), sys::Mode::from_raw_mode(mode));
        match &self.client {
            Some(client) => Ok(client.mknod(&self.path, mode, device)?),
            None => self.local("create", |at| Ok(sys::mknodat(CWD, at, kind, rights, device)?)),
        }
    }

    pub fn create_symlink(&self, target: &Path) -> Result<()> {
        match &self.client {
            Some(client) => Ok(client.symlink(target, &self.path)?),
            None => self.local("create", |at| unix::symlink(target, at)),
        }
    }

    pub fn read_link(&self) -> Result<PathBuf> {
        match &self.client {
            Some(client) => Ok(client.read_link(&self.path)?),
            None => self.local("read the link", fs::read_link),
        }
    }

    pub fn rename(&self, to: &Self) -> Result<()> {
        match &self.client {
            Some(client) => Ok(client.rename(&self.path, &to.path)?),
            None => to.local("replace", |to| fs::rename(&self.path, to)),
        }
    }

    pub fn remove(&self, is_dir: bool) -> Result<()> {
        match (&self.client, is_dir) {
            (Some(client), true) => Ok(client.remove_dir(&self.path)?),
            (Some(client), false) => Ok(client.remove_file(&self.path)?),
            (None, true) => self.local("remove", fs::remove_dir),
            (None, false) => self.local("remove", fs::remove_file),
        }
    }

    /// Puts a directory's names on stable storage.
    pub fn sync_dir(&self) -> Result<()> {
        match &self.client {
            Some(client) => Ok(client.open(&self.path)?.sync_all()?),
            None => self.local("sync", |at| fs::File::open(at)?.sync_all()),
        }
    }

    pub fn set_mode(&self, mode: u32) -> Result<()> {
        self.change(Attributes::new().mode(mode), |at| {
            fs::set_permissions(at, fs::Permissions::from_mode(mode))
        })
    }

    pub fn set_owner(&self, uid: Option<u32>, gid: u32) -> Result<()> {
        let mut changes = Attributes::new().group(gid);
        changes.owner = uid;
        self.change(changes, |at| unix::lchown(at, uid, Some(gid)))
    }

    pub fn set_times(&self, accessed: Time, modified: Time) -> Result<()> {
        let stamp = |time: Time| Timestamp::At(time.to_system());
        let spec = |Time(tv_sec, tv_nsec)| Timespec { tv_sec, tv_nsec };
        let times = Timestamps { last_access: spec(accessed), last_modification: spec(modified) };
        self.change(Attributes::new().accessed(stamp(accessed)).modified(stamp(modified)), |at| {
            Ok(sys::utimensat(CWD, at, &times, AtFlags::SYMLINK_NOFOLLOW)?)
        })
    }

    pub fn xattr_names(&self) -> Result<Vec<OsString>> {
        let Some(client) = &self.client else {
            let mut list = vec![0; MAX_XATTR];
            let len =
                self.local("list the attributes of", |at| Ok(sys::listxattr(at, &mut list)?))?;
            let names = list[..len].split(|&byte| byte == 0).filter(|name| !name.is_empty());
            return Ok(names.map(|name| OsStr::from_bytes(name).into()).collect());
        };
        Ok(client.xattr_names(&self.path, Follow::Yes)?)
    }

    pub fn xattr(&self, name: &OsStr) -> Result<Vec<u8>> {
        let Some(client) = &self.client else {
            let mut value = vec![0; MAX_XATTR];
            let get = |at| Ok(sys::getxattr(at, name, &mut value)?);
            let len = self.local("get an attribute of", get)?;
            return Ok(value[..len].to_vec());
        };
        Ok(client.xattr(&self.path, Follow::Yes, name)?)
    }

    pub fn set_xattr(&self, name: &OsStr, value: &[u8]) -> Result<()> {
        let set = |at| Ok(sys::setxattr(at, name, value, sys::XattrFlags::empty())?);
        match &self.client {
            Some(client) => Ok(client.set_xattr(&self.path, Follow::Yes, name, value, 0)?),
            None => self.local("set an attribute of", set),
        }
    }

    pub fn remove_xattr(&self, name: &OsStr) -> Result<()> {
        match &self.client {
            Some(client) => Ok(client.remove_xattr(&self.path, Follow::Yes, name)?),
            None => self.local("remove an attribute of", |at| Ok(sys::removexattr(at, name)?)),
        }
    }

    fn change(
        &self,
        changes: Attributes,
        local: impl FnOnce(&Path) -> io::Result<()>,
    ) -> Result<()> {
        match &self.client {
            Some(client) => Ok(client.set_attributes(&self.path, Follow::No, &changes)?),
            None => self.local("change", local),
        }
    }

    /// Words a local error as the client words its own.
    fn local<'a, T>(
        &'a self,
        action: &str,
        call: impl FnOnce(&'a Path) -> io::Result<T>,
    ) -> Result<T> {
        call(&self.path).with_context(|| format!("cannot {action} {:?}", self.path))
    }
}
