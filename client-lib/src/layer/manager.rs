//! Coherence between the layers of one client.

mod registry;

use std::ops::Range as Bytes;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use dafs_coherence::{Holder, Mode, Object, Range};

use super::{Caller, Delegation, Handle, Hold, Layer, Node, Opened, Target, Watcher};
use crate::{Attributes, Metadata, OpenOptions, Result, View};
use registry::{Pin, Purpose, Registry};

/// Lets several stacks of layers share the layer beneath them, and each cache what it has read.
///
/// To each [`view`](Self::view), the others are like other clients. A call through a view registers
/// what it touches of a regular file: a range of bytes, or the attributes. Before another view does
/// what conflicts with that, this one's [`Watcher`]s are told and its [`Hold`]s end. Afterwards
/// [`Layer::delegation`] leaves it out, and has a new version.
///
/// Calls that reach the layer beneath by another way are not seen.
pub struct CacheManager {
    below: Arc<dyn Layer>,
    registry: Arc<Registry>,
    views: AtomicU64,
}

impl CacheManager {
    /// A manager with no views yet.
    pub fn new(below: Arc<dyn Layer>) -> Self {
        Self { below, registry: Arc::new(Registry::new()), views: AtomicU64::new(0) }
    }

    /// A new view of the layer beneath, to use as it is or to stack layers on.
    pub fn view(&self) -> impl Layer + use<> {
        let holder = Holder(self.views.fetch_add(1, Relaxed));
        let member = Member { registry: Arc::clone(&self.registry), holder };
        ManagedView { below: Arc::clone(&self.below), member }
    }
}

/// One view's way to the registry.
#[derive(Clone)]
struct Member {
    registry: Arc<Registry>,
    holder: Holder,
}

impl Member {
    fn call(&self, node: &Node, object: Object, mode: Mode) -> Option<Pin> {
        let is_nothing = matches!(object, Object::Data(range) if range.is_empty());
        (node.format() == libc::S_IFREG && !is_nothing)
            .then(|| self.registry.pin(self.holder, node, (object, mode), Purpose::Call))
    }
}

struct ManagedView {
    below: Arc<dyn Layer>,
    member: Member,
}

impl Layer for ManagedView {
    fn below(&self) -> Option<&dyn Layer> {
        Some(&*self.below)
    }

    fn metadata(&self, caller: &Caller, node: &Node) -> Result<Metadata> {
        let _pin = self.member.call(node, Object::Attrs, Mode::Shared);
        self.below.metadata(caller, node)
    }

    fn set_attributes(&self, caller: &Caller, node: &Node, changes: &Attributes) -> Result<()> {
        // One after the other, since whoever waits with a pin may be waited for.
        if let Some(len) = changes.len {
            let _pin = self.member.call(node, Object::Data(Range::from(len)), Mode::Exclusive);
            self.below.set_attributes(caller, node, &Attributes::new().len(len))?;
        }
        let _pin = self.member.call(node, Object::Attrs, Mode::Exclusive);
        self.below.set_attributes(caller, node, &Attributes { len: None, ..*changes })
    }

    fn open(&self, caller: &Caller, target: Target<'_>, options: &OpenOptions) -> Result<Opened> {
        let mut opened = self.below.open(caller, target, &options.truncate(false))?;
        if opened.node.format() == libc::S_IFREG {
            let (node, member) = (opened.node.clone(), self.member.clone());
            opened.handle =
                opened.handle.map(|below| Box::new(ManagedFile { below, node, member }) as _);
        }
        opened.truncated_as_asked(self, caller, options)
    }

    fn delegation(&self, node: &Node, range: Bytes<u64>) -> Delegation {
        let below = self.below.delegation(node, range.clone());
        if node.format() != libc::S_IFREG {
            return below;
        }
        let Member { registry, holder } = &self.member;
        registry.within(below, *holder, node, Range::new(range.start, range.end))
    }

    fn watch(&self, watcher: Weak<dyn Watcher>) {
        self.member.registry.watch(self.member.holder, watcher.clone());
        self.below.watch(watcher);
    }
}

struct ManagedFile {
    below: Box<dyn Handle>,
    node: Node,
    member: Member,
}

impl ManagedFile {
    fn call(&self, range: Range, mode: Mode) -> Option<Pin> {
        self.member.call(&self.node, Object::Data(range), mode)
    }
}

impl Handle for ManagedFile {
    fn below(&self) -> Option<&dyn Handle> {
        Some(&*self.below)
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        let _pin = self.call(Range::at(offset, buffer.len() as u64), Mode::Shared);
        self.below.read_at(buffer, offset)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> Result<usize> {
        let _pin = self.call(Range::at(offset, data.len() as u64), Mode::Exclusive);
        self.below.write_at(data, offset)
    }

    fn append(&self, data: &[u8]) -> Result<Bytes<u64>> {
        let _pin = self.call(Range::ALL, Mode::Exclusive);
        self.below.append(data)
    }

    fn set_len(&self, len: u64) -> Result<()> {
        let _pin = self.call(Range::from(len), Mode::Exclusive);
        self.below.set_len(len)
    }

    fn allocate(&self, mode: i32, offset: u64, len: u64) -> Result<()> {
        let _pin = self.call(Range::from(offset), Mode::Exclusive);
        self.below.allocate(mode, offset, len)
    }

    fn view(&self, offset: u64) -> Result<View> {
        let _pin = self.call(Range::from(offset), Mode::Shared);
        self.below.view(offset)
    }

    fn hold(&self, range: Bytes<u64>, exclusive: bool) -> Result<Hold> {
        if range.is_empty() {
            return self.below.hold(range, exclusive);
        }
        let mode = if exclusive { Mode::Exclusive } else { Mode::Shared };
        let wanted = (Object::Data(Range::new(range.start, range.end)), mode);
        // Before the hold beneath, or a view that is waited for could queue behind that.
        let pin = self.member.registry.pin(self.member.holder, &self.node, wanted, Purpose::Hold);
        let mut hold = self.below.hold(range, exclusive)?;
        hold.version = hold.version.wrapping_add(pin.changes);
        Ok(hold.and(pin))
    }
}
