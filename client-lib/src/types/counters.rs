//! The client's event counts.

use dafs_proto::Op;

macro_rules! counts {
    ($($variant:ident $name:literal)*) => {
        #[derive(Clone, Copy)]
        pub(crate) enum Count { $($variant),* }
        pub(crate) const NAMES: &[&str] = &[$($name),*];
    };
}

counts! {
    Requests "requests"
    RequestsLookup "requests_lookup"
    RequestsOpen "requests_open"
    RequestsClose "requests_close"
    RequestsList "requests_list"
    RequestsStat "requests_stat"
    RequestsSetattr "requests_setattr"
    RequestsNames "requests_names"
    RequestsRead "requests_read"
    RequestsWrite "requests_write"
    RequestsSync "requests_sync"
    RequestsDelegation "requests_delegation"
    RequestsLock "requests_lock"
    RequestsOther "requests_other"
    ReadHits "read_hits"
    ReadMisses "read_misses"
    BlocksFetched "blocks_fetched"
    BlocksFromDisk "blocks_from_disk"
    BlocksReadAhead "blocks_read_ahead"
    BlocksWritten "blocks_written"
    UncachedReads "uncached_reads"
    UncachedWrites "uncached_writes"
    Recalls "recalls"
    Reconnects "reconnects"
    Paths "paths"
    PathBytes "path_bytes"
    VolumeValidations "volume_validations"
    WritesLost "writes_lost"
    Registrations "registrations"
    RegisteredBytes "registered_bytes"
}

#[derive(Debug, Default)]
pub(crate) struct Counters(dafs_os::counter::Counters<{ NAMES.len() }>);

impl Counters {
    #[inline]
    pub fn add(&self, count: Count, n: u64) {
        self.0.add(count as usize, n);
    }

    /// Counts a request, and a chain under the kind of its first operation.
    pub fn add_request(&self, ops: &[Op]) {
        let kind = match ops.first() {
            Some(Op::Lookup { .. } | Op::ReadLink { .. }) => Count::RequestsLookup,
            Some(Op::Open { .. } | Op::Reopen { .. }) => Count::RequestsOpen,
            Some(Op::Close { .. }) => Count::RequestsClose,
            Some(Op::List { .. }) => Count::RequestsList,
            Some(Op::GetAttr { .. } | Op::GetXattr { .. } | Op::ListXattrs { .. }) => {
                Count::RequestsStat
            }
            Some(Op::SetAttr { .. } | Op::SetXattr { .. }) => Count::RequestsSetattr,
            Some(Op::Create { .. } | Op::Link { .. } | Op::Remove { .. } | Op::Rename { .. }) => {
                Count::RequestsNames
            }
            Some(Op::Read { .. } | Op::ReadSmall { .. }) => Count::RequestsRead,
            Some(Op::Write { .. } | Op::Append { .. } | Op::WriteBack { .. }) => {
                Count::RequestsWrite
            }
            Some(Op::Commit { .. }) => Count::RequestsSync,
            Some(Op::Acquire { .. }) => Count::RequestsDelegation,
            Some(
                Op::Lock { .. } | Op::CancelLock { .. } | Op::Unlock { .. } | Op::TestLock { .. },
            ) => Count::RequestsLock,
            _ => Count::RequestsOther,
        };
        self.add(Count::Requests, 1);
        self.add(kind, 1);
    }

    pub fn get(&self, name: &str) -> Option<u64> {
        NAMES.iter().position(|known| *known == name).map(|index| self.0.get(index))
    }
}

pub(crate) fn counter_names() -> impl Iterator<Item = &'static str> {
    NAMES.iter().chain(dafs_cache::COUNTERS).chain(&["dirty_bytes", "nodes", "offline"]).copied()
}
