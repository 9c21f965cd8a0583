//! Copies files and trees. What is at the destination stays until its replacement is complete and
//! on stable storage.

use std::ffi::OsString;
use std::io::{Read, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{fmt, fs};

use anyhow::{Context, Error, Result, bail, ensure};
use dafs_client::Follow;
use dafs_proto::limits::MAX_COPY;
use dafs_proto::{ACCESS_LIST, DEFAULT_LIST};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag;

use super::contents::{Sink, Source};
use super::info::Info;
use super::place::{Place, errno};

const CHUNK: usize = 1 << 20;
/// Linux's limit on symbolic links in one path.
const MAX_LINKS: usize = 40;

/// A signal asked the command to stop.
#[derive(Debug)]
pub struct Interrupted;

impl fmt::Display for Interrupted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("interrupted")
    }
}

/// How much of the original a copy keeps.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Keep {
    Contents,
    /// Also the mode, owner, times, access lists and extended attributes.
    Attributes,
    /// As `Attributes`, with every file on stable storage, since the original is about to go.
    Everything,
}

pub struct Copier {
    keep: Keep,
    recursive: bool,
    progress: ProgressBar,
    stop: Arc<AtomicBool>,
    buffer: Vec<u8>,
    /// Under `Keep::Everything`: what was copied, as it was before; a directory after its contents.
    pub copied: Vec<(Place, Info)>,
}

impl Copier {
    pub fn new(keep: Keep, recursive: bool, quiet: bool) -> Result<Self> {
        let stop = Arc::default();
        for signal in [SIGINT, SIGTERM] {
            // The first signal lets the copy clean up. A second one does not wait for that.
            flag::register_conditional_default(signal, Arc::clone(&stop))?;
            flag::register(signal, Arc::clone(&stop))?;
        }
        let style = "{wide_bar} {bytes} of {total_bytes}, {bytes_per_sec}, {eta} left";
        let progress = if quiet { ProgressBar::hidden() } else { ProgressBar::new(0) };
        let progress = progress.with_style(ProgressStyle::with_template(style)?);
        let progress = progress.with_finish(ProgressFinish::Abandon);
        Ok(Self { keep, recursive, progress, stop, buffer: vec![0; CHUNK], copied: Vec::new() })
    }

    /// Makes `to` a copy of `from`. A directory is merged into one that exists.
    pub fn copy(&mut self, from: &Place, to: &Place) -> Result<()> {
        let info = from.info(if self.recursive { Follow::No } else { Follow::Yes })?;
        ensure!(self.recursive || !info.is_dir(), "{:?} is a directory: pass -r", from.path);
        let inside = info.is_dir() && lies_beneath(to, &info);
        ensure!(!inside, "cannot copy {:?} into itself", from.path);
        if !self.progress.is_hidden() {
            self.progress.inc_length(self.measure(from, &info));
        }
        self.entry(from, &info, to, None)?;
        // A directory that may be written but not read cannot be synced.
        match to.parent().sync_dir() {
            Err(error) if self.keep == Keep::Everything => Err(error),
            _ => Ok(()),
        }
    }

    /// Bytes to copy, for the progress bar. The copy itself reports what cannot be read.
    fn measure(&self, place: &Place, info: &Info) -> u64 {
        if !info.is_dir() || self.stop.load(Relaxed) {
            return if info.format() == libc::S_IFREG { info.len } else { 0 };
        }
        let children = place.names().into_iter().flatten().map(|name| place.join(name));
        children.filter_map(|at| Some(self.measure(&at, &at.info(Follow::No).ok()?))).sum()
    }

    /// `top` is the directory that the whole tree goes into, once there is one.
    fn entry(&mut self, from: &Place, info: &Info, to: &Place, top: Option<&Place>) -> Result<()> {
        self.check_signals()?;
        let is_data = info.format() == libc::S_IFREG || !self.recursive;
        // As cp does, write through a link that the user named. One inside a tree is replaced.
        let follow = is_data && top.is_none() && self.keep != Keep::Everything;
        let old = to.find(if follow { Follow::Yes } else { Follow::No })?;
        if let Some(old) = &old {
            let (from, to) = (&from.path, &to.path);
            ensure!(!old.is_same_file(info), "{from:?} and {to:?} are the same file");
            ensure!(
                info.is_dir() || !old.is_dir(),
                "cannot replace the directory {to:?} with a file"
            );
            ensure!(
                old.is_dir() || !info.is_dir(),
                "cannot replace the file {to:?} with a directory"
            );
        }
        match old {
            _ if info.is_dir() => self.directory(from, info, to, old.is_some(), top)?,
            Some(old) if follow && old.format() != libc::S_IFREG => self.stream(from, to)?,
            None if top.is_some() => {
                self.create(from, info, to, is_data, None, self.keep == Keep::Everything)?;
            }
            _ if follow => self.replace(from, info, &resolve(to)?, is_data, old)?,
            _ => self.replace(from, info, to, is_data, old)?,
        }
        if self.keep == Keep::Everything {
            self.copied.push((from.clone(), *info));
        }
        Ok(())
    }

