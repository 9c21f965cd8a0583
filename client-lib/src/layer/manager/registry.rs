//! What each view has registered: the server's coherence table, with views for clients.
//!
//! It has no thread. Whoever waits for a file delivers that file's recalls.

use std::any::Any;
use std::sync::{Arc, Weak};
use std::time::Duration;

use dafs_coherence::{Claim, Event, Holder, Mode, Need, Object, Range, Recall, Table};
use dafs_os::clock;
use dafs_os::sync::{Condvar, Mutex, MutexGuard};
use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

use crate::layer::{Delegation, Node, Recalled, Watcher};

/// Files whose nodes are gone are swept out when there are this many, or twice as many as before.
const FIRST_SWEEP: usize = 1024;

pub(super) struct Registry {
    books: Mutex<Books>,
    changed: Condvar,
}

struct Books {
    table: Table<u64>,
    files: FxHashMap<u64, File>,
    watchers: Vec<(Holder, Weak<dyn Watcher>)>,
    /// Claims that may run, and whose threads do not know yet.
    ready: FxHashSet<Claim>,
    sleepers: usize,
    sweep_at: usize,
    /// Of all files. A file's count starts here, so none comes again after a sweep.
    changes: u64,
}

struct File {
    life: Weak<dyn Any + Send + Sync>,
    users: SmallVec<[User; 1]>,
    /// The recalls that nobody has begun to deliver.
    recalls: Vec<(Holder, Recall<u64>)>,
    /// Counts the chances that views had to change the data.
    changes: u64,
}

/// One view's part in a file.
struct User {
    holder: Holder,
    pins: u32,
    /// How many of the pins are holds.
    holds: u32,
    /// Recalls of which its watchers are being told.
    announcing: u32,
    own_changes: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    Call,
    Hold,
}

/// Puts off the recalls of a view's file until it is dropped.
pub(super) struct Pin {
    registry: Arc<Registry>,
    holder: Holder,
    file: u64,
    purpose: Purpose,
    /// It differs from its earlier values if another view may have changed the data.
    pub changes: u64,
}

type Guard<'a> = MutexGuard<'a, Books>;

impl Registry {
    pub fn new() -> Self {
        let books = Books {
            // No view is ever given up on, and none holds the volume.
            table: Table::new(u64::MAX, Duration::MAX, 0),
            files: FxHashMap::default(),
            watchers: Vec::new(),
            ready: FxHashSet::default(),
            sleepers: 0,
            sweep_at: FIRST_SWEEP,
            changes: 0,
        };
        Self { books: Mutex::new(books), changed: Condvar::new() }
    }

    pub fn watch(&self, holder: Holder, watcher: Weak<dyn Watcher>) {
        let mut books = self.books.lock();
        books.watchers.retain(|(_, watcher)| watcher.strong_count() > 0);
        books.watchers.push((holder, watcher));
    }

    /// What the view has registered of that which the client holds.
    pub fn within(
        &self,
        held: Delegation,
        holder: Holder,
        node: &Node,
        range: Range,
    ) -> Delegation {
        let books = self.books.lock();
        let has = |need| books.table.holds(holder, need) && !books.table.is_recalling(holder, need);
        let changes = books.files.get(&node.id()).map_or(0, |file| file.changes_for(holder));
        Delegation {
            attributes: held.attributes && has(Need::attrs(node.id(), Mode::Shared)),
            read: held.read && has(Need::data(node.id(), range, Mode::Shared)),
            write: held.write && has(Need::data(node.id(), range, Mode::Exclusive)),
            version: held.version.wrapping_add(changes),
            ..held
        }
    }

    /// Registers an object for the view, after recalling it from the others.
    pub fn pin(
        self: &Arc<Self>,
        holder: Holder,
        node: &Node,
        (object, mode): (Object, Mode),
        purpose: Purpose,
    ) -> Pin {
        let need = Need::new(node.id(), object, mode);
        let mut books = self.books.lock();
        books.sweep();
        let user = books.file(node).user(holder);
        // A recall waits for these, so they must not wait for it.
        let is_awaited = user.announcing > 0 || (user.holds > 0 && purpose == Purpose::Call);
        let whole = if object == Object::Attrs { object } else { Object::Data(Range::ALL) };
        let is_recalled = books.table.is_recalling(holder, Need::new(node.id(), whole, mode));
        if !books.table.holds(holder, need) || (is_recalled && !is_awaited) {
            books = self.register(books, holder, node, need);
        }
        let is_change = u64::from(mode == Mode::Exclusive && object != Object::Attrs);
        books.changes += is_change;
        let file = books.file(node);
        file.changes += is_change;
        let user = file.user(holder);
        user.own_changes += is_change;
        user.pins += 1;
        user.holds += u32::from(purpose == Purpose::Hold);
        let changes = file.changes_for(holder);
        Pin { registry: Arc::clone(self), holder, file: node.id(), purpose, changes }
    }

