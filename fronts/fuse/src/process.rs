//! What `/proc` tells of callers: their groups, their process, and whether they are being killed.

use std::fs;
use std::path::Path;

use dafs_client::layer::Caller;
use dafs_client::{Client, Result};
use dafs_os::sync::Mutex;
use rustc_hash::FxHashMap;

/// Past this many threads, new ones share the mount's own manager.
const MAX_THREADS: usize = 4096;
/// `PF_EXITING`, in a thread's flags.
const EXITING: u64 = 4;

/// The cache manager of each process that has opened a file.
#[derive(Default)]
pub struct Managers(Mutex<FxHashMap<u32, Caller>>);

impl Managers {
    pub fn of_thread(&self, thread: u32, client: &Client) -> Result<Caller> {
        if let Some(known) = self.0.lock().get(&thread) {
            return Ok(known.clone());
        }
        let process = Status::of(thread).and_then(|status| status.field("Tgid")?.parse().ok());
        let mut managers = self.0.lock();
        let Some(process) = process.filter(|_| managers.len() < MAX_THREADS) else {
            return Ok(client.layer()?.1.clone());
        };
        let manager = match managers.get(&process) {
            Some(known) => known.clone(),
            None => client.new_manager()?.layer()?.1.clone(),
        };
        managers.extend([(process, manager.clone()), (thread, manager.clone())]);
        Ok(manager)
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
