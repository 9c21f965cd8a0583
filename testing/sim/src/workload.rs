//! An application: a few threads that share one client and use the same files as the others.

use std::collections::BTreeMap;
use std::io::SeekFrom;
use std::ops::Range;
use std::time::Duration;

use dafs_client::{Client, Error, Extent, OpenOptions, Result};

use crate::cells::{CELL, CELLS, File, Value};
use crate::history::{self, Action, next_value, overlap, record};
use crate::ledger;
use crate::scheduler::{self, Process, around, below, one_in, pick};
use crate::trial::{Plan, ROUND, fail};

/// More cells than the log ever has.
const LOG_CELLS: usize = 4096;

/// Connects, works until `end`, and disconnects.
pub fn run(plan: &'static Plan, end: Duration) {
    let address = plan.address(&[
        pick(&["cache=0", "cache=16K", "cache=32K", "cache=96K", "cache=1M", "cache=1M"]),
        pick(&["block=4K", "block=4K", "block=16K"]),
        pick(&["", "", "register=elastic", "register=per-io"]),
        pick(&["", "readahead=0"]),
        pick(&["", "", "close=flush"]),
        pick(&["", "volume-callback=on", "volume-callback=off"]),
        pick(&["", "", "timeout=3"]),
        pick(&plan.connections()),
        &plan.stack(),
    ]);
    tracing::info!("connects to {address}");
    let Some(client) = make(None, Action::Connect, || Client::connect(&address)) else {
        return scheduler::sleep(ROUND);
    };
    let start = |_| {
        let worker = Worker { client: client.clone(), plan, open: BTreeMap::new() };
        scheduler::spawn(Process::current(), "application", move || worker.run(end))
    };
    Vec::from_iter((0..pick(&[1, 2, 2, 3])).map(start)).into_iter().for_each(scheduler::join);
    let start = scheduler::now();
    if make(None, Action::Sync, || client.disconnect()).is_none() {
        // What the disk has refused goes with the client, which has been told so.
        let (host, span) = (Process::current().host(), start..scheduler::now());
        history::with(|it| {
            if it.disk_errors.iter().any(|errors| overlap(errors, &span)) {
                it.troubles.push((Some(host), span));
            }
        });
    }
    make(None, Action::CountLosses, || match client.counter("writes_lost") {
        Some(0) => Ok(()),
        count => Err(Error::new(libc::EIO, format!("writes_lost is {count:?}"))),
    });
}

/// As `dafs handover`.
pub fn hand_over(plan: &Plan) {
    // It is refused while there is no standby. What counts is what it does to the others.
    let moved = Client::connect(&plan.address(&["timeout=3"])).and_then(|it| it.hand_over(None));
    tracing::info!("the handover gave {moved:?}");
}

/// Records a call that reads nothing.
pub fn make<T>(file: Option<File>, action: Action, call: impl FnOnce() -> Result<T>) -> Option<T> {
    let mut made = None;
    record(file, action, || call().map(|it| made = Some(it)).map(|()| Vec::new()));
    made
}

fn whole(written: usize, bytes: &[u8]) -> Result<()> {
    // The error that stopped it is not told, and may have been a time-out.
    let short = || Error::new(libc::ETIMEDOUT, "a short write");
    if written == bytes.len() { Ok(()) } else { Err(short()) }
}

pub fn read(open: &dafs_client::File, file: File, cells: Range<usize>) -> Result<Vec<Value>> {
    let mut bytes = vec![0xee; cells.len() * CELL];
    let len = open.read_at(&mut bytes, (cells.start * CELL) as u64)?;
    Ok(file.decode(cells.start, &bytes[..len]).unwrap_or_else(|reason| fail(&reason)))
}

pub fn write(
    open: &dafs_client::File,
    file: File,
    cells: Range<usize>,
    value: Value,
) -> Result<()> {
    let bytes = file.encode(cells.clone(), value);
    whole(open.write_at(&bytes, (cells.start * CELL) as u64)?, &bytes)
}

struct Worker {
    client: Client,
    plan: &'static Plan,
    open: BTreeMap<File, dafs_client::File>,
}

impl Worker {
    /// All threads of all clients work in bursts at the same moments, so that they collide.
    fn run(mut self, end: Duration) {
        let reads_only = one_in(4);
        loop {
            let now = scheduler::now();
            let next = ROUND * (now.div_duration_f64(ROUND) as u32 + 1);
            if next >= end {
                break;
            }
            scheduler::sleep(next - now + around(self.plan.latency * 4));
            for _ in 0..pick(&[0, 0, 1, 3, 8]) * self.plan.burst / 8 {
                self.step(reads_only);
            }
        }
        while let Some((file, open)) = self.open.pop_first() {
            make(Some(file), Action::Close, || open.close());
        }
    }

    fn step(&mut self, reads_only: bool) {
        let file = pick(&self.plan.files);
        match file {
            File::Current if reads_only || one_in(2) => self.read_current(),
            File::Current if one_in(2) => self.publish(),
            File::Current => self.make_and_remove(),
            File::Ledger => {
                ledger::transact(&self.client, !reads_only && one_in(2), self.plan.latency)
            }
            _ => self.use_open(file, reads_only),
        }
    }

