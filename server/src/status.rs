//! A volume's clients, delegations, locks and recalls, as JSON.

use std::fmt::Write;
use std::sync::Arc;

use dafs_coherence::Holder;
use dafs_os::clock;
use dafs_proto::{LockFamily, LockRecovery, Mode, NodeId, Object, Range};
use serde_json::{Value, json};

use crate::link::Link;
use crate::locks::State;
use crate::volume::{Locked, Phase, Volume};

/// The bytes that the clients, and each of the other lists, may take. The totals count the rest.
const CLIENTS_ROOM: usize = 56 << 10;
const LIST_ROOM: usize = 12 << 10;

impl Volume {
    /// Paths and other clients' names are shown only to whoever could find them out anyway.
    pub fn status(self: &Arc<Self>, asker: &Link) -> Vec<u8> {
        let principal = &asker.principal;
        let sees_all = principal.acts_for_others
            || [0, self.host.identity.uid].contains(&principal.identity.uid);
        let cluster = self.host.cluster.as_ref();
        let cluster = cluster.map(|it| it.describe(|name| sees_all || name == self.name));
        let core = self.lock();
        let shows = |holder: Holder| {
            sees_all || core.sessions.get(&holder).is_some_and(|it| it.principal == *principal)
        };
        let sessions = || core.sessions.keys().copied().filter(|&holder| shows(holder));
        let delegations =
            core.table.delegations().filter(|it| shows(it.0)).map(|(holder, need)| {
                let mut entry = core.describe(Some(holder), need.node, need.object);
                entry["mode"] = mode(need.mode).into();
                entry
            });
        let recalls = sessions()
            .flat_map(|holder| core.table.unanswered(holder).map(move |recall| (holder, recall)));
        let recalls = recalls.map(|(holder, recall)| {
            let mut entry = core.describe(Some(holder), recall.node, recall.object);
            entry["downgrade"] = recall.downgrade.into();
            entry
        });
        let held =
            core.locks.table.pieces().map(|(node, it)| (node, it.client, it.lock, state(it.state)));
        let waiting =
            core.locks.table.waiters().map(|(node, it)| (node, it.client, it.lock, "waiting"));
        let locks = held.chain(waiting).filter_map(|(node, client, lock, state)| {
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
        });
        let totals: serde_json::Map<_, _> =
            core.readings().into_iter().map(|it| (it.name.to_owned(), it.value.into())).collect();
        let status = json!({
            "version": env!("CARGO_PKG_VERSION"),
            "volume": self.name,
            "phase": match core.phase {
                Phase::Grace(_) => "grace",
                Phase::Serving => "serving",
                Phase::Draining | Phase::Closed => "stopping",
            },
            "lease_seconds": self.lease.as_secs_f64(),
            "cluster": cluster,
            "totals": totals,
            "clients": fit(CLIENTS_ROOM, sessions().map(|holder| core.describe_client(holder))),
            "delegations": fit(LIST_ROOM, delegations),
            "locks": fit(LIST_ROOM, locks),
            "recalls": fit(LIST_ROOM, recalls),
        });
        status.to_string().into_bytes()
    }
}

impl Locked<'_> {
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
