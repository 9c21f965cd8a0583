//! A session's life: it opens, moves between connections, expires and ends.

use std::sync::Arc;
use std::time::Duration;

use dafs_coherence::Holder;
use dafs_os::{clock, thread};
use dafs_proto::limits::MAX_REFERENCES;
use dafs_proto::{Callback, Continuity, Entry, Failure, Hello, NodeId, ServerMessage, Welcome};
use rustc_hash::FxHashMap;

use super::records::Record;
use super::timer::Delays;
use super::{Core, Locked, Phase, Volume};
use crate::activity::Activity;
use crate::export::Node;
use crate::link::{Caller, SessionLink};
use crate::ops::{Chain, Step, Stop};
use crate::principal::Principal;
use crate::slots::Slots;

/// Sessions in one volume, expired ones included.
const MAX_SESSIONS: usize = 16 << 10;
/// Bytes of a client's label that are kept.
const MAX_LABEL: usize = 256;

pub(crate) struct Session {
    pub client: u64,
    pub label: String,
    pub principal: Principal,
    pub link: Option<Arc<SessionLink>>,
    /// The connections beside `link`, oldest first.
    pub(super) paths: Vec<Arc<SessionLink>>,
    pub slots: Slots,
    /// How many of the session's requests have a claim, running or waiting.
    pub running: usize,
    /// When the client's last message arrived.
    pub heard: Duration,
    pub nodes: FxHashMap<NodeId, Arc<Node>>,
    pub(super) serial: u64,
    pub(super) standing: Standing,
    /// What the next `Welcome` says is left of the session. It stands until the client sends a
    /// message, which shows that a `Welcome` has arrived.
    news: Continuity,
    /// The client has yet to validate what it cached before an expiry or a restart.
    pub(super) recovering: bool,
    /// The volume's boot number when the session began. A later failed sync changes the volume's
    /// number, but this session hears of it from the file's next `Commit`.
    pub boot: u64,
    pub(super) delays: Delays,
    /// Whether removed files stay open for the session. That ends a few leases after its expiry.
    pub keeps_removed_files: bool,
    /// Why the session is being evicted. It ends once the state directory says that its client is not
    /// trusted.
    pub(super) eviction: Option<&'static str>,
    pub activity: Box<Activity>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Standing {
    /// A new connection is taking the session over, and has no `Welcome` yet.
    Arriving,
    Live,
    Expired,
    /// The session is over, and is kept only until its running requests finish.
    Ended,
}

impl Session {
    pub fn is_live(&self) -> bool {
        matches!(self.standing, Standing::Live | Standing::Arriving)
    }

    pub(super) fn has_ended(&self) -> bool {
        self.standing == Standing::Ended
    }

    pub(super) fn add_node(&mut self, node: &Arc<Node>) -> Result<(), Failure> {
        if self.nodes.len() >= MAX_REFERENCES && !self.nodes.contains_key(&node.id) {
            let detail = format!("a session may refer to at most {MAX_REFERENCES} files");
            return Err(Failure::because(libc::EMFILE, detail));
        }
        self.serial = self.serial.saturating_add(1);
        self.nodes.insert(node.id, node.clone());
        Ok(())
    }
}

impl Volume {
    /// Opens or resumes a session on the caller's connection, and sends the `Welcome`.
    pub fn welcome(
        self: &Arc<Self>,
        caller: &Caller,
        principal: &Principal,
        hello: &Hello,
    ) -> Result<Arc<SessionLink>, Failure> {
        let holder = loop {
            if let Some(arrived) = self.lock().arrive(principal, hello)? {
                break arrived;
            }
            thread::sleep(Duration::from_millis(1));
        };
        let link = Arc::new(SessionLink::new(caller, principal.clone(), holder, hello));
        let is_written = || self.lock().records.is_written(hello.client);
        let root = match if is_written() { Ok(()) } else { self.write_records() } {
            Err(error) if !is_written() => Err(Failure::because(libc::EIO, error.to_string())),
            _ => self.root_entry(&link),
        };

        let mut core = self.lock();
        let open = self.is_owner() && matches!(core.phase, Phase::Serving | Phase::Grace(_));
        let reclaims = core.is_reclaiming(holder);
        let session = core.sessions.get_mut(&holder).ok_or_else(stopping)?;
        (session.standing, session.heard) = (Standing::Live, clock::now());
        self.alarm.notify_one();
        self.watch_alarm.notify_one();
        let root = root.and_then(|root| if open { Ok(root) } else { Err(stopping()) })?;
        if session.eviction.is_some() {
            return Err(evicted());
        }
        if session.news == Continuity::Grace && !reclaims {
            session.news = Continuity::New;
        }
        session.link = Some(link.clone());
        session.keeps_removed_files = true;
        let (continuity, boot) = (session.news, session.boot);
        core.table.join(holder, link.block);
        core.table.unanswered(holder).for_each(|it| link.call_back(Callback::Recall(it.into())));
        for (id, node) in core.questions.put_to(holder) {
            link.call_back(Callback::GetAttr { id, node });
        }
        link.send(&ServerMessage::Welcome(Welcome {
            version: dafs_proto::VERSION.min(hello.version),
            features: hello.features & dafs_proto::feature::ALL,
            continuity,
            lease: self.lease.as_millis() as u32,
            boot,
            root,
            standbys: core.standbys.clone(),
        }));
        Ok(link)
    }

