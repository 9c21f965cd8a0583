//! The layers `compress` and `encrypt`, which differ only in their codec.
//!
//! A chunk may lie anywhere in the stored file, so every range translates to all of that: each call
//! runs under a hold of the whole stored file. A write is passed down before it returns, so a recall
//! never waits for this layer. What the layer keeps is good while the version beneath stays the same.

mod contents;
mod files;
mod handle;

use std::ops::Range;
use std::sync::{Arc, Weak};

use dafs_layers::chunked::Codec;
use dafs_os::sync::Mutex;

use crate::layer::{Caller, Delegation, Handle, Layer, Node, Opened, Recalled, Target, Watcher};
use crate::types::access::Access;
use crate::{Attributes, Error, Metadata, OpenOptions, Result};
use contents::Contents;
use files::Files;
use handle::ChunkedHandle;

const WHOLE: Range<u64> = 0..u64::MAX;

/// The layer beneath, and what a crash may do to its writes.
pub(crate) enum Below {
    /// Those since its last sync may be lost in any combination.
    Unordered(Arc<dyn Layer>),
    /// Only the latest may be lost.
    Ordered(Arc<dyn Layer>),
}

pub(crate) struct Chunked {
    shared: Arc<Shared>,
    watchers: Mutex<Vec<Arc<Translator>>>,
}

/// What the layer shares with its open files.
struct Shared {
    below: Arc<dyn Layer>,
    files: Files,
    block: usize,
    /// The first failure of a close that had no caller to tell.
    unreported: Mutex<Option<Error>>,
}

impl Chunked {
    pub fn new(below: Below, codec: Codec, block: usize) -> Self {
        let files = Files::new(codec, matches!(below, Below::Ordered(_)));
        let (Below::Ordered(below) | Below::Unordered(below)) = below;
        let shared = Shared { below, files, block, unreported: Mutex::new(None) };
        Self { shared: Arc::new(shared), watchers: Mutex::default() }
    }

    /// The stored file, for a call that has none open. One that is open already works whatever has
    /// become of the file's permissions and names.
    fn stored(
        &self,
        caller: &Caller,
        node: &Node,
        contents: &Contents,
        write: bool,
    ) -> Result<Arc<dyn Handle>> {
        if let Some(open) = contents.any_open(write) {
            return Ok(open);
        }
        let options = OpenOptions::new().read(true).write(write);
        let opened = self.shared.below.open(caller, Target::Node(node), &options)?;
        opened.handle.map(Arc::from).ok_or_else(|| Error::from_errno(libc::EINVAL))
    }

    /// Does what the writers of a file would do when they close it, which would move its time and
    /// clear its set-id bits.
    fn finish_updates(&self, caller: &Caller, node: &Node) -> Result<()> {
        let contents = self.shared.files.of(node);
        match self.stored(caller, node, &contents, true) {
            Ok(stored) => contents.finish_updates(&*stored),
            Err(error) if is_refusal(&error) => Ok(()),
            Err(error) => Err(error),
        }
    }

    /// Runs `last` after finishing every file that is being written.
    fn finish_all(&self, last: impl FnOnce() -> Result<()>) -> Result<()> {
        let finish = |contents: Arc<Contents>| {
            contents.any_open(true).map_or(Ok(()), |stored| contents.finish(&*stored))
        };
        let finished = self.shared.files.all().into_iter().map(finish).fold(Ok(()), Result::and);
        let earlier = self.shared.unreported.lock().take().map_or(Ok(()), Err);
        earlier.and(finished).and(last())
    }
}

/// Whether an open failed because this caller may not have the file that way.
fn is_refusal(error: &Error) -> bool {
    matches!(error.errno(), libc::EACCES | libc::EPERM | libc::EROFS | libc::EBUSY | libc::ETXTBSY)
}

impl Layer for Chunked {
    fn below(&self) -> Option<&dyn Layer> {
        Some(&*self.shared.below)
    }

