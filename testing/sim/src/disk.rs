//! The storage under the export: a real directory, and a record of what has been synced.
//!
//! A change of names is durable at once. A file's bytes and size are durable when it is synced.

mod storage;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fs;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::fs::{AtFlags, FileType, Statx, StatxFlags, StatxTimestamp};
use rustix::io::{Errno, Result};

pub use self::storage::SimulatedDisk;
use crate::scheduler::{self, Host, around, one_in, pick};

const PAGE: usize = 4096;
/// The longest tick of a kernel's timer, and a little more.
const REAL_TICK: Duration = Duration::from_millis(11);

/// What can be wrong with the storage for a while.
#[derive(Clone, Copy, PartialEq)]
pub enum Ailment {
    /// Changes and syncs in the export wait.
    Stalled,
    /// Writes fail with `ENOSPC`.
    Full,
    /// Every other sync fails, and drops the pages that it should have written, as on Linux.
    Failing,
    StateStalled,
    StateReadOnly,
    /// inotify overflows, so the server must take every file for changed.
    Overflowing,
}

#[derive(Default)]
struct Disk {
    /// Each once for every reason.
    ailments: Vec<Ailment>,
    /// By real inode number and time of birth.
    files: BTreeMap<(u64, Duration), File>,
    reboots: BTreeMap<Host, u64>,
    /// The real file system gives two changes within a tick the same time.
    is_coarse: bool,
    /// Several hosts use it.
    is_shared: bool,
    /// No link leads from the export into the state directory.
    is_state_apart: bool,
}

#[derive(Default)]
struct File {
    number: u64,
    real_change: Duration,
    change: Duration,
    durable: Snapshot,
    size: u64,
    /// When it was seen to have shrunk, and to what size.
    cuts: Vec<(Duration, u64)>,
    /// The pages of a failed sync, by number. They can be read, but no later sync writes them
    /// unless they are written again.
    dropped: BTreeMap<usize, Vec<u8>>,
}

#[derive(Clone, Default)]
struct Snapshot {
    taken: Duration,
    bytes: Vec<u8>,
    change: Duration,
}

thread_local!(static DISK: RefCell<Disk> = RefCell::default());

impl Disk {
    fn file(&mut self, status: &Statx) -> &mut File {
        let number = self.files.len() as u64 + 1;
        let key = (status.stx_ino, duration(status.stx_btime));
        self.files.entry(key).or_insert_with(|| File { number, ..File::default() })
    }
}

fn duration(time: StatxTimestamp) -> Duration {
    Duration::new(time.tv_sec as u64, time.tv_nsec)
}

fn status(file: impl AsFd) -> Statx {
    let wanted = StatxFlags::BASIC_STATS | StatxFlags::BTIME;
    rustix::fs::statx(file, c"", AtFlags::EMPTY_PATH, wanted).expect("the file is open")
}

/// Finds out how exact the times in `dir` are.
pub fn probe(dir: &Path) {
    let file = tempfile::tempfile_in(dir).expect("the directory is writable");
    let is_coarse = (1..8).any(|len| {
        let before = duration(status(&file).stx_ctime);
        file.set_len(len).expect("the file is writable");
        before == duration(status(&file).stx_ctime)
    });
    DISK.with_borrow_mut(|disk| disk.is_coarse = is_coarse);
}

/// Numbers files in the order in which they are seen, and dates a change to when it is first seen.
fn disguise(status: &mut Statx, now: Duration) {
    DISK.with_borrow_mut(|disk| {
        let (is_coarse, file) = (disk.is_coarse, disk.file(status));
        // tmpfs dates a removal or a link by the other node, which may leave the directory's time.
        let is_dir = u32::from(status.stx_mode) & libc::S_IFMT == libc::S_IFDIR;
        if file.real_change != duration(status.stx_ctime) || is_dir && file.size != status.stx_size
        {
            (file.real_change, file.change) = (duration(status.stx_ctime), now);
            if is_coarse {
                // Otherwise the next change would show in some runs and not in others.
                std::thread::sleep(REAL_TICK);
            }
        }
        if std::mem::replace(&mut file.size, status.stx_size) > status.stx_size {
            file.cuts.push((scheduler::now(), status.stx_size));
        }
        let mut time = status.stx_ctime;
        (time.tv_sec, time.tv_nsec) = (file.change.as_secs() as i64, file.change.subsec_nanos());
        (status.stx_atime, status.stx_mtime, status.stx_ctime) = (time, time, time);
        (status.stx_btime.tv_sec, status.stx_btime.tv_nsec) = (file.number as i64, 0);
        // A client asks for the holes only of a file that has fewer blocks than its size needs.
        status.stx_blocks = status.stx_size.div_ceil(512) * u64::from(file.number % 4 == 0);
        (status.stx_ino, status.stx_dev_major, status.stx_dev_minor) = (file.number, 0, 1);
    });
}

