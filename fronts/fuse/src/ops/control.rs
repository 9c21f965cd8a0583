//! The mount's side of [`Control`](crate::Control).

use std::ffi::OsStr;
use std::path::Path;
use std::time::{Duration, Instant};

use dafs_client::Result;
use dafs_client::layer::Handle;
use dafs_os::sync::Mutex;

use super::FileSystem;
use crate::abi::InHeader;
use crate::control::{PROCESS, SYNC, UNMOUNTING};

/// How long a process in another PID namespace, which cannot be seen, is taken to unmount.
const UNSEEN_TIME: Duration = Duration::from_secs(300);
/// A failure's text is cut to fit the reader's buffer.
const MAX_TEXT: usize = 4000;

/// The threads that are about to unmount, each with the time when it said so.
#[derive(Default)]
pub struct Unmounters(Mutex<Vec<(u32, Instant)>>);

impl Unmounters {
    pub fn drop_the_ended(&self) {
        self.0.lock().retain(|(thread, since)| match thread {
            0 => since.elapsed() < UNSEEN_TIME,
            _ => Path::new(&format!("/proc/{thread}")).exists(),
        });
    }
}

impl FileSystem {
    /// The value of one of the controlling attributes; none if `name` is another.
    pub(super) fn control(&self, header: &InHeader, name: &OsStr) -> Option<String> {
        match name.to_str()? {
            PROCESS => return Some(std::process::id().to_string()),
            UNMOUNTING if header.uid == self.owner.0 => {
                self.unmounters.0.lock().push((header.pid, Instant::now()));
            }
            SYNC => {}
            _ => return None,
        }
        let Err(error) = self.client.flush() else { return Some(String::new()) };
        tracing::warn!("a flush failed: {error}");
        // The text may name another user's file.
        let error = if self.is_guest(header) {
            dafs_client::Error::from_errno(error.errno())
        } else {
            error
        };
        let text = error.to_string();
        Some(text[..text.floor_char_boundary(MAX_TEXT)].to_owned())
    }

    /// Called after what may be the last change through `handle`.
    pub(super) fn sync_if_unmounting(&self, handle: &dyn Handle) -> Result<()> {
        let is_unmounting = !self.unmounters.0.lock().is_empty();
        if is_unmounting { handle.sync() } else { Ok(()) }
    }
}