    fn directory(
        &mut self,
        from: &Place,
        info: &Info,
        to: &Place,
        exists: bool,
        top: Option<&Place>,
    ) -> Result<()> {
        // A local tree may hold the export, which no walk up from the destination can show.
        if let Some(top) = top {
            let inside = top.info(Follow::No)?.is_same_file(&from.info(Follow::No)?);
            ensure!(!inside, "cannot copy a directory into itself, at {:?}", top.path);
        }
        if !exists {
            to.create_dir(info.mode & 0o777 | 0o700)?;
        }
        for name in from.names()? {
            let child = from.join(&name);
            self.entry(&child, &child.info(Follow::No)?, &to.join(name), top.or(Some(to)))?;
        }
        if self.keep == Keep::Everything {
            to.sync_dir()?;
        }
        if self.keep != Keep::Contents {
            preserve(from, info, to)?;
        } else if !exists && info.mode & 0o700 != 0o700 {
            to.set_mode(to.info(Follow::No)?.mode & (info.mode | 0o7077) & 0o7777)?;
        }
        Ok(())
    }

    /// Makes the copy under another name, and then renames it.
    fn replace(
        &mut self,
        from: &Place,
        info: &Info,
        to: &Place,
        is_data: bool,
        old: Option<Info>,
    ) -> Result<()> {
        let old = old.filter(|old| old.format() == libc::S_IFREG && self.keep != Keep::Everything);
        if old.is_some() {
            to.check_writable()?;
        }
        let partial = to.parent().join(format!(".dafs-{:016x}", dafs_os::random()));
        self.create(from, info, &partial, is_data, old.map(|old| (to, old)), true)
            .and_then(|()| partial.rename(to).inspect_err(|_| discard(&partial)))
            .with_context(|| format!("cannot copy {:?} to {:?}", from.path, to.path))
    }

    /// Makes a new file, or nothing. It takes the owner, mode and access list of `old`, which it
    /// will replace.
    fn create(
        &mut self,
        from: &Place,
        info: &Info,
        to: &Place,
        is_data: bool,
        old: Option<(&Place, Info)>,
        sync: bool,
    ) -> Result<()> {
        let mut result = Ok(());
        if is_data {
            let mut source = from.open()?;
            let mode = if info.format() == libc::S_IFREG { info.mode } else { 0o666 };
            let sink = to.create_new(old.map_or(mode & 0o777, |_| 0o600))?;
            result =
                self.fill(&mut source, sink, sync).with_context(|| format!("at {:?}", to.path));
        } else if info.format() == libc::S_IFLNK {
            to.create_symlink(&from.read_link()?)?;
        } else {
            to.create_special(info.mode & !0o7000, info.device)?;
        }
        let result = result.and_then(|()| match (self.keep, old) {
            (Keep::Contents, Some((place, old))) if is_data => {
                adopt(to, place, &Info { mode: old.mode & !0o6000, ..old })
            }
            (Keep::Contents, _) => Ok(()),
            _ => preserve(from, info, to),
        });
        result.inspect_err(|_| discard(to))
    }

