//! What the applications did and saw, and what was done to them.

use std::cell::RefCell;
use std::fmt;
use std::ops::Range;
use std::time::Duration;

use crate::cells::{File, Value};
use crate::ledger::LockPeriod;
use crate::scheduler::{self, Host, Process};

/// From when to when, in true time.
pub type Span = Range<Duration>;

pub fn overlap(a: &Span, b: &Span) -> bool {
    a.start <= b.end && b.start <= a.end
}

#[derive(Clone, Debug, Default)]
pub struct History {
    pub calls: Vec<Call>,
    /// The indexes of the reads and writes that were made by a copy on the server.
    pub copies: Vec<usize>,
    /// When a client may have lost its lease or its life. None stands for every client.
    pub troubles: Vec<(Option<Host>, Span)>,
    /// When a server died, and so forgot what it had answered, until the next one served.
    pub crashes: Vec<Span>,
    /// When what was not synced was lost.
    pub reboots: Vec<Duration>,
    /// When a disk refused writes or syncs. That excuses errors, but no loss.
    pub disk_errors: Vec<Span>,
    pub has_failed_sync: bool,
    /// When the export stalled. That excuses a time-out of a client that had to connect meanwhile.
    pub disk_stalls: Vec<Span>,
    pub lock_periods: Vec<LockPeriod>,
}

#[derive(Clone, Debug)]
pub struct Call {
    pub process: Process,
    pub host: Host,
    /// None for a call that concerns all files, or none of them.
    pub file: Option<File>,
    pub action: Action,
    /// It has no end if the caller died in it.
    pub span: Span,
    pub error: Option<dafs_client::Error>,
    /// The values that it read; for `Size`, the number of cells; for an `Append` to a data file,
    /// the first cell; for `Seek`, the first cell that may have data.
    pub seen: Vec<Value>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    Connect,
    Open,
    Close,
    Read(Range<usize>),
    Size,
    /// `SEEK_DATA` from this cell.
    Seek(usize),
    Write(Range<usize>, Value),
    Truncate(usize),
    /// This many cells.
    Append(usize, Value),
    ReadLog,
    /// Writes and syncs a new file, and renames it to [`File::Current`].
    Publish(Value),
    /// Makes and removes a name that nobody else uses.
    MakeAndRemove,
    /// Opens a new file with no name, for a copy.
    MakeUnnamed,
    Remove,
    /// `fsync`; of all files, a flush or a disconnect.
    Sync,
    Lock,
    /// The reads, writes and sync of a [`LockPeriod`].
    UnderLock,
    Unlock,
    /// Fails if the client has counted a delayed write as lost.
    CountLosses,
}

thread_local!(static HISTORY: RefCell<History> = RefCell::default());

pub fn with<T>(action: impl FnOnce(&mut History) -> T) -> T {
    HISTORY.with_borrow_mut(action)
}

/// A value that no other write has, if the caller records its call at once.
pub fn next_value() -> Value {
    with(|it| it.calls.len() as Value + 1)
}

/// Says that the call which is recorded next copies on the server.
pub fn note_copy() {
    with(|it| it.copies.push(it.calls.len()));
}

/// Makes a call and records it. Tells whether it worked.
pub fn record(
    file: Option<File>,
    action: Action,
    call: impl FnOnce() -> dafs_client::Result<Vec<Value>>,
) -> bool {
    tracing::info!("starts {action:?} of {file:?}");
    let (process, span) = (Process::current(), scheduler::now()..Duration::MAX);
    let index = with(|it| {
        let host = process.host();
        it.calls.push(Call { process, host, file, action, span, error: None, seen: Vec::new() });
        it.calls.len() - 1
    });
    let outcome = call();
    let end = scheduler::now();
    with(|it| {
        let call = &mut it.calls[index];
        call.span.end = end;
        match outcome {
            Ok(seen) => call.seen = seen,
            Err(error) => call.error = Some(error),
        }
        tracing::info!("{call}");
        call.error.is_none()
    })
}

impl Call {
    /// A full disk refuses a call, but loses nothing.
    pub fn found_disk_full(&self) -> bool {
        self.error.as_ref().is_some_and(|error| error.errno() == libc::ENOSPC)
    }

    pub fn succeeded(&self) -> bool {
        self.error.is_none() && self.span.end < Duration::MAX
    }
}

impl fmt::Display for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, action, span, .. } = self;
        let file = self.file.map_or("the volume".to_owned(), File::name);
        write!(f, "{host:?} {action:?} of {file} from {:.7}", span.start.as_secs_f64())?;
        if span.end < Duration::MAX {
            write!(f, " to {:.7}", span.end.as_secs_f64())?;
        }
        for run in self.seen.chunk_by(|a, b| a == b) {
            write!(f, ", {} x {}", run.len(), run[0])?;
        }
        self.error.iter().try_for_each(|error| write!(f, ": errno {}, {error}", error.errno()))
    }
}
