//! A volume's clients, delegations, locks, recalls and activity, as JSON.

use std::fmt::Write;
use std::sync::Arc;

use dafs_coherence::Holder;
use dafs_os::clock;
use dafs_proto::{LockFamily, LockRecovery, Mode, NodeId, Object, Range, Rights};
use serde_json::{Value, json};

use crate::activity::{Activity, BOUNDS, Count, KINDS};
use crate::export::Node;
use crate::link::SessionLink;
use crate::locks::State;
use crate::volume::{Locked, Phase, Volume};

/// The bytes that the clients, and each of the other lists, may take. The totals count the rest.
const CLIENTS_ROOM: usize = 56 << 10;
const LIST_ROOM: usize = 12 << 10;
/// The same for the clients in a report of activity.
const ACTIVITY_ROOM: usize = 80 << 10;
/// The bytes of a failed reload's message that are shown.
const MAX_REASON: usize = 500;

impl Volume {
    /// Paths and other clients' names are shown only to whoever could find them out anyway.
    fn shows_all_to(&self, asker: &SessionLink) -> bool {
        let principal = &asker.principal;
        principal.acts_for_others && !principal.squashes_root
            || [0, self.host.identity.uid].contains(&principal.identity.uid)
    }

    /// Of the whole volume, or with the lists cut down to one `file`.
    pub fn status(self: &Arc<Self>, asker: &SessionLink, file: Option<&Node>) -> Value {
        let sees_all = self.shows_all_to(asker);
        let concerns = |id: NodeId| file.is_none_or(|file| file.id == id);
        let cluster = self.host.cluster.as_ref();
        let cluster = cluster.map(|it| it.describe(|name| sees_all || name == self.name));
        let core = self.lock();
        let shows = |holder: Holder| sees_all || core.is_of_one_key(holder, asker.holder);
        let sessions = || core.sessions.keys().copied().filter(|&holder| shows(holder));
        let delegations = core.table.delegations().filter(|it| concerns(it.1.node) && shows(it.0));
        let delegations = delegations.map(|(holder, need)| {
            let mut entry = core.describe(Some(holder), need.node, need.object);
            entry["mode"] = mode(need.mode).into();
            entry
        });
        let recalls = sessions()
            .flat_map(|holder| core.table.unanswered(holder).map(move |recall| (holder, recall)));
        let recalls = recalls.filter(|it| concerns(it.1.node)).map(|(holder, recall)| {
            let waited = |sent| clock::now().saturating_sub(sent).as_secs_f64();
            let mut entry = core.describe(Some(holder), recall.node, recall.object);
            entry["waiting_seconds"] = core.table.sent_at(holder, recall.id).map(waited).into();
            entry["write_back_failed"] = core.table.is_stuck(holder, recall.node).into();
            entry["downgrade"] = recall.downgrade.into();
            entry
        });
        let held =
            core.locks.pieces().map(|(node, it)| (node, it.client, it.lock, state(it.state)));
        let waiting = core.locks.waiters().map(|(node, it)| (node, it.client, it.lock, "waiting"));
        let locks = held.chain(waiting).filter(|it| concerns(it.0)).filter_map(
            |(node, client, lock, state)| {
                let holder = core.holder_of(client);
                let mut entry = (sees_all || shows(holder?))
                    .then(|| core.describe(holder, node, Object::Data(lock.range)))?;
                entry["object"] =
                    if lock.family == LockFamily::Whole { "file" } else { "range" }.into();
                entry["mode"] = mode(lock.mode).into();
                entry["recovery"] = recovery(lock.recovery).into();
                entry["state"] = state.into();
                entry["pid"] = lock.pid.into();
                Some(entry)
            },
        );
        let totals: serde_json::Map<_, _> =
            core.metrics().into_iter().map(|it| (it.name.to_owned(), it.value.into())).collect();
        let referrers =
            file.map(|file| Vec::from_iter(file.referrers.lock().iter().map(|it| it.holder)));
        let clients = sessions().filter(|it| referrers.as_ref().is_none_or(|all| all.contains(it)));
        let reload_failure = self.host.reload_failure.lock().clone().filter(|_| sees_all);
        let mut status = json!({
            "version": env!("CARGO_PKG_VERSION"),
            "volume": self.name,
            "phase": match core.phase {
                Phase::Grace(_) => "grace",
                Phase::Serving => "serving",
                Phase::Draining | Phase::Closed => "stopping",
            },
            "lease_seconds": self.lease.as_secs_f64(),
            "session": asker.holder.0,
            "slow_seconds": self.host.slow.threshold().as_secs_f64(),
            "reload_failure": reload_failure.as_ref().map(|it| &it[..it.floor_char_boundary(MAX_REASON)]),
            "cluster": cluster,
            "totals": totals,
            "clients": fit(CLIENTS_ROOM, clients.map(|holder| core.describe_client(holder))),
            "delegations": fit(LIST_ROOM, delegations),
            "locks": fit(LIST_ROOM, locks),
            "recalls": fit(LIST_ROOM, recalls),
        });
        if let Some(file) = file {
            let referrers = file.referrers.lock();
            let opens =
                referrers.iter().filter(|it| it.may_be_open() && shows(it.holder)).map(|it| {
                    let (access, deny) = it.access_and_denial();
                    json!({
                        "session": it.holder.0,
                        "access": rights(access),
                        "denies": rights(deny),
                        "certain": !it.silent,
                    })
                });
            status["opens"] = fit(LIST_ROOM / 2, opens).into();
            status["hidden_clients"] =
                referrers.iter().filter(|it| !shows(it.holder)).count().into();
            drop(referrers);
            status["path"] = text(&file.path()).into();
        }
        status
    }

