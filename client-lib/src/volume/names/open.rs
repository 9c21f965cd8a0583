//! Opening and closing: in silence while the attributes are held, and else through the server.

use std::sync::Arc;

use dafs_proto::{Changes, NodeId, Op, OpenFlags, Outcome, Rights};

use super::lookup::check_present;
use crate::layer::{Caller, Opened, Target};
use crate::provider::{Answer, Promise, Request, protocol_error};
use crate::types::error::fail;
use crate::volume::Volume;
use crate::volume::data::handle::OpenFile;
use crate::volume::node::inode::{Inode, State};
use crate::volume::node::opens::{Share, rights};
use crate::{Error, OpenOptions, Result};

/// A file up to this size comes with the answer to its open.
const SMALL: usize = 32 << 10;

/// A node, whether the call has made it, and whether it has opened it.
type Found = (Arc<Inode>, bool, bool);

impl Volume {
    #[inline]
    pub(in crate::volume) fn open_file(
        &self,
        caller: &Caller,
        target: Target<'_>,
        options: &OpenOptions,
    ) -> Result<Opened> {
        let share = Share::of(options);
        let (inode, created, opened) = self.find(caller, target, options, share)?;
        if !opened {
            return Ok(Opened::new(inode.into_node(), None, created));
        }
        let volume = self.me.upgrade().ok_or_else(protocol_error)?;
        let handle = OpenFile::new(volume, Arc::clone(&inode), caller.clone(), share, options);
        if options.has(libc::O_TRUNC) && !created {
            if !options.write {
                self.check_rights(Arc::clone(&inode), Rights::WRITE)?;
            }
            self.change(caller, &inode, Changes { size: Some(0), ..Changes::default() }, None)?;
        }
        Ok(Opened::new(inode.into_node(), Some(Box::new(handle)), created))
    }

    /// Opens a regular file by a path of plain names, if the cache alone can. It is a short cut:
    /// whatever it declines, a walk and `open_file` do, errors included.
    pub(crate) fn open_cached(
        self: &Arc<Self>,
        caller: &Caller,
        path: &[u8],
        options: &OpenOptions,
    ) -> Option<Box<OpenFile>> {
        let unusual = libc::O_CREAT | libc::O_TRUNC | libc::O_PATH | libc::O_DIRECTORY;
        if options.flags() & unusual != 0 || !self.provider.is_trusted() {
            return None;
        }
        let inode = self.cached_path(path).filter(|inode| inode.format == libc::S_IFREG)?;
        let share = Share::of(options);
        let is_open = open_in_silence(&inode, share).ok()?;
        is_open.then(|| {
            Box::new(OpenFile::new(Arc::clone(self), inode, caller.clone(), share, options))
        })
    }

    #[inline]
    fn find(
        &self,
        caller: &Caller,
        target: Target<'_>,
        options: &OpenOptions,
        share: Share,
    ) -> Result<Found> {
        let inode = match target {
            Target::Node(dir) if options.has(libc::O_TMPFILE) => {
                return self.open_unnamed(caller, self.inode(dir)?, options, share);
            }
            Target::Node(node) => {
                self.trust()?;
                self.shared_inode(node)?
            }
            Target::Name(dir, name) => {
                let name = std::os::unix::ffi::OsStrExt::as_bytes(name);
                match self.known_name(caller, dir, name)? {
                    Some(Some(_)) if options.has(libc::O_CREAT | libc::O_EXCL) => {
                        return fail(libc::EEXIST);
                    }
                    Some(Some(inode)) => inode,
                    Some(None) if !options.has(libc::O_CREAT) => return fail(libc::ENOENT),
                    _ => {
                        return self.open_name(
                            caller,
                            &self.shared_inode(dir)?,
                            name,
                            options,
                            share,
                        );
                    }
                }
            }
        };
        match inode.format {
            libc::S_IFDIR if changes_file(options) => return fail(libc::EISDIR),
            libc::S_IFDIR | libc::S_IFREG => {}
            _ => return Ok((inode, false, false)),
        }
        if !open_in_silence(&inode, share)? {
            self.reopen(caller, Arc::clone(&inode), options, share)?;
        }
        Ok((inode, false, true))
    }

