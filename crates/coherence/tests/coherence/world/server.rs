//! The table, under operations that claim and grant as those in `server/src/ops` do.

use dafs_coherence::{Claim, Held};
use dafs_proto::State;

use super::client::Purpose;
use super::*;

#[derive(Clone, Debug, Hash)]
enum Phase {
    Waiting,
    Woken,
    /// Its reply has yet to be queued. Until then it keeps its claim.
    Ran(Outcome),
}

#[derive(Clone, Debug, Hash)]
struct Request {
    client: usize,
    purpose: Purpose,
    op: Op,
    claim: Claim,
    phase: Phase,
}

#[derive(Clone, Debug, Hash)]
pub struct Server {
    pub table: Table<u32>,
    pub file: Vec<u8>,
    pub has_overwritten_newer: bool,
    /// For each client, the changes that others have made.
    versions: Vec<u64>,
    requests: Vec<Request>,
    messages: Vec<(usize, ToClient)>,
    now: Duration,
}

pub fn state_of(size: usize, version: u64, granted: Vec<Held>) -> State {
    let attr = dafs_proto::Attr { mode: 0o100644, links: 1, size: size as u64, ..<_>::default() };
    State { attr, version, granted, ..State::default() }
}

impl Server {
    pub fn new(clients: usize) -> Self {
        let (has_overwritten_newer, requests, messages) = Default::default();
        let (table, file, versions, now) = (table(), vec![0; BLOCKS - 1], vec![0; clients], START);
        Self { table, file, has_overwritten_newer, versions, requests, messages, now }
    }

    pub fn is_idle(&self) -> bool {
        self.requests.is_empty()
    }

    pub fn runnable(&self) -> impl Iterator<Item = usize> {
        (0..self.requests.len()).filter(|&at| !matches!(self.requests[at].phase, Phase::Waiting))
    }

    pub fn waiting(&self) -> impl Iterator<Item = usize> {
        (0..self.requests.len()).filter(|&at| matches!(self.requests[at].phase, Phase::Waiting))
    }

    /// The clients whose requests are reading or writing `bytes`.
    pub fn users_of(&self, bytes: Range) -> impl Iterator<Item = (usize, Mode)> {
        let running = self.requests.iter().filter(|it| matches!(it.phase, Phase::Ran(_)));
        running.filter_map(move |request| match request.op {
            Op::Read(block) if block as u64 == bytes.start => Some((request.client, Mode::Shared)),
            Op::Write(block) if block as u64 == bytes.start => {
                Some((request.client, Mode::Exclusive))
            }
            _ => None,
        })
    }

    pub(super) fn deliver(&mut self, client: usize, message: ToServer, history: &mut History) {
        let holder = Holder(client as u64);
        match message {
            ToServer::Returned(id) => _ = self.table.returned(holder, id, self.now),
            ToServer::Request(purpose, op) => {
                let (claim, phase) = (self.table.begin(holder), Phase::Woken);
                self.requests.push(Request { client, purpose, op, claim, phase });
                self.serve(self.requests.len() - 1, history);
            }
        }
    }

    pub(super) fn serve(&mut self, at: usize, history: &mut History) {
        let Request { client, op, claim, phase, .. } = self.requests[at].clone();
        if let Phase::Ran(outcome) = phase {
            return self.reply(at, outcome);
        }
        let outcome = self.run(client, claim, op, history);
        self.requests[at].phase = outcome.map_or(Phase::Waiting, Phase::Ran);
    }

    pub fn cancel(&mut self, at: usize) {
        self.reply(at, Outcome::Lost);
    }

    fn reply(&mut self, at: usize, outcome: Outcome) {
        let Request { client, purpose, claim, .. } = self.requests.remove(at);
        self.messages.push((client, ToClient::Reply(purpose, outcome)));
        self.table.release(claim, self.now);
    }

    /// Gives the client's requests that are dropped, and its stamp until now.
    pub(super) fn expire(&mut self, client: usize) -> (Vec<Purpose>, u64) {
        let (holder, mut dropped) = (Holder(client as u64), Vec::new());
        let stamp = self.table.stamp(holder);
        for request in self.requests.extract_if(.., |it| it.client == client) {
            self.table.release(request.claim, self.now);
            dropped.push(request.purpose);
        }
        self.table.expire(holder, self.now);
        (dropped, stamp)
    }

