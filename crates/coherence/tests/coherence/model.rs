//! Every order of events in small worlds, and random orders in larger ones.

use dafs_coherence::Mode::{Exclusive, Shared};
use stateright::{Checker, HasDiscoveries, Model, Property};

use crate::world::Call::{Flush, Open, Read, Write, WriteUncached};
use crate::world::{Action, Bug, Call, Client, World};

type Promise = (&'static str, fn(&World) -> bool);

const PROMISES: [Promise; 5] = [
    ("no two holders conflict", World::has_no_conflict),
    ("no hit is stale", World::has_no_stale_hit),
    ("no write replaces a later one", World::keeps_writes_in_order),
    ("every write is stored, or reported as lost after a fault", World::accounts_for_writes),
    // Every action uses something up, so each path ends. It must not end with a waiter.
    ("every call returns", |world| {
        let mut actions = Vec::new();
        world.actions(&mut actions);
        !actions.is_empty() || world.is_done()
    }),
];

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
        fn promise<const AT: usize>() -> Property<Exploration> {
            Property::always(PROMISES[AT].0, |_, state: &State| PROMISES[AT].1(&state.0))
        }
        let recalls = Property::sometimes("a recall is answered", |_, state: &State| {
            state.0.is_done() && state.0.table().counters().recalls > 0
        });
        vec![
            promise::<0>(),
            promise::<1>(),
            promise::<2>(),
            promise::<3>(),
            promise::<4>(),
            recalls,
        ]
    }
}

fn client(calls: &[Call]) -> Client {
    Client::new(&[calls])
}

fn explore(clients: impl Into<Vec<Client>>, faults: u8) {
    let checker = Exploration(World::new(clients.into(), faults)).checker();
    let checker = checker.finish_when(HasDiscoveries::AnyFailures).spawn_dfs().join();
    checker.assert_properties();
    println!("{} states", checker.unique_state_count());
}

#[test]
fn a_reader_sees_a_delayed_write_whatever_fails() {
    explore([client(&[Write(0)]), client(&[Read(0), Read(0)])], 1);
}

#[test]
fn two_writers_of_one_block_keep_their_order_whatever_fails() {
    explore([client(&[Open(Exclusive), Write(0)]), client(&[Write(0)])], 2);
}

#[test]
fn three_clients_on_one_block_never_conflict_and_are_all_served() {
    explore([client(&[Write(0)]), client(&[Read(0)]), client(&[WriteUncached(0)])], 0);
}

#[test]
fn a_delayed_write_that_made_the_file_longer_is_seen_with_its_size() {
    explore([client(&[Write(2)]), client(&[Read(2), WriteUncached(2)])], 1);
}

#[test]
fn a_wide_recall_never_takes_a_grant_that_is_on_its_way() {
    explore([client(&[Open(Exclusive), Write(2), Open(Shared)]), client(&[Write(1), Read(0)])], 0);
}

#[test]
fn a_write_during_a_write_back_or_a_recall_that_is_put_off_is_not_lost() {
    let mut writer = Client::new(&[&[Open(Exclusive), Write(0), Write(0)], &[Flush]]);
    writer.is_watched = true;
    explore([writer, client(&[Read(0)])], 0);
}

#[test]
fn a_grant_never_brings_back_the_size_from_before_a_write_back() {
    let mut writer = Client::new(&[&[Write(2), Flush], &[Open(Shared)]]);
    writer.may_doubt = true;
    explore([writer, client(&[Read(2)])], 1);
}

#[test]
fn nobody_changes_a_volume_that_another_holds() {
    let mut sleeper = client(&[Read(0), Read(0)]);
    sleeper.uses_stamps = true;
    explore([sleeper, client(&[WriteUncached(0)])], 2);
}

#[test]
fn planted_bugs_are_found() {
    for (bug, promise) in
        [(Bug::KeepsCleanBlocks, 1), (Bug::AnswersBeforeWriteBack, 3), (Bug::HidesLosses, 3)]
    {
        let mut faulty = client(&[Read(0), Write(0), Read(0)]);
        faulty.bug = Some(bug);
        let clients = vec![faulty, client(&[WriteUncached(0), Write(1)])];
        let (world, name) =
            (World::new(clients, (bug == Bug::HidesLosses).into()), PROMISES[promise].0);
        let checker =
            Exploration(world).checker().finish_when(HasDiscoveries::AnyOf([name].into()));
        assert!(checker.spawn_dfs().join().discovery(name).is_some(), "{bug:?}");
    }
}

#[test]
fn long_random_histories_keep_every_promise() {
    let mut losses = 0;
    for seed in 0..600 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut client = || {
            let mut call = || {
                let (block, mode) =
                    (random.usize(..3), if random.bool() { Shared } else { Exclusive });
                let calls = [Open(mode), Flush, WriteUncached(block), Read(block), Read(block)];
                calls.get(random.usize(..8)).copied().unwrap_or(Write(block))
            };
            let [one, other]: [[Call; 8]; 2] = [(); 2].map(|()| [(); 8].map(|()| call()));
            let mut client = Client::new(&[&one, &other]);
            (client.is_watched, client.uses_stamps) = (random.bool(), random.bool());
            client.may_doubt = random.bool();
            client
        };
        let mut world = World::new(vec![client(), client(), client()], seed as u8 % 8);
        let (mut actions, mut path) = (Vec::new(), Vec::new());
        loop {
            actions.clear();
            world.actions(&mut actions);
            // Faults would otherwise all come before there is anything to lose.
            if random.u8(..12) > 0 {
                actions.retain(|action| !action.is_fault());
            }
            let Some(&action) = random.choice(&actions) else { break };
            world.apply(action);
            path.push(action);
            for (promise, holds) in PROMISES {
                assert!(holds(&world), "seed {seed}: not \"{promise}\" after {path:?}: {world:#?}");
            }
        }
        losses += u32::from(world.has_reported_loss());
    }
    assert!(losses > 0, "no history has reached the rules for lost writes");
}
