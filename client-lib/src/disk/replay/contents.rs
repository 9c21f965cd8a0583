//! Replaying contents, and telling whether the server's are still those that the user saw.
//!
//! A file is sent under a passing name and then renamed, so that nobody sees half of it. Where that
//! would cost it its other links or its owner, it is written in place.

use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;

use dafs_disk_cache::{Base, Place, Sum, UPLOAD_PREFIX, block_sum, file_sum};
use dafs_proto::NodeId;

use super::{Intent, Outcome, Replay, is_refusal, name_of};
use crate::layer::{Handle, Node, Target};
use crate::{Attributes, Error, Metadata, OpenOptions, Result, Timestamp};

/// What is read or written at a time: a multiple of every size of block.
const PIECE: usize = 1 << 20;

/// Keeps other clients from writing to a file that was found unchanged.
pub(super) struct Claim(Option<Box<dyn Handle>>);

/// The contents that were made offline.
struct Edit {
    node: NodeId,
    /// None if a loss of power took it before it was ever synced.
    file: Option<File>,
    version: (u64, Sum),
    mode: u32,
    modified: Option<Timestamp>,
}

impl Replay<'_> {
    /// The checksum of `len` bytes, as the store makes it.
    fn sum(&self, len: u64, read: impl Fn(&mut [u8], u64) -> Result<()>) -> Result<Sum> {
        let (mut sums, mut buffer) = (Vec::new(), vec![0; len.min(PIECE as u64) as usize]);
        for offset in (0..len).step_by(PIECE) {
            let piece = &mut buffer[..(len - offset).min(PIECE as u64) as usize];
            read(piece, offset)?;
            sums.extend(piece.chunks(self.block).map(block_sum));
        }
        Ok(file_sum(sums))
    }

    /// Whether a file of the server has one of these versions.
    fn has_any(&self, found: &Node, versions: &[(u64, Sum)]) -> Result<bool> {
        let len = self.server.metadata(&self.caller, found)?.len();
        if found.format() != libc::S_IFREG || !versions.iter().any(|version| version.0 == len) {
            return Ok(false);
        }
        let file = match self.open(Target::Node(found), &OpenOptions::new().read(true)) {
            Err(error) if matches!(error.errno(), libc::EACCES | libc::EBUSY) => return Ok(false),
            file => file?,
        };
        let read = |piece: &mut [u8], offset| match file.read_at(piece, offset)? == piece.len() {
            true => Ok(()),
            false => Err(Error::from_errno(libc::ESTALE)),
        };
        Ok(versions.contains(&(len, self.sum(len, read)?)))
    }

    /// Claims what was `found`, if it is a version of `node` that the offline user saw or made.
    pub(super) fn claim(&self, found: &Node, node: NodeId, write: bool) -> Result<Option<Claim>> {
        let subject = self.ledger.subject(node);
        let Some(subject) = subject.filter(|it| it.base.attr.format() == found.format()) else {
            return Ok(None);
        };
        let Base { attr, settled, sum, target } = &subject.base;
        let is_same_node = self.id_of(found)? == node;
        let is_ours = match found.format() {
            libc::S_IFREG => None,
            libc::S_IFDIR => Some(true),
            libc::S_IFLNK if !is_same_node => {
                let now = self.server.read_link(&self.caller, found)?;
                Some(target.as_deref() == Some(now.as_bytes()))
            }
            _ => Some(is_same_node),
        };
        if let Some(is_ours) = is_ours {
            return Ok(is_ours.then_some(Claim(None)));
        }
        let options = OpenOptions::new().read(true).write(write).deny_write(true);
        let file = match self.open(Target::Node(found), &options) {
            // Somebody has it open for writing, or it cannot be compared.
            Err(error) if matches!(error.errno(), libc::EACCES | libc::EBUSY) => return Ok(None),
            file => file?,
        };
        // This has other clients send their delayed writes.
        drop(file.hold(0..u64::MAX, false)?);
        let now = self.server.metadata(&self.caller, found)?.attr;
        let looks_same = is_same_node && (now.size, now.mtime) == (attr.size, attr.mtime);
        let is_ours = match (settled, sum) {
            (true, _) if looks_same && now.ctime == attr.ctime => true,
            (false, None) if looks_same => true,
            _ => self.has_any(found, &subject.versions)?,
        };
        Ok(is_ours.then_some(Claim(Some(file))))
    }

    /// Sends the edit file `file` of the node at `place`. `new` is the mode of one made offline.
    pub(super) fn send(
        &mut self,
        node: NodeId,
        place: &Place,
        file: u64,
        new: Option<u32>,
    ) -> Result<Outcome> {
        let earlier = self.take_up(node)?;
        let is_kept = !self.ledger.last_places(node).is_empty();
        let edit = if is_kept { self.read_edit(node, file, new)? } else { None };
        let Some(edit) = edit else { return Ok(Outcome { at: earlier, note: None }) };
        let (at, holds) = match (earlier, self.ledger.site(place)) {
            (Some(at), _) => (at, Some(node)),
            (None, Some(site)) => (site.at.clone(), Some(site.holds)),
            (None, None) => (place.clone(), None),
        };
        match self.put(&edit, &at, holds) {
            Err(error) if is_refusal(&error) && at.dir != self.ledger.root() => {
                let aside = Place { dir: self.ledger.root(), name: at.name };
                let aside = self.candidates(&aside).nth(1).unwrap_or(aside);
                let outcome = self.put(&edit, &aside, None)?;
                Ok(outcome.noting(format!("the server refused it in its directory ({error})")))
            }
            outcome => outcome,
        }
    }

    /// Clears away what an earlier try of this step left, and tells where it put the contents.
    fn take_up(&mut self, node: NodeId) -> Result<Option<Place>> {
        let Some(Intent { at, contents, .. }) = self.begun.clone() else { return Ok(None) };
        let Some(dir) = self.directory(at.dir, false)? else { return Ok(None) };
        let passing = self.passing_place(at.dir);
        if self.lookup(&dir, &passing)?.is_some() {
            self.server.remove(&self.caller, &dir, name_of(&passing), false)?;
        }
        let versions = self.ledger.subject(node).map_or(contents.as_slice(), |it| &it.versions);
        match self.lookup(&dir, &at)? {
            Some(found) if self.has_any(&found, versions)? => self.sync(&dir).map(|()| Some(at)),
            _ => Ok(None),
        }
    }

    fn passing_place(&self, dir: NodeId) -> Place {
        Place { dir, name: format!("{UPLOAD_PREFIX}{:08x}-{}", self.tag, self.step).into() }
    }

    /// None if the process ended before a file's copy was complete, so that it was never edited.
    fn read_edit(&self, node: NodeId, file: u64, new: Option<u32>) -> Result<Option<Edit>> {
        let path = self.log.edit_path(file);
        let failed = |cause| Error::from(dafs_disk_cache::Error::at("read", &path)(cause));
        let mode = new.unwrap_or_else(|| self.ledger.mode_of(node));
        let file = match File::open(&path) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => {
                let version = (0, file_sum([]));
                return Ok(new.map(|_| Edit { node, file: None, version, mode, modified: None }));
            }
            file => file.map_err(failed)?,
        };
        let metadata = file.metadata().map_err(failed)?;
        let read = |piece: &mut [u8], offset| file.read_exact_at(piece, offset).map_err(failed);
        let version = (metadata.len(), self.sum(metadata.len(), read)?);
        let modified = metadata.modified().ok().map(Timestamp::At);
        Ok(Some(Edit { node, file: Some(file), version, mode, modified }))
    }

    /// Puts an edit at `at` in place of a version of `holds`, and beside anything else.
    fn put(&mut self, edit: &Edit, at: &Place, holds: Option<NodeId>) -> Result<Outcome> {
        let dir = self.made_directory(at.dir)?;
        if let Some(found) = self.lookup(&dir, at)? {
            // A later step must not carry off another client's file just because it is the same.
            let is_final = self.ledger.last_places(edit.node).contains(at);
            if (holds.is_some() || is_final) && self.has_any(&found, &[edit.version])? {
                self.announce(edit, at)?;
                // Only the owner may set the time.
                let _ = self.stamp(edit, &found);
                self.sync(&found).and_then(|()| self.sync(&dir))?;
                return Ok(Outcome::at(at.clone()));
            }
            if let Some(holds) = holds
                && self.replace(edit, (&dir, at), &found, holds)?
            {
                return Ok(Outcome::at(at.clone()));
            }
        }
        let at = self.free_place(&dir, at)?;
        self.upload(edit, (&dir, &at), None).map(|()| Outcome::at(at))
    }

    /// Says whether `old` was a version of `holds`, and so has been replaced.
    fn replace(
        &mut self,
        edit: &Edit,
        (dir, at): (&Node, &Place),
        old: &Node,
        holds: NodeId,
    ) -> Result<bool> {
        let metadata = self.server.metadata(&self.caller, old)?;
        let is_same_file = holds == edit.node;
        if !metadata.is_file() {
            return Ok(false);
        }
        if metadata.links() == 1 || !is_same_file {
            let Some(_unchanged) = self.claim(old, holds, false)? else { return Ok(false) };
            match self.upload(edit, (dir, at), Some((old, is_same_file.then_some(metadata)))) {
                Err(error) if is_refusal(&error) && is_same_file => {}
                uploaded => return uploaded.map(|()| true),
            }
        }
        let Some(Claim(Some(file))) = self.claim(old, holds, true)? else { return Ok(false) };
        self.announce(edit, at)?;
        copy(edit, &*file, false)?;
        // Only the owner may set the time.
        let _ = self.stamp(edit, old);
        file.sync().map(|()| true)
    }

    fn announce(&mut self, edit: &Edit, at: &Place) -> Result<()> {
        self.begin(edit.node, Intent { at: at.clone(), moved: None, contents: Some(edit.version) })
    }

    fn stamp(&self, edit: &Edit, node: &Node) -> Result<()> {
        let changes = Attributes { modified: edit.modified, ..Attributes::new() };
        self.server.set_attributes(&self.caller, node, &changes)
    }

    /// Makes a new file at `at`, in place of the `old` one, whose attributes it may have to keep.
    fn upload(
        &mut self,
        edit: &Edit,
        (dir, at): (&Node, &Place),
        old: Option<(&Node, Option<Metadata>)>,
    ) -> Result<()> {
        self.announce(edit, at)?;
        let passing = self.passing_place(at.dir);
        let inherited = old.and_then(|(old, metadata)| Some((old, metadata?)));
        let mode = inherited.map_or(edit.mode, |(_, metadata)| metadata.mode());
        let options = OpenOptions::new().read(true).write(true).create_new(true);
        let options = options.mode(mode & 0o777 | 0o600);
        let made =
            self.server.open(&self.caller, Target::Name(dir, name_of(&passing)), &options)?;
        let sent = made.handle.ok_or_else(|| Error::from_errno(libc::EEXIST)).and_then(|file| {
            if let Some((old, metadata)) = inherited {
                self.inherit(&made.node, old, &metadata)?;
            }
            copy(edit, &*file, true)?;
            let changes = Attributes { modified: edit.modified, ..Attributes::new().mode(mode) };
            match self.server.set_attributes(&self.caller, &made.node, &changes) {
                // A server that is not root keeps for itself the files that other users make.
                Err(error) if error.errno() == libc::EPERM => {}
                changed => changed?,
            }
            file.sync()?;
            drop(file);
            // A reservation keeps out writers, but not a client that renames its own file here.
            if self.lookup(dir, at)?.map(|it| it.id()) != old.map(|(old, _)| old.id()) {
                return Err(Error::from_errno(libc::ESTALE));
            }
            let flags = if old.is_some() { 0 } else { libc::RENAME_NOREPLACE };
            self.server.rename(&self.caller, (dir, name_of(&passing)), (dir, name_of(at)), flags)
        });
        if sent.as_ref().is_err_and(|error| error.errno() != libc::ETIMEDOUT) {
            // If this fails too, the next try removes it.
            let _ = self.server.remove(&self.caller, dir, name_of(&passing), false);
        }
        sent.and_then(|()| self.sync(dir))
    }

    /// Gives a new file the owner and the extended attributes of the one that it replaces.
    fn inherit(&self, new: &Node, old: &Node, metadata: &Metadata) -> Result<()> {
        let (server, caller) = (self.server, &self.caller);
        let now = server.metadata(caller, new)?;
        if (now.uid(), now.gid()) != (metadata.uid(), metadata.gid()) {
            let owner = Attributes::new().owner(metadata.uid()).group(metadata.gid());
            server.set_attributes(caller, new, &owner)?;
        }
        let names = match server.xattr_names(caller, old) {
            Err(error) if error.errno() == libc::EOPNOTSUPP => Vec::new(),
            names => names?,
        };
        names.iter().try_for_each(|name| {
            server.set_xattr(caller, new, name, Some(&server.xattr(caller, old, name)?), 0)
        })
    }
}

/// Makes an edit the contents of a file. In one that `is_empty`, long runs of zeros stay holes.
fn copy(edit: &Edit, to: &dyn Handle, is_empty: bool) -> Result<()> {
    let len = edit.version.0;
    if !is_empty {
        to.set_len(len)?;
    }
    let mut buffer = vec![0; len.min(PIECE as u64) as usize];
    for offset in (0..len).step_by(PIECE) {
        let piece = &mut buffer[..(len - offset).min(PIECE as u64) as usize];
        edit.file.iter().try_for_each(|file| file.read_exact_at(piece, offset))?;
        let is_inner = offset + (PIECE as u64) < len;
        let is_hole = is_empty && is_inner && piece.iter().all(|&byte| byte == 0);
        let mut done = if is_hole { piece.len() } else { 0 };
        // After a short write, the next one gives the error.
        while done < piece.len() {
            done += to.write_at(&piece[done..], offset + done as u64)?;
        }
    }
    Ok(())
}