    pub fn let_a_lease_pass(&mut self) {
        self.now += LEASE;
        self.table.tick(self.now);
    }

    pub(super) fn take_messages(&mut self) -> Vec<(usize, ToClient)> {
        for event in events(&mut self.table) {
            match event {
                Event::Recall(holder, recall) => {
                    self.messages.push((holder.0 as usize, ToClient::Recall(recall)));
                }
                Event::Ready(claim) => {
                    let woken = self.requests.iter_mut().filter(|it| it.claim == claim);
                    woken.for_each(|request| request.phase = Phase::Woken);
                }
                Event::Revoked(..) | Event::Unresponsive(_) => {}
            }
        }
        std::mem::take(&mut self.messages)
    }

    /// Gives none if the request must wait.
    fn run(
        &mut self,
        client: usize,
        claim: Claim,
        op: Op,
        history: &mut History,
    ) -> Option<Outcome> {
        let (holder, now, size) = (Holder(client as u64), self.now, self.file.len() as u64);
        let exactly = |range, mode| Need::data(FILE, range, mode).in_file_of(size);
        // A range that reaches past the end takes in the size.
        let need = |range: Range, mode| {
            exactly(if range.end > size { Range::from(range.start.min(size)) } else { range }, mode)
        };
        let bytes = |block: usize| Range::at(block as u64, 1);
        let mut granted = Vec::new();
        match op {
            Op::Open(mode) => {
                let is_granted = self.table.offer(claim, exactly(Range::ALL, mode), now);
                granted.extend(is_granted.then_some(Held { range: Range::ALL, mode }));
            }
            Op::Acquire { range, mode, insist } => {
                self.claim(claim, need(range, mode))?;
                granted.extend(self.table.acquire(claim, need(range, mode), insist, now));
            }
            Op::Read(block) => {
                if !self.table.pass(claim, exactly(bytes(block), Mode::Shared), now) {
                    self.claim(claim, need(bytes(block), Mode::Shared))?;
                }
                return Some(Outcome::Read(self.file.get(block).copied()));
            }
            Op::Write(block) => {
                let need = need(bytes(block), Mode::Exclusive);
                if self.table.holds(holder, need) {
                    self.table.wait_for_resize(claim, need).then_some(())?;
                    assert!(self.table.pass(claim, need, now));
                } else {
                    self.claim(claim, need)?;
                }
                self.store(client, block, history.write(block));
            }
            Op::WriteBack(blocks) => {
                let mut needs = blocks.iter().map(|it| exactly(bytes(it.0), Mode::Exclusive));
                needs.all(|need| self.table.wait_for_resize(claim, need)).then_some(())?;
                for (block, value) in blocks {
                    let need = exactly(bytes(block), Mode::Exclusive);
                    if self.table.is_revoked(holder, need) || !self.table.pass(claim, need, now) {
                        return Some(Outcome::Refused);
                    }
                    self.store(client, block, value);
                }
            }
            Op::Reclaim { held, version } => {
                let is_unchanged = version == self.versions[client];
                granted = held;
                granted.retain(|held| {
                    let need = exactly(held.range, held.mode);
                    (is_unchanged && self.table.try_add(claim, &[need], now))
                        && self.table.reinstate(claim, need)
                });
                let state = state_of(self.file.len(), self.versions[client], granted);
                return Some(Outcome::Reclaimed { state, is_unchanged });
            }
            Op::HoldVolume { stamp } if self.table.hold_volume(claim, stamp) => {}
            Op::HoldVolume { .. } => return Some(Outcome::Refused),
        }
        Some(Outcome::State(state_of(self.file.len(), self.versions[client], granted)))
    }

    fn claim(&mut self, claim: Claim, need: Need<u32>) -> Option<()> {
        (self.table.covers(claim, need) || self.table.wait_for(claim, &[need], self.now))
            .then_some(())
    }

    fn store(&mut self, client: usize, block: usize, value: u8) {
        self.file.resize(self.file.len().max(block + 1), 0);
        self.has_overwritten_newer |= std::mem::replace(&mut self.file[block], value) > value;
        let others = self.versions.iter_mut().enumerate().filter(|(other, _)| *other != client);
        others.for_each(|(_, version)| *version += 1);
    }
}
