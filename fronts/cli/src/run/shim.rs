//! Finding the preload shim.

use std::borrow::Cow;
use std::hash::{DefaultHasher, Hasher};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::{Context, Result};

const NAME: &str = "libdafs_preload.so";
/// Empty unless the binary is installed alone; see `build.rs`.
const EMBEDDED: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/embedded-shim"));

/// A path that `LD_PRELOAD` can name.
pub fn find() -> Result<PathBuf> {
    let installed = installed();
    let bytes = match installed {
        #[allow(clippy::const_is_empty, reason = "it depends on the build")]
        _ if !EMBEDDED.is_empty() => Cow::Borrowed(EMBEDDED),
        Ok(path) if can_be_named(&path) => return Ok(path),
        Ok(path) => fs::read(&path).with_context(|| format!("cannot read {path:?}"))?.into(),
        Err(error) => return Err(error),
    };
    unpack(&bytes).context("cannot unpack the shim; set XDG_CACHE_HOME to a directory of yours")
}

/// The loader splits `LD_PRELOAD` at colons and spaces, and has no way to escape them.
fn can_be_named(path: &Path) -> bool {
    !path.as_os_str().as_bytes().iter().any(|byte| b": ".contains(byte))
}

/// Beside the binary, as in a build directory, or where `scripts/install` puts it.
fn installed() -> Result<PathBuf> {
    let binary = env::current_exe().context("cannot find this program's own path")?;
    let bin = binary.parent().unwrap_or(&binary);
    let lib = bin.parent().unwrap_or(bin).join("lib/dafs");
    [bin, &lib].iter().map(|dir| dir.join(NAME)).find(|path| path.is_file()).with_context(|| {
        format!(
            "{NAME} is in neither {bin:?} nor {lib:?}: in a checkout of dafs, \
             run scripts/install, or `cargo build --release` and use target/release/dafs"
        )
    })
}

fn unpack(bytes: &[u8]) -> Result<PathBuf> {
    let named = env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|it| it.is_absolute());
    let cache =
        named.or_else(|| Some(env::home_dir()?.join(".cache"))).context("there is no home")?;
    // Each build has a name of its own, so programs that are running keep theirs.
    let mut hasher = DefaultHasher::new();
    hasher.write(bytes);
    let path = cache.join(format!("dafs/{:016x}-{NAME}", hasher.finish()));
    anyhow::ensure!(can_be_named(&path), "{path:?} has a space or a colon in it");
    if fs::read(&path).is_ok_and(|there| there == bytes) {
        return Ok(path);
    }
    let partial = path.with_extension(std::process::id().to_string());
    fs::create_dir_all(cache.join("dafs"))
        .and_then(|()| fs::File::create(&partial)?.write_all(bytes))
        .and_then(|()| fs::rename(&partial, &path))
        .inspect_err(|_| _ = fs::remove_file(&partial))
        .with_context(|| format!("cannot write {path:?}"))?;
    Ok(path)
}
