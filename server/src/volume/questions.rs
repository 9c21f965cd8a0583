//! Asking the holders of exclusive delegations what their delayed writes have made of a file.

use std::collections::BTreeMap;
use std::time::Duration;

use dafs_coherence::{Claim, Holder};
use dafs_os::clock;
use dafs_proto::limits::MAX_OFFSET;
use dafs_proto::{Callback, NodeId, Time};

use super::Locked;

#[derive(Default)]
pub(crate) struct Questions {
    /// The unanswered questions by their ids, so the oldest is first.
    open: BTreeMap<u64, Question>,
    last_id: u64,
}

struct Question {
    claim: Claim,
    holder: Holder,
    node: NodeId,
    asked: Duration,
}

/// The largest size and the latest time that any writer has reported.
#[derive(Clone, Copy, Default)]
pub(crate) struct Answers {
    pub size: Option<u64>,
    pub mtime: Option<Time>,
    missing: usize,
}

impl Questions {
    pub(super) fn withdraw(&mut self, claim: Claim) {
        self.open.retain(|_, question| question.claim != claim);
    }

    /// The questions that `holder` has not answered, with their ids.
    pub(super) fn put_to(&self, holder: Holder) -> Vec<(u64, NodeId)> {
        let own = self.open.iter().filter(|(_, question)| question.holder == holder);
        own.map(|(&id, question)| (id, question.node)).collect()
    }

    /// Who has yet to answer each question, and when it was asked. The oldest is first.
    pub(super) fn pending(&self) -> impl Iterator<Item = (Holder, Duration)> {
        self.open.values().map(|question| (question.holder, question.asked))
    }
}

impl Locked<'_> {
    /// Wakes `claim` when all of `writers` have answered, or have expired.
    pub fn ask(&mut self, claim: Claim, node: NodeId, writers: &[Holder]) {
        let answers = Answers { missing: writers.len(), ..Answers::default() };
        self.waiting.await_answers(claim, answers);
        for &holder in writers {
            self.questions.last_id += 1;
            let id = self.questions.last_id;
            self.questions.open.insert(id, Question { claim, holder, node, asked: clock::now() });
            if let Some(link) = self.link(holder) {
                link.call_back(Callback::GetAttr { id, node });
            }
        }
    }

    pub(super) fn answer(&mut self, from: Holder, id: u64, size: Option<u64>, mtime: Option<Time>) {
        let questions = &mut self.questions;
        let Some(question) = questions.open.get(&id).filter(|it| it.holder == from) else { return };
        let claim = question.claim;
        questions.open.remove(&id);
        let Some(answers) = self.waiting.answers(claim) else { return };
        answers.size = answers.size.max(size.filter(|&size| size <= MAX_OFFSET));
        answers.mtime = answers.mtime.max(mtime.filter(|time| time.nanos < 1_000_000_000));
        answers.missing -= 1;
        if answers.missing == 0 {
            self.wake(claim);
        }
    }
}
