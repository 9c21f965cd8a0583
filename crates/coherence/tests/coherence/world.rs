//! The real table and real client machines, joined by ordered channels that take any time.
//!
//! There is one file. Its blocks are one byte long, and each write stores a number that is higher
//! than all before it. It starts with two blocks, and a write to the third makes it longer.

mod client;
mod server;

use dafs_coherence::client::Event::ChangeInDoubt;
use dafs_coherence::{Mode, Range, Recall};

pub use self::client::{Bug, Call, Client};
use self::server::Server;
use super::*;

const BLOCKS: usize = 3;

/// What a client asks of the server.
#[derive(Clone, Debug, Hash)]
enum Op {
    Open(Mode),
    Acquire {
        range: Range,
        mode: Mode,
        insist: bool,
    },
    Read(usize),
    Write(usize),
    /// Blocks with their values, and a commit.
    WriteBack(Vec<(usize, u8)>),
    Reclaim {
        held: Vec<dafs_proto::Held>,
        version: u64,
    },
    HoldVolume {
        stamp: u64,
    },
}

/// What the server answers.
#[derive(Clone, Debug, Hash)]
enum Outcome {
    State(dafs_proto::State),
    Reclaimed {
        state: dafs_proto::State,
        is_unchanged: bool,
    },
    Read(Option<u8>),
    Refused,
    /// The request was dropped, and may or may not have run.
    Lost,
}

#[derive(Clone, Debug, Hash)]
enum ToServer {
    Request(client::Purpose, Op),
    Returned(u64),
}