    fn root_entry(self: &Arc<Self>, link: &SessionLink) -> Result<Entry, Failure> {
        let claim = self.lock().table.begin(link.holder);
        let entry = Step::new(self, link, None, claim, &mut Chain::new(0, 0)).root_entry();
        self.lock().table.release(claim, clock::now());
        entry.map_err(|stop| match stop {
            Stop::Fail(failure) => failure,
            _ => stopping(),
        })
    }

    /// The connection is gone. The session waits for another until its lease runs out.
    pub fn hang_up(self: &Arc<Self>, link: &SessionLink) {
        let mut core = self.lock();
        if link.main.is_some() {
            core.remove_path(link);
        } else if !link.is_fenced() {
            core.detach(link.holder);
        }
    }

    /// Frees all that the session holds. The connection stays open for the reply.
    pub fn end_session(self: &Arc<Self>, link: &SessionLink) {
        let Some(client) = self.lock().hear(link).map(|session| session.client) else { return };
        self.free_locks(client);
        let mut core = self.lock();
        if link.is_fenced() {
            return;
        }
        // The client's other requests may have taken locks meanwhile.
        core.fail_locks(client);
        core.detach(link.holder);
        core.free(link.holder);
        core.end(link.holder);
        core.stop_awaiting(client);
        core.records.want(client, Record::Absent);
        drop(core);
        // A failure is logged. At worst, the next server waits for a client that has left.
        let _ = self.write_records();
    }
}

fn evicted() -> Failure {
    Failure::because(libc::EAGAIN, "the server is ending this client's last session")
}

fn stopping() -> Failure {
    Failure::because(libc::EAGAIN, "the server is stopping")
}

impl Locked<'_> {
    /// Renews the lease, and gives the session if `link` is still its connection.
    pub fn hear(&mut self, link: &SessionLink) -> Option<&mut Session> {
        // An answer renews the client's lease, which must not outlast the next owner's grace period.
        let heard = !link.is_fenced() && self.volume.is_owner();
        let session = self.sessions.get_mut(&link.holder).filter(|_| heard)?;
        session.heard = clock::now();
        if std::mem::replace(&mut session.news, Continuity::Resumed) == Continuity::New {
            // The client now knows that it holds nothing, so the grace period need not wait for it.
            let client = session.client;
            self.stop_awaiting(client);
        }
        self.sessions.get_mut(&link.holder)
    }

    /// Fences the client's old connection. Once nothing of that is running, reserves the session
    /// and gives it.
    fn arrive(&mut self, principal: &Principal, hello: &Hello) -> Result<Option<Holder>, Failure> {
        if matches!(self.phase, Phase::Draining | Phase::Closed) {
            return Err(stopping());
        }
        let holder = match self.clients.get(&hello.client) {
            Some(&holder) => holder,
            None => self.open_session(principal, hello)?,
        };
        if self.sessions[&holder].eviction.is_some() {
            return Err(evicted());
        }
        if self.sessions[&holder].principal != *principal {
            return Err(Failure::because(libc::EPERM, "that session was opened with another key"));
        }
        if let Some(old) = self.detach(holder) {
            self.hung_up.push(old);
        }
        let Some(session) = self.sessions.get_mut(&holder) else { return Ok(None) };
        if session.running > 0 || session.standing == Standing::Arriving {
            return Ok(None);
        }
        session.standing = Standing::Arriving;
        session.principal.proof = principal.proof.clone();
        let record = if session.recovering { Record::Untrusted } else { Record::Trusted };
        if self.records.wanted(hello.client) == Record::Absent {
            self.records.want(hello.client, record);
        }
        Ok(Some(holder))
    }

