//! The real table with clients around it, joined by ordered channels that take any time.
//!
//! A client believes in a grant from the arrival of its reply until it answers a recall. The file
//! has three blocks, of which the last is the tail.

use std::collections::VecDeque;

use dafs_coherence::{Claim, Mode, Object, Range, Recall};

use super::*;

const BLOCKS: u64 = 3;

/// One request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Step {
    /// Claims a range, and is granted it.
    Acquire(Range, Mode),
    /// Claims a range, and is granted nothing.
    Use(Range, Mode),
    /// Is offered the whole file.
    Open(Mode),
    /// Writes back a range, if it is held.
    Flush(Range),
    HoldVolume,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Action {
    /// The server takes up the next request of a script.
    Start(usize),
    /// A request that may run does, and makes its grant.
    Run(usize),
    /// Its reply is queued, and its claim ends.
    Reply(usize),
    /// A request that waits is dropped.
    Cancel(usize),
    /// A client gets its next message.
    Receive(usize),
    /// The server gets a client's next answer.
    Answer(usize),
    /// A client's lease ends, on its own side first.
    Expire(usize),
    /// A lease passes with no answers. The clients have stopped using what was recalled.
    Revoke,
}

#[derive(Clone, Copy, Debug, Hash)]
enum Message {
    Grant(Range, Mode),
    Volume,
    Recall(Recall<u32>),
}

#[derive(Clone, Copy, Debug, Hash)]
enum Phase {
    Waiting,
    Ready,
    Ran(Option<Message>),
}

#[derive(Clone, Debug, Default, Hash)]
struct Client {
    believes: [Option<Mode>; BLOCKS as usize],
    volume: bool,
    inbox: VecDeque<Message>,
    answers: VecDeque<u64>,
}

#[derive(Clone, Debug, Hash)]
struct Script {
    client: usize,
    steps: VecDeque<Step>,
    current: Option<(Step, Claim, Phase)>,
}

#[derive(Clone, Debug, Hash)]
pub struct World {
    pub table: Table<u32>,
    clients: Vec<Client>,
    scripts: Vec<Script>,
    now: Duration,
    faults_left: u8,
}

fn blocks(range: Range) -> std::ops::Range<usize> {
    range.start as usize..range.end.min(BLOCKS) as usize
}

fn need(range: Range, mode: Mode) -> Need<u32> {
    Need::data(FILE, range, mode).in_file_of(BLOCKS - 1)
}

impl World {
    /// Each script is a client's number and its requests. A client may have several scripts.
    pub fn new(scripts: &[(usize, &[Step])], faults: u8) -> Self {
        let count = scripts.iter().map(|script| script.0 + 1).max().unwrap_or(0);
        let scripts = scripts.iter().map(|&(client, steps)| Script {
            client,
            steps: steps.iter().copied().collect(),
            current: None,
        });
        let (clients, scripts) = (vec![Client::default(); count], scripts.collect());
        Self { table: table(), clients, scripts, now: START, faults_left: faults }
    }

    pub fn actions(&self, actions: &mut Vec<Action>) {
        for (index, script) in self.scripts.iter().enumerate() {
            actions.extend(match script.current {
                None => script.steps.front().map(|_| Action::Start(index)),
                Some((.., Phase::Ready)) => Some(Action::Run(index)),
                Some((.., Phase::Ran(_))) => Some(Action::Reply(index)),
                Some((.., Phase::Waiting)) => None,
            });
        }
        for (index, client) in self.clients.iter().enumerate() {
            actions.extend(client.inbox.front().map(|_| Action::Receive(index)));
            actions.extend(client.answers.front().map(|_| Action::Answer(index)));
        }
        // A fault is never the only way on, so a waiter that is forgotten shows as a dead end.
        if self.faults_left > 0 && !actions.is_empty() {
            let waits =
                |&index: &usize| matches!(self.scripts[index].current, Some((.., Phase::Waiting)));
            actions.extend((0..self.scripts.len()).filter(waits).map(Action::Cancel));
            let holds = |&index: &usize| self.table.usage(Holder(index as u64)).delegations > 0;
            actions.extend((0..self.clients.len()).filter(holds).map(Action::Expire));
            actions.extend(self.table.next_timeout().map(|_| Action::Revoke));
        }
    }

