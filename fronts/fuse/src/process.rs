//! What `/proc` tells of callers: their groups, their process, and whether they are being killed.

use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

use dafs_client::layer::Caller;
use dafs_client::{Client, Result};
use dafs_os::sync::Mutex;
use rustc_hash::FxHashMap;

/// Past this many threads, new ones share the mount's own manager.
const MAX_THREADS: usize = 4096;
/// `PF_EXITING`, in a thread's flags.
const EXITING: u64 = 4;
/// After this many opens in a row that only read, a process counts as one that scans a tree.
const SCAN: u32 = 16;

/// A process that has opened a file.
pub struct Process {
    /// What it is to the client's cache.
    pub manager: Caller,
    /// Its opens since the last one that could write.
    reads_in_a_row: AtomicU32,
    has_locked: AtomicBool,
}

impl Process {
    /// Counts an open of a regular file, and tells whether the process scans and never locks.
    pub fn note_open(&self, writes: bool) -> bool {
        let before = self.reads_in_a_row.load(Relaxed);
        let reads = if writes { 0 } else { before.saturating_add(1) };
        self.reads_in_a_row.store(reads, Relaxed);
        reads > SCAN && !self.has_locked.load(Relaxed)
    }

    pub fn note_lock(&self) {
        self.has_locked.store(true, Relaxed);
    }
}

/// By thread.
#[derive(Default)]
pub struct Processes(Mutex<FxHashMap<u32, Arc<Process>>>);

impl Processes {
    /// A thread that cannot be seen, or for which there is no room, is a new process each time.
    pub fn of_thread(&self, thread: u32, client: &Client) -> Result<Arc<Process>> {
        if let Some(known) = self.0.lock().get(&thread) {
            return Ok(Arc::clone(known));
        }
        let new = |manager: &Caller| {
            let (reads_in_a_row, has_locked) = Default::default();
            Arc::new(Process { manager: manager.clone(), reads_in_a_row, has_locked })
        };
        let id = Status::of(thread).and_then(|status| status.field("Tgid")?.parse().ok());
        let mut processes = self.0.lock();
        let Some(id) = id.filter(|_| processes.len() < MAX_THREADS) else {
            return Ok(new(client.layer()?.1));
        };
        let process = match processes.get(&id) {
            Some(known) => Arc::clone(known),
            None => new(client.new_manager()?.layer()?.1),
        };
        processes.extend([(id, Arc::clone(&process)), (thread, Arc::clone(&process))]);
        Ok(process)
    }

    pub fn drop_the_ended(&self) {
        let mut threads: Vec<u32> = self.0.lock().keys().copied().collect();
        threads.retain(|thread| !Path::new(&format!("/proc/{thread}")).exists());
        for thread in threads {
            let _dropped_after_the_lock = self.0.lock().remove(&thread);
        }
    }
}

/// The supplementary groups, which a request does not carry. A thread may change them at any time.
pub fn groups(thread: u32) -> Vec<u32> {
    let status = Status::of(thread);
    let groups = status.as_ref().and_then(|status| status.field("Groups")).unwrap_or_default();
    groups.split_whitespace().filter_map(|group| group.parse().ok()).collect()
}

/// Whether a signal will end the thread as soon as it leaves the kernel, or is ending it now.
pub fn is_dying(thread: u32) -> Option<bool> {
    use libc::{SIGCHLD, SIGCONT, SIGSTOP, SIGTSTP, SIGTTIN, SIGTTOU, SIGURG, SIGWINCH};
    let harmless = [SIGCHLD, SIGCONT, SIGSTOP, SIGTSTP, SIGTTIN, SIGTTOU, SIGURG, SIGWINCH];
    let harmless = harmless.iter().fold(0, |set, signal| set | 1 << (signal - 1));

    let status = Status::of(thread)?;
    let set = |name| u64::from_str_radix(status.field(name)?, 16).ok();
    let pending = set("SigPnd")? | set("ShdPnd")?;
    if pending & !(set("SigBlk")? | set("SigIgn")? | set("SigCgt")? | harmless) != 0 {
        return Some(true);
    }
    // The signal is no longer pending by the time that its victim closes its files.
    let stat = fs::read(format!("/proc/{thread}/stat")).ok()?;
    let stat = String::from_utf8_lossy(&stat);
    let after_name = stat.rsplit_once(") ")?.1;
    let number = |field: usize| after_name.split_whitespace().nth(field - 3)?.parse::<u64>().ok();
    let (flags, exit_code) = (number(9)?, number(52)?);
    Some(flags & EXITING != 0 && exit_code & 0x7f != 0)
}

struct Status(String);

impl Status {
    fn of(thread: u32) -> Option<Self> {
        let bytes = fs::read(format!("/proc/{thread}/status")).ok()?;
        Some(Self(String::from_utf8_lossy(&bytes).into_owned()))
    }

    fn field(&self, name: &str) -> Option<&str> {
        self.0.lines().find_map(|line| Some(line.strip_prefix(name)?.strip_prefix(':')?.trim()))
    }
}