    /// What the volume and each client have done so far, with the latest to be active first.
    pub fn activity(self: &Arc<Self>, asker: &SessionLink) -> Value {
        let (sees_all, core) = (self.shows_all_to(asker), self.lock());
        let shows = |holder| {
            holder != asker.holder && (sees_all || core.is_of_one_key(holder, asker.holder))
        };
        let mut sessions =
            Vec::from_iter(core.sessions.iter().filter(|(holder, _)| shows(**holder)));
        sessions.sort_by_key(|(_, session)| std::cmp::Reverse(session.activity.latest));
        let clients = sessions.iter().map(|(holder, session)| {
            json!({
                "session": holder.0,
                "label": session.label,
                "who": session.principal.name,
                "operations": operations(&session.activity),
            })
        });
        let mut all = operations(&core.tally.activity);
        for (kind, times) in KINDS.iter().zip(&core.tally.latencies) {
            if let Some(entry) = all.get_mut(kind) {
                entry["buckets"] = json!(times.buckets);
            }
        }
        json!({
            "volume": self.name,
            "instance": format!("{:x}", self.instance),
            "seconds": clock::now().as_secs_f64(),
            "session": asker.holder.0,
            "newest_session": core.sessions.keys().next_back().map(|holder| holder.0),
            "bucket_microseconds": BOUNDS,
            "operations": all,
            "client_count": sessions.len(),
            "clients": fit(ACTIVITY_ROOM, clients),
        })
    }
}

/// The counts of the kinds that have any.
fn operations(activity: &Activity) -> Value {
    let used = KINDS.iter().zip(&activity.kinds).filter(|(_, count)| count.requests > 0);
    let entry = |(kind, count): (&&str, &Count)| {
        let counts = json!({
            "requests": count.requests,
            "failed": count.failed,
            "read_bytes": count.read,
            "written_bytes": count.written,
            "nanoseconds": count.nanos,
        });
        (kind.to_string(), counts)
    };
    Value::Object(used.map(entry).collect())
}

