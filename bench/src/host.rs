//! What the benchmark asks of the machine and of its own process.

use std::fs;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rustix::process::{
    Resource, Rlimit, Signal, getrlimit, set_parent_process_death_signal, setrlimit,
};

static INTERRUPTED: AtomicBool = AtomicBool::new(false);

extern "C" fn interrupt(_: libc::c_int) {
    INTERRUPTED.store(true, Relaxed);
}

/// Makes room for hundreds of clients, and lets the first Ctrl-C remove the benchmark's files.
pub fn prepare() {
    let limit = getrlimit(Resource::Nofile);
    // A workload that runs out of descriptors says so.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
    // SAFETY: all zeros is a valid `sigaction`, and the handler only touches an atomic.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        action.sa_sigaction = interrupt as *const () as usize;
        action.sa_flags = libc::SA_RESETHAND | libc::SA_RESTART;
        for signal in [libc::SIGINT, libc::SIGTERM] {
            libc::sigaction(signal, &action, std::ptr::null_mut());
        }
    }
}

pub fn check_interrupt() -> Result<()> {
    ensure!(!INTERRUPTED.load(Relaxed), "interrupted");
    Ok(())
}

/// Another `dafs`. It outlives a Ctrl-C, so that the clients can end cleanly, but gets `last` when
/// this process dies.
pub fn own_command(last: Signal) -> Result<Command> {
    let mut command = Command::new(std::env::current_exe()?);
    command.process_group(0);
    // SAFETY: the closure makes one system call, and neither locks nor allocates.
    unsafe { command.pre_exec(move || Ok(set_parent_process_death_signal(Some(last))?)) };
    Ok(command)
}

pub fn describe() -> String {
    let info = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = info.lines().find_map(|line| line.strip_prefix("model name")?.split(": ").nth(1));
    let kernel = rustix::system::uname().release().to_string_lossy().into_owned();
    format!("{} cores of {}, Linux {kernel}", cores(), model.unwrap_or(std::env::consts::ARCH))
}

pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// The time that all cores together have been busy. Only the whole machine's count includes a
/// peer's kernel threads, and soft-RoCE's.
pub fn busy_time() -> Result<Duration> {
    let stat = fs::read_to_string("/proc/stat")?;
    let ticks: Vec<u64> = stat.split_whitespace().skip(1).map_while(|n| n.parse().ok()).collect();
    let &[user, nice, system, _idle, _waiting, hard, soft, ..] = &ticks[..] else {
        anyhow::bail!("/proc/stat has an unknown format");
    };
    let per_second = rustix::param::clock_ticks_per_second() as u32;
    Ok(Duration::from_secs(user + nice + system + hard + soft) / per_second)
}

/// The time that a process has run.
pub fn cpu_time(pid: u32) -> Result<Duration> {
    let (mut clock, mut time) = (0, libc::timespec { tv_sec: 0, tv_nsec: 0 });
    // SAFETY: both pointers are valid for writing.
    let known = unsafe {
        libc::clock_getcpuclockid(pid as _, &mut clock) == 0
            && libc::clock_gettime(clock, &mut time) == 0
    };
    ensure!(known, "cannot read the CPU time of process {pid}");
    Ok(Duration::new(time.tv_sec as u64, time.tv_nsec as u32))
}

/// The bytes of memory that this process holds, once the allocator has given back what is free.
pub fn own_memory() -> Result<f64> {
    #[cfg(target_env = "gnu")]
    // SAFETY: it only releases free memory.
    unsafe {
        libc::malloc_trim(0);
    }
    memory_of("self")
}

/// The resident bytes of a process.
pub fn memory_of(process: impl std::fmt::Display) -> Result<f64> {
    let statm = fs::read_to_string(format!("/proc/{process}/statm"))?;
    let pages: f64 = statm.split(' ').nth(1).context("no resident size")?.parse()?;
    Ok(pages * rustix::param::page_size() as f64)
}

/// The bytes of this process that are on transparent huge pages.
pub fn huge_page_bytes() -> Result<usize> {
    let summary = fs::read_to_string("/proc/self/smaps_rollup")?;
    let line = summary.lines().find_map(|line| line.strip_prefix("AnonHugePages:"));
    Ok(line.unwrap_or("0").trim_end_matches("kB").trim().parse::<usize>()? << 10)
}
