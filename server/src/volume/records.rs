//! What the next server will know of each client, and writing that down.
//!
//! A client that is on record as trusted may reclaim whatever it says it held. So the server takes
//! nothing from a client until the record says otherwise. Records are written outside the volume's
//! lock, and again until that works. While the state directory fails, a mark on the export's root
//! stands in for the record; if that fails too, the client keeps what it holds.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use dafs_coherence::Holder;
use dafs_os::clock;
use dafs_proto::Rights;

use super::{Locked, Phase, Volume};
use crate::export::Export;
use crate::state::{Earlier, marks};

/// What the next server will know of a client.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Record {
    Absent,
    /// The next server waits for the client, which may be using delegations. It lets the client
    /// reclaim none, because the client may have lost some without knowing.
    Untrusted,
    Trusted,
}

#[derive(Default)]
pub(crate) struct Records {
    /// A client that is missing here has no record on disk, and needs none.
    clients: BTreeMap<u64, Entry>,
    unwritten: BTreeSet<u64>,
    /// Whether the volume's boot number has changed since it was written.
    pub is_boot_unwritten: bool,
    /// Whether the pool has a job that will write what is unwritten.
    is_scheduled: bool,
    /// When to try again, if the last write failed.
    retry_at: Option<Duration>,
}

struct Entry {
    wanted: Record,
    /// What is on stable storage. It is unknown while a write is under way, and after one has failed.
    stored: Option<Record>,
    /// Whether the next server might let the client reclaim.
    may_be_trusted: bool,
}

/// The clients that are marked as untrusted on the export's root. Whoever writes holds its lock.
pub(super) type Marked = BTreeSet<u64>;

impl Records {
    /// Takes over the last server's records and marks, and corrects `earlier` by the marks.
    pub fn inherit(export: &Export, earlier: &mut Earlier) -> (Self, Marked) {
        let root = export.descriptor(&export.root, Rights::READ);
        // A root that the server cannot open, it cannot have marked.
        let marked =
            root.map_or_else(|_| Ok(Marked::new()), |root| marks::read(&*export.storage, &root));
        let marked = marked.unwrap_or_else(|error| {
            tracing::warn!("no client may reclaim its delegations: {error}");
            earlier.clients.iter().map(|&(client, _)| client).collect()
        });
        let mut records = Self { unwritten: marked.clone(), ..Self::default() };
        for &client in &marked {
            let entry = Entry { wanted: Record::Absent, stored: None, may_be_trusted: false };
            records.clients.insert(client, entry);
        }
        for (client, is_trusted) in &mut earlier.clients {
            *is_trusted &= !marked.contains(client);
            let wanted = if *is_trusted { Record::Trusted } else { Record::Untrusted };
            let stored = (!marked.contains(client)).then_some(wanted);
            records.clients.insert(*client, Entry { wanted, stored, may_be_trusted: *is_trusted });
        }
        (records, marked)
    }

    pub fn wanted(&self, client: u64) -> Record {
        self.clients.get(&client).map_or(Record::Absent, |entry| entry.wanted)
    }

    /// Has the record written in the background, unless the caller comes first with
    /// [`Volume::write_records`].
    pub fn want(&mut self, client: u64, record: Record) {
        if self.wanted(client) != record {
            let absent =
                Entry { wanted: record, stored: Some(Record::Absent), may_be_trusted: false };
            self.clients.entry(client).or_insert(absent).wanted = record;
            self.unwritten.insert(client);
        }
    }

    /// Asks that the client be trusted no more, and tells whether that is on stable storage.
    pub fn distrust(&mut self, client: u64) -> bool {
        if self.wanted(client) == Record::Trusted {
            self.want(client, Record::Untrusted);
        }
        self.clients.get(&client).is_none_or(|entry| !entry.may_be_trusted)
    }

    /// Whether the record that is wanted is on stable storage.
    pub fn is_written(&self, client: u64) -> bool {
        self.clients.get(&client).is_none_or(|entry| entry.stored == Some(entry.wanted))
    }

    pub fn is_failing(&self) -> bool {
        self.retry_at.is_some()
    }

    pub fn is_idle(&self) -> bool {
        self.unwritten.is_empty() && !self.is_boot_unwritten
    }

    fn begin_writing(&mut self) -> Vec<(u64, Record)> {
        let begin = |client| {
            let entry = self.clients.get_mut(&client)?;
            entry.stored = None;
            entry.may_be_trusted |= entry.wanted == Record::Trusted;
            Some((client, entry.wanted))
        };
        std::mem::take(&mut self.unwritten).into_iter().filter_map(begin).collect()
    }

    fn note_written(&mut self, client: u64, record: Record) {
        let Some(entry) = self.clients.get_mut(&client) else { return };
        (entry.stored, entry.may_be_trusted) = (Some(record), record == Record::Trusted);
        if (entry.wanted, record) == (Record::Absent, Record::Absent) {
            self.clients.remove(&client);
        }
    }

