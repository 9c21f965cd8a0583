//! Every order of events in small worlds, and random orders in larger ones.

use dafs_coherence::Mode::{Exclusive, Shared};
use dafs_coherence::Range;
use stateright::{Checker, Model, Property};

use crate::world::Step::{Acquire, Flush, HoldVolume, Open, Use};
use crate::world::{Action, Step, World};

const FIRST: Range = Range::at(0, 1);
const SECOND: Range = Range::at(1, 1);
const TAIL: Range = Range::from(2);

struct Exploration(World);

/// A world that the checker may compare.
#[derive(Clone, Debug, Hash)]
#[expect(clippy::derived_hash_with_manual_eq, reason = "it is compared by that hash")]
struct State(World);

impl PartialEq for State {
    fn eq(&self, other: &Self) -> bool {
        use std::hash::BuildHasher;
        let hasher = std::hash::RandomState::new();
        hasher.hash_one(self) == hasher.hash_one(other)
    }
}

impl Model for Exploration {
    type State = State;
    type Action = Action;

    fn init_states(&self) -> Vec<State> {
        vec![State(self.0.clone())]
    }

    fn actions(&self, state: &State, actions: &mut Vec<Action>) {
        state.0.actions(actions);
    }

    fn next_state(&self, state: &State, action: Action) -> Option<State> {
        let mut next = state.clone();
        next.0.apply(action);
        Some(next)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always("no two holders conflict", |_, state: &State| state.0.is_coherent()),
            // Every action uses something up, so each path ends. It must not end with a waiter.
            Property::always("every waiter is served", |_, state: &State| {
                let mut actions = Vec::new();
                state.0.actions(&mut actions);
                !actions.is_empty() || state.0.all_served()
            }),
            Property::sometimes("a recall is answered", |_, state: &State| {
                state.0.all_served() && state.0.table.counters().recalls > 0
            }),
        ]
    }
}

fn explore(scripts: &[(usize, &[Step])], faults: u8) {
    let checker = Exploration(World::new(scripts, faults)).checker().spawn_dfs().join();
    checker.assert_properties();
    println!("{} states", checker.unique_state_count());
}

#[test]
fn three_clients_on_one_range_never_conflict_and_are_all_served() {
    explore(
        &[
            (0, &[Acquire(FIRST, Exclusive)]),
            (1, &[Acquire(FIRST, Shared), Acquire(FIRST, Exclusive)]),
            (2, &[Use(Range::ALL, Exclusive)]),
        ],
        2,
    );
}

#[test]
fn a_wide_recall_never_takes_a_grant_that_is_on_its_way() {
    explore(
        &[
            (0, &[Open(Exclusive), Acquire(TAIL, Exclusive), Open(Shared)]),
            (1, &[Acquire(SECOND, Exclusive), Acquire(FIRST, Shared)]),
        ],
        2,
    );
}

#[test]
fn write_backs_pass_waiters_and_never_meet_their_operations() {
    explore(
        &[
            (0, &[Open(Exclusive), Flush(FIRST)]),
            (0, &[Acquire(SECOND, Exclusive)]),
            (1, &[Acquire(FIRST, Shared), Use(TAIL, Exclusive)]),
        ],
        1,
    );
}

#[test]
fn nobody_changes_a_volume_that_another_holds() {
    explore(
        &[
            (0, &[HoldVolume, Acquire(FIRST, Exclusive)]),
            (1, &[HoldVolume, Use(TAIL, Exclusive)]),
            (2, &[Open(Exclusive)]),
        ],
        1,
    );
}

#[test]
fn long_random_histories_never_conflict_and_are_all_served() {
    let ranges = [FIRST, SECOND, TAIL, Range::new(0, 2), Range::from(1), Range::ALL];
    for seed in 0..400 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut step = || {
            let range = ranges[random.usize(..ranges.len())];
            let mode = if random.bool() { Shared } else { Exclusive };
            let steps = [Use(range, mode), Open(mode), Flush(range), HoldVolume];
            steps.get(random.usize(..8)).copied().unwrap_or(Acquire(range, mode))
        };
        let steps: [[Step; 12]; 6] = std::array::from_fn(|_| std::array::from_fn(|_| step()));
        let scripts: Vec<_> = (0..).zip(&steps).map(|(at, steps)| (at % 3, &steps[..])).collect();
        let (mut world, mut actions) = (World::new(&scripts, seed as u8 % 8), Vec::new());
        loop {
            actions.clear();
            world.actions(&mut actions);
            let Some(&action) = random.choice(&actions) else { break };
            world.apply(action);
            assert!(world.is_coherent(), "seed {seed}: {action:?} led to {world:#?}");
        }
        assert!(world.all_served(), "seed {seed}: {world:#?}");
    }
}
