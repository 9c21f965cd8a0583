//! Every order of one holder's writes under its delegation, while another client wants the file.

use std::hash::{BuildHasher, RandomState};

use dafs_coherence::Mode::{Exclusive, Shared};
use dafs_coherence::{Claim, Range};
use stateright::{Checker, Model, Property};

use super::*;

/// Two writes within the file, an append and a truncation.
const WRITES: [Range; 4] = [Range::at(0, 1), Range::at(1, 1), Range::from(2), Range::from(1)];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Write {
    Unsent,
    /// It may try to pass.
    Ready(Claim),
    Waiting(Claim),
    Running(Claim),
    Ended,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Action {
    Advance(usize),
    /// A write that waits is dropped with its connection.
    Cancel(usize),
    /// The other client asks to read, and waits for a recall that is never answered.
    Read,
}

#[derive(Clone, Debug, Hash)]
#[expect(clippy::derived_hash_with_manual_eq, reason = "it is compared by that hash")]
struct State {
    table: Table<u32>,
    writes: [Write; WRITES.len()],
    has_reader: bool,
}

impl PartialEq for State {
    fn eq(&self, other: &Self) -> bool {
        let hasher = RandomState::new();
        hasher.hash_one(self) == hasher.hash_one(other)
    }
}

impl State {
    fn running(&self) -> Vec<Range> {
        let all = WRITES.into_iter().zip(self.writes);
        all.filter(|(_, write)| matches!(write, Write::Running(_))).map(|it| it.0).collect()
    }

    fn waits(&self) -> bool {
        self.writes.iter().any(|write| matches!(write, Write::Waiting(_)))
    }

    fn advance(&mut self, index: usize) {
        let need = Need::data(FILE, WRITES[index], Exclusive);
        self.writes[index] = match self.writes[index] {
            Write::Unsent => Write::Ready(self.table.begin(A)),
            Write::Ready(claim) if !self.table.wait_for_resize(claim, need) => {
                Write::Waiting(claim)
            }
            Write::Ready(claim) => {
                assert!(self.table.pass(claim, need, START));
                Write::Running(claim)
            }
            Write::Waiting(claim) | Write::Running(claim) => {
                self.table.release(claim, START);
                Write::Ended
            }
            Write::Ended => unreachable!(),
        };
    }
}

struct Resizes;

impl Model for Resizes {
    type State = State;
    type Action = Action;

    fn init_states(&self) -> Vec<State> {
        let mut table = table();
        assert!(offered(&mut table, A, Need::data(FILE, Range::ALL, Exclusive), START));
        vec![State { table, writes: [Write::Unsent; _], has_reader: false }]
    }

    fn actions(&self, state: &State, actions: &mut Vec<Action>) {
        for (index, write) in state.writes.iter().enumerate() {
            actions.extend(match write {
                Write::Ended => None,
                Write::Waiting(_) => Some(Action::Cancel(index)),
                _ => Some(Action::Advance(index)),
            });
        }
        let has_begun = state.writes.iter().any(|&write| write != Write::Unsent);
        actions.extend((!state.has_reader && !has_begun).then_some(Action::Read));
    }

    fn next_state(&self, state: &State, action: Action) -> Option<State> {
        let mut next = state.clone();
        match action {
            Action::Advance(index) | Action::Cancel(index) => next.advance(index),
            Action::Read => {
                let read = next.table.begin(B);
                assert!(!next.table.wait_for(read, &[Need::data(FILE, Range::ALL, Shared)], START));
                next.has_reader = true;
            }
        }
        for event in events(&mut next.table) {
            if let Event::Ready(claim) = event {
                let woken = next.writes.iter_mut().find(|write| **write == Write::Waiting(claim));
                *woken.expect("only a write that waits is woken") = Write::Ready(claim);
            }
        }
        Some(next)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always("a resize runs alone in its range", |_, state: &State| {
                let running = state.running();
                let meets = |tail: &Range| running.iter().filter(|it| it.overlaps(*tail)).count();
                running.iter().filter(|range| range.is_tail()).all(|tail| meets(tail) == 1)
            }),
            Property::always("a write waits only while another runs", |_, state: &State| {
                !state.waits() || !state.running().is_empty()
            }),
            Property::sometimes("a write waits", |_, state: &State| state.waits()),
            Property::sometimes("writes overlap in time", |_, state: &State| {
                state.running().len() == 3
            }),
        ]
    }
}

#[test]
fn writes_of_one_holder_that_involve_the_size_run_in_turn_and_none_is_forgotten() {
    Resizes.checker().spawn_dfs().join().assert_properties();
}
