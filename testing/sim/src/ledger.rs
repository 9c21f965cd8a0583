//! A file that is used under locks: two cells, far apart, which an update sets to one value.

use std::ops::Range;
use std::time::Duration;

use dafs_client::{Client, Lock, OpenOptions, Recovery, Result};

use crate::cells::{File, Value};
use crate::history::{self, Action, Span, next_value, overlap, record};
use crate::network;
use crate::scheduler::{self, Host, Process, WORLD, around, below, one_in, pick};
use crate::workload::{make, read, write};

const HALVES: [Range<usize>; 2] = [0..1, 80..90];
const LEDGER: Option<File> = Some(File::Ledger);

/// A time in which a lock was held, as a sync or an unlock that reported no loss has shown.
#[derive(Clone, Debug)]
pub struct LockPeriod {
    #[expect(dead_code, reason = "it is printed")]
    host: Host,
    is_shared: bool,
    span: Span,
    seen: Vec<Value>,
    /// What it wrote, once the unlock has succeeded.
    committed: Value,
}

/// Takes a lock, reads, perhaps updates, and unlocks.
pub fn transact(client: &Client, updates: bool, latency: Duration) {
    let options = OpenOptions::new().read(true).write(true);
    let open = || client.open_with(File::Ledger.name(), &options);
    let Some(open) = make(LEDGER, Action::Open, open) else { return };
    let all = Lock::range(0, 0);
    let lock =
        if updates { all.recovery(Recovery::AutoRecover) } else { pick(&[all, all.shared()]) };
    if make(LEDGER, Action::Lock, || take(&open, &lock)) != Some(true) {
        return;
    }
    let (host, start, value) = (Process::current().host(), scheduler::now(), next_value());
    let (mut seen, mut end, syncs) = (Vec::new(), start, one_in(3));
    let is_sure = record(LEDGER, Action::UnderLock, || {
        for cells in HALVES {
            let mut values = read(&open, File::Ledger, cells.clone())?;
            values.resize(cells.len(), 0);
            seen.extend(values);
            if updates {
                write(&open, File::Ledger, cells, value)?;
            }
            scheduler::sleep(around(latency * pick(&[0, 2, 20])));
        }
        end = scheduler::now();
        if syncs { open.sync_all() } else { Ok(()) }.map(|()| Vec::new())
    });
    if !is_sure {
        return if updates {
            abort()
        };
    }
    let period =
        LockPeriod { host, is_shared: lock.is_shared(), span: start..end, seen, committed: 0 };
    if syncs {
        history::with(|it| it.lock_periods.push(period));
        make(LEDGER, Action::Close, || open.close());
    } else if make(LEDGER, Action::Unlock, || open.unlock(&lock)).is_some() {
        let committed = if updates { value } else { 0 };
        history::with(|it| it.lock_periods.push(LockPeriod { committed, ..period }));
    }
}

/// Says whether it got the lock.
fn take(open: &dafs_client::File, lock: &Lock) -> Result<bool> {
    let (taken, refusal) = match below(4) {
        0 => (open.try_lock(lock), libc::EAGAIN),
        1 => (open.lock_while(lock, || false), libc::EINTR),
        _ => (open.lock(lock), 0),
    };
    taken
        .map(|()| true)
        .or_else(|error| if error.errno() == refusal { Ok(false) } else { Err(error) })
}

/// A close would keep half an update, so the application dies instead.
fn abort() {
    let (process, now) = (Process::current(), scheduler::now());
    tracing::info!("aborts");
    history::with(|it| it.troubles.push((Some(process.host()), now..now)));
    scheduler::spawn(WORLD, "abort", move || network::kill(process, true));
    scheduler::sleep(Duration::MAX);
}

/// Locks exclude each other, and an update is there whole or not at all.
pub fn check(lock_periods: &[LockPeriod]) -> std::result::Result<(), String> {
    for (index, period) in lock_periods.iter().enumerate() {
        if period.seen.iter().any(|&value| value != period.seen[0]) {
            return Err(format!("half an update shows under a lock\n  {period:?}"));
        }
        for other in lock_periods[..index].iter().chain(&lock_periods[index + 1..]) {
            let broken = if overlap(&other.span, &period.span) {
                (!other.is_shared || !period.is_shared).then_some("two hold a lock at once")
            } else {
                let is_missed =
                    other.span.end < period.span.start && period.seen[0] < other.committed;
                is_missed.then_some("a finished update is undone")
            };
            if let Some(broken) = broken {
                return Err(format!("{broken}\n  {other:?}\n  {period:?}"));
            }
        }
    }
    Ok(())
}
