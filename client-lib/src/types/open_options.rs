//! How to open a file.

use crate::{Error, Result};

/// The flags and mode of `open`, and share reservations.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OpenOptions {
    pub(crate) read: bool,
    pub(crate) write: bool,
    pub(crate) deny_read: bool,
    pub(crate) deny_write: bool,
    /// All but the access mode.
    flags: i32,
    pub(crate) mode: u32,
}

impl OpenOptions {
    /// No access yet, and mode 0o666 for a new file.
    pub fn new() -> Self {
        Self {
            read: false,
            write: false,
            deny_read: false,
            deny_write: false,
            flags: 0,
            mode: 0o666,
        }
    }

    /// From the arguments of `open`. Flags with no meaning here, such as `O_CLOEXEC`, are ignored.
    pub fn from_flags(flags: i32, mode: u32) -> Result<Self> {
        if flags & libc::O_PATH != 0 {
            let flags = flags & (libc::O_PATH | libc::O_DIRECTORY | libc::O_NOFOLLOW);
            return Ok(Self { flags, ..Self::new() });
        }
        let (read, write) = match flags & libc::O_ACCMODE {
            libc::O_RDONLY => (true, false),
            libc::O_WRONLY => (false, true),
            libc::O_RDWR => (true, true),
            _ => {
                let why = "the flags need one of O_RDONLY, O_WRONLY and O_RDWR";
                return Err(Error::new(libc::EINVAL, why));
            }
        };
        Ok(Self { read, write, flags: flags & !libc::O_ACCMODE, ..Self::new() }.mode(mode))
    }

    /// Allows reading.
    pub fn read(self, read: bool) -> Self {
        Self { read, ..self }
    }

    /// Allows writing.
    pub fn write(self, write: bool) -> Self {
        Self { write, ..self }
    }

    /// `O_APPEND`: every write goes to the end, atomically among all clients. It allows writing.
    pub fn append(self, on: bool) -> Self {
        self.write(self.write || on).flag(libc::O_APPEND, on)
    }

    /// `O_TRUNC`.
    pub fn truncate(self, on: bool) -> Self {
        self.flag(libc::O_TRUNC, on)
    }

    /// `O_CREAT`.
    pub fn create(self, on: bool) -> Self {
        self.flag(libc::O_CREAT, on)
    }

    /// `O_CREAT | O_EXCL`.
    pub fn create_new(self, on: bool) -> Self {
        self.flag(libc::O_CREAT | libc::O_EXCL, on)
    }

    /// `O_TMPFILE`: the path is a directory, and the result a new file there with no name. It needs
    /// [`write`](Self::write). [`File::hard_link`](crate::File::hard_link) can give it a name.
    pub fn unnamed(self, on: bool) -> Self {
        if on || self.has(libc::O_TMPFILE) { self.flag(libc::O_TMPFILE, on) } else { self }
    }

    /// The permissions of a new file, before the umask.
    pub fn mode(self, mode: u32) -> Self {
        Self { mode: mode & 0o7777, ..self }
    }

    /// Adds `O_SYNC`, `O_DSYNC`, `O_DIRECT`, `O_DIRECTORY` or `O_NOFOLLOW`.
    pub fn custom_flags(self, flags: i32) -> Self {
        self.flag(flags & !libc::O_ACCMODE, true)
    }

    /// A share reservation: no other open may read. A conflict is `EBUSY`.
    pub fn deny_read(self, deny_read: bool) -> Self {
        Self { deny_read, ..self }
    }

    /// A share reservation: no other open may write. A conflict is `EBUSY`.
    pub fn deny_write(self, deny_write: bool) -> Self {
        Self { deny_write, ..self }
    }

    /// The flags as `open` takes them.
    pub fn flags(&self) -> i32 {
        self.flags
            | match (self.read, self.write) {
                (true, true) => libc::O_RDWR,
                (false, true) => libc::O_WRONLY,
                (_, false) => libc::O_RDONLY,
            }
    }

    #[inline]
    pub(crate) fn has(&self, flags: i32) -> bool {
        self.flags & flags == flags
    }

    pub(crate) fn flag(self, flag: i32, on: bool) -> Self {
        Self { flags: if on { self.flags | flag } else { self.flags & !flag }, ..self }
    }
}

impl Default for OpenOptions {
    fn default() -> Self {
        Self::new()
    }
}
