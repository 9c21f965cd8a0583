//! The secret that a client and a server share.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::{env, fmt};

use rustix::rand::{GetRandomFlags, getrandom};

use crate::{Error, decode_text};

/// Starts the text form, and gives its version.
const PREFIX: &str = "dafs-key-1-";
/// Holds a client's key in its text form.
const VARIABLE: &str = "DAFS_KEY";
/// No key file is longer. The limit keeps a mistaken path from filling memory.
const MAX_FILE: u64 = 64 << 10;

/// 32 random bytes. The text form is `dafs-key-1-` and 64 hexadecimal digits.
#[derive(Clone, PartialEq, Eq)]
pub struct Key([u8; 32]);

impl Key {
    /// A new key from the kernel's generator.
    pub fn generate() -> Result<Self, Error> {
        let mut bytes = [0; 32];
        // A request of up to 256 bytes is never cut short.
        rustix::io::retry_on_intr(|| getrandom(&mut bytes, GetRandomFlags::empty()))
            .map_err(|cause| Error::os("cannot make a key", cause))?;
        Ok(Self(bytes))
    }

    /// The secret itself.
    pub fn bytes(&self) -> &[u8; 32] {
        &self.0
    }

    /// The secret as one line, without a newline.
    pub fn to_text(&self) -> String {
        self.0.iter().fold(PREFIX.to_owned(), |text, byte| text + &format!("{byte:02x}"))
    }

    /// `dafs/key` in `$XDG_CONFIG_HOME`, or else in `~/.config`.
    pub fn default_path() -> Result<PathBuf, Error> {
        let named = env::var_os("XDG_CONFIG_HOME").map(PathBuf::from).filter(|it| it.is_absolute());
        let config = named.or_else(|| Some(env::home_dir()?.join(".config")));
        let reason = "there is no home directory to keep the key in; set XDG_CONFIG_HOME";
        Ok(config.ok_or_else(|| Error::new(libc::ENOENT, reason))?.join("dafs/key"))
    }

    /// Reads a file with one key. Blank lines, spaces and `#` comments do not count.
    pub fn load(path: &Path) -> Result<Self, Error> {
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(MAX_FILE).read_to_end(&mut bytes))
            .map_err(|cause| Error::os(format_args!("cannot read the key file {path:?}"), cause))?;
        let text = decode_text(&bytes);
        let mut lines = (1..)
            .zip(text.lines().map(|line| line.split('#').next().unwrap_or_default().trim()))
            .filter(|(_, line)| !line.is_empty());
        let invalid = |reason| Err(Error::new(libc::EINVAL, format!("key file {path:?}{reason}")));
        let Some((number, line)) = lines.next() else {
            return invalid(" has no key; `dafs keygen` makes one".to_owned());
        };
        match (line.parse::<Self>(), lines.next()) {
            (Ok(key), None) => Ok(key),
            (Err(error), _) => invalid(format!(", line {number}: {error}")),
            (_, Some((number, _))) => {
                invalid(format!(", line {number}: only one key belongs here"))
            }
        }
    }

    /// The file that a client with no `key=` reads: the systemd credential `dafs.key` if there is
    /// one, and else the default path. There is none while `DAFS_KEY` holds the key itself.
    pub fn client_path() -> Option<PathBuf> {
        if env::var_os(VARIABLE).is_some_and(|text| !text.is_empty()) {
            return None;
        }
        let credentials = env::var_os("CREDENTIALS_DIRECTORY").filter(|dir| !dir.is_empty());
        let credential = credentials.map(|dir| Path::new(&dir).join("dafs.key"));
        credential.filter(|path| path.exists()).or_else(|| Self::default_path().ok())
    }

    /// The key of a client with no `key=`: that in `DAFS_KEY`, or in the file of `client_path`.
    pub fn load_default() -> Result<Option<Self>, Error> {
        if let Some(text) = env::var_os(VARIABLE).filter(|text| !text.is_empty()) {
            let in_variable = |error| Error::new(libc::EINVAL, format!("{VARIABLE}: {error}"));
            return text.to_string_lossy().parse().map(Some).map_err(in_variable);
        }
        let Some(path) = Self::client_path() else { return Ok(None) };
        match Self::load(&path) {
            Err(error) if matches!(error.errno, libc::ENOENT | libc::ENOTDIR) => Ok(None),
            other => other.map(Some),
        }
    }

    /// Reads the file, or makes it with mode 0600, and tells whether this call made it.
    /// Processes that race all get the same key.
    pub fn load_or_create(path: &Path) -> Result<(Self, bool), Error> {
        match Self::load(path) {
            Err(error) if error.errno == libc::ENOENT => {}
            other => return Ok((other?, false)),
        }
        let key = Self::generate()?;
        match key.publish(path) {
            Ok(()) => Ok((key, true)),
            Err(e) if e.kind() == io::ErrorKind::AlreadyExists => Ok((Self::load(path)?, false)),
            Err(cause) => {
                Err(Error::os(format_args!("cannot create the key file {path:?}"), cause))
            }
        }
    }

    /// Gives the file its name only when it is complete, and never replaces another.
    fn publish(&self, path: &Path) -> io::Result<()> {
        let dir = path.parent().filter(|dir| *dir != Path::new("")).unwrap_or(Path::new("."));
        DirBuilder::new().recursive(true).mode(0o700).create(dir)?;
        let draft = dir.join(format!(".key-{:016x}", dafs_os::random()));
        let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&draft)?;
        let linked = writeln!(file, "{}", self.to_text())
            .and_then(|()| file.sync_all())
            .and_then(|()| fs::hard_link(&draft, path));
        let removed = fs::remove_file(&draft);
        linked.and(removed)?;
        File::open(dir)?.sync_all()
    }
}

impl FromStr for Key {
    type Err = Error;

    /// The error never quotes the text, which may be most of a secret.
    fn from_str(text: &str) -> Result<Self, Error> {
        let text = text.trim();
        let version = text.strip_prefix("dafs-key-").and_then(|rest| rest.split_once('-'));
        if let Some(Ok(version @ 2..)) = version.map(|(number, _)| number.parse::<u16>()) {
            let reason = format!("the key has format {version}, which needs a newer dafs");
            return Err(Error::new(libc::EINVAL, reason));
        }
        let digits = text.strip_prefix(PREFIX).unwrap_or_default().chars().map(|c| c.to_digit(16));
        match digits.collect::<Option<Vec<_>>>() {
            Some(digits) if digits.len() == 64 => {
                Ok(Self(std::array::from_fn(|i| (digits[2 * i] << 4 | digits[2 * i + 1]) as u8)))
            }
            _ => Err(Error::new(
                libc::EINVAL,
                format!(
                    "not a key: expected {PREFIX} and 64 hexadecimal digits, \
                     as `dafs keygen` prints"
                ),
            )),
        }
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Key").finish_non_exhaustive()
    }
}
