//! Monotonic time, as a duration since an arbitrary start, and the time of day.

use std::time::Duration;

use crate::simulation::simulator;

/// How far [`coarse`] can lag behind [`now`]: two ticks of the slowest kernel timer.
pub const COARSE_LAG: Duration = Duration::from_millis(20);

/// Monotonic time.
#[inline]
pub fn now() -> Duration {
    read(libc::CLOCK_MONOTONIC)
}

/// Monotonic time as of the last timer tick. It never takes a system call.
#[inline]
pub fn coarse() -> Duration {
    read(libc::CLOCK_MONOTONIC_COARSE)
}

/// Monotonic time that also counts while the host is suspended.
#[inline]
pub fn since_boot() -> Duration {
    read(libc::CLOCK_BOOTTIME)
}

/// Time since the Unix epoch.
#[inline]
pub fn wall() -> Duration {
    read(libc::CLOCK_REALTIME)
}

/// Time since the Unix epoch as of the last timer tick, which is what Linux dates files by.
#[inline]
pub fn coarse_wall() -> Duration {
    read(libc::CLOCK_REALTIME_COARSE)
}

/// Whole seconds since the Unix epoch. It is the cheapest clock that goes on in a suspend.
#[inline]
pub fn wall_seconds() -> u64 {
    if simulator().is_some() {
        return coarse_wall().as_secs();
    }
    // SAFETY: `time` takes a null pointer.
    unsafe { libc::time(std::ptr::null_mut()) }.max(0) as u64
}

/// How long the host has been suspended since it booted. It may be too little, never too much.
pub fn time_suspended() -> Duration {
    since_boot().saturating_sub(now())
}

#[inline]
fn read(clock: libc::clockid_t) -> Duration {
    if let Some(simulator) = simulator() {
        return simulator.time(clock);
    }
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `time` is valid for writing, and Linux has each of these clocks.
    unsafe { libc::clock_gettime(clock, &mut time) };
    Duration::new(time.tv_sec.max(0) as u64, time.tv_nsec as u32)
}
