//! Replaying the log of offline edits on the server, a step at a time.
//!
//! A step is marked done once the server has it on stable storage. Only the first step that is not
//! can have been cut short, and each can tell from what it finds whether it has run before.
//! Nothing is replaced or removed unless it is a version that the offline user saw or made.

mod contents;
mod ledger;
mod names;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use dafs_disk_cache::{Conflict, Entry, Log, Place, Step, Sum};
use dafs_proto::NodeId;
use dafs_proto::limits::MAX_NAME;
use rustc_hash::FxHashMap;

use crate::layer::{Caller, Handle, Layer, NewNode, Node, Target};
use crate::{Error, OpenOptions, Result};
use ledger::Ledger;

/// How often a step starts over when other clients change what it works on.
const TRIES: usize = 8;

struct Replay<'a> {
    server: &'a dyn Layer,
    caller: Caller,
    log: &'a mut Log,
    ledger: Ledger,
    tag: u32,
    block: usize,
    /// The number of the step at hand.
    step: u64,
    /// What the step was about to do when it was last tried.
    begun: Option<Intent>,
}

#[derive(Clone)]
struct Intent {
    at: Place,
    moved: Option<NodeId>,
    contents: Option<(u64, Sum)>,
}

/// Where a step has left its node, and why not as it was offline.
#[derive(Default)]
struct Outcome {
    at: Option<Place>,
    note: Option<String>,
}

impl Outcome {
    fn at(at: Place) -> Self {
        Self { at: Some(at), note: None }
    }

    fn noting(self, note: impl Into<String>) -> Self {
        Self { note: Some(note.into()), ..self }
    }
}

/// Makes the steps that are not done, and gives the conflicts of the whole log.
pub(crate) fn run(server: &dyn Layer, log: &mut Log) -> Result<Vec<Conflict>> {
    let Some(&Entry::Start { ref origin, tag, block }) = log.entries().first() else {
        return Ok(Vec::new());
    };
    let steps: Vec<Step> = log.steps().cloned().collect();
    let ledger = Ledger::new(origin.root, &steps);
    let (mut intents, mut outcomes) =
        (FxHashMap::<u64, Vec<Intent>>::default(), FxHashMap::default());
    for entry in log.entries().iter().cloned() {
        match entry {
            Entry::Begun { step, at, moved, contents } => {
                intents.entry(step).or_default().push(Intent { at, moved, contents });
            }
            Entry::Done { step, at, note } => _ = outcomes.insert(step, Outcome { at, note }),
            _ => {}
        }
    }
    let (caller, block) = (Caller::default(), (block as usize).max(1));
    let mut replay = Replay { server, caller, log, ledger, tag, block, step: 0, begun: None };
    for (number, step) in (0..).zip(&steps) {
        (replay.step, replay.begun) = (number, None);
        for intent in intents.remove(&number).unwrap_or_default() {
            replay.take_note(step.node(), intent);
        }
        let outcome = match (outcomes.remove(&number), step) {
            (Some(outcome), _) => outcome,
            (None, Step::Known { .. }) => Outcome::default(),
            (None, _) => replay.complete(step)?,
        };
        replay.ledger.apply(step, outcome.at, outcome.note);
    }
    Ok(replay.ledger.conflicts())
}

/// Whether the server will refuse the call however often it is made.
fn is_refusal(error: &Error) -> bool {
    matches!(error.errno(), libc::EACCES | libc::EPERM | libc::EXDEV | libc::EINVAL | libc::EMLINK)
}

fn name_of(place: &Place) -> &OsStr {
    OsStr::from_bytes(&place.name)
}

