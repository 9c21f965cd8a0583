//! Letting go of the files that other clients have removed.
//!
//! A name that has run out stays in the kernel until it is looked up again, and keeps its inode
//! alive there and in the mount. A removal recalls the file's attributes, so the mount looks at
//! each such file afterwards, and takes the name from the kernel if the file is gone.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use dafs_client::Error;
use dafs_client::layer::{Caller, Layer};
use dafs_os::sync::Mutex;
use rustc_hash::FxHashSet;

use crate::inodes::Inode;
use crate::kernel::Kernel;

/// The inodes whose attributes were recalled.
#[derive(Default)]
pub struct Suspects {
    inodes: Mutex<FxHashSet<u64>>,
    checking: AtomicBool,
}

impl Suspects {
    pub fn add(&self, inode: u64) {
        self.inodes.lock().insert(inode);
    }
}

impl Kernel {
    /// Starts a check of the suspects, unless one is running.
    pub fn drop_removed(self: &Arc<Self>, layer: &Arc<dyn Layer>, caller: &Caller) {
        if self.suspects.inodes.lock().is_empty() || self.suspects.checking.swap(true, SeqCst) {
            return;
        }
        let (layer, caller) = (Arc::clone(layer), caller.clone());
        let started = self.errand(move |kernel| {
            let suspects = std::mem::take(&mut *kernel.suspects.inodes.lock());
            for inode in suspects.into_iter().filter_map(|id| kernel.inodes.get(id).ok()) {
                kernel.drop_if_removed(&inode, &*layer, &caller);
            }
            kernel.suspects.checking.store(false, SeqCst);
        });
        if !started {
            self.suspects.checking.store(false, SeqCst);
        }
    }

    fn drop_if_removed(&self, inode: &Inode, layer: &dyn Layer, caller: &Caller) {
        let is_gone = |error: Error| matches!(error.errno(), libc::ESTALE | libc::ENOENT);
        // Beneath any layers, which would read the file for its size. If the file is still there,
        // its attributes are delegated again, so a later removal is heard of too.
        let lowest =
            std::iter::successors(Some(layer), |layer| layer.below()).last().unwrap_or(layer);
        if !lowest.metadata(caller, &inode.node).map_or_else(is_gone, |found| found.links() == 0) {
            return;
        }
        let Some((dir, name)) = inode.state.lock().place.clone() else { return };
        let Ok(dir) = self.inodes.get(dir) else { return };
        // The name may be another file's by now, and in use.
        let is_unused = layer
            .lookup(caller, &dir.node, &name)
            .map_or_else(is_gone, |heir| heir.is_none_or(|heir| self.inodes.find(&heir).is_none()));
        if is_unused {
            self.device.invalidate_name(dir.id, &name, 0);
        }
    }
}
