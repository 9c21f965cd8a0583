//! A connection to a volume, and the calls that concern it as a whole.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use crate::api::process;
use crate::api::stack;
use crate::api::walk::Walk;
use crate::layer::{Caller, Layer, Node, unsupported};
use crate::types::owned::Owned;
use crate::volume::Volume;
use crate::{Error, Follow, Policy, Result};

/// A path is walked again this often when others keep removing what it leads through.
const STALE_RETRIES: u32 = 1000;

/// A session with a server, and its cache. Clones share both, and any thread may use them.
///
/// Paths are relative to the volume, with or without a leading `/`. The client flushes and
/// disconnects when the last clone and the last [`File`](crate::File) are dropped, or the process
/// exits. Call [`disconnect`](Self::disconnect) to learn whether that worked.
#[derive(Clone)]
pub struct Client {
    view: Arc<Owned<Stack>>,
}

/// The top of a stack of layers, as one caller uses it.
pub(crate) struct Stack {
    pub layer: Arc<dyn Layer>,
    pub root: Node,
    /// Where a relative path starts, if not at the root.
    start: Option<Node>,
    pub caller: Caller,
    /// None while there is no one server beneath.
    volume: Option<Arc<Volume>>,
    /// What lies beneath the layers of `layers=`, if there are any.
    stored: Option<Arc<dyn Layer>>,
    session: Arc<Session>,
}

impl Stack {
    #[inline]
    pub fn starts_at_root(&self, path: &Path) -> bool {
        self.start.is_none() || path.has_root()
    }

    /// Refuses a call that would give a file of this stack a name in `other`.
    pub fn check_shared_with(&self, other: &Self) -> Result<()> {
        if Arc::ptr_eq(&self.layer, &other.layer) {
            return Ok(());
        }
        Err(Error::new(libc::EXDEV, "they belong to different connections; copy the file"))
    }

    /// The volume, if no layer lies on it.
    #[inline]
    pub fn bare_volume(&self) -> Option<&Arc<Volume>> {
        self.volume.as_ref().filter(|it| std::ptr::addr_eq(Arc::as_ptr(it), &raw const *self.layer))
    }
}

/// Ends the session when the last view of it goes.
struct Session(Arc<dyn Layer>);

impl Drop for Session {
    fn drop(&mut self) {
        process::disconnect_or_tell(&*self.0);
    }
}

