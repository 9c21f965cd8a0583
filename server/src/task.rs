//! A request on its way through the server: it runs, waits without a thread, and is answered.

use std::sync::Arc;
use std::time::Duration;

use dafs_coherence::Claim;
use dafs_os::clock;
use dafs_proto::limits::{MAX_INLINE, MAX_SEGMENTS};
use dafs_proto::{Data, Destination, Failure, Op, Reply, Request, ServerMessage};
use dafs_transport::{Cargo, MAX_TRANSFER};

use crate::activity::{Count, Kind, subject};
use crate::link::SessionLink;
use crate::ops::{Chain, Step, Stop, len_of};
use crate::slots::{Admission, needs_reply_cache};
use crate::storage::Latency;
use crate::volume::Volume;

/// Supplementary groups in a request's identity.
const MAX_GROUPS: usize = 1024;

/// Where a task is running.
#[derive(Clone, Copy)]
enum Place<'a> {
    /// Within the poll that brought it, which saves copying this cargo.
    Poll(&'a [u8]),
    Reader,
    Pool,
}

pub(crate) struct Task {
    pub link: Arc<SessionLink>,
    pub claim: Claim,
    request: Request,
    arrived: Duration,
    chain: Chain,
    /// What was fetched for the request, or came along with it in a poll that the task has left.
    pub cargo: Cargo,
    /// Why it is answered without running any further.
    pub refusal: Option<Failure>,
}

impl Task {
    /// Takes a request from within a poll, which must not wait for a disk. Gives the task if a
    /// runner should take it after the poll. An error is the reason to hang up.
    pub fn admit(
        volume: &Arc<Volume>,
        link: &Arc<SessionLink>,
        mut request: Request,
        cargo: &[u8],
    ) -> Result<Option<Self>, &'static str> {
        let mut core = volume.lock();
        let Some(session) = core.hear(link) else { return Ok(None) };
        let arrived = session.heard;
        let claim = match session.slots.admit(request.slot, request.sequence) {
            Admission::Run => {
                session.running += 1;
                session.slots.set_working(request.slot, Some(session.heard));
                core.table.begin(link.holder)
            }
            Admission::Ignore => return Ok(None),
            Admission::Refuse(reason) => return Err(reason),
            Admission::Replay(reply) => {
                link.end_placing(request.slot, request.sequence, &request.ops);
                link.main().send(&ServerMessage::Reply(reply));
                return Ok(None);
            }
        };
        let writes_to_memory = !cargo.is_empty()
            && matches!(
                request.ops.first(),
                Some(Op::Write { node, .. } | Op::Append { node, .. } | Op::WriteBack { node, .. })
                    if core.node(link.holder, *node).is_some_and(|it| it.latency() == Latency::Memory)
            );
        drop(core);
        request.identity.iter_mut().for_each(|user| link.principal.squash(user));
        let refusal = check(&request, link).err();
        let chain = Chain::new(request.ops.len(), volume.failed_syncs());
        let mut task = Self {
            link: link.clone(),
            claim,
            request,
            arrived,
            chain,
            cargo: Cargo::default(),
            refusal,
        };
        if writes_to_memory {
            task.run(volume, Place::Poll(cargo));
            return Ok(None);
        }
        task.cargo = cargo.to_vec().into();
        Ok(Some(task))
    }

    /// Runs on a runner's thread, as far as no operation expects to wait for a disk.
    pub fn run_on_reader(self, volume: &Arc<Volume>) {
        self.run(volume, Place::Reader);
    }

    /// Goes on in the pool.
    pub fn resume(self, volume: &Arc<Volume>) {
        let owner = volume.clone();
        volume.host.pool.run(self.link.number, move || self.run(&owner, Place::Pool));
    }

    pub fn slot(&self) -> u16 {
        self.request.slot
    }

    fn run(mut self, volume: &Arc<Volume>, place: Place<'_>) {
        if let refusal @ Some(_) = self.refusal.take() {
            return self.answer(volume, refusal);
        }
        let arrived = if let Place::Poll(cargo) = place { Some(cargo) } else { None };
        while let Some(op) = self.request.ops.get(self.chain.outcomes.len()) {
            if self.chain.outcomes.is_empty() && self.link.is_fenced() {
                return volume.lock().abandon(&self);
            }
            let user = self.request.identity.as_ref();
            let mut step = Step::new(volume, &self.link, user, self.claim, &mut self.chain);
            step.may_block = matches!(place, Place::Pool);
            step.only_if_held = self.request.only_if_held;
            step.cargo = arrived.unwrap_or(&self.cargo);
            match step.run(op) {
                Ok(()) | Err(Stop::Again) => {}
                Err(Stop::Fail(failure)) => return self.answer(volume, Some(failure)),
                Err(Stop::Drop) => {
                    self.chain.end_write_back(volume);
                    return volume.lock().abandon(&self);
                }
                Err(stop @ (Stop::Wait | Stop::Blocks)) => {
                    self.chain.end_write_back(volume);
                    let rest = self.request.ops.iter_mut().skip(self.chain.outcomes.len());
                    match (rest.filter_map(Op::segments_mut).any(|it| it.1), arrived, &stop) {
                        (false, ..) => self.cargo = Cargo::default(),
                        (true, Some(cargo), _) => self.cargo = cargo.to_vec().into(),
                        // The write-back that it waits for may need the same staging memory.
                        (true, None, Stop::Wait) => self.cargo.detach(),
                        (true, None, _) => {}
                    }
                    return match stop {
                        Stop::Wait => volume.lock().park(self),
                        _ => self.resume(volume),
                    };
                }
            }
        }
        self.answer(volume, None);
    }

    fn answer(mut self, volume: &Arc<Volume>, failure: Option<Failure>) {
        self.chain.end_write_back(volume);
        let Request { slot, sequence, ops, .. } = self.request;
        let Chain { outcomes, goodbye, .. } = self.chain;
        self.link.end_placing(slot, sequence, &ops);
        let ran = outcomes.len() + usize::from(failure.is_some());
        let remember = ops.iter().take(ran).any(needs_reply_cache);
        let (kind, count) = (Kind::of(&ops), Count::of(&ops, &outcomes));
        let reply = Reply { slot, sequence, replayed: false, outcomes, failure };
        // The client may use the slot again as soon as it has the reply, so that is freed first.
        // The claim comes last, because it holds back the recalls of what the reply grants.
        let message = ServerMessage::Reply(reply);
        let bytes = SessionLink::encode(&message);
        let ServerMessage::Reply(reply) = message else { return };
        volume.lock().free_slot(self.link.holder, slot, remember.then_some(reply));
        if goodbye {
            volume.end_session(&self.link);
        }
        self.link.main().send_encoded(bytes);
        let (holder, now) = (self.link.holder, clock::now());
        let took = now.saturating_sub(self.arrived);
        let mut core = volume.lock();
        core.count_request(holder, kind, Count { nanos: took.as_nanos() as u64, ..count }, now);
        let slow = core.slow_line(holder, kind.name(), subject(&ops), took);
        core.release(holder, self.claim);
        drop(core);
        if let Some(line) = slow {
            line.log();
        }
    }
}

