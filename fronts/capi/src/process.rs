//! The library's state. A forked child gets a new one, since other threads may have held its locks.

use std::ptr::null_mut;
use std::sync::Arc;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};

use dafs_client::View;
use dafs_client::direct::Group;
use dafs_os::sync::{Mutex, RwLock};

use crate::connection::Connection;
use crate::descriptors::Open;
use crate::listing::Listing;
use crate::locks::LockedFiles;
use crate::memory::Regions;
use crate::table::{Handles, Table};

/// Each is null, or points to a state that is never freed.
static CURRENT: AtomicPtr<Process> = AtomicPtr::new(null_mut());
static PARENT: AtomicPtr<Process> = AtomicPtr::new(null_mut());

/// Lock order: `connecting`, a slot of a table, and then one of the rest.
pub struct Process {
    /// Held through all of an init or a disconnect.
    pub connecting: Mutex<()>,
    /// The default connection.
    pub connection: RwLock<Option<Connection>>,
    pub connections: Handles<Connection>,
    pub files: Table<Open>,
    pub listings: Handles<Mutex<Listing>>,
    pub views: Handles<View>,
    pub groups: Handles<Arc<Group>>,
    pub locked: LockedFiles,
    pub regions: Regions,
}

#[inline]
pub fn process() -> &'static Process {
    load(&CURRENT).unwrap_or_else(start)
}

#[inline]
fn load(pointer: &AtomicPtr<Process>) -> Option<&'static Process> {
    // SAFETY: see the statics.
    unsafe { pointer.load(Acquire).as_ref() }
}

#[cold]
fn start() -> &'static Process {
    let parent = load(&PARENT);
    if parent.is_none() {
        // SAFETY: the handler touches only two atomics, and may be registered twice.
        unsafe { libc::pthread_atfork(None, None, Some(in_child)) };
    }
    let new = Box::leak(Box::new(Process {
        connecting: Mutex::new(()),
        connection: RwLock::new(None),
        connections: Handles::new("connection"),
        // An inherited descriptor must never come to mean a file that the child opens.
        files: parent.map_or_else(Table::new, |parent| parent.files.shadow()),
        listings: Handles::new("directory stream"),
        views: Handles::new("view"),
        groups: Handles::new("completion group"),
        locked: LockedFiles::default(),
        regions: Regions::default(),
    }));
    // The loser of a race leaks its empty state, once.
    let _ = CURRENT.compare_exchange(null_mut(), new, AcqRel, Acquire);
    process()
}

extern "C" fn in_child() {
    let inherited = CURRENT.swap(null_mut(), AcqRel);
    if !inherited.is_null() {
        PARENT.store(inherited, Release);
    }
}
