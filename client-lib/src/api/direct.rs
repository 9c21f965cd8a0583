//! The direct API, for applications that manage their own buffers: asynchronous reads and writes
//! straight into and out of registered memory, past the client's cache and coherent with it.
//!
//! A [`Buffer`] moves into its request and comes back in the [`Completion`], so safe code can
//! neither touch nor free it in flight.
//!
//! ```no_run
//! # let client = dafs_client::Client::connect("rdma://server/data")?;
//! let (file, group) = (client.open("pages")?, client.completion_group()?);
//! let mut memory = client.register(32 << 14)?;
//! for page in 0..32 {
//!     let rest = memory.split_off(1 << 14);
//!     group.read(&file, page << 14, vec![memory], page);
//!     memory = rest;
//! }
//! while let Some(done) = group.wait(None) {
//!     println!("page {}: {} bytes", done.tag, done.result?);
//! }
//! # Ok::<(), dafs_client::Error>(())
//! ```
//!
//! Beneath a layer, and for a file opened to append, a request does its work before it returns.

mod group;
mod register;

use std::sync::Arc;

pub use crate::volume::Buffer;
pub use group::{Completion, Group};

use crate::layer::{Delegation, Node, Recalled, Watcher};
use crate::{Advice, File, Result};

/// Keeps a recall callback in force until it is dropped.
pub struct Subscription {
    _watcher: Arc<dyn Watcher>,
}

struct OnRecall<F>(Node, F);

impl<F: Fn(&Recalled) + Send + Sync> Watcher for OnRecall<F> {
    fn recalled(&self, node: &Node, what: &Recalled) {
        if node.id() == self.0.id() {
            self.1(what);
        }
    }

    fn lapsed(&self) {
        self.1(&Recalled::Data(0..u64::MAX));
    }
}

impl File {
    /// Gets the whole file delegated, for writing if `exclusive`, and recalls it from others if
    /// need be. An open brings the delegation only where nobody else has one.
    pub fn request_delegation(&self, exclusive: bool) -> Result<Delegation> {
        let _hold = self.handle()?.hold(0..u64::MAX, exclusive)?;
        self.delegation()
    }

    /// Has `callback` called, on a thread of the client, before a delegation of this file is given
    /// back, and when the lease is lost. It drops what the application has cached, and may first
    /// write it back.
    pub fn on_recall(
        &self,
        callback: impl Fn(&Recalled) + Send + Sync + 'static,
    ) -> Result<Subscription> {
        let watcher: Arc<dyn Watcher> = Arc::new(OnRecall(self.node()?.clone(), callback));
        self.client().layer()?.0.watch(Arc::downgrade(&watcher));
        Ok(Subscription { _watcher: watcher })
    }

    /// As [`advise`](Self::advise), for the server's cache: `WillNeed` has it prefetch.
    pub fn advise_server(&self, offset: u64, len: u64, advice: Advice) -> Result<()> {
        self.client().volume()?.advise(self.node()?, offset, len, advice)
    }
}