/// Returns when the ailment has come and gone.
pub fn suffer(ailment: Ailment, length: Duration) {
    DISK.with_borrow_mut(|disk| disk.ailments.push(ailment));
    scheduler::sleep(length);
    DISK.with_borrow_mut(|disk| {
        disk.ailments.remove(disk.ailments.iter().position(|&it| it == ailment).expect("it came"))
    });
    scheduler::notify(recovery_bell(), true);
}

pub fn has(ailment: Ailment) -> bool {
    DISK.with_borrow(|disk| disk.ailments.contains(&ailment))
}

fn recovery_bell() -> usize {
    DISK.with(|disk| disk.as_ptr().addr())
}

fn wait_out(ailment: Ailment) {
    while has(ailment) {
        scheduler::wait(recovery_bell(), Duration::MAX);
    }
}

/// Notes a write of these bytes, after which a sync stores their pages again.
fn note_write(file: BorrowedFd<'_>, bytes: std::ops::Range<u64>) {
    DISK.with_borrow_mut(|disk| {
        let pages = bytes.start as usize / PAGE..(bytes.end as usize).div_ceil(PAGE);
        if disk.files.values().any(|file| !file.dropped.is_empty()) {
            disk.file(&status(file)).dropped.retain(|page, _| !pages.contains(page));
        }
    });
}

/// Takes a while, and then what the file held at the start is durable.
fn sync(file: BorrowedFd<'_>, now: Duration) -> Result<()> {
    wait_out(Ailment::Stalled);
    let status = status(file);
    // The time of a change that nobody has looked at becomes durable too.
    disguise(&mut status.clone(), now);
    let is_file = FileType::from_raw_mode(status.stx_mode.into()) == FileType::RegularFile;
    let bytes = is_file.then(|| fs::read(format!("/proc/self/fd/{}", file.as_raw_fd())));
    let mut snapshot = Snapshot {
        taken: scheduler::now(),
        bytes: bytes.transpose().expect("the file is readable").unwrap_or_default(),
        change: DISK.with_borrow_mut(|disk| disk.file(&status).change),
    };
    let fails = has(Ailment::Failing) && one_in(2);
    DISK.with_borrow_mut(|disk| disk.file(&status).drop_pages(&mut snapshot.bytes, fails));
    scheduler::sleep(around(Duration::from_micros(pick(&[100, 100, 2000, 20_000]))));
    if fails {
        tracing::info!("a sync fails");
        return Err(Errno::IO);
    }
    DISK.with_borrow_mut(|disk| {
        let durable = &mut disk.file(&status).durable;
        if durable.taken < snapshot.taken {
            *durable = snapshot;
        }
    });
    Ok(())
}

impl File {
    /// Puts what the disk has in the place of each dropped page of `bytes`. A sync that `fails`
    /// drops every page that the disk lacks.
    fn drop_pages(&mut self, bytes: &mut [u8], fails: bool) {
        if !fails && self.dropped.is_empty() {
            return;
        }
        let (mut stored, before) = (self.durable.bytes.clone(), std::mem::take(&mut self.dropped));
        // A truncation frees its blocks through the journal, whatever becomes of the pages.
        let cuts = self.cuts.iter().filter(|cut| cut.0 > self.durable.taken);
        stored.truncate(cuts.map(|cut| cut.1 as usize).fold(bytes.len(), usize::min));
        stored.resize(bytes.len(), 0);
        for (number, (page, old)) in bytes.chunks_mut(PAGE).zip(stored.chunks(PAGE)).enumerate() {
            if page != old && (fails || before.get(&number).is_some_and(|it| it == page)) {
                self.dropped.insert(number, page.to_vec());
                page.copy_from_slice(old);
            }
        }
    }
}