    /// Holes stay holes, and are not read.
    fn fill(&mut self, source: &mut Source, sink: Sink, sync: bool) -> Result<()> {
        let (mut len, mut written, mut on_server) = (0, 0, true);
        'file: loop {
            let data = source.next_data(len).context("cannot read")?;
            self.progress.inc(data.start - len);
            len = data.start;
            while len < data.end {
                let (left, mut copied) = (data.end - len, None);
                if on_server {
                    copied = source
                        .copy_on_server(&sink, len, left.min(MAX_COPY))
                        .context("cannot copy")?;
                    on_server = copied.is_some();
                }
                let (count, is_written) = match copied {
                    Some(count) => (count, true),
                    None => self.pass_chunk(source, left, &sink, len)?,
                };
                // The signal may be what ended the source, if that is a pipe.
                self.check_signals()?;
                if count == 0 {
                    break 'file;
                }
                len += count;
                written = if is_written { len } else { written };
                self.progress.inc(count);
            }
        }
        if written < len {
            sink.set_len(len)?;
        }
        sink.close(sync).context("cannot write")
    }

    /// Reads up to `most` bytes, and writes them at `offset` unless they are a whole chunk of zeros.
    /// Tells how many there were, and whether they were written.
    fn pass_chunk(
        &mut self,
        source: &mut Source,
        most: u64,
        sink: &Sink,
        offset: u64,
    ) -> Result<(u64, bool)> {
        let count = source.take(most).read(&mut self.buffer).context("cannot read")?;
        let chunk = &self.buffer[..count];
        let is_data = count < CHUNK || chunk.iter().any(|&byte| byte != 0);
        if is_data {
            sink.write_all_at(chunk, offset).context("cannot write")?;
        }
        Ok((count as u64, is_data))
    }

    /// Writes into a local device or pipe.
    fn stream(&mut self, from: &Place, to: &Place) -> Result<()> {
        ensure!(to.client.is_none(), "{:?} is not a regular file", to.path);
        let sink = fs::File::options().write(true).open(&to.path);
        let mut sink = sink.with_context(|| format!("cannot open {:?}", to.path))?;
        let mut source = from.open()?;
        loop {
            let len = source.read(&mut self.buffer).context("cannot read")?;
            // The signal may be what ended the source, if that is a pipe.
            self.check_signals()?;
            if len == 0 {
                return Ok(());
            }
            sink.write_all(&self.buffer[..len]).context("cannot write")?;
            self.progress.inc(len as u64);
        }
    }

    fn check_signals(&self) -> Result<()> {
        if self.stop.load(Relaxed) { Err(Error::msg(Interrupted)) } else { Ok(()) }
    }
}

fn lies_beneath(place: &Place, directory: &Info) -> bool {
    let (mut at, mut below) = (place.parent(), None);
    // The walk ends at the root, whose `..` is itself or is refused.
    while let Some(info) =
        at.info(Follow::Yes).ok().filter(|it| below.is_none_or(|below| !it.is_same_file(&below)))
    {
        if info.is_same_file(directory) {
            return true;
        }
        (at, below) = (at.join(".."), Some(info));
    }
    false
}

/// Where the symbolic links at the end of a path lead.
fn resolve(place: &Place) -> Result<Place> {
    let mut at = place.clone();
    for _ in 0..MAX_LINKS {
        if at.find(Follow::No)?.is_none_or(|info| info.format() != libc::S_IFLNK) {
            return Ok(at);
        }
        at = at.parent().join(at.read_link()?);
    }
    bail!("{:?} leads through too many symbolic links", place.path)
}

/// Removes a partial copy. The error that led here is the one worth reporting.
fn discard(partial: &Place) {
    let _ = partial.remove(false);
}

fn preserve(from: &Place, info: &Info, to: &Place) -> Result<()> {
    if matches!(info.format(), libc::S_IFREG | libc::S_IFDIR) {
        let names = xattr_names(from)?;
        // The other namespaces belong to the host's security policy.
        let names: Vec<_> =
            names.iter().filter(|it| it.as_encoded_bytes().starts_with(b"user.")).collect();
        if !names.is_empty() && info.mode & 0o200 == 0 {
            to.set_mode(0o700)?;
        }
        names.into_iter().try_for_each(|name| to.set_xattr(name, &from.xattr(name)?))?;
    }
    adopt(to, from, info)?;
    to.set_times(info.accessed, info.modified)
}

/// Gives `place` the mode and access lists of `original`, which `model` describes, and its owner
/// and group as far as this user may.
fn adopt(place: &Place, original: &Place, model: &Info) -> Result<()> {
    let mut mode = model.mode & 0o7777;
    if place.set_owner(Some(model.uid), model.gid).is_err() {
        // A set-id bit must not pass to another owner.
        mode &= !0o6000;
        let _ = place.set_owner(None, model.gid);
    }
    if model.format() == libc::S_IFLNK {
        return Ok(());
    }
    copy_access_lists(original, place)?;
    place.set_mode(mode)
}

/// With a list, the group's bits of a mode are its mask. So the mode alone would admit the group
/// to a copy, and a list that the copy has inherited would admit the users that it names.
fn copy_access_lists(from: &Place, to: &Place) -> Result<()> {
    let (wanted, inherited) = (xattr_names(from)?, xattr_names(to)?);
    for list in [ACCESS_LIST, DEFAULT_LIST].map(OsString::from) {
        if wanted.contains(&list) {
            let kept = to.set_xattr(&list, &from.xattr(&list)?);
            kept.with_context(|| format!("cannot keep the access list of {:?}", from.path))?;
        } else if inherited.contains(&list) {
            to.remove_xattr(&list)?;
        }
    }
    Ok(())
}

fn xattr_names(place: &Place) -> Result<Vec<OsString>> {
    match place.xattr_names() {
        Err(error) if errno(&error) == Some(libc::EOPNOTSUPP) => Ok(Vec::new()),
        names => names,
    }
}