    fn use_open(&mut self, file: File, reads_only: bool) {
        let options = OpenOptions::new().read(true).write(!reads_only);
        let options = options.append(file == File::Log && !reads_only);
        let options = options.custom_flags(if one_in(8) { libc::O_DIRECT } else { 0 });
        let open =
            || make(Some(file), Action::Open, || self.client.open_with(file.name(), &options));
        let Some(open) = self.open.remove(&file).or_else(open) else { return };
        let (grain, most) = (self.plan.grain, pick(&[2, 2, 20, 70, CELLS]));
        let first = below(self.plan.cells / grain) * grain;
        let len = (1 + below(most)).next_multiple_of(grain);
        let cells = first..(first + len).min(self.plan.cells);
        let (it, value) = (Some(file), next_value());
        let choice = if reads_only { below(9) } else { below(24) };
        match (choice, file) {
            // It could not be opened again.
            (0, File::DOOMED) if !one_in(8) => true,
            (10 | 12, File::DOOMED) => {
                make(it, Action::Remove, || self.client.remove_file(file.name())).is_some()
            }
            (0, _) => {
                make(it, Action::Close, || open.close());
                return;
            }
            (1..=3, File::Log) => record(it, Action::ReadLog, || read(&open, file, 0..LOG_CELLS)),
            (4..=8, File::Log) if reads_only => true,
            (22.., _) => make(it, Action::Sync, || open.sync_all()).is_some(),
            (21, _) => make(None, Action::Sync, || self.client.flush()).is_some(),
            (_, File::Log) => {
                let bytes = file.encode(0..pick(&[1, 1, 3, 20]), value);
                let append = || whole(open.write_next(&bytes)?, &bytes);
                make(it, Action::Append(bytes.len() / CELL, value), append).is_some()
            }
            (1 | 11, _) => record(it, Action::Size, || {
                let metadata = if file == File::DOOMED || one_in(2) {
                    open.metadata()
                } else {
                    self.client.metadata(file.name())
                };
                Ok(vec![metadata?.len().div_ceil(CELL as u64) as Value])
            }),
            (2, _) if one_in(2) => record(it, Action::Seek(first), || {
                let found = open.find_extent((first * CELL) as u64, Extent::Data)?;
                Ok(vec![found.map_or(CELLS, |start| start as usize / CELL).min(CELLS) as Value])
            }),
            (3, _) if one_in(2) => self.read_by_copy(&open, file, cells),
            (13, _) => self.write_by_copy(&open, file, cells),
            (2..=8, _) => record(it, Action::Read(cells.clone()), || read(&open, file, cells)),
            (9, _) => {
                make(it, Action::Truncate(first), || open.set_len((first * CELL) as u64)).is_some()
            }
            (10, _) => self.append(file, grain),
            _ => {
                let action = Action::Write(cells.clone(), value);
                make(it, action, || write(&open, file, cells, value)).is_some()
            }
        };
        self.open.insert(file, open);
    }

    fn unnamed(&self) -> Result<dafs_client::File> {
        self.client.open_with("/", &OpenOptions::new().read(true).write(true).unnamed(true))
    }

    fn read_by_copy(&self, open: &dafs_client::File, file: File, cells: Range<usize>) -> bool {
        let Some(copy) = make(None, Action::MakeUnnamed, || self.unnamed()) else { return false };
        let (offset, len) = ((cells.start * CELL) as u64, (cells.len() * CELL) as u64);
        history::note_copy();
        record(Some(file), Action::Read(cells.clone()), || {
            open.copy_range(offset, &copy, offset, len)?;
            let seen = read(&copy, file, cells)?;
            // Only this tells whether the copy was still there to be read.
            copy.sync_all().map(|()| seen)
        })
    }

    fn write_by_copy(&self, open: &dafs_client::File, file: File, cells: Range<usize>) -> bool {
        let Some(source) = make(None, Action::MakeUnnamed, || self.unnamed()) else { return false };
        let value = next_value();
        let bytes = file.encode(cells.clone(), value);
        let copy = || {
            whole(source.write_at(&bytes, 0)?, &bytes)?;
            source.sync_all()?;
            let count = source.copy_range(0, open, (cells.start * CELL) as u64, u64::MAX)?;
            whole(count as usize, &bytes)
        };
        history::note_copy();
        make(Some(file), Action::Write(cells.clone(), value), copy).is_some()
    }

    fn append(&self, file: File, cells: usize) -> bool {
        let value = next_value();
        record(Some(file), Action::Append(cells, value), || {
            let open = self.client.open_with(file.name(), &OpenOptions::new().append(true))?;
            let bytes = File::Log.encode(0..cells, value);
            whole(open.write_next(&bytes)?, &bytes)?;
            let end = open.seek_to(SeekFrom::Current(0))? as usize;
            open.close().map(|()| vec![(end / CELL - cells) as Value])
        })
    }

    fn read_current(&self) {
        let file = File::Current;
        record(Some(file), Action::Read(0..1), || {
            read(&self.client.open(file.name())?, file, 0..1)
        });
    }

    fn publish(&self) {
        let (file, value) = (File::Current, next_value());
        make(Some(file), Action::Publish(value), || {
            let name = format!("draft{value}");
            let is_named = one_in(2);
            let new = OpenOptions::new().write(true).create_new(true);
            let draft = if is_named { self.client.open_with(&name, &new) } else { self.unnamed() }?;
            write(&draft, file, 0..1, value)?;
            if !is_named {
                draft.hard_link(&name)?;
            }
            draft.sync_all()?;
            draft.close()?;
            self.client.rename(&name, file.name())
        });
    }

    fn make_and_remove(&self) {
        let name = format!("dir{}", next_value());
        make(Some(File::Current), Action::MakeAndRemove, || {
            self.client.create_dir(&name, 0o755)?;
            self.client.remove_dir(&name)
        });
    }
}
