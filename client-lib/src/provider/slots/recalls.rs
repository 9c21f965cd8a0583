//! Keeps the answer to a recall behind the write-backs of its range that are in flight.
//!
//! The server refuses a write-back of a revoked range only until the recall is answered. A write-back
//! that the answer overtook could pass under a later grant, and put old bytes over another client's.
//! It can be overtaken when it takes a path, or while the server fetches its data.

use dafs_proto::{ClientMessage, Data, NodeId, Notice, Object, Op, Range, Recall};

use super::{Phase, Slots};

/// The recalls of data whose answers have not gone out on this connection.
#[derive(Default)]
pub(super) struct OpenRecalls {
    unanswered: rustc_hash::FxHashMap<u64, (NodeId, Range)>,
    /// Each with the sequence number of the last request that was sent before it was answered.
    held_back: Vec<(u64, (NodeId, Range), u64)>,
}

impl<E> Slots<E> {
    pub fn note_recall(&mut self, recall: &Recall) {
        if let Object::Data(range) = recall.object {
            self.recalls.unanswered.insert(recall.id, (recall.node, range));
        }
    }

    pub fn send_notice(&mut self, notice: Notice) {
        if let Notice::Returned { recall, .. } = notice
            && let Some(bytes) = self.recalls.unanswered.remove(&recall)
            && matches!(self.phase, Phase::Up)
            && self.is_writing_back(bytes, self.sequence)
        {
            return self.recalls.held_back.push((recall, bytes, self.sequence));
        }
        self.send_plain(&ClientMessage::Notice(notice));
    }

    /// Sends the answers whose write-backs have ended.
    pub(super) fn release_answers(&mut self) {
        for held @ (recall, bytes, sequence) in std::mem::take(&mut self.recalls.held_back) {
            if self.is_writing_back(bytes, sequence) {
                self.recalls.held_back.push(held);
            } else {
                self.send_plain(&ClientMessage::Notice(Notice::Returned { recall, opens: None }));
            }
        }
    }

    /// Whether a request up to `sequence` is writing back any of these bytes.
    fn is_writing_back(&self, (file, range): (NodeId, Range), sequence: u64) -> bool {
        let earlier = self.flights.iter().flatten().filter(|flight| flight.sequence <= sequence);
        earlier.flat_map(|flight| &flight.request.ops).any(|op| match op {
            Op::WriteBack { node, offset, data } if *node == file => {
                let len = match data {
                    Data::Inline(bytes) => bytes.len() as u64,
                    Data::Direct(segments) => segments.iter().map(|it| u64::from(it.len)).sum(),
                };
                Range::at(*offset, len).overlaps(range)
            }
            _ => false,
        })
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use dafs_proto::Reply;

    use super::*;
    use crate::provider::Request;

    #[test]
    fn only_the_answer_for_a_range_that_is_being_written_back_waits_for_the_reply() {
        let (mut slots, counters, node) = (Slots::<()>::new(), Arc::default(), NodeId::CURRENT);
        slots.phase = Phase::Up;
        let write_back = Op::WriteBack { node, offset: 8, data: Data::Inline(vec![0; 8]) };
        slots.submit(Request::new(vec![write_back]), Box::new(|_, _| {}), &counters);
        for (id, range) in [(1, Range::new(0, 8)), (2, Range::new(8, 16))] {
            slots.note_recall(&Recall { id, node, object: Object::Data(range), downgrade: false });
            slots.send_notice(Notice::Returned { recall: id, opens: None });
        }
        slots.pump(&counters);
        assert_eq!(Vec::from_iter(slots.recalls.held_back.iter().map(|it| it.0)), [2]);
        let reply =
            Reply { slot: 0, sequence: 1, replayed: false, outcomes: vec![], failure: None };
        assert!(slots.answer(reply).is_some());
        slots.pump(&counters);
        assert!(slots.recalls.held_back.is_empty());
    }
}
