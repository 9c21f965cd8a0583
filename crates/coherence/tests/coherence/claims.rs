//! Order, recalls, leases and the volume.

use dafs_coherence::Mode::{Exclusive, Shared};
use dafs_coherence::{Claim, MAX_REVOKED, Mode, Object, Range, Recall};

use super::*;

fn whole(mode: Mode) -> Need<u32> {
    Need::data(FILE, Range::ALL, mode)
}

#[track_caller]
fn waiting(table: &mut Table<u32>, holder: Holder, need: Need<u32>) -> Claim {
    let claim = table.begin(holder);
    assert!(!table.wait_for(claim, &[need], START));
    claim
}

#[track_caller]
fn running(table: &mut Table<u32>, holder: Holder, need: Need<u32>) -> Claim {
    let claim = table.begin(holder);
    assert!(table.wait_for(claim, &[need], START));
    claim
}

#[track_caller]
fn recall_of(table: &mut Table<u32>, holder: Holder) -> Recall<u32> {
    match events(table)[..] {
        [Event::Recall(to, recall)] if to == holder => recall,
        ref other => panic!("{other:?}"),
    }
}

#[test]
fn readers_cannot_starve_a_writer() {
    let mut table = table();
    let first = running(&mut table, A, whole(Shared));
    let writer = waiting(&mut table, B, whole(Exclusive));
    let second = waiting(&mut table, C, whole(Shared));
    assert!(!offered(&mut table, A, whole(Shared), START));
    table.release(first, START);
    assert_eq!(events(&mut table), [Event::Ready(writer)]);
    table.release(writer, START);
    assert_eq!(events(&mut table), [Event::Ready(second)]);
}

#[test]
fn claiming_again_keeps_the_place_in_line() {
    let mut table = table();
    let first = running(&mut table, A, Need::data(FILE, Range::from(10), Exclusive));
    waiting(&mut table, B, whole(Exclusive));
    assert!(table.wait_for(first, &[Need::data(FILE, Range::from(5), Exclusive)], START));
    assert_eq!(events(&mut table), []);
}

#[test]
fn a_reader_downgrades_a_writer() {
    let mut table = table();
    assert!(offered(&mut table, A, whole(Exclusive), START));
    let read = waiting(&mut table, B, whole(Shared));
    let recall = recall_of(&mut table, A);
    assert!(recall.downgrade);
    assert_eq!(table.returned(A, recall.id, START), Some(recall));
    assert_eq!(events(&mut table), [Event::Ready(read)]);
    assert!(table.holds(A, whole(Shared)) && table.writers(FILE).is_empty());
}

#[test]
fn a_grant_is_not_recalled_before_its_reply_is_out() {
    let mut table = table();
    let open = table.begin(A);
    assert!(table.offer(open, whole(Shared), START));
    waiting(&mut table, B, whole(Exclusive));
    assert_eq!(events(&mut table), []);
    table.release(open, START);
    recall_of(&mut table, A);
}

#[test]
fn a_holder_that_flushes_is_not_revoked_and_one_that_stops_is() {
    let mut table = table();
    assert!(offered(&mut table, A, whole(Exclusive), START));
    let write = waiting(&mut table, B, whole(Exclusive));
    let recall = recall_of(&mut table, A);
    for step in 1..=10 {
        let (flush, now) = (table.begin(A), LEASE / 2 * step);
        assert!(table.pass(flush, whole(Exclusive), now));
        table.release(flush, now);
        table.tick(now);
        assert_eq!(table.next_timeout(), Some(now + LEASE));
    }
    assert!(!table.progress(A, FILE + 1, LEASE * 6), "work on another file is no progress");
    table.tick(LEASE * 6);
    assert_eq!(events(&mut table), [Event::Revoked(A, recall), Event::Ready(write)]);
    let late = table.begin(A);
    assert!(!table.pass(late, whole(Exclusive), LEASE * 6));
    assert_eq!(table.unanswered(A).collect::<Vec<_>>(), [recall]);
}

#[test]
fn a_write_back_keeps_others_out_even_if_its_holder_expires() {
    let mut table = table();
    assert!(offered(&mut table, A, whole(Exclusive), START));
    let flush = table.begin(A);
    assert!(table.pass(flush, whole(Exclusive), START));
    let read = waiting(&mut table, B, whole(Shared));
    recall_of(&mut table, A);
    table.expire(A, START);
    assert_eq!(events(&mut table), []);
    table.release(flush, START);
    assert_eq!(events(&mut table), [Event::Ready(read)]);
}

#[test]
fn a_holder_that_never_answers_is_reported() {
    let mut table = table();
    for node in 1..=MAX_REVOKED as u32 + 1 {
        assert!(offered(&mut table, A, Need::attrs(node, Shared), START));
        waiting(&mut table, B, Need::attrs(node, Exclusive));
    }
    table.tick(LEASE);
    assert!(events(&mut table).contains(&Event::Unresponsive(A)));
}

#[test]
fn only_the_changes_of_others_break_the_stamp_and_the_volume() {
    let mut table = table();
    let stamp = table.stamp(A);
    for (holder, mode) in [(A, Exclusive), (B, Shared)] {
        let claim = running(&mut table, holder, whole(mode));
        table.release(claim, START);
    }
    table.expire(A, START);
    let hold = table.begin(A);
    assert!(table.hold_volume(hold, stamp));
    table.release(hold, START);

    assert!(!offered(&mut table, B, whole(Exclusive), START));
    let chmod = waiting(&mut table, B, Need::attrs(FILE + 1, Exclusive));
    let recall = recall_of(&mut table, A);
    assert_eq!((recall.node, recall.object), (ROOT, Object::Volume));
    table.returned(A, recall.id, START);
    assert_eq!(events(&mut table), [Event::Ready(chmod)]);
    table.release(chmod, START);
    let hold = table.begin(A);
    assert!(!table.hold_volume(hold, stamp));
}

#[test]
fn many_holders_get_one_recall_each_and_many_objects_leave_nothing_behind() {
    let mut table = table();
    for node in 1..=100_000 {
        assert!(offered(&mut table, A, Need::attrs(node, Shared), START));
    }
    let holders = (0..256).map(Holder);
    assert!(holders.clone().all(|holder| offered(&mut table, holder, whole(Shared), START)));
    let writers = [1000, 1001].map(|id| waiting(&mut table, Holder(id), whole(Exclusive)));
    for event in events(&mut table) {
        let Event::Recall(holder, recall) = event else { panic!("{event:?}") };
        table.returned(holder, recall.id, START);
    }
    assert_eq!(table.counters().recalls, 256);
    assert_eq!(events(&mut table), [Event::Ready(writers[0])]);
    writers.into_iter().for_each(|claim| table.release(claim, START));
    holders.for_each(|holder| table.leave(holder, START));
    assert!(table.is_empty());
}
