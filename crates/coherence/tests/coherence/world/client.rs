//! The client's real state machine, under a driver that does what `client-lib/src/volume` does.
//! The driver decides nothing about coherence: it asks the machine, and carries out its effects.

use std::collections::VecDeque;

use dafs_coherence::Object;
use dafs_coherence::client::{
    Effect, Effects, Event, NodeState, RecallStep, Reply, Unreadable, WriteBackOutcome,
    WriteBackPlan,
};
use dafs_proto::Continuity;

use super::server::state_of;
use super::*;

/// What an application does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Call {
    /// Is offered the whole file.
    Open(Mode),
    Read(usize),
    Write(usize),
    WriteUncached(usize),
    Flush,
}

/// A driver's mistake, to show that the checks would find it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Bug {
    KeepsCleanBlocks,
    AnswersBeforeWriteBack,
    HidesLosses,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Worker {
    Application(usize),
    /// Works on the recall with this key.
    Recall(u64),
    /// Writes back what the applications have left.
    Flusher,
}

/// Why a request was sent. A number is that of the application that waits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Purpose {
    Open(usize),
    Acquire(usize),
    Fill(usize, usize),
    Read(usize),
    Write(usize, usize),
    WriteBack,
    Rescue,
    HoldVolume,
    /// With the recall of the volume that waits for it, if it is not for a lapse.
    Reclaim(Option<u64>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Slot {
    Empty,
    /// For this application.
    Filling(usize),
    Clean(u8),
    Dirty(u8),
}

#[derive(Clone, Debug, Default, Hash)]
struct Application {
    calls: VecDeque<Call>,
    is_waiting: bool,
    /// A call asks once for a delegation, and for its block. Then it goes past the cache.
    has_acquired: bool,
    has_filled: bool,
    is_changing: bool,
}

/// What an application does next.
enum Step {
    Return,
    WriteToCache(usize),
    BeginChange,
    StartRound(WriteBackPlan),
    Send(Purpose, Op),
}

#[derive(Clone, Debug, Hash)]
pub struct Client {
    pub machine: NodeState,
    pub is_trusted: bool,
    pub(super) inbox: VecDeque<ToClient>,
    pub(super) outbox: VecDeque<ToServer>,
    blocks: [Slot; BLOCKS],
    applications: Vec<Application>,
    /// The keys of the recalls that have a worker, each with whether it is put off.
    recalls: Vec<(u64, bool)>,
    /// It has a watcher, which puts every recall off.
    pub is_watched: bool,
    /// After a lapse it presents the volume's stamp.
    pub uses_stamps: bool,
    /// [`Action::Doubt`] may strike it.
    pub may_doubt: bool,
    pub bug: Option<Bug>,
}

fn bytes(block: usize) -> Range {
    Range::at(block as u64, 1)
}

impl Client {
    /// Each list of calls is one thread.
    pub fn new(threads: &[&[Call]]) -> Self {
        let thread = |calls: &&[Call]| Application {
            calls: calls.iter().copied().collect(),
            ..Application::default()
        };
        let (inbox, outbox, recalls, is_watched, uses_stamps, may_doubt, bug) = Default::default();
        Self {
            machine: NodeState::new(&state_of(BLOCKS - 1, 0, Vec::new()), 0, 1),
            is_trusted: true,
            inbox,
            outbox,
            blocks: [Slot::Empty; BLOCKS],
            applications: threads.iter().map(thread).collect(),
            recalls,
            is_watched,
            uses_stamps,
            may_doubt,
            bug,
        }
    }

    /// What a read of the block would get from the cache, and whether that is dirty.
    pub fn hit(&self, block: usize) -> Option<(Option<u8>, bool)> {
        match (self.machine.readable(block as u64, 1).ok()?, self.blocks[block]) {
            (0, _) => Some((None, false)),
            (_, Slot::Clean(value)) => Some((Some(value), false)),
            (_, Slot::Dirty(value)) => Some((Some(value), true)),
            (_, Slot::Empty) if self.machine.is_hole(block as u64) => Some((Some(0), false)),
            _ => None,
        }
    }

    pub fn is_done(&self) -> bool {
        let is_quiet = self.inbox.is_empty() && self.outbox.is_empty() && self.recalls.is_empty();
        is_quiet && self.is_trusted && !self.has_calls() && !self.machine.is_dirty()
    }

    fn has_calls(&self) -> bool {
        self.applications.iter().any(|it| !it.calls.is_empty())
    }

    /// The threads that can take a step.
    pub fn workers(&self) -> impl Iterator<Item = Worker> {
        let applications = (0..self.applications.len()).filter(|&it| self.next_step(it).is_some());
        let recalls = self.recalls.iter().filter(|&&(key, is_put_off)| {
            let must_write = self.machine.recall_step(key) == Some(RecallStep::WriteBack);
            is_put_off || !must_write || self.round().is_some()
        });
        let flusher = self.round().filter(|_| !self.has_calls()).map(|_| Worker::Flusher);
        (applications.map(Worker::Application))
            .chain(recalls.map(|&(key, _)| Worker::Recall(key)))
            .chain(flusher)
    }

    /// The round that can start. One that would write nothing only passes the time.
    fn round(&self) -> Option<WriteBackPlan> {
        let has_blocks = self.machine.writable_blocks().next().is_some();
        let plan = self.machine.plan_write_back(false).filter(|_| self.is_trusted)?;
        (plan != WriteBackPlan::WriteBack || has_blocks).then_some(plan)
    }

    fn next_step(&self, index: usize) -> Option<Step> {
        let (application, machine) = (&self.applications[index], &self.machine);
        let call = application.calls.front().filter(|_| self.is_trusted && !application.is_waiting);
        let after_flush = |step| match machine.is_dirty() {
            true => self.round().map(Step::StartRound),
            false => Some(step),
        };
        let may_acquire = !application.has_acquired && machine.may_acquire();
        let acquire = |block, mode| {
            let op = Op::Acquire { range: bytes(block), mode, insist: false };
            Some(Step::Send(Purpose::Acquire(index), op))
        };
        let is_cached = !application.is_changing && !machine.is_changing();
        match *call? {
            Call::Open(mode) => Some(Step::Send(Purpose::Open(index), Op::Open(mode))),
            Call::Flush => after_flush(Step::Return),
            Call::Read(block) if self.hit(block).is_some() => Some(Step::Return),
            Call::Read(block) => match (machine.readable(block as u64, 1), self.blocks[block]) {
                (Ok(_), Slot::Filling(_)) => None,
                (Ok(_), _) if !application.has_filled => {
                    Some(Step::Send(Purpose::Fill(index, block), Op::Read(block)))
                }
                (Err(Unreadable::NotHeld), _) if may_acquire => acquire(block, Mode::Shared),
                _ => after_flush(Step::Send(Purpose::Read(index), Op::Read(block))),
            },
            Call::Write(block)
                if is_cached && machine.holds(machine.extent(block as u64, 1), Mode::Exclusive) =>
            {
                Some(Step::WriteToCache(block))
            }
            Call::Write(block) if is_cached && may_acquire => acquire(block, Mode::Exclusive),
            Call::Write(_) | Call::WriteUncached(_) if !application.is_changing => {
                Some(Step::BeginChange)
            }
            Call::Write(block) | Call::WriteUncached(block) => {
                after_flush(Step::Send(Purpose::Write(index, block), Op::Write(block)))
            }
        }
    }

    pub(super) fn work(&mut self, worker: Worker, history: &mut History) {
        match worker {
            Worker::Flusher => self.start_round(self.round().unwrap(), history),
            Worker::Recall(key) if self.recalls.contains(&(key, true)) => {
                self.apply(Event::StopUsing { key }, history);
            }
            Worker::Recall(key) => {
                self.apply(Event::TryAnswer { key }, history);
                match self.machine.recall_step(key) {
                    None => self.recalls.retain(|recall| recall.0 != key),
                    Some(_) => self.start_round(self.round().unwrap(), history),
                }
            }
            Worker::Application(index) => self.take_step(index, history),
        }
    }

    fn take_step(&mut self, index: usize, history: &mut History) {
        match self.next_step(index).unwrap() {
            Step::Return => self.finish(index),
            Step::WriteToCache(block) => {
                self.blocks[block] = Slot::Dirty(history.write(block));
                self.apply(Event::Wrote { bytes: bytes(block), time: <_>::default() }, history);
                self.finish(index);
            }
            Step::BeginChange => {
                self.applications[index].is_changing = true;
                self.apply(Event::ChangeBegan, history);
            }
            Step::StartRound(plan) => self.start_round(plan, history),
            Step::Send(purpose, op) => {
                if let Purpose::Fill(_, block) = purpose {
                    self.blocks[block] = Slot::Filling(index);
                }
                self.applications[index].is_waiting = true;
                self.outbox.push_back(ToServer::Request(purpose, op));
            }
        }
    }

    fn finish(&mut self, index: usize) {
        let mut calls = std::mem::take(&mut self.applications[index].calls);
        calls.pop_front();
        self.applications[index] = Application { calls, ..Application::default() };
    }

    fn start_round(&mut self, plan: WriteBackPlan, history: &mut History) {
        let value = |number: u64| match self.blocks[number as usize] {
            Slot::Dirty(value) => (number as usize, value),
            other => panic!("the machine takes {other:?} for dirty"),
        };
        let (event, purpose, op) = match plan {
            WriteBackPlan::WriteBack => {
                let blocks = self.machine.writable_blocks().map(|it| value(it.0)).collect();
                let event = Event::WriteBackBegan { blocks_below: BLOCKS as u64 };
                (event, Purpose::WriteBack, Op::WriteBack(blocks))
            }
            WriteBackPlan::Rescue(range) => {
                let op = Op::Acquire { range, mode: Mode::Exclusive, insist: true };
                (Event::RescueBegan, Purpose::Rescue, op)
            }
        };
        self.apply(event, history);
        self.outbox.push_back(ToServer::Request(purpose, op));
    }

    pub(super) fn receive(&mut self, history: &mut History) {
        match self.inbox.pop_front().unwrap() {
            ToClient::Reply(purpose, outcome) => self.complete(purpose, &outcome, history),
            ToClient::Recall(Recall { id, object: Object::Data(range), downgrade, .. }) => {
                let is_watched = self.is_watched;
                self.apply(Event::Recall { key: id, id, range, downgrade, is_watched }, history);
            }
            ToClient::Recall(volume) => {
                self.apply(Event::VolumeRecalled, history);
                self.reclaim(Some(volume.id));
            }
        }
    }

    fn complete(&mut self, purpose: Purpose, outcome: &Outcome, history: &mut History) {
        let reply = match outcome {
            Outcome::State(state) | Outcome::Reclaimed { state, .. } => {
                Some(Reply { state, is_replayed: false })
            }
            _ => None,
        };
        let ended = match (reply, outcome) {
            (Some(reply), _) => WriteBackOutcome::Done { reply, is_durable: true },
            (None, Outcome::Refused) => WriteBackOutcome::NotHeld,
            (None, _) => WriteBackOutcome::Failed,
        };
        match purpose {
            Purpose::Open(index) | Purpose::Read(index) => {
                reply.inspect(|&reply| self.apply(Event::Reply(reply), history));
                self.finish(index);
            }
            Purpose::Acquire(index) => {
                reply.inspect(|&reply| self.apply(Event::Acquired(reply), history));
                let application = &mut self.applications[index];
                (application.is_waiting, application.has_acquired) = (false, true);
            }
            Purpose::Fill(index, block) => {
                if self.blocks[block] == Slot::Filling(index) {
                    self.blocks[block] = match *outcome {
                        Outcome::Read(value) => Slot::Clean(value.unwrap_or(0)),
                        _ => Slot::Empty,
                    };
                }
                let application = &mut self.applications[index];
                (application.is_waiting, application.has_filled) = (false, true);
            }
            Purpose::Write(index, block) => {
                let changed = reply.map(|reply| Event::Changed { reply, bytes: bytes(block) });
                self.apply(changed.unwrap_or(Event::ChangeInDoubt), history);
                self.apply(Event::ChangeEnded, history);
                self.finish(index);
            }
            Purpose::WriteBack => self.apply(Event::WriteBackEnded(ended), history),
            Purpose::Rescue => self.apply(Event::RescueEnded(ended), history),
            Purpose::HoldVolume if reply.is_some() => {
                self.apply(Event::VolumeHeld, history);
                self.is_trusted = true;
            }
            Purpose::HoldVolume if matches!(outcome, Outcome::Refused) => self.reclaim(None),
            Purpose::HoldVolume => {}
            Purpose::Reclaim(recall) => {
                let (Some(reply), &Outcome::Reclaimed { is_unchanged, .. }) = (reply, outcome)
                else {
                    return;
                };
                self.apply(Event::Reclaimed { serial: 0, reply, is_unchanged }, history);
                self.outbox.extend(recall.map(ToServer::Returned));
                self.is_trusted = true;
            }
        }
    }

    fn reclaim(&mut self, recall: Option<u64>) {
        let held = self.machine.to_reclaim().into_iter().flat_map(|it| it.iter()).collect();
        let op = Op::Reclaim { held, version: self.machine.version() };
        self.outbox.push_back(ToServer::Request(Purpose::Reclaim(recall), op));
    }

    /// The session has lapsed, and its messages are lost. The server has `dropped` these requests.
    pub(super) fn expire(&mut self, mut dropped: Vec<Purpose>, stamp: u64, history: &mut History) {
        // The stamp comes with a renewal, behind all other messages.
        let has_stamp = self.uses_stamps && self.is_trusted && self.inbox.is_empty();
        dropped.extend(self.inbox.drain(..).filter_map(|message| match message {
            ToClient::Reply(purpose, _) => Some(purpose),
            ToClient::Recall(_) => None,
        }));
        dropped.extend(self.outbox.drain(..).filter_map(|message| match message {
            ToServer::Request(purpose, _) => Some(purpose),
            ToServer::Returned(_) => None,
        }));
        dropped.into_iter().for_each(|purpose| self.complete(purpose, &Outcome::Lost, history));
        self.apply(Event::Lapsed { continuity: Continuity::Expired, has_rebooted: false }, history);
        self.recalls.clear();
        self.is_trusted = false;
        if has_stamp {
            self.outbox.push_back(ToServer::Request(Purpose::HoldVolume, Op::HoldVolume { stamp }));
        } else {
            self.reclaim(None);
        }
    }

    /// A client trusts its lease past a revocation only if it has taken the recalled range out of use.
    pub(super) fn outlive_recalls(&mut self, history: &mut History) {
        (0..self.inbox.len()).for_each(|_| self.receive(history));
        for (key, _) in self.recalls.clone() {
            self.apply(Event::StopUsing { key }, history);
        }
    }

    pub(super) fn apply(&mut self, event: Event<'_>, history: &mut History) {
        let mut effects = Effects::new();
        self.machine.handle(event, &mut effects);
        for effect in effects {
            match effect {
                Effect::DropClean(_) if self.bug == Some(Bug::KeepsCleanBlocks) => {}
                Effect::DropClean(range) => {
                    for block in (0..BLOCKS).filter(|&block| bytes(block).overlaps(range)) {
                        if !matches!(self.blocks[block], Slot::Dirty(_)) {
                            self.blocks[block] = Slot::Empty;
                        }
                    }
                }
                Effect::DropDirty { blocks, .. } => {
                    blocks.into_iter().for_each(|block| self.blocks[block as usize] = Slot::Empty);
                }
                Effect::MarkClean(blocks) => {
                    for block in blocks {
                        let slot = &mut self.blocks[block as usize];
                        let Slot::Dirty(value) = *slot else { panic!("{slot:?} is not dirty") };
                        *slot = Slot::Clean(value);
                    }
                }
                Effect::ReportLoss(_) => {
                    history.has_reported_loss |= self.bug != Some(Bug::HidesLosses);
                }
                Effect::AnswerRecall { id } => self.outbox.push_back(ToServer::Returned(id)),
                Effect::PutOffRecall { key } => self.recalls.push((key, true)),
                Effect::EndPutOff { key } => {
                    self.recalls.iter_mut().filter(|it| it.0 == key).for_each(|it| it.1 = false);
                }
                Effect::WriteBackForRecall { key } => {
                    let is_early = self.bug == Some(Bug::AnswersBeforeWriteBack);
                    self.outbox.extend(is_early.then_some(ToServer::Returned(key)));
                    self.recalls.push((key, false));
                }
                // Every request goes out at once, and there are no names, watchers' caches or disks.
                Effect::CancelWriteBack
                | Effect::BecameDirty
                | Effect::BecameClean
                | Effect::DropNames
                | Effect::AnnounceLapse
                | Effect::Disk(_) => {}
                Effect::Shorten { .. } | Effect::Forget => unreachable!("the file never shrinks"),
            }
        }
    }
}