    /// Queues a failed batch again. Gives its clients that must not be trusted, but whose stored
    /// record may still say that they are.
    fn note_failed(&mut self, batch: &[(u64, Record)]) -> Vec<u64> {
        self.unwritten.extend(batch.iter().map(|&(client, _)| client));
        let doubted = batch.iter().filter(|(_, record)| *record != Record::Trusted);
        let is_exposed =
            |client: &u64| self.clients.get(client).is_some_and(|it| it.may_be_trusted);
        doubted.map(|&(client, _)| client).filter(is_exposed).collect()
    }
}

impl Locked<'_> {
    /// Has the pool write the records that have changed.
    pub(super) fn schedule_records(&mut self) {
        let records = &self.records;
        let is_due = !records.is_idle()
            && !records.is_scheduled
            && records.retry_at.is_none_or(|time| time <= clock::now());
        if is_due && !matches!(self.phase, Phase::Closed) {
            self.records.is_scheduled = true;
            let volume = self.volume.clone();
            self.run_in_pool(move || {
                // A failure is logged, and the timer has it tried again.
                let _ = volume.write_records();
                volume.lock().records.is_scheduled = false;
            });
        }
    }
}

impl Volume {
    /// Waits for one attempt to write the session's record, if that has changed.
    pub fn await_record(self: &Arc<Self>, holder: Holder) {
        let core = self.lock();
        if core.sessions.get(&holder).is_some_and(|it| !core.records.is_written(it.client)) {
            drop(core);
            // A failure is logged, and the timer has it tried again.
            let _ = self.write_records();
        }
    }

    /// Writes all records that have changed, with one sync.
    pub fn write_records(self: &Arc<Self>) -> io::Result<()> {
        let mut marked = self.recording.lock();
        let mut core = self.lock();
        let batch = core.records.begin_writing();
        let boot = std::mem::take(&mut core.records.is_boot_unwritten).then_some(core.boot);
        drop(core);
        if batch.is_empty() && boot.is_none() {
            return Ok(());
        }
        let result = self.store_records(&batch, boot, &mut marked);
        let mut core = self.lock();
        if let Err(error) = &result {
            let retry_at = clock::now() + (self.lease / 8).min(Duration::from_secs(1));
            if core.records.retry_at.replace(retry_at).is_none() {
                tracing::error!(volume = ?self.name, "{error}; no client can join until that is mended");
            }
            core.records.is_boot_unwritten |= boot.is_some();
            let exposed = core.records.note_failed(&batch);
            drop(core);
            self.mark(&exposed, &mut marked);
        } else {
            batch.iter().for_each(|&(client, record)| core.records.note_written(client, record));
            if core.records.retry_at.take().is_some() {
                tracing::info!(volume = ?self.name, "the state directory can be written again");
            }
        }
        if result.is_err() || batch.iter().any(|(_, record)| *record != Record::Trusted) {
            // The timer has it tried again, or may be waiting for it to take something away.
            self.alarm.notify_one();
        }
        result
    }

    fn store_records(
        &self,
        batch: &[(u64, Record)],
        boot: Option<u64>,
        marked: &mut Marked,
    ) -> io::Result<()> {
        boot.map(|told| self.store.change_boot(told, self.host.boot)).transpose()?;
        for &(client, record) in batch {
            match record {
                Record::Absent => self.store.remove_client(client)?,
                _ => self.store.set_client(client, record == Record::Trusted)?,
            }
        }
        self.store.sync_clients()?;
        if batch.iter().any(|(client, _)| marked.contains(client)) {
            let rest = marked.iter().filter(|&it| batch.iter().all(|(client, _)| client != it));
            let rest = rest.copied().collect();
            self.write_marks(&rest)?;
            *marked = rest;
        }
        Ok(())
    }

    fn mark(self: &Arc<Self>, clients: &[u64], marked: &mut Marked) {
        if clients.is_empty() {
            return;
        }
        let before = marked.len();
        // A write that fails may have taken effect, and must then be undone in its time.
        marked.extend(clients);
        match self.write_marks(marked) {
            Ok(()) => {
                let records = &mut self.lock().records;
                for client in clients {
                    records.clients.entry(*client).and_modify(|it| it.may_be_trusted = false);
                }
            }
            Err(error) if marked.len() > before => tracing::error!(
                volume = ?self.name,
                "{error}; clients that do not answer keep their delegations and locks until the \
                 state directory can be written"
            ),
            Err(_) => {}
        }
    }

    fn write_marks(&self, marked: &Marked) -> io::Result<()> {
        if !self.is_owner() {
            return Err(io::Error::other("this server is no longer the volume's owner"));
        }
        let root = self.export.descriptor(&self.export.root, Rights::READ)?;
        marks::write(&*self.export.storage, &root, marked)
    }
}