#[derive(Clone, Debug, Hash)]
enum ToClient {
    Reply(client::Purpose, Outcome),
    Recall(Recall<u32>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Action {
    /// One of a client's threads takes its next step.
    Work(usize, client::Worker),
    /// A client gets its next message.
    Receive(usize),
    /// The server gets a client's next message.
    Deliver(usize),
    /// A request that was woken runs, or one that has run is answered.
    Serve(usize),
    /// A request that waits is dropped.
    Cancel(usize),
    /// A client's lease ends, on its own side first.
    Expire(usize),
    /// A lease passes with no answers. The clients have stopped using what was recalled.
    Revoke,
    /// A client with delayed writes stops counting on what it holds, which the server cannot know.
    Doubt(usize),
}

impl Action {
    pub fn is_fault(self) -> bool {
        matches!(self, Self::Cancel(_) | Self::Expire(_) | Self::Revoke | Self::Doubt(_))
    }
}

/// What the applications have been told.
#[derive(Clone, Debug, Default, Hash)]
struct History {
    /// The value of the latest write to each block.
    latest: [u8; BLOCKS],
    has_reported_loss: bool,
}

impl History {
    fn write(&mut self, block: usize) -> u8 {
        self.latest[block] += 1;
        self.latest[block]
    }
}

#[derive(Clone, Debug, Hash)]
pub struct World {
    server: Server,
    clients: Vec<Client>,
    history: History,
    faults_left: u8,
    has_failed: bool,
}

impl World {
    pub fn new(clients: Vec<Client>, faults: u8) -> Self {
        let (server, history) = (Server::new(clients.len()), History::default());
        Self { server, clients, history, faults_left: faults, has_failed: false }
    }

    pub fn actions(&self, actions: &mut Vec<Action>) {
        for (index, client) in self.clients.iter().enumerate() {
            actions.extend(client.workers().map(|worker| Action::Work(index, worker)));
            actions.extend(client.inbox.front().map(|_| Action::Receive(index)));
            actions.extend(client.outbox.front().map(|_| Action::Deliver(index)));
        }
        actions.extend(self.server.runnable().map(Action::Serve));
        // A fault is never the only way on, so a waiter that is forgotten shows as a dead end.
        if self.faults_left > 0 && !actions.is_empty() {
            actions.extend(self.server.waiting().map(Action::Cancel));
            let holds = |&index: &usize| self.table().usage(Holder(index as u64)).delegations > 0;
            actions.extend((0..self.clients.len()).filter(holds).map(Action::Expire));
            actions.extend(self.table().next_timeout().map(|_| Action::Revoke));
            let doubts =
                |&it: &usize| self.clients[it].may_doubt && self.clients[it].machine.is_dirty();
            actions.extend((0..self.clients.len()).filter(doubts).map(Action::Doubt));
        }
    }

    pub fn apply(&mut self, action: Action) {
        let Self { server, clients, history, .. } = self;
        match action {
            Action::Work(index, worker) => clients[index].work(worker, history),
            Action::Receive(index) => clients[index].receive(history),
            Action::Deliver(index) => {
                server.deliver(index, clients[index].outbox.pop_front().unwrap(), history);
            }
            Action::Serve(request) => server.serve(request, history),
            Action::Cancel(request) => server.cancel(request),
            Action::Expire(index) => {
                let (dropped, stamp) = server.expire(index);
                clients[index].expire(dropped, stamp, history);
            }
            Action::Doubt(index) => clients[index].apply(ChangeInDoubt, history),
            Action::Revoke => {
                clients.iter_mut().for_each(|client| client.outlive_recalls(history));
                server.let_a_lease_pass();
            }
        }
        for (index, message) in server.take_messages() {
            clients[index].inbox.push_back(message);
        }
        if action.is_fault() {
            (self.faults_left, self.has_failed) = (self.faults_left - 1, true);
        }
    }

    pub fn table(&self) -> &Table<u32> {
        &self.server.table
    }

    fn trusting(&self) -> impl Iterator<Item = (usize, &Client)> + Clone {
        self.clients.iter().enumerate().filter(|(_, client)| client.is_trusted)
    }

    /// No client holds a block in conflict with another client, or with a request of another's.
    pub fn has_no_conflict(&self) -> bool {
        (0..BLOCKS).all(|block| {
            let bytes = Range::at(block as u64, 1);
            let holders = self.trusting().filter_map(|(index, client)| {
                let modes = [Mode::Exclusive, Mode::Shared];
                Some((index, modes.into_iter().find(|&it| client.machine.holds(bytes, it))?))
            });
            let users = Vec::from_iter(holders.chain(self.server.users_of(bytes)));
            let clash = |one: &(_, Mode), other: &(_, Mode)| {
                one.0 != other.0 && one.1.max(other.1) == Mode::Exclusive
            };
            !users.iter().any(|one| users.iter().any(|other| clash(one, other)))
        })
    }

    /// What a cache would answer is the latest write. Once a client has failed, its delayed writes
    /// may be out of sight, and then it is what the server has.
    pub fn has_no_stale_hit(&self) -> bool {
        self.trusting().all(|(_, client)| {
            (0..BLOCKS).all(|block| {
                let Some((value, is_dirty)) = client.hit(block) else { return true };
                let is_latest = value.unwrap_or(0) == self.history.latest[block];
                let is_stored = value == self.server.file.get(block).copied();
                (is_dirty || is_stored) && (is_latest || self.has_failed)
            })
        })
    }

    pub fn keeps_writes_in_order(&self) -> bool {
        !self.server.has_overwritten_newer
    }

    pub fn has_reported_loss(&self) -> bool {
        self.history.has_reported_loss
    }

    /// A write is lost only by a fault, and never in silence.
    pub fn accounts_for_writes(&self) -> bool {
        let stored = |block| self.server.file.get(block).copied().unwrap_or(0);
        let is_whole = (0..BLOCKS).all(|block| stored(block) == self.history.latest[block]);
        if self.has_reported_loss() { self.has_failed } else { is_whole || !self.is_done() }
    }

    pub fn is_done(&self) -> bool {
        self.server.is_idle() && self.clients.iter().all(Client::is_done)
    }
}