/// Refuses a request that is over a limit, before any of it runs.
fn check(request: &Request, link: &SessionLink) -> Result<(), Failure> {
    if request.identity.as_ref().is_some_and(|user| !link.principal.may_act_as(user)) {
        let detail = format!("{} may not act for other users", link.principal.name);
        return Err(Failure::because(libc::EPERM, detail));
    }
    let (mut segments, mut direct, mut inline) = (0, 0, 0);
    for op in &request.ops {
        match op {
            Op::Read { into: Destination::Inline(len), .. } => inline += *len as usize,
            Op::Write { data: Data::Inline(bytes), .. }
            | Op::Append { data: Data::Inline(bytes), .. }
            | Op::WriteBack { data: Data::Inline(bytes), .. } => inline += bytes.len(),
            Op::Read { into: Destination::Direct(list), .. }
            | Op::Write { data: Data::Direct(list), .. }
            | Op::Append { data: Data::Direct(list), .. }
            | Op::WriteBack { data: Data::Direct(list), .. } => {
                segments += list.len();
                direct += len_of(list);
            }
            _ => {}
        }
    }
    let groups = request.identity.as_ref().map_or(0, |user| user.groups.len());
    let counts = [
        (segments, MAX_SEGMENTS, "segments"),
        (direct, MAX_TRANSFER, "bytes in segments"),
        (inline, MAX_INLINE, "bytes inline"),
        (groups, MAX_GROUPS, "groups"),
    ];
    match counts.into_iter().find(|(count, limit, _)| count > limit) {
        None => Ok(()),
        Some((count, limit, what)) => Err(Failure::because(
            libc::E2BIG,
            format!("a request with {count} {what} is over the limit of {limit}"),
        )),
    }
}
