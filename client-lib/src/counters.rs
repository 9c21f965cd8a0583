//! The client's event counts.

macro_rules! counts {
    ($($variant:ident $name:literal)*) => {
        #[derive(Clone, Copy)]
        pub(crate) enum Count { $($variant),* }
        pub(crate) const NAMES: &[&str] = &[$($name),*];
    };
}

counts! {
    Requests "requests"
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

    pub fn get(&self, name: &str) -> Option<u64> {
        NAMES.iter().position(|known| *known == name).map(|index| self.0.get(index))
    }
}