impl Locked<'_> {
    fn is_of_one_key(&self, a: Holder, b: Holder) -> bool {
        let principal = |holder| self.sessions.get(&holder).map(|session| &session.principal);
        principal(a).is_some() && principal(a) == principal(b)
    }

    /// A client, with how much an eviction would take from it.
    pub fn describe_holdings(&self, holder: Holder) -> Value {
        let (mut entry, client) = (self.describe_client(holder), self.sessions[&holder].client);
        let written =
            self.table.delegations().filter(|it| it.0 == holder && it.1.mode == Mode::Exclusive);
        let written: std::collections::BTreeSet<_> = written.map(|(_, need)| need.node).collect();
        entry["files_held_for_writing"] = written.len().into();
        entry["locks"] = self.locks.pieces().filter(|it| it.1.client == client).count().into();
        entry["lease_seconds"] = self.volume.lease.as_secs_f64().into();
        entry
    }

    fn describe_client(&self, holder: Holder) -> Value {
        let (session, usage) = (&self.sessions[&holder], self.table.usage(holder));
        json!({
            "session": holder.0,
            "label": session.label,
            "who": session.principal.name,
            "state": match (&session.link, session.is_live()) {
                (Some(_), _) => "connected",
                (None, true) => "disconnected",
                (None, false) => "expired",
            },
            "transport": session.link.as_ref().map(|link| link.kind.name()),
            "address": session.link.as_ref().map(|link| &link.origin),
            "idle_seconds": clock::now().saturating_sub(session.heard).as_secs(),
            "files": session.nodes.len(),
            "delegations": usage.delegations,
            "recalls": usage.recalls,
        })
    }

    fn describe(&self, holder: Option<Holder>, id: NodeId, object: Object) -> Value {
        let node = holder.and_then(|holder| self.node(holder, id));
        let node = node.or_else(|| self.volume.export.known_by_id(id));
        let mut entry = json!({
            "session": holder.map(|holder| holder.0),
            "path": node.as_ref().map(|node| text(&node.path())),
            "inode": id.inode,
            "object": match object {
                Object::Attrs => "attributes",
                Object::Data(_) if node.is_some_and(|node| node.is_dir()) => "names",
                Object::Data(_) => "range",
                Object::Volume => "volume",
            },
        });
        if let Object::Data(Range { start, end }) = object {
            entry["start"] = start.into();
            entry["end"] = (end != Range::TAIL).then_some(end).into();
        }
        entry
    }
}

fn fit(mut room: usize, entries: impl Iterator<Item = Value>) -> Vec<Value> {
    let fits = |entry: &Value| {
        room.checked_sub(entry.to_string().len() + 1).map(|left| room = left).is_some()
    };
    entries.take_while(fits).collect()
}

/// The path from `/`, with `\xNN` for each byte that is not UTF-8.
fn text(path: &[u8]) -> String {
    let mut text = "/".to_owned();
    for chunk in path.utf8_chunks() {
        let _ = write!(text, "{}{}", chunk.valid(), chunk.invalid().escape_ascii());
    }
    text
}

fn rights(rights: Rights) -> Option<&'static str> {
    match (rights.contains(Rights::READ), rights.contains(Rights::WRITE)) {
        (true, true) => Some("read-write"),
        (true, false) => Some("read"),
        (false, true) => Some("write"),
        (false, false) => None,
    }
}

fn mode(mode: Mode) -> &'static str {
    if mode == Mode::Shared { "shared" } else { "exclusive" }
}

fn state(state: State) -> &'static str {
    match state {
        State::Reserved { .. } | State::Held => "held",
        State::Broken => "broken",
        State::RollingBack => "rolling back",
    }
}

fn recovery(recovery: LockRecovery) -> &'static str {
    match recovery {
        LockRecovery::Release => "release",
        LockRecovery::Persist => "persist",
        LockRecovery::AutoRecover => "autorecover",
        LockRecovery::Repair => "repair",
    }
}