impl Client {
    /// The names that [`counter`](Self::counter) knows, besides those of layers.
    pub fn counter_names() -> impl Iterator<Item = &'static str> {
        crate::types::counters::counter_names()
    }

    /// Connects to an address such as `rdma://host/volume?cache=1G`. The environment variable
    /// `DAFS_OPTIONS` holds defaults for the options.
    pub fn connect(address: &str) -> Result<Self> {
        stack::build(address)
    }

    pub(crate) fn over(layer: Arc<dyn Layer>, volume: Option<Arc<Volume>>) -> Result<Self> {
        Self::over_stored(layer, None, volume)
    }

    pub(crate) fn over_stored(
        layer: Arc<dyn Layer>,
        stored: Option<Arc<dyn Layer>>,
        volume: Option<Arc<Volume>>,
    ) -> Result<Self> {
        process::flush_at_exit(&layer, volume.as_ref());
        let session = Arc::new(Session(Arc::clone(&layer)));
        let (root, caller) = (layer.root()?, Caller::default());
        let stack = Stack { root, start: None, layer, caller, volume, stored, session };
        Ok(Self { view: Arc::new(Owned::new(stack)) })
    }

    /// Another view of the same session and cache, through a layer that `wrap` puts on top.
    pub fn with_layer<L: Layer>(&self, wrap: impl FnOnce(Arc<dyn Layer>) -> L) -> Result<Self> {
        let stack = self.stack()?;
        self.viewing(Arc::new(wrap(Arc::clone(&stack.layer))), stack.caller.clone())
    }

    /// Another view of the same session and cache, beneath the layers of `layers=`: files as the
    /// server stores them. Each view sees the other's completed writes.
    pub fn stored_view(&self) -> Result<Self> {
        let stack = self.stack()?;
        self.viewing(
            Arc::clone(stack.stored.as_ref().unwrap_or(&stack.layer)),
            stack.caller.clone(),
        )
    }

    /// Another view of the same session and cache, as a manager with hints of its own.
    pub fn new_manager(&self) -> Result<Self> {
        let stack = self.stack()?;
        let tenant = stack.volume.as_ref().and_then(|volume| volume.new_tenant());
        self.viewing(Arc::clone(&stack.layer), Caller { tenant, ..stack.caller.clone() })
    }

    pub(crate) fn viewing(&self, layer: Arc<dyn Layer>, caller: Caller) -> Result<Self> {
        self.view_with(layer, caller, self.stack()?.start.clone())
    }

    pub(crate) fn starting_at(&self, dir: Node) -> Result<Self> {
        let stack = self.stack()?;
        self.view_with(Arc::clone(&stack.layer), stack.caller.clone(), Some(dir))
    }

    fn view_with(
        &self,
        layer: Arc<dyn Layer>,
        caller: Caller,
        start: Option<Node>,
    ) -> Result<Self> {
        let Stack { volume, stored, session, .. } = self.stack()?;
        let (volume, stored, session) = (volume.clone(), stored.clone(), Arc::clone(session));
        let stack = Stack { root: layer.root()?, start, layer, caller, volume, stored, session };
        Ok(Self { view: Arc::new(Owned::new(stack)) })
    }

    /// The top layer and this view's caller, for a front that names files by node, not by path.
    pub fn layer(&self) -> Result<(&Arc<dyn Layer>, &Caller)> {
        self.stack().map(|stack| (&stack.layer, &stack.caller))
    }

    /// Flushes and ends the session, for every clone. It reports any write that did not reach the
    /// server and whose failure has not been reported yet.
    pub fn disconnect(&self) -> Result<()> {
        self.stack()?.layer.disconnect()
    }

    /// Leaves it to the caller to disconnect before the process exits.
    #[doc(hidden)]
    pub fn disconnect_by_hand(&self) {
        if let Ok(stack) = self.stack() {
            process::forget_at_exit(&stack.session.0);
        }
    }

    /// Puts every delayed write on the server's stable storage.
    pub fn flush(&self) -> Result<()> {
        self.stack()?.layer.flush()
    }

    /// The transport in use: `rdma`, `shm` or `tcp`; `none` with no server.
    pub fn transport(&self) -> &'static str {
        self.volume().map_or("none", |volume| volume.transport())
    }

    /// The size of a cache block.
    pub fn block_size(&self) -> usize {
        self.volume().map_or(crate::types::options::DEFAULT_BLOCK, |volume| volume.block_size())
    }

    /// The value of a counter, such as `requests` or `read_hits`.
    pub fn counter(&self, name: &str) -> Option<u64> {
        self.stack().ok()?.layer.counter(name)
    }

    /// The server's clients, delegations, locks and recalls, as JSON.
    pub fn status(&self) -> Result<String> {
        self.volume()?.status()
    }

    /// Internal: sends one of the operations behind `dafs status`, `top` and `evict`, and gives the
    /// JSON that answers it.
    #[doc(hidden)]
    pub fn administer(&self, op: dafs_proto::Op) -> Result<String> {
        self.volume()?.administer(op)
    }

    /// Gives the volume to the standby at the address `to`, or to any, and waits until that serves
    /// it. The result is its address. The key must be one that may act for others.
    pub fn hand_over(&self, to: Option<&str>) -> Result<String> {
        self.volume()?.hand_over(to.unwrap_or_default())
    }

    /// Sets a file's priority in the cache. The lowest leaves first, and the default is 0.
    pub fn set_priority(&self, path: impl AsRef<Path>, priority: i32) -> Result<()> {
        self.on_node("set the priority of", path.as_ref(), Follow::Yes, |stack, node| {
            stack.layer.priority(&stack.caller, node, Some(priority)).map(drop)
        })
    }

    /// A file's priority in the cache.
    pub fn priority(&self, path: impl AsRef<Path>) -> Result<i32> {
        self.on_node("get the priority of", path.as_ref(), Follow::Yes, |stack, node| {
            stack.layer.priority(&stack.caller, node, None)
        })
    }

    /// Sets the replacement policy of one priority.
    pub fn set_policy(&self, priority: i32, policy: Policy) -> Result<()> {
        let stack = self.stack()?;
        stack.layer.policy(&stack.caller, priority, Some(policy)).map(drop)
    }

    /// The replacement policy of one priority.
    pub fn policy(&self, priority: i32) -> Result<Policy> {
        let stack = self.stack()?;
        stack.layer.policy(&stack.caller, priority, None)
    }

    #[inline]
    pub(crate) fn stack(&self) -> Result<&Stack> {
        self.view.get()
    }

    pub(crate) fn volume(&self) -> Result<&Arc<Volume>> {
        self.stack()?.volume.as_ref().ok_or_else(unsupported)
    }

    /// The volume, if no layer is stacked on it in this view.
    pub(crate) fn bare_volume(&self) -> Option<&Arc<Volume>> {
        let layer = Arc::as_ptr(&self.stack().ok()?.layer);
        self.volume().ok().filter(|volume| std::ptr::addr_eq(Arc::as_ptr(volume), layer))
    }

    /// Runs `work` at the last component of `path`, again if a node on the way was gone.
    #[inline]
    pub(crate) fn on_path<T>(
        &self,
        action: &str,
        path: &Path,
        mut work: impl FnMut(&Stack, Walk<'_>) -> Result<T>,
    ) -> Result<T> {
        let stack = self.stack()?;
        while_stale(|| work(stack, stack.walk(path)?)).map_err(|error| error.during(action, path))
    }

    /// As `on_path`, for a call from a path of this view to one of the view `other`. `work` walks
    /// the second path itself, so that errors come in the order in which Linux gives them.
    pub(crate) fn on_paths(
        &self,
        action: &str,
        from: &Path,
        (other, to): (&Self, &Path),
        mut work: impl FnMut(&Stack, Walk<'_>, &Stack) -> Result<()>,
    ) -> Result<()> {
        let (stack, other) = (self.stack()?, other.stack()?);
        let done = stack
            .check_shared_with(other)
            .and_then(|()| while_stale(|| work(stack, stack.walk(from)?, other)));
        done.map_err(|error| error.during(&format!("{action} {from:?} to"), to))
    }

    /// As `on_path`, on the node that the path leads to.
    pub(crate) fn on_node<T>(
        &self,
        action: &str,
        path: &Path,
        follow: Follow,
        mut work: impl FnMut(&Stack, &Node) -> Result<T>,
    ) -> Result<T> {
        self.on_path(action, path, |stack, walk| work(stack, &walk.finish(follow)?))
    }
}

impl Stack {
    #[inline]
    pub fn walk<'a>(&'a self, path: &'a Path) -> Result<Walk<'a>> {
        let start = self.start.as_ref().filter(|_| !path.has_root());
        Walk::new(&*self.layer, &self.caller, &self.root, start, path)
    }
}

#[inline]
fn while_stale<T>(mut work: impl FnMut() -> Result<T>) -> Result<T> {
    let mut retries = 0;
    loop {
        match work() {
            Err(error) if error.errno() == libc::ESTALE && retries < STALE_RETRIES => retries += 1,
            result => return result,
        }
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("transport", &self.transport()).finish_non_exhaustive()
    }
}
