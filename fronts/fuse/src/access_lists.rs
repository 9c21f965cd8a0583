//! The POSIX access lists of one file, kept while its attributes are delegated.
//!
//! The kernel enforces the lists, and drops its copy whenever it renews a name or the attributes.
//! Without this copy, each of those renewals would cost a trip to the server.

/// Which of a file's two lists.
#[derive(Clone, Copy, PartialEq)]
pub enum List {
    Access,
    Default,
}

impl List {
    pub fn named(name: &std::ffi::OsStr) -> Option<Self> {
        [Self::Access, Self::Default].into_iter().find(|list| name == list.name())
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Access => dafs_proto::ACCESS_LIST,
            Self::Default => dafs_proto::DEFAULT_LIST,
        }
    }
}

#[derive(Default)]
pub struct AccessLists {
    /// Grows whenever the lists may have changed, so that an answer which that overtook is not kept.
    epoch: u64,
    /// By `List`. The value is empty if the file has no such list.
    known: [Option<Box<[u8]>>; 2],
    /// The kernel may have a list that no recall would take from it.
    undelegated: bool,
}

impl AccessLists {
    pub fn epoch(&self) -> u64 {
        self.epoch
    }

    pub fn get(&self, list: List) -> Option<&[u8]> {
        self.known[list as usize].as_deref()
    }

    /// Takes in a list. `delegated_since` is the epoch before it was fetched, if the attributes
    /// were delegated then.
    pub fn learn(&mut self, list: List, value: &[u8], delegated_since: Option<u64>) {
        if delegated_since == Some(self.epoch) {
            self.known[list as usize] = Some(value.into());
        } else {
            self.undelegated = true;
        }
    }

    pub fn invalidate(&mut self) {
        self.epoch += 1;
        self.known = Default::default();
    }

    pub fn is_undelegated(&self) -> bool {
        self.undelegated
    }

    /// Whether the kernel has to ask for the attributes once more, which makes it drop its lists.
    pub fn take_undelegated(&mut self) -> bool {
        std::mem::take(&mut self.undelegated)
    }
}
