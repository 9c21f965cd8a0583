//! Sending a call that takes a path to the volume, or on to the C library.

use std::os::fd::RawFd;

use dafs_client::{Attributes, Client, Follow, Metadata, Result};

use crate::argument::Text;
use crate::description::Description;
use crate::inside::{self, Failure, answer};
use crate::location::as_path;
use crate::place::{self, Care, Place};
use crate::session;

/// What a call on the volume acts on.
#[derive(Clone, Copy)]
pub enum Target<'a> {
    Path(&'a Client, &'a [u8], Follow),
    Open(&'a Description),
}

impl Target<'_> {
    pub fn metadata(self) -> Result<Metadata> {
        match self {
            Self::Path(client, path, Follow::Yes) => client.metadata(as_path(path)),
            Self::Path(client, path, Follow::No) => client.symlink_metadata(as_path(path)),
            Self::Open(open) => open.file()?.metadata(),
        }
    }

    pub fn change(self, changes: Attributes) -> Result<i32> {
        match self {
            Self::Open(open) if open.flags() & libc::O_PATH == 0 => {
                open.file()?.set_attributes(&changes)
            }
            _ => self.by_path(|client, path, follow| {
                client.set_attributes(as_path(path), follow, &changes)
            }),
        }
        .map(|()| 0)
    }

    /// For a call that the client takes only with a path.
    pub fn by_path<T>(self, call: impl FnOnce(&Client, &[u8], Follow) -> Result<T>) -> Result<T> {
        match self {
            Self::Path(client, path, follow) => call(client, path, follow),
            Self::Open(open) => {
                let is_link = open.file()?.node()?.format() == libc::S_IFLNK;
                let follow = if is_link { Follow::No } else { Follow::Yes };
                call(session::client()?, &open.path()?, follow)
            }
        }
    }
}

/// A path as the `*at` calls take it.
#[derive(Clone, Copy)]
pub struct At {
    pub dir: RawFd,
    pub path: Text,
    /// Of these, `AT_SYMLINK_NOFOLLOW` and `AT_EMPTY_PATH` count.
    pub flags: i32,
}

/// What became of a call.
pub enum Routed<T> {
    Served(T),
    /// It is the C library's, with this path if not with the program's own.
    Local(Option<std::ffi::CString>),
}

impl At {
    pub fn new(dir: RawFd, path: Text, flags: i32) -> Self {
        Self { dir, path, flags }
    }

    /// A path whose last link is followed.
    pub fn followed(path: Text) -> Self {
        Self::new(libc::AT_FDCWD, path, 0)
    }

    /// A path whose last link is not followed.
    pub fn name(path: Text) -> Self {
        Self::name_in(libc::AT_FDCWD, path)
    }

    pub fn name_in(dir: RawFd, path: Text) -> Self {
        Self::new(dir, path, libc::AT_SYMLINK_NOFOLLOW)
    }

    pub fn follow(self) -> Follow {
        if self.flags & libc::AT_SYMLINK_NOFOLLOW == 0 { Follow::Yes } else { Follow::No }
    }

    #[inline]
    pub fn may_be_ours(self) -> bool {
        place::may_be_ours(self.dir, self.path.bytes())
    }

    pub fn resolve(self, care: Care) -> Result<Place> {
        match self.path.bytes() {
            b"" if self.flags & libc::AT_EMPTY_PATH != 0 => Ok(Place::Descriptor(self.dir)),
            path => place::resolve(self.dir, path, self.follow(), care),
        }
    }

    /// Runs `remote` inside the shim if the path is on the volume, and else `local`.
    #[inline]
    pub fn route<T: Failure>(
        self,
        local: impl FnOnce(Text) -> T,
        remote: impl FnMut(Target<'_>) -> Result<T>,
    ) -> T {
        self.route_with(Care::Quick, local, remote)
    }

    #[inline]
    pub fn route_with<T: Failure>(
        self,
        care: Care,
        local: impl FnOnce(Text) -> T,
        remote: impl FnMut(Target<'_>) -> Result<T>,
    ) -> T {
        match self.try_remote(care, remote) {
            Ok(Routed::Served(value)) => value,
            Ok(Routed::Local(None)) => local(self.path),
            // SAFETY: the path outlives the call.
            Ok(Routed::Local(Some(path))) => local(unsafe { Text::new(&path) }),
            Err(error) => answer(Err(error)),
        }
    }

    /// Runs `remote` inside the shim if the path is on the volume.
    #[inline]
    pub fn try_remote<T>(
        self,
        care: Care,
        mut remote: impl FnMut(Target<'_>) -> Result<T>,
    ) -> Result<Routed<T>> {
        if !self.may_be_ours() {
            return Ok(Routed::Local(None));
        }
        let mut at = |place: &Place| match place {
            Place::Local => Ok(Routed::Local(None)),
            Place::Beyond(path) => Ok(Routed::Local(Some(path.clone()))),
            Place::Volume(path) => {
                remote(Target::Path(session::client()?, path, self.follow())).map(Routed::Served)
            }
            Place::Descriptor(fd) => remote(Target::Open(&*place::start(*fd)?)).map(Routed::Served),
        };
        inside::attempt(|| {
            let place = self.resolve(care)?;
            match at(&place) {
                // That is also the client's answer to a link that leads off the volume.
                Err(error) if error.errno() == libc::EACCES && care == Care::Quick => {
                    let closer = self.resolve(Care::Thorough)?;
                    if closer == place { Err(error) } else { at(&closer) }
                }
                result => result,
            }
        })
    }
}
