//! A caller's own share of the block cache.

use std::sync::Arc;

use dafs_cache::{Cache, Manager};

/// A manager of the cache, for as long as it is in use.
#[derive(Debug)]
pub(crate) struct Tenant {
    cache: Arc<Cache>,
    pub manager: Manager,
}

impl Tenant {
    pub fn new(cache: Arc<Cache>) -> Self {
        Self { manager: cache.new_manager(), cache }
    }
}

impl Drop for Tenant {
    fn drop(&mut self) {
        self.cache.drop_manager(self.manager);
    }
}
