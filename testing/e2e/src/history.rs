//! Checks a concurrent history for linearizability.
//!
//! The search is that of Wing and Gong, with Lowe's memory of the states that were already tried.

use std::collections::HashSet;
use std::hash::Hash;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// The sequential object that a history must be explained by.
pub trait Specification: Clone + Eq + Hash {
    /// A call, with the result that it gave.
    type Call;

    /// The state after `call`, if it could have given its result in this state.
    fn after(&self, call: &Self::Call) -> Option<Self>;
}

/// A call, and when it ran.
#[derive(Clone, Debug)]
pub struct Event<C> {
    /// A tick before the call began.
    pub began: u64,
    /// A tick after it returned.
    pub ended: u64,
    /// The call and its result.
    pub call: C,
}

/// Orders the beginnings and ends of calls on several threads.
#[derive(Debug, Default)]
pub struct Ticks(AtomicU64);

impl Ticks {
    /// Runs `call` between two ticks.
    pub fn record<C>(&self, call: impl FnOnce() -> C) -> Event<C> {
        let began = self.0.fetch_add(1, SeqCst);
        let call = call();
        Event { began, ended: self.0.fetch_add(1, SeqCst), call }
    }
}

/// Looks for one order of all calls that respects real time and that `initial` allows.
///
/// Each of `threads` is in program order. The error is the number of calls of each thread that the
/// longest valid order holds: the fault is among those that come next.
pub fn linearize<S: Specification>(
    initial: S,
    threads: &[Vec<Event<S::Call>>],
) -> Result<(), Vec<usize>> {
    let mut furthest = vec![0; threads.len()];
    let mut open = vec![(furthest.clone(), initial)];
    let mut tried = HashSet::new();
    while let Some((done, state)) = open.pop() {
        let next = || threads.iter().zip(&done).map(|(events, &done)| events.get(done));
        let Some(first_end) = next().flatten().map(|event| event.ended).min() else {
            return Ok(());
        };
        for (thread, event) in next().enumerate() {
            let event = event.filter(|event| event.began < first_end);
            if let Some(state) = event.and_then(|event| state.after(&event.call)) {
                let mut done = done.clone();
                done[thread] += 1;
                if tried.insert((done.clone(), state.clone())) {
                    open.push((done, state));
                }
            }
        }
        if done.iter().sum::<usize>() > furthest.iter().sum() {
            furthest = done;
        }
    }
    Err(furthest)
}

#[cfg(test)]
mod tests {
    use super::*;
    use Access::{Read, Write};

    #[derive(Clone, PartialEq, Eq, Hash)]
    struct Register(u8);

    enum Access {
        Read(u8),
        Write(u8),
    }

    impl Specification for Register {
        type Call = Access;

        fn after(&self, call: &Access) -> Option<Self> {
            match *call {
                Read(seen) => (seen == self.0).then_some(Self(seen)),
                Write(value) => Some(Self(value)),
            }
        }
    }

    fn at(began: u64, ended: u64, call: Access) -> Event<Access> {
        Event { began, ended, call }
    }

    #[test]
    fn a_read_during_a_write_may_see_either_value() {
        let threads = [vec![at(0, 9, Write(1))], vec![at(1, 2, Read(0)), at(3, 4, Read(1))]];
        assert_eq!(linearize(Register(0), &threads), Ok(()));
    }

    #[test]
    fn a_stale_read_is_caught() {
        let threads = [vec![at(0, 1, Write(1))], vec![at(2, 3, Read(0))]];
        assert_eq!(linearize(Register(0), &threads), Err(vec![1, 0]));
    }

    #[test]
    fn a_value_that_comes_and_goes_is_caught() {
        let threads = [vec![at(0, 9, Write(1))], vec![at(1, 2, Read(1))], vec![at(3, 4, Read(0))]];
        assert_eq!(linearize(Register(0), &threads), Err(vec![1, 1, 0]));
    }
}
