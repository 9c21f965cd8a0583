//! Files with a name that nobody else has chosen.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::{Client, Error, File, OpenOptions, Result};

const PLACEHOLDER: &[u8] = b"XXXXXX";
const LETTERS: &[u8] = b"abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789";
/// With 62^6 names, this many collisions in a row are no accident.
const TRIES: u32 = 100;

impl Client {
    /// As `mkstemp`: makes a file with mode 0o600 at `template`, whose last six bytes must be
    /// `XXXXXX` and are replaced. Gives the file, open for reading and writing, and its path.
    pub fn create_temporary(&self, template: impl AsRef<Path>) -> Result<(File, PathBuf)> {
        let template = template.as_ref();
        let Some(stem) = template.as_os_str().as_bytes().strip_suffix(PLACEHOLDER) else {
            let error = Error::new(libc::EINVAL, "a template must end in XXXXXX");
            return Err(error.during("create", template));
        };
        let options = OpenOptions::new().read(true).write(true).create_new(true).mode(0o600);
        let mut tries = 0;
        loop {
            let random = dafs_os::random().to_le_bytes().into_iter().take(PLACEHOLDER.len());
            let letters = random.map(|byte| LETTERS[usize::from(byte) % LETTERS.len()]);
            let name: Vec<u8> = stem.iter().copied().chain(letters).collect();
            let path = Path::new(OsStr::from_bytes(&name));
            match self.open_with(path, &options) {
                Err(error) if error.errno() == libc::EEXIST && tries < TRIES => tries += 1,
                opened => return opened.map(|file| (file, path.to_owned())),
            }
        }
    }
}