    /// A file that cannot be decoded shows its stored size, so that it can be listed and removed.
    fn metadata(&self, caller: &Caller, node: &Node) -> Result<Metadata> {
        let Shared { below, files, .. } = &*self.shared;
        let metadata = below.metadata(caller, node)?;
        if !metadata.is_file() || metadata.len() == 0 {
            return Ok(metadata);
        }
        let contents = files.of(node);
        if let Some(size) = contents.known_size(below.delegation(node, WHOLE)) {
            return Ok(metadata.with_len(size));
        }
        let size = self.stored(caller, node, &contents, false).and_then(|it| contents.size(&*it));
        files.keep(node, &contents);
        match size {
            // The hold has brought in the time of another client's delayed writes.
            Ok(size) => Ok(below.metadata(caller, node)?.with_len(size)),
            Err(error) if is_refusal(&error) => Ok(metadata),
            Err(error) => Err(error),
        }
    }

    fn set_attributes(&self, caller: &Caller, node: &Node, changes: &Attributes) -> Result<()> {
        let mut changes = *changes;
        if node.format() == libc::S_IFREG {
            if let Some(len) = changes.len.take() {
                let opened = self.open(caller, Target::Node(node), &OpenOptions::new().write(true));
                if let Some(handle) = opened?.handle {
                    handle.set_len(len).and_then(|()| handle.check())?;
                }
            }
            let sets_id = changes.mode.unwrap_or(0) & (libc::S_ISUID | libc::S_ISGID) != 0;
            if changes.modified.is_some() || sets_id {
                self.finish_updates(caller, node)?;
            }
        }
        self.shared.below.set_attributes(caller, node, &changes)
    }

    fn open(&self, caller: &Caller, target: Target<'_>, options: &OpenOptions) -> Result<Opened> {
        // A writer reads the index, and the chunks that it changes in part.
        let beneath = options.read(options.read || options.write).truncate(false);
        let mut opened = self.shared.below.open(caller, target, &beneath)?;
        if opened.node.format() == libc::S_IFREG {
            let access = Access { read: options.read, write: options.write };
            let (shared, node) = (Arc::clone(&self.shared), opened.node.clone());
            let wrap = |stored| Box::new(ChunkedHandle::new(shared, node, stored, access)) as _;
            opened.handle = opened.handle.map(wrap);
        }
        opened.truncated_as_asked(self, caller, options)
    }

    fn delegation(&self, node: &Node, range: Range<u64>) -> Delegation {
        let range = if node.format() == libc::S_IFREG { WHOLE } else { range };
        self.shared.below.delegation(node, range)
    }

    fn watch(&self, watcher: Weak<dyn Watcher>) {
        let translator = Arc::new(Translator(watcher));
        self.shared.below.watch(Arc::downgrade(&translator) as _);
        let mut watchers = self.watchers.lock();
        watchers.retain(|translator| translator.0.strong_count() > 0);
        watchers.push(translator);
    }

    fn flush(&self) -> Result<()> {
        self.finish_all(|| self.shared.below.flush())
    }

    fn disconnect(&self) -> Result<()> {
        self.finish_all(|| self.shared.below.disconnect())
    }
}

/// Passes on a recall of some stored bytes as one of all the contents.
struct Translator(Weak<dyn Watcher>);

impl Watcher for Translator {
    fn recalled(&self, node: &Node, what: &Recalled) {
        let what = match what {
            Recalled::Attributes => Recalled::Attributes,
            Recalled::Data(_) => Recalled::Data(WHOLE),
            Recalled::Writing(_) => Recalled::Writing(WHOLE),
        };
        self.0.upgrade().into_iter().for_each(|watcher| watcher.recalled(node, &what));
    }

    fn lapsed(&self) {
        self.0.upgrade().into_iter().for_each(|watcher| watcher.lapsed());
    }
}