    pub fn apply(&mut self, action: Action) {
        match action {
            Action::Start(index) => self.start(index),
            Action::Run(index) => self.run(index),
            Action::Reply(index) | Action::Cancel(index) => {
                let script = &mut self.scripts[index];
                let (_, claim, phase) = script.current.take().unwrap();
                match phase {
                    Phase::Ran(reply) => self.clients[script.client].inbox.extend(reply),
                    _ => self.faults_left -= 1,
                }
                self.table.release(claim, self.now);
            }
            Action::Receive(index) => self.clients[index].receive(),
            Action::Answer(index) => {
                let id = self.clients[index].answers.pop_front().unwrap();
                self.table.returned(Holder(index as u64), id, self.now);
            }
            Action::Expire(index) => {
                self.faults_left -= 1;
                self.clients[index] = Client::default();
                for script in self.scripts.iter_mut().filter(|script| script.client == index) {
                    if let Some((.., Phase::Ran(reply))) = &mut script.current {
                        *reply = None;
                    }
                }
                self.table.expire(Holder(index as u64), self.now);
            }
            Action::Revoke => {
                self.faults_left -= 1;
                self.now += LEASE;
                for client in &mut self.clients {
                    (0..client.inbox.len()).for_each(|_| client.receive());
                }
                self.table.tick(self.now);
            }
        }
        for event in events(&mut self.table) {
            match event {
                Event::Recall(holder, recall) => {
                    self.clients[holder.0 as usize].inbox.push_back(Message::Recall(recall));
                }
                Event::Ready(ready) => {
                    let mut requests = self.scripts.iter_mut().flat_map(|it| &mut it.current);
                    requests.find(|request| request.1 == ready).unwrap().2 = Phase::Ready;
                }
                Event::Revoked(..) | Event::Unresponsive(_) => {}
            }
        }
    }

    fn start(&mut self, index: usize) {
        let script = &mut self.scripts[index];
        let step = script.steps.pop_front().unwrap();
        let claim = self.table.begin(Holder(script.client as u64));
        let phase = match step {
            Step::Acquire(range, mode) | Step::Use(range, mode) => {
                let runs = self.table.wait_for(claim, &[need(range, mode)], self.now);
                if runs { Phase::Ready } else { Phase::Waiting }
            }
            Step::Flush(range) => {
                if !self.table.pass(claim, need(range, Mode::Exclusive), self.now) {
                    return self.table.release(claim, self.now);
                }
                Phase::Ran(None)
            }
            Step::Open(mode) => {
                let granted = self.table.offer(claim, need(Range::ALL, mode), self.now);
                Phase::Ran(granted.then_some(Message::Grant(Range::ALL, mode)))
            }
            Step::HoldVolume => {
                let stamp = self.table.stamp(Holder(script.client as u64));
                Phase::Ran(self.table.hold_volume(claim, stamp).then_some(Message::Volume))
            }
        };
        script.current = Some((step, claim, phase));
    }

    fn run(&mut self, index: usize) {
        let (step, claim, phase) = self.scripts[index].current.as_mut().unwrap();
        *phase = Phase::Ran(match *step {
            Step::Acquire(range, mode) => {
                let held = self.table.acquire(*claim, need(range, mode), true, self.now).unwrap();
                assert!(held.range.contains(range));
                Some(Message::Grant(held.range, held.mode))
            }
            _ => None,
        });
    }

    /// Nobody believes in, or runs on, a block in conflict with another client; nor do two claims.
    pub fn is_coherent(&self) -> bool {
        let running = self.scripts.iter().filter_map(|script| match script.current? {
            (.., Phase::Waiting) | (Step::Open(_) | Step::HoldVolume, ..) => None,
            (Step::Flush(range), ..) => Some((script.client, range, Mode::Exclusive, false)),
            (Step::Acquire(range, mode) | Step::Use(range, mode), ..) => {
                Some((script.client, range, mode, true))
            }
        });
        let mut users: Vec<_> = running.collect();
        for (index, client) in self.clients.iter().enumerate() {
            if client.volume
                && users.iter().any(|it| it.0 != index && it.3 && it.2 == Mode::Exclusive)
            {
                return false;
            }
            let beliefs = (0..).zip(client.believes);
            users.extend(
                beliefs.filter_map(|(at, mode)| Some((index, Range::at(at, 1), mode?, false))),
            );
        }
        users.iter().enumerate().all(|(at, one)| {
            users[..at].iter().all(|other| {
                let apart = one.0 != other.0 || one.3 && other.3;
                !(apart && one.1.overlaps(other.1) && one.2.max(other.2) == Mode::Exclusive)
            })
        })
    }

    pub fn all_served(&self) -> bool {
        self.scripts.iter().all(|script| script.steps.is_empty() && script.current.is_none())
    }
}

impl Client {
    fn receive(&mut self) {
        match self.inbox.pop_front().unwrap() {
            Message::Grant(range, granted) => {
                let believed = &mut self.believes[blocks(range)];
                believed.iter_mut().for_each(|mode| *mode = (*mode).max(Some(granted)));
            }
            Message::Volume => self.volume = true,
            Message::Recall(recall) => {
                let keeps = recall.downgrade.then_some(Mode::Shared);
                match recall.object {
                    Object::Data(range) => {
                        let believed = &mut self.believes[blocks(range)];
                        believed.iter_mut().for_each(|mode| *mode = (*mode).min(keeps));
                    }
                    _ => self.volume = false,
                }
                self.answers.push_back(recall.id);
            }
        }
    }
}
