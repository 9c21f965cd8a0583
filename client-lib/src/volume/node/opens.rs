//! The opens of one node in this client, and their share reservations.

use dafs_coherence::client::NodeState;
use dafs_proto::Rights;

use crate::{Error, OpenOptions, Result};

/// How often a node is open here, and for what.
#[derive(Default)]
pub(in crate::volume) struct Opens {
    all: u32,
    /// For reading and for writing.
    access: [u32; 2],
    deny: [u32; 2],
}

/// What one open does and denies.
#[derive(Clone, Copy)]
pub(in crate::volume) struct Share {
    pub access: [bool; 2],
    pub deny: [bool; 2],
}

impl Share {
    #[inline]
    pub fn of(options: &OpenOptions) -> Self {
        let deny = [options.deny_read, options.deny_write];
        Self { access: [options.read, options.write], deny }
    }
}

pub(in crate::volume) fn rights([read, write]: [bool; 2]) -> Rights {
    Rights(u8::from(read) * Rights::READ.0 + u8::from(write) * Rights::WRITE.0)
}

impl Opens {
    pub fn any(&self) -> bool {
        self.all > 0
    }

    pub fn denies(&self) -> bool {
        self.deny != [0; 2]
    }

    #[inline]
    pub fn check(&self, share: Share) -> Result<()> {
        let clash = |kind: usize| {
            (share.access[kind] && self.deny[kind] > 0)
                || (share.deny[kind] && self.access[kind] > 0)
        };
        if clash(0) || clash(1) {
            return Err(Error::new(libc::EBUSY, "a share reservation stands in the way"));
        }
        Ok(())
    }

    #[inline]
    pub fn count(&mut self, share: Share, by: i32) {
        self.all = self.all.wrapping_add_signed(by);
        for kind in 0..2 {
            let add = |count: u32, on: bool| count.wrapping_add_signed(by * i32::from(on));
            self.access[kind] = add(self.access[kind], share.access[kind]);
            self.deny[kind] = add(self.deny[kind], share.deny[kind]);
        }
    }

    /// Counts an open before its entry's serial is taken in. Otherwise another thread could report
    /// that serial without the open.
    pub fn expect(&mut self, share: Share, by: i32) {
        self.count(Share { deny: [false; 2], ..share }, by);
    }

    /// What the node is open for, and what is denied. Delayed writes count as an open: they must
    /// reach whoever has the file open after its last name is gone.
    pub fn summary(&self, state: &NodeState) -> (Rights, Rights) {
        let mut access = rights(self.access.map(|count| count > 0));
        if access == Rights::NONE && (self.any() || state.is_dirty()) {
            access = Rights::EXECUTE;
        }
        (access, rights(self.deny.map(|count| count > 0)))
    }
}