fn sync_all(export: BorrowedFd<'_>, now: Duration) -> Result<()> {
    for path in files_in(format!("/proc/self/fd/{}", export.as_raw_fd()).as_ref()) {
        // A server that has taken over meanwhile may have removed it.
        fs::File::open(path).iter().try_for_each(|file| sync(file.as_fd(), now))?;
    }
    Ok(())
}

fn files_in(export: &Path) -> Vec<PathBuf> {
    [plain_files(export), hidden_links(export)].concat()
}

/// The links that keep removed files, wherever the server has put them.
pub fn hidden_links(export: &Path) -> Vec<PathBuf> {
    let volumes = fs::read_dir(export.join("../state")).into_iter().flatten().flatten();
    let dirs =
        volumes.map(|it| it.path().join("removed")).chain([export.join(".dafs-removed-files")]);
    dirs.flat_map(|dir| plain_files(&dir)).collect()
}

fn plain_files(dir: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(dir).into_iter().flatten().flatten();
    let mut paths = Vec::from_iter(entries.map(|entry| entry.path()).filter(|it| it.is_file()));
    paths.sort();
    paths
}

pub fn set_shared(is_shared: bool) {
    DISK.with_borrow_mut(|disk| disk.is_shared = is_shared);
}

pub fn set_state_apart(is_apart: bool) {
    DISK.with_borrow_mut(|disk| disk.is_state_apart = is_apart);
}

fn is_beyond_links(dir: BorrowedFd<'_>) -> bool {
    let path = fs::read_link(format!("/proc/self/fd/{}", dir.as_raw_fd()));
    DISK.with_borrow(|disk| disk.is_state_apart) && path.is_ok_and(|it| it.ends_with("removed"))
}

/// As `lseek`, on a file system where every page of zeros is a hole.
fn seek(file: BorrowedFd<'_>, offset: u64, hole: bool) -> Option<u64> {
    let bytes = fs::read(format!("/proc/self/fd/{}", file.as_raw_fd())).expect("it is readable");
    let mut pages = bytes.chunks(PAGE).enumerate().skip(offset as usize / PAGE);
    let found = pages.find(|(_, page)| page.iter().all(|&byte| byte == 0) == hole);
    let start = found.map(|(number, _)| number * PAGE).or(hole.then_some(bytes.len()))?;
    (offset < bytes.len() as u64).then_some(offset.max(start as u64))
}

fn is_shared() -> bool {
    DISK.with_borrow(|disk| disk.is_shared)
}

fn boot(host: Host) -> u64 {
    let number = if let Host::Server(number) = host { number as u64 + 1 } else { 0 };
    number << 32 | DISK.with_borrow(|disk| disk.reboots.get(&host).copied().unwrap_or(0))
}

/// Cuts the power. Each page, size and change time that was not synced is kept or lost on its
/// own; if `worst`, all are lost. A truncation is kept or lost with the size.
pub fn reboot(host: Host, export: &Path, worst: bool) {
    let is_lost = || worst || one_in(2);
    DISK.with_borrow_mut(|disk| {
        *disk.reboots.entry(host).or_default() += 1;
        for path in &files_in(export) {
            let open = fs::File::open(path).expect("the file is readable");
            let (file, before) = (disk.file(&status(&open)), fs::read(path).expect("it is open"));
            let (mut bytes, mut old) = (before.clone(), file.durable.bytes.clone());
            let cuts = file.cuts.drain(..).filter(|cut| cut.0 > file.durable.taken);
            let least = cuts.map(|cut| cut.1 as usize).fold(bytes.len(), usize::min);
            if is_lost() {
                bytes.truncate(least.min(old.len()));
                bytes.extend_from_slice(&old[bytes.len()..]);
            } else {
                old.truncate(least);
            }
            old.resize(bytes.len(), 0);
            for (page, old) in bytes.chunks_mut(PAGE).zip(old.chunks(PAGE)) {
                if is_lost() {
                    page.copy_from_slice(old);
                }
            }
            if bytes != before {
                fs::write(path, &bytes).expect("the file is writable");
                file.real_change = duration(status(&open).stx_ctime);
                file.change = if is_lost() { file.durable.change } else { file.change };
            }
            file.size = bytes.len() as u64;
            file.dropped.clear();
            file.durable = Snapshot { taken: scheduler::now(), bytes, change: file.change };
        }
        if disk.is_coarse {
            std::thread::sleep(REAL_TICK);
        }
    });
}