impl Replay<'_> {
    fn complete(&mut self, step: &Step) -> Result<Outcome> {
        // If earlier steps could lose their marks, they would be repeated after this one.
        self.log.sync()?;
        let mut tries = 1;
        let outcome = loop {
            let was_overtaken = |it: &Error| {
                matches!(it.errno(), libc::ESTALE | libc::EEXIST | libc::ENOENT | libc::ENOTEMPTY)
            };
            match self.make(step) {
                Err(error) if was_overtaken(&error) && tries < TRIES => tries += 1,
                Err(error) => {
                    let path = self.ledger.path_of(step.node());
                    return Err(error.during("send", OsStr::from_bytes(&path).as_ref()));
                }
                Ok(outcome) => break outcome,
            }
        };
        let (at, note) = (outcome.at.clone(), outcome.note.clone());
        self.log.add(Entry::Done { step: self.step, at, note })?;
        Ok(outcome)
    }

    fn make(&mut self, step: &Step) -> Result<Outcome> {
        let (made, stays) = match step {
            Step::Known { .. } => return Ok(Outcome::default()),
            Step::Create { node, at, mode, file, .. } if mode & libc::S_IFMT == libc::S_IFREG => {
                return self.send(*node, at, *file, Some(mode & 0o7777));
            }
            Step::Write { node, file } => {
                let Some(at) = self.ledger.place_of(*node).cloned() else {
                    return Ok(Outcome::default());
                };
                return self.send(*node, &at, *file, None);
            }
            Step::Create { at, mode, target, .. } => (self.create(at, *mode, target), None),
            Step::Link { node, at } => (self.link(*node, at), None),
            Step::Remove { at, .. } => (self.remove(at), None),
            Step::Rename { from, to, .. } => (self.rename(from, to), self.ledger.site(from)),
            Step::Change { node, mode, mtime } => (self.change(*node, *mode, *mtime), None),
        };
        match made {
            Err(error) if is_refusal(&error) => {
                let outcome = Outcome { at: stays.map(|site| site.at.clone()), note: None };
                Ok(outcome.noting(format!("the server refused the change ({error})")))
            }
            made => made,
        }
    }

    /// Logs what the step is about to do, so that a repeat can tell whether it was done.
    fn begin(&mut self, node: NodeId, intent: Intent) -> Result<()> {
        let Intent { at, moved, contents } = intent.clone();
        self.log.add(Entry::Begun { step: self.step, at, moved, contents })?;
        self.take_note(node, intent);
        Ok(self.log.sync()?)
    }

    fn take_note(&mut self, node: NodeId, intent: Intent) {
        intent.contents.into_iter().for_each(|contents| self.ledger.add_version(node, contents));
        self.begun = Some(intent);
    }

    fn lookup(&self, dir: &Node, place: &Place) -> Result<Option<Node>> {
        self.server.lookup(&self.caller, dir, name_of(place))
    }

    fn open(&self, target: Target<'_>, options: &OpenOptions) -> Result<Box<dyn Handle>> {
        let opened = self.server.open(&self.caller, target, options)?;
        opened.handle.ok_or_else(|| Error::from_errno(libc::EEXIST))
    }

    fn id_of(&self, node: &Node) -> Result<NodeId> {
        let metadata = self.server.metadata(&self.caller, node)?;
        Ok(NodeId { inode: metadata.inode, generation: metadata.generation })
    }

    /// Puts a node's attributes, or a directory's names, on the server's stable storage.
    fn sync(&self, node: &Node) -> Result<()> {
        self.open(Target::Node(node), &OpenOptions::new())?.sync()
    }

    /// The server's directory at the path of one of the log. With `make`, one that was removed
    /// meanwhile is made again: an edit wins over a delete.
    fn directory(&self, dir: NodeId, make: bool) -> Result<Option<Node>> {
        let mut node = self.server.root()?;
        for (dir, at) in self.ledger.way_to(dir) {
            let mode = make.then(|| self.ledger.mode_of(dir) | 0o700);
            let Some((next, _)) = self.enter(&node, &at, mode)? else { return Ok(None) };
            node = next;
        }
        Ok(Some(node))
    }

    fn made_directory(&self, dir: NodeId) -> Result<Node> {
        self.directory(dir, true)?.ok_or_else(|| Error::from_errno(libc::ENOENT))
    }

    /// The directory at a place, or at its conflict name if something else has the place.
    fn enter(&self, dir: &Node, at: &Place, make: Option<u32>) -> Result<Option<(Node, Place)>> {
        for at in self.candidates(at) {
            match (self.lookup(dir, &at)?, make) {
                (Some(found), _) if found.format() == libc::S_IFDIR => {
                    return Ok(Some((found, at)));
                }
                (Some(_), _) => {}
                (None, None) => break,
                (None, Some(mode)) => {
                    let what = NewNode::Directory(mode);
                    let made = self.server.create(&self.caller, dir, name_of(&at), what)?;
                    return self.sync(dir).map(|()| Some((made, at)));
                }
            }
        }
        Ok(None)
    }

    /// The directory of a place and what has the name, if both are there.
    fn find(&self, at: &Place) -> Result<Option<(Node, Node)>> {
        let Some(dir) = self.directory(at.dir, false)? else { return Ok(None) };
        Ok(self.lookup(&dir, at)?.map(|found| (dir, found)))
    }

    /// A place, and then its conflict names.
    fn candidates(&self, at: &Place) -> impl Iterator<Item = Place> + use<> {
        let (at, tag) = (at.clone(), self.tag);
        (0..=u32::MAX).map(move |turn| {
            let suffix = match turn {
                0 => String::new(),
                _ => format!(".conflict-{:08x}", tag.wrapping_add(turn - 1)),
            };
            let stem = &at.name[..at.name.len().min(MAX_NAME - suffix.len())];
            Place { dir: at.dir, name: [stem, suffix.as_bytes()].concat() }
        })
    }

    /// The first of those that nothing has.
    fn free_place(&self, dir: &Node, at: &Place) -> Result<Place> {
        for at in self.candidates(at) {
            if self.lookup(dir, &at)?.is_none() {
                return Ok(at);
            }
        }
        Err(Error::from_errno(libc::EEXIST))
    }
}
