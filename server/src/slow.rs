//! The log of requests and recalls that took long.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use dafs_coherence::Holder;
use dafs_os::clock;
use dafs_os::sync::Mutex;
use dafs_proto::NodeId;

use crate::volume::Locked;

/// A stalled disk makes every request slow, so the log takes only this many a second.
const LINES_A_SECOND: u32 = 10;

/// A server's threshold, and what its log has taken lately.
pub(crate) struct SlowLog {
    threshold_nanos: AtomicU64,
    window: Mutex<Window>,
}

#[derive(Default)]
struct Window {
    second: u64,
    lines: u32,
    /// How many lines were left out since the last one that was logged.
    left_out: u64,
}

/// A line that is ready for the log, which may block.
pub(crate) struct SlowLine {
    volume: String,
    session: u64,
    who: String,
    label: String,
    text: String,
}

impl SlowLog {
    pub fn new(threshold: Duration) -> Self {
        let threshold_nanos = AtomicU64::new(threshold.as_nanos() as u64);
        Self { threshold_nanos, window: Mutex::default() }
    }

    pub fn threshold(&self) -> Duration {
        Duration::from_nanos(self.threshold_nanos.load(Relaxed))
    }

    pub fn set_threshold(&self, threshold: Duration) {
        self.threshold_nanos.store(threshold.as_nanos() as u64, Relaxed);
    }

    /// If there is room for a line: how many were left out before it.
    fn admit(&self) -> Option<u64> {
        let (mut window, second) = (self.window.lock(), clock::now().as_secs());
        if std::mem::replace(&mut window.second, second) != second {
            window.lines = 0;
        }
        if window.lines == LINES_A_SECOND {
            window.left_out += 1;
            return None;
        }
        window.lines += 1;
        Some(std::mem::take(&mut window.left_out))
    }
}

impl Locked<'_> {
    /// The line for `what`, such as "read", of a node or a name in it, if that `took` long.
    pub fn slow_line(
        &mut self,
        holder: Holder,
        what: &str,
        subject: Option<(NodeId, &[u8])>,
        took: Duration,
    ) -> Option<SlowLine> {
        let log = &self.volume.host.slow;
        if took < log.threshold() {
            return None;
        }
        self.tally.slow += 1;
        let (session, left_out) = (self.sessions.get(&holder)?, log.admit()?);
        let mut text = format!("slow: {what}");
        if let Some((node, name)) =
            subject.and_then(|(id, name)| Some((self.node(holder, id)?, name)))
        {
            let parts = [&node.path()[..], &name[..name.len().min(dafs_proto::limits::MAX_NAME)]];
            let path =
                parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join(&b'/');
            text += &format!(" of \"/{}\"", path.escape_ascii());
        }
        text += &format!(" took {took:.1?}");
        if left_out > 0 {
            text += &format!(" (and {left_out} more were slow since the last such line)");
        }
        let (who, label) = (session.principal.name.clone(), session.label.clone());
        Some(SlowLine { volume: self.volume.name.clone(), session: holder.0, who, label, text })
    }
}

impl SlowLine {
    pub fn log(self) {
        let Self { volume, session, who, label, text } = self;
        tracing::warn!(?volume, session, ?who, ?label, "{text}");
    }
}