    fn open_ops(
        &self,
        options: &OpenOptions,
        share: Share,
        is_cold: bool,
        first: impl FnOnce(OpenFlags) -> Op,
    ) -> Vec<Op> {
        let cache = self.pool.is_some() && !options.has(libc::O_DIRECT);
        let exclusive = options.has(libc::O_CREAT | libc::O_EXCL);
        let mut ops = vec![first(OpenFlags {
            access: rights(share.access),
            deny: rights(share.deny),
            create: options.has(libc::O_CREAT).then_some(options.mode),
            exclusive,
            truncate: false,
            cache,
        })];
        let will_read = options.read && !options.has(libc::O_TRUNC) && !exclusive;
        let is_cold = is_cold && !self.disk.is_attached();
        if let (Some(pool), true) = (&self.pool, cache && will_read && is_cold) {
            ops.push(Op::ReadSmall { node: NodeId::CURRENT, limit: SMALL.min(pool.span) as u32 });
        }
        ops
    }

    fn open_name(
        &self,
        caller: &Caller,
        dir: &Arc<Inode>,
        name: &[u8],
        options: &OpenOptions,
        share: Share,
    ) -> Result<Found> {
        check_present(dir)?;
        let _changing = options.has(libc::O_CREAT).then(|| self.changing(dir));
        let remembered =
            dir.state.read().names.as_ref().and_then(|names| names.get(name)).flatten();
        let is_cold = remembered.is_none_or(|inode| inode.state.read().blocks.is_empty());
        let (dir, name, who) = (Arc::clone(dir), name.to_vec(), caller.clone());
        let open = |flags: OpenFlags| {
            let create = flags.create.map(|mode| caller.mode_on_wire(mode));
            Op::Open { dir: dir.id, name: name.clone(), flags: OpenFlags { create, ..flags } }
        };
        let request = caller.request(self.open_ops(options, share, is_cold, open));
        let (changes_file, creates) = (changes_file(options), options.has(libc::O_CREAT));
        let found = self.provider.call(request, move |volume, mut answer| {
            answer.uncertain |= creates && answer.failed_with(libc::ETIMEDOUT);
            let Outcome::Named { dir: told, entry, created, opened } =
                volume.outcome_of(&mut answer)?
            else {
                return Err(protocol_error());
            };
            // A create that was sent twice may have made the name the first time.
            let changed = created || creates;
            if let (Some(entry), true) = (&entry, opened) {
                let inode = volume.table.lock().intern(entry);
                inode.opens.lock().expect(share, 1);
            }
            let found = volume.name(&dir, &told, &name, entry.as_ref(), changed, answer.replayed);
            let Some(inode) = found else { return fail(libc::ENOENT) };
            if opened {
                volume.admit_open(&who, &inode, share, answer)?;
            }
            if opened && changes_file && inode.format == libc::S_IFDIR {
                volume.start_close(&inode, share);
                return fail(libc::EISDIR);
            }
            Ok((inode, created, opened))
        });
        self.trim();
        found
    }

    fn open_unnamed(
        &self,
        caller: &Caller,
        dir: &Inode,
        options: &OpenOptions,
        share: Share,
    ) -> Result<Found> {
        if !self.provider.has(dafs_proto::feature::UNNAMED) {
            let why = "the server is too old for O_TMPFILE: create a file and unlink it";
            return Err(Error::new(libc::EOPNOTSUPP, why));
        }
        check_present(dir)?;
        let (create, exclusive) =
            (Some(caller.mode_on_wire(options.mode)), options.has(libc::O_EXCL));
        let open = |flags| Op::OpenUnnamed {
            dir: dir.id,
            flags: OpenFlags { create, exclusive, ..flags },
        };
        let (request, who) =
            (caller.request(self.open_ops(options, share, false, open)), caller.clone());
        let found = self.provider.call(request, move |volume, mut answer| {
            let Outcome::Entry(entry) = answer.take()? else { return Err(protocol_error()) };
            let inode = volume.table.lock().intern(&entry);
            inode.opens.lock().expect(share, 1);
            volume.enter(&entry, None, answer.replayed);
            volume.admit_open(&who, &inode, share, answer).map(|()| (inode, true, true))
        });
        self.trim();
        found
    }

