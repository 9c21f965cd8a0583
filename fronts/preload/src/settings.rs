//! What `dafs run` asked for, and how the program's paths map to the volume's.

use std::ffi::CStr;
use std::os::unix::ffi::OsStringExt;
use std::sync::OnceLock;

/// The server's address with its options, the prefix, and the volume's directory that stands there.
pub const VARIABLES: [&str; 3] = ["DAFS_RUN_URL", "DAFS_RUN_AT", "DAFS_RUN_DIR"];

static SETTINGS: OnceLock<Settings> = OnceLock::new();

pub struct Settings {
    pub url: String,
    /// Absolute, with no `.`, `..` or needless slash.
    pub prefix: Vec<u8>,
    /// In the same form, or empty for the volume's root.
    pub base: Vec<u8>,
    /// The path of this library.
    pub library: Vec<u8>,
    /// Where the prefix's last component starts.
    name_at: usize,
}

/// Reads the environment. False if the shim has nothing to do.
pub fn load() -> bool {
    let [url, prefix, base] = VARIABLES.map(|name| std::env::var_os(name).unwrap_or_default());
    let (prefix, base) = (normal(&prefix.into_vec()), normal(&base.into_vec()));
    let Some(slash) = prefix.iter().rposition(|&byte| byte == b'/') else { return false };
    let url = url.to_string_lossy().into_owned();
    SETTINGS.set(Settings { url, prefix, base, library: library(), name_at: slash + 1 }).is_ok()
}

#[inline]
pub fn get() -> Option<&'static Settings> {
    SETTINGS.get()
}

/// For code that runs only once something is known to be on the volume.
pub fn loaded() -> &'static Settings {
    get().expect("nothing is on the volume without settings")
}

impl Settings {
    /// Whether `path` names the prefix's last component, as every way into the volume does.
    #[inline]
    pub fn may_enter(&self, path: &[u8]) -> bool {
        components(path).any(|name| name == &self.prefix[self.name_at..])
    }

    /// What follows the prefix in an absolute path that starts with it.
    pub fn below<'a>(&self, path: &'a [u8]) -> Option<&'a [u8]> {
        path.strip_prefix(&self.prefix[..]).filter(|rest| matches!(rest.first(), None | Some(b'/')))
    }

    /// The volume's name for one of the program's absolute paths.
    pub fn inner(&self, path: &[u8]) -> Option<Vec<u8>> {
        let rest = self.below(path)?;
        Some(if rest.is_empty() { [&self.base, &b"/"[..]] } else { [&self.base, rest] }.concat())
    }

    /// The program's name for one of the volume's paths.
    pub fn outer(&self, path: &[u8]) -> Vec<u8> {
        let rest = path.get(self.base.len()..).unwrap_or_default();
        [self.prefix.clone(), normal(rest)].concat()
    }
}

/// The names in a path, without `.`.
pub fn components(path: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b"."))
}

/// Each of the names in a path after one slash.
fn normal(path: &[u8]) -> Vec<u8> {
    components(path).flat_map(|name| [b"/", name]).flatten().copied().collect()
}

fn library() -> Vec<u8> {
    // SAFETY: `Dl_info` holds only pointers, and `dladdr` makes the name null or a C string.
    unsafe {
        let mut info: libc::Dl_info = std::mem::zeroed();
        libc::dladdr(library as *const _, &mut info);
        if info.dli_fname.is_null() { c"" } else { CStr::from_ptr(info.dli_fname) }
            .to_bytes()
            .into()
    }
}