    fn register<'a>(
        &'a self,
        mut books: Guard<'a>,
        holder: Holder,
        node: &Node,
        need: Need<u64>,
    ) -> Guard<'a> {
        let claim = books.table.begin(holder);
        let mut runs = books.table.wait_for(claim, &[need], clock::coarse());
        while !runs {
            self.pass_on_events(&mut books);
            runs = books.ready.remove(&claim);
            if !runs {
                books = match books.file(node).recalls.pop() {
                    Some((from, recall)) => self.deliver(books, from, node, recall),
                    None => self.sleep(books),
                };
            }
        }
        books.table.acquire(claim, need, true, clock::coarse());
        books.table.release(claim, clock::coarse());
        self.pass_on_events(&mut books);
        books
    }

    /// Lets the view's pins end, tells its watchers, and takes the registration away.
    fn deliver<'a>(
        &'a self,
        books: Guard<'a>,
        from: Holder,
        node: &Node,
        recall: Recall<u64>,
    ) -> Guard<'a> {
        let when_free = |mut books: Guard<'a>| {
            while books.file(node).user(from).pins > 0 {
                books = self.sleep(books);
            }
            books
        };
        let mut books = when_free(books);
        books.file(node).user(from).announcing += 1;
        let watchers = books.watchers.iter().filter(|(holder, _)| *holder == from);
        let watchers: Vec<_> = watchers.filter_map(|(_, watcher)| watcher.upgrade()).collect();
        drop(books);
        let what = match recall.object {
            Object::Data(range) if recall.downgrade => Recalled::Writing(range.start..range.end),
            Object::Data(range) => Recalled::Data(range.start..range.end),
            _ => Recalled::Attributes,
        };
        watchers.into_iter().for_each(|watcher| watcher.recalled(node, &what));
        let mut books = self.books.lock();
        books.file(node).user(from).announcing -= 1;
        let mut books = when_free(books);
        books.table.returned(from, recall.id, clock::coarse());
        books
    }

    fn pass_on_events(&self, books: &mut Books) {
        while let Some(event) = books.table.next_event() {
            match event {
                Event::Ready(claim) => drop(books.ready.insert(claim)),
                Event::Recall(holder, recall) => {
                    let file = books.files.get_mut(&recall.node);
                    file.into_iter().for_each(|file| file.recalls.push((holder, recall)));
                }
                Event::Revoked(..) | Event::Unresponsive(_) => {}
            }
            self.wake(books);
        }
    }

    fn sleep<'a>(&self, mut books: Guard<'a>) -> Guard<'a> {
        books.sleepers += 1;
        books = self.changed.wait(books);
        books.sleepers -= 1;
        books
    }

    fn wake(&self, books: &Books) {
        if books.sleepers > 0 {
            self.changed.notify_all();
        }
    }
}

impl Books {
    fn file(&mut self, node: &Node) -> &mut File {
        let (life, changes) = (|| node.life(), self.changes);
        let new = || File { life: life(), users: SmallVec::new(), recalls: Vec::new(), changes };
        let file = self.files.entry(node.id()).or_insert_with(new);
        if file.life.strong_count() == 0 {
            file.life = life();
        }
        file
    }

    fn sweep(&mut self) {
        if self.files.len() < self.sweep_at || self.table.waiters() > 0 || !self.ready.is_empty() {
            return;
        }
        let is_gone = |_: &u64, file: &mut File| {
            file.life.strong_count() == 0 && file.users.iter().all(|user| user.pins == 0)
        };
        for (id, file) in self.files.extract_if(is_gone) {
            file.users.iter().for_each(|user| self.table.forget(user.holder, id, clock::coarse()));
        }
        self.sweep_at = FIRST_SWEEP.max(2 * self.files.len());
    }
}

impl File {
    fn user(&mut self, holder: Holder) -> &mut User {
        let at = self.users.iter().position(|user| user.holder == holder).unwrap_or_else(|| {
            self.users.push(User { holder, pins: 0, holds: 0, announcing: 0, own_changes: 0 });
            self.users.len() - 1
        });
        &mut self.users[at]
    }

    fn changes_for(&self, holder: Holder) -> u64 {
        let user = self.users.iter().find(|user| user.holder == holder);
        self.changes - user.map_or(0, |user| user.own_changes)
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        let mut books = self.registry.books.lock();
        if let Some(user) = books.files.get_mut(&self.file).map(|file| file.user(self.holder)) {
            user.pins -= 1;
            user.holds -= u32::from(self.purpose == Purpose::Hold);
        }
        self.registry.wake(&books);
    }
}