    fn open_session(&mut self, principal: &Principal, hello: &Hello) -> Result<Holder, Failure> {
        if self.sessions.len() >= MAX_SESSIONS {
            let expired = self.sessions.iter().filter(|(_, it)| it.standing == Standing::Expired);
            let (&oldest, _) = expired.min_by_key(|(_, it)| it.heard).ok_or_else(|| {
                let detail = format!("the volume is at its limit of {MAX_SESSIONS} clients");
                Failure::because(libc::EUSERS, detail)
            })?;
            self.end(oldest);
        }
        let may_reclaim = self.awaits(hello.client) == Some(true);
        let is_returning = hello.past_serials > 0;
        let session = Session {
            client: hello.client,
            label: hello.label[..hello.label.floor_char_boundary(MAX_LABEL)].to_owned(),
            principal: principal.clone(),
            link: None,
            paths: Vec::new(),
            slots: Slots::default(),
            running: 0,
            heard: clock::now(),
            nodes: FxHashMap::default(),
            serial: hello.past_serials,
            standing: Standing::Live,
            // A client that never heard its first `Welcome` has nothing to reclaim.
            news: if is_returning && may_reclaim { Continuity::Grace } else { Continuity::New },
            recovering: is_returning,
            boot: self.boot,
            delays: Delays::default(),
            keeps_removed_files: true,
            eviction: None,
            activity: Box::default(),
        };
        self.last_holder.0 += 1;
        let holder = self.last_holder;
        self.sessions.insert(holder, session);
        self.clients.insert(hello.client, holder);
        Ok(holder)
    }

    /// Fences the session's connections, drops its waiting requests, and gives the main connection.
    pub(super) fn detach(&mut self, holder: Holder) -> Option<Arc<SessionLink>> {
        let link = self.sessions.get_mut(&holder)?.link.take()?;
        link.fence();
        self.close_paths(holder);
        self.abandon_parked(|task| task.link.holder == holder);
        Some(link)
    }

    /// Takes away the session's connection and all that it holds. Its references stay. It must
    /// be on record that the client is not trusted.
    pub(super) fn expire(&mut self, holder: Holder, reason: &str) {
        let Some(session) = self.sessions.get_mut(&holder) else { return };
        if session.standing == Standing::Live {
            session.standing = Standing::Expired;
        }
        session.recovering = true;
        session.news = match session.news {
            Continuity::Resumed | Continuity::Expired => Continuity::Expired,
            Continuity::Grace | Continuity::New => Continuity::New,
        };
        let (client, label) = (session.client, session.label.clone());
        tracing::warn!(volume = ?self.volume.name, session = holder.0, ?label, "expired: {reason}");
        if !self.is_live(holder) {
            self.records.want(client, Record::Absent);
        }
        let link = self.detach(holder);
        self.hung_up.extend(link);
        self.tally.expired += 1;
        self.fail_locks(client);
        self.free(holder);
        self.stop_awaiting(client);
    }

    /// Ends the session's delegations, share reservations and unanswered questions.
    fn free(&mut self, holder: Holder) {
        self.table.expire(holder, clock::now());
        for node in self.sessions.get(&holder).into_iter().flat_map(|it| it.nodes.values()) {
            if let Some(reference) = node.referrers.lock().get(holder) {
                reference.end_reservation();
            }
        }
        for (id, _) in self.questions.put_to(holder) {
            self.answer(holder, id, None, None);
        }
    }

    /// Frees the space of the removed files that an expired session still refers to.
    pub(super) fn drop_removed_files(&mut self, holder: Holder) {
        let Some(session) = self.sessions.get_mut(&holder) else { return };
        if std::mem::take(&mut session.keeps_removed_files) {
            let removed = session.nodes.values().filter(|node| node.referrers.lock().removed);
            Vec::from_iter(removed.cloned()).iter().for_each(|node| self.forget(holder, node));
        }
    }

    /// Ends the references of a session that holds nothing else.
    pub(super) fn end(&mut self, holder: Holder) {
        let Some(session) = self.sessions.get_mut(&holder) else { return };
        session.standing = Standing::Ended;
        let (client, nodes) = (session.client, std::mem::take(&mut session.nodes));
        nodes.values().for_each(|node| node.referrers.lock().remove(holder));
        self.released.extend(nodes.into_values());
        if !matches!(self.phase, Phase::Closed) {
            self.removed_files.end_all(client);
        }
        self.clients.remove(&client);
        self.remove_if_idle(holder);
    }
}

impl Core {
    pub(super) fn remove_if_idle(&mut self, holder: Holder) {
        if self.sessions.get(&holder).is_some_and(|session| session.running == 0) {
            self.sessions.remove(&holder);
            self.table.leave(holder, clock::now());
        }
    }
}
