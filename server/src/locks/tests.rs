use dafs_proto::Mode::{Exclusive, Shared};
use dafs_proto::{Lock, LockFamily, LockRecovery, Mode, NodeId, Range};

use super::table::MAX_LOCKS;
use super::{LockTable, Taken};

const FILE: NodeId = NodeId { inode: 1, generation: 1 };

fn lock(start: u64, end: u64, mode: Mode) -> Lock {
    let (family, recovery) = (LockFamily::Range, LockRecovery::Release);
    Lock { owner: 1, pid: 1, family, range: Range::new(start, end), mode, recovery }
}

/// The client's number is its ticket.
fn wait(table: &mut LockTable, client: u64, lock: Lock) -> Result<Taken, i32> {
    table.lock(client, FILE, lock, Some(client)).map_err(|failure| failure.code)
}

fn hold_strong(table: &mut LockTable, client: u64, lock: Lock, recovery: LockRecovery) {
    let Ok(Taken::Reserved(number)) = wait(table, client, Lock { recovery, ..lock }) else {
        panic!()
    };
    assert!(table.confirm(FILE, number));
}

fn answers(table: &mut LockTable) -> Vec<(u64, i32)> {
    let answers = std::iter::from_fn(|| table.next_answer());
    answers.map(|it| (it.client, it.result.err().map_or(0, |failure| failure.code))).collect()
}

fn held(table: &LockTable) -> Vec<(u64, u64, Mode)> {
    let locks = table.pieces().map(|(_, piece)| piece.lock);
    let mut held: Vec<_> = locks.map(|it| (it.range.start, it.range.end, it.mode)).collect();
    held.sort();
    held
}

#[test]
fn an_owners_ranges_split_and_merge() {
    let mut table = LockTable::default();
    wait(&mut table, 1, lock(0, 30, Exclusive)).unwrap();
    wait(&mut table, 1, lock(10, 20, Shared)).unwrap();
    assert_eq!(held(&table), [(0, 10, Exclusive), (10, 20, Shared), (20, 30, Exclusive)]);
    assert!(
        table.holds(1, FILE, &lock(5, 25, Shared))
            && !table.holds(1, FILE, &lock(5, 25, Exclusive))
    );
    wait(&mut table, 1, lock(10, 20, Exclusive)).unwrap();
    table.unlock(1, FILE, &lock(25, 99, Shared)).unwrap();
    assert_eq!(held(&table), [(0, 25, Exclusive)]);
}

#[test]
fn waiters_are_served_in_order_and_readers_do_not_overtake() {
    let mut table = LockTable::default();
    wait(&mut table, 1, lock(0, 9, Shared)).unwrap();
    for (client, mode) in [(2, Exclusive), (3, Shared), (4, Shared), (5, Exclusive), (2, Exclusive)]
    {
        assert_eq!(wait(&mut table, client, lock(0, 9, mode)), Ok(Taken::Queued));
    }
    table.end(1, false);
    assert_eq!(answers(&mut table), [(2, 0)]);
    table.cancel(4, 4);
    table.end(2, true);
    assert_eq!(answers(&mut table), [(3, 0)]);
}

#[test]
fn a_deadlock_is_refused_and_the_queue_makes_none() {
    let mut table = LockTable::default();
    wait(&mut table, 1, lock(0, 1, Shared)).unwrap();
    wait(&mut table, 2, lock(1, 2, Exclusive)).unwrap();
    assert_eq!(wait(&mut table, 2, lock(0, 1, Exclusive)), Ok(Taken::Queued));
    assert_eq!(wait(&mut table, 1, lock(1, 2, Shared)), Err(libc::EDEADLK));
    assert_eq!(wait(&mut table, 1, lock(0, 1, Exclusive)), Ok(Taken::Held));
}

#[test]
fn two_whole_file_holders_can_both_ask_for_more_and_ranges_do_not_count() {
    let whole = |mode| Lock { family: LockFamily::Whole, ..lock(0, Range::TAIL, mode) };
    let mut table = LockTable::default();
    wait(&mut table, 3, lock(0, 9, Exclusive)).unwrap();
    assert_eq!([1, 2].map(|it| wait(&mut table, it, whole(Shared))), [Ok(Taken::Held); 2]);
    assert_eq!(
        [1, 2].map(|it| wait(&mut table, it, whole(Exclusive))),
        [Ok(Taken::Queued), Ok(Taken::Held)]
    );
    table.end(2, false);
    assert_eq!(answers(&mut table), [(1, 0)]);
}

#[test]
fn a_broken_range_is_refused_until_all_of_it_is_repaired() {
    let mut table = LockTable::default();
    hold_strong(&mut table, 1, lock(0, 20, Exclusive), LockRecovery::Persist);
    wait(&mut table, 2, lock(0, 1, Shared)).unwrap();
    table.end(1, true);
    assert_eq!(answers(&mut table), [(2, libc::ENOTRECOVERABLE)]);

    let mut table = LockTable::restore(table.stored());
    hold_strong(&mut table, 2, lock(0, 10, Exclusive), LockRecovery::Repair);
    table.unlock(2, FILE, &lock(0, 20, Exclusive)).unwrap();
    assert_eq!(wait(&mut table, 3, lock(0, 10, Shared)), Ok(Taken::Held));
    assert_eq!(wait(&mut table, 1, lock(10, 11, Shared)), Err(libc::ENOTRECOVERABLE));
}

#[test]
fn a_range_is_kept_from_others_until_it_is_rolled_back_and_broken_if_that_fails() {
    for (done, code) in [(true, 0), (false, libc::ENOTRECOVERABLE)] {
        let mut table = LockTable::default();
        hold_strong(&mut table, 1, lock(0, 20, Exclusive), LockRecovery::AutoRecover);
        table.unlock(1, FILE, &lock(0, 5, Exclusive)).unwrap();
        table.end(1, true);
        assert_eq!(wait(&mut table, 2, lock(0, 9, Shared)), Ok(Taken::Queued));
        let rollback = table.rollbacks().next().unwrap();
        assert_eq!(rollback.1, Range::new(5, 20));
        table.rolled_back(rollback, done);
        assert_eq!(answers(&mut table), [(2, code)]);
    }
}

#[test]
fn a_client_at_its_limit_is_refused_and_others_are_not() {
    let mut table = LockTable::default();
    let mut take = |client, at: u64| {
        let node = NodeId { inode: at % 128, generation: 1 };
        table.lock(client, node, lock(at, at + 1, Shared), None).map_err(|it| it.code)
    };
    assert!((0..MAX_LOCKS as u64).all(|at| take(1, at).is_ok()));
    assert_eq!((take(1, 1 << 20), take(2, 1 << 20)), (Err(libc::ENOLCK), Ok(Taken::Held)));
}
