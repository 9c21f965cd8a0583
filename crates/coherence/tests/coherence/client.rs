//! Rules of the client's machine that the model's world is too small for.

use dafs_coherence::client::{
    Dropped, Effect, Effects, Event, Loss, NodeState, RecallStep, Reply, WriteBackOutcome,
};
use dafs_coherence::{Held, Mode, Range};
use dafs_proto::{Attr, Continuity, State};

const BLOCK: u64 = 4096;

fn state(size: u64, granted: &[Range]) -> State {
    let granted = granted.iter().map(|&range| Held { range, mode: Mode::Exclusive }).collect();
    State {
        attr: Attr { mode: 0o100644, links: 1, size, ..Attr::default() },
        granted,
        ..State::default()
    }
}

fn reply(state: &State) -> Reply<'_> {
    Reply { state, is_replayed: false }
}

fn handle<'a>(file: &mut NodeState, event: Event<'a>) -> Effects<'a> {
    let mut effects = Effects::new();
    file.handle(event, &mut effects);
    effects
}

/// An empty file, held exclusively, after a delayed write.
fn written(bytes: Range) -> NodeState {
    let empty = state(0, &[Range::ALL]);
    let mut file = NodeState::new(&empty, 1, BLOCK as u32);
    handle(&mut file, Event::Reply(reply(&empty)));
    handle(&mut file, Event::Wrote { bytes, time: Default::default() });
    file
}

fn recall(file: &mut NodeState, key: u64, range: Range) -> Option<Range> {
    handle(file, Event::Recall { key, id: key, range, downgrade: false, is_watched: false });
    file.recalled_range(key).map(|(range, _)| range)
}

#[test]
fn a_delayed_write_that_made_the_size_goes_back_with_the_tail() {
    let (mut file, beyond) = (written(Range::at(BLOCK, BLOCK)), Range::from(4 * BLOCK));
    assert_eq!(recall(&mut file, 1, Range::at(0, BLOCK)), None, "it is answered at once");
    assert_eq!(recall(&mut file, 2, beyond), Some(Range::from(BLOCK)));
    // The earlier recall has taken the tail, and is still writing back.
    assert_eq!(recall(&mut file, 3, beyond), Some(Range::from(BLOCK)));
    assert_eq!(file.recall_step(3), Some(RecallStep::WriteBack));
}

#[test]
fn the_block_that_a_truncation_ends_in_goes_back_with_a_recall_of_what_lay_behind_it() {
    let mut file = written(Range::at(0, 3 * BLOCK));
    handle(&mut file, Event::TruncationBegan);
    recall(&mut file, 1, Range::from(2 * BLOCK));
    assert_eq!(file.recall_step(1), Some(RecallStep::AwaitTruncation));

    let (size, time) = (BLOCK + 10, Default::default());
    let cut = state(size, &[]);
    let effects = handle(&mut file, Event::Truncated { reply: reply(&cut), size, time });
    assert!(effects.contains(&Effect::DropDirty { blocks: vec![2], why: Dropped::Truncated }));
    assert_eq!(Vec::from_iter(file.writable_blocks()), [(0, 0..BLOCK as u32), (1, 0..10)]);
    assert_eq!(file.recall_step(1), Some(RecallStep::WriteBack));
}

#[test]
fn a_commit_that_a_reboot_may_have_undone_leaves_the_blocks_dirty() {
    let (mut file, told) = (written(Range::at(0, 10)), state(10, &[]));
    for is_durable in [false, true] {
        handle(&mut file, Event::WriteBackBegan { blocks_below: 1 });
        handle(
            &mut file,
            Event::WriteBackEnded(WriteBackOutcome::Done { reply: reply(&told), is_durable }),
        );
        assert_eq!(file.is_dirty(), !is_durable);
    }
}

#[test]
fn a_file_that_is_gone_after_a_lapse_is_a_loss_unless_it_was_closed_and_may_have_been_removed() {
    for (has_rebooted, is_open) in [(false, false), (false, true), (true, false)] {
        let mut file = written(Range::at(0, 10));
        handle(&mut file, Event::Lapsed { continuity: Continuity::Expired, has_rebooted });
        let effects = handle(&mut file, Event::NotReclaimed { is_open });
        let is_reported = effects.contains(&Effect::ReportLoss(Loss::Delayed(Dropped::FileGone)));
        assert_eq!(is_reported, has_rebooted || is_open);
    }
}

#[test]
fn the_size_that_a_lost_write_made_is_lost_with_it() {
    let mut file = written(Range::at(BLOCK, 10));
    handle(&mut file, Event::Lapsed { continuity: Continuity::Expired, has_rebooted: false });
    let mut told = state(BLOCK, &[]);
    handle(&mut file, Event::Reclaimed { serial: 2, reply: reply(&told), is_unchanged: true });
    told.granted.push(Held { range: Range::from(BLOCK), mode: Mode::Shared });
    handle(&mut file, Event::Reply(reply(&told)));
    assert_eq!(file.readable(BLOCK, 100), Ok(10));

    let changed = State { version: 1, ..state(BLOCK, &[]) };
    let effects = handle(&mut file, Event::Reply(reply(&changed)));
    assert!(effects.contains(&Effect::ReportLoss(Loss::Delayed(Dropped::Overtaken))));
    assert_eq!(file.size(), BLOCK);
}

#[test]
fn a_removed_file_that_ends_with_a_reboot_shows_no_size_from_before() {
    let (mut file, mut removed) = (written(Range::at(0, 10)), state(10, &[]));
    removed.attr.links = 0;
    handle(&mut file, Event::LinksChanged(&removed.attr));
    handle(&mut file, Event::Lapsed { continuity: Continuity::Grace, has_rebooted: true });
    assert!(file.ends_with_reboot(&removed) && !file.ends_with_reboot(&state(10, &[])));
    handle(&mut file, Event::NotReclaimed { is_open: true });
    assert!(!file.serves_attributes());
}