    fn reopen(
        &self,
        caller: &Caller,
        inode: Arc<Inode>,
        options: &OpenOptions,
        share: Share,
    ) -> Result<()> {
        let is_cold = inode.format == libc::S_IFREG && inode.state.read().blocks.is_empty();
        let options = options.flag(libc::O_CREAT | libc::O_EXCL, false);
        let ops =
            self.open_ops(&options, share, is_cold, |flags| Op::Reopen { node: inode.id, flags });
        let who = caller.clone();
        self.provider.call(caller.request(ops), move |volume, mut answer| {
            let Outcome::Entry(entry) = answer.take()? else { return Err(protocol_error()) };
            if entry.node != inode.id || inode.state.read().is_gone() {
                return fail(libc::ESTALE);
            }
            inode.opens.lock().expect(share, 1);
            volume.enter(&entry, None, answer.replayed);
            volume.admit_open(&who, &inode, share, answer)
        })
    }

    /// Counts an open that the server has allowed.
    fn admit_open(
        &self,
        caller: &Caller,
        inode: &Arc<Inode>,
        share: Share,
        mut answer: Answer,
    ) -> Result<()> {
        let mut state = inode.state.write();
        let mut opens = inode.opens.lock();
        opens.expect(share, -1);
        let checked = opens.check(share);
        opens.count(share, i32::from(checked.is_ok()));
        drop(opens);
        if let (Ok(Outcome::Inline(data)), false) = (answer.take(), answer.replayed) {
            self.adopt(inode, &mut state, &data, caller.manager());
        }
        drop(state);
        // A recall may have overtaken a replayed answer, and been told that nothing is open.
        if checked.is_err() || answer.replayed {
            self.report_opens(inode);
        }
        checked
    }

    /// Returns once no other client can find this open, or its reservation, in its way. It does not
    /// wait for a server that is gone or silent.
    #[inline]
    pub(in crate::volume) fn close_file(&self, inode: &Arc<Inode>, share: Share) {
        if let Some(heard) = self.start_close(inode, share) {
            let provider = &self.provider;
            let is_over = || heard.lock().is_some() || !provider.is_up();
            provider.wait_until(Some(provider.trust_left()), is_over);
        }
    }

    #[inline]
    fn start_close(&self, inode: &Arc<Inode>, share: Share) -> Option<Promise<()>> {
        let state = inode.state.read();
        let mut opens = inode.opens.lock();
        let before = opens.summary(&state);
        opens.count(share, -1);
        let after = opens.summary(&state);
        let is_last = !opens.any();
        drop(opens);
        let must_tell = before != after
            && (!state.holds_attributes() || before.1 != after.1)
            && !state.is_gone();
        let has_locks = is_last && !state.locks().is_empty();
        self.retire_if_done(inode, &state);
        drop(state);
        if has_locks {
            self.release_locks(inode, None);
        }
        must_tell.then(|| self.report_opens(inode))
    }

    /// Has a node that was removed, and is no longer open, given back.
    #[inline]
    pub(in crate::volume) fn retire_if_done(&self, inode: &Arc<Inode>, state: &State) {
        if state.is_removed() && !state.is_gone() && !inode.opens.lock().any() {
            self.table.lock().retired.push_back(Arc::clone(inode));
            self.flusher.ring();
        }
    }

    pub(in crate::volume) fn opens_on_wire(
        &self,
        inode: &Inode,
        state: &State,
    ) -> dafs_proto::Opens {
        let opens = inode.opens.lock();
        let (access, deny) = opens.summary(state);
        dafs_proto::Opens { turn: self.next_serial(), serial: state.serial(), access, deny }
    }

    /// Tells the server how the node is open, and does not wait for the answer.
    pub(in crate::volume) fn report_opens(&self, inode: &Inode) -> Promise<()> {
        let opens = self.opens_on_wire(inode, &inode.state.read());
        self.provider
            .promise(Request::new(vec![Op::Close { node: inode.id, opens }]), |_, _| Ok(()))
    }
}

/// Counts an open, and says so, if the server need not hear of it.
#[inline]
fn open_in_silence(inode: &Inode, share: Share) -> Result<bool> {
    let state = inode.state.read();
    let mut opens = inode.opens.lock();
    opens.check(share)?;
    let is_allowed = share.deny == [false; 2]
        && state.cached_rights().is_some_and(|it| it.contains(rights(share.access)));
    if is_allowed {
        opens.count(share, 1);
    }
    Ok(is_allowed)
}

/// Whether the open is one that a directory refuses.
fn changes_file(options: &OpenOptions) -> bool {
    options.write || options.has(libc::O_CREAT) || options.has(libc::O_TRUNC)
}
