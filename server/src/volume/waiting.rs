//! Every claim that waits, with the work that goes on when it is woken.
//!
//! The coherence table wakes most of them, by `Event::Ready`. A request may also wait for the end
//! of the grace period, for writers to tell a file's size, or for a lock to be stored.

use std::collections::BTreeMap;
use std::time::Duration;

use dafs_coherence::{Claim, Holder, Need};
use dafs_os::clock;
use dafs_proto::{Failure, Mode, NodeId};

use super::core::SERVER;
use super::jobs::Job;
use super::questions::Answers;
use super::{Core, Locked, Phase};
use crate::task::Task;

/// Oldest claim first.
#[derive(Default)]
pub(crate) struct Waiting(BTreeMap<Claim, Waiter>);

enum Waiter {
    /// A client's request. It stays here from its first wait until its claim ends.
    Request(Request),
    /// The server's own work.
    Job(Job),
    /// A claim of the server's own, which is there only to recall.
    Recall,
}

#[derive(Default)]
struct Request {
    progress: Progress,
    awaits_end_of_grace: bool,
    /// What the request's operation has asked for, and collects when it runs again.
    asked: Option<Asked>,
}

/// A task decides to wait under one hold of the core's lock, and parks under a later one.
#[derive(Default)]
enum Progress {
    #[default]
    Running,
    /// It was woken before it had parked.
    Woken,
    Parked(Box<Task>),
}

enum Asked {
    Writers(Answers),
    /// With the outcome, once the change is stored or has failed.
    LockChange(Option<Result<(), Failure>>),
}

impl Waiting {
    pub(super) fn add_job(&mut self, claim: Claim, job: Job) {
        self.0.insert(claim, Waiter::Job(job));
    }

    pub fn await_end_of_grace(&mut self, claim: Claim) {
        self.enter(claim).awaits_end_of_grace = true;
    }

    pub(super) fn await_answers(&mut self, claim: Claim, answers: Answers) {
        self.enter(claim).asked = Some(Asked::Writers(answers));
    }

    /// The answers that have come so far.
    pub(super) fn answers(&mut self, claim: Claim) -> Option<&mut Answers> {
        match &mut self.request(claim)?.asked {
            Some(Asked::Writers(answers)) => Some(answers),
            _ => None,
        }
    }

    pub fn take_answers(&mut self, claim: Claim) -> Option<Answers> {
        let answers = *self.answers(claim)?;
        self.enter(claim).asked = None;
        Some(answers)
    }

    pub fn await_lock_change(&mut self, claim: Claim) {
        self.enter(claim).asked = Some(Asked::LockChange(None));
    }

    /// Where the outcome of the request's lock change goes, unless the request has been dropped.
    pub fn lock_outcome(&mut self, claim: Claim) -> Option<&mut Option<Result<(), Failure>>> {
        match &mut self.request(claim)?.asked {
            Some(Asked::LockChange(outcome)) => Some(outcome),
            _ => None,
        }
    }

    pub fn take_lock_outcome(&mut self, claim: Claim) -> Option<Result<(), Failure>> {
        let outcome = self.lock_outcome(claim)?.take();
        self.enter(claim).asked = None;
        outcome
    }

    /// Forgets a request whose claim has ended, and tells whether it may have questions open.
    pub(super) fn remove(&mut self, claim: Claim) -> bool {
        let removed = self.0.remove(&claim);
        matches!(removed, Some(Waiter::Request(Request { asked: Some(Asked::Writers(_)), .. })))
    }

    fn request(&mut self, claim: Claim) -> Option<&mut Request> {
        match self.0.get_mut(&claim)? {
            Waiter::Request(request) => Some(request),
            Waiter::Job(_) | Waiter::Recall => None,
        }
    }

    fn enter(&mut self, claim: Claim) -> &mut Request {
        self.0.entry(claim).or_insert_with(|| Waiter::Request(Request::default()));
        self.request(claim).expect("a client's claim is not the server's")
    }

    fn parked(&self) -> impl Iterator<Item = &Task> {
        self.0.values().filter_map(|waiter| match waiter {
            Waiter::Request(Request { progress: Progress::Parked(task), .. }) => Some(&**task),
            _ => None,
        })
    }

    fn unpark(&mut self, claim: Claim) -> Option<Task> {
        let request = self.request(claim)?;
        match std::mem::take(&mut request.progress) {
            Progress::Parked(task) => Some(*task),
            other => {
                request.progress = other;
                None
            }
        }
    }
}

impl Core {
    /// Recalls all that conflicts with `needs`.
    pub fn recall(&mut self, needs: &[Need<NodeId>]) {
        let claim = self.table.begin(SERVER);
        if self.table.wait_for(claim, needs, clock::now()) {
            self.table.release(claim, clock::now());
        } else {
            self.waiting.0.insert(claim, Waiter::Recall);
        }
    }
}

impl Locked<'_> {
    /// Keeps a task until its claim is woken.
    pub fn park(&mut self, task: Task) {
        let progress = std::mem::take(&mut self.waiting.enter(task.claim).progress);
        if matches!(progress, Progress::Woken) {
            self.resume(task);
        } else if task.link.is_fenced() || matches!(self.phase, Phase::Closed) {
            self.abandon(&task);
        } else {
            self.set_working(&task, None);
            let claim = task.claim;
            self.waiting.enter(claim).progress = Progress::Parked(Box::new(task));
        }
    }

    /// Lets the work of a claim go on.
    pub fn wake(&mut self, claim: Claim) {
        if let Some(Waiter::Job(_) | Waiter::Recall) = self.waiting.0.get(&claim) {
            return self.end_own_wait(claim, Ok(()));
        }
        match self.waiting.unpark(claim) {
            Some(task) => self.resume(task),
            None => self.waiting.enter(claim).progress = Progress::Woken,
        }
    }

    /// Wakes the requests that the grace period has held back.
    pub(super) fn wake_after_grace(&mut self) {
        for claim in Vec::from_iter(self.waiting.0.keys().copied()) {
            let request = self.waiting.request(claim);
            if request.is_some_and(|it| std::mem::take(&mut it.awaits_end_of_grace)) {
                self.wake(claim);
            }
        }
    }

    /// Drops the waiting requests that `unwanted` picks.
    pub(super) fn abandon_parked(&mut self, unwanted: impl Fn(&Task) -> bool) {
        let next = |core: &Self| core.waiting.parked().find(|it| unwanted(it)).map(|it| it.claim);
        // One at a time, because ending one may wake the next.
        while let Some(claim) = next(self) {
            self.act_on_events();
            if let Some(task) = self.waiting.unpark(claim) {
                self.abandon(&task);
            }
        }
    }

    /// The export has refused a write-back. The claims that wait for it get an error, because the
    /// only other way on would be to drop the holder's data.
    pub fn write_back_failed(&mut self, holder: Holder, node: NodeId, cause: &Failure) {
        for (claim, mode) in self.table.write_back_failed(holder, node) {
            let detail = format!(
                "the export refuses delayed writes that a client has made to the file ({}); try \
                 again when that is mended",
                std::io::Error::from_raw_os_error(cause.code)
            );
            let code = if mode == Mode::Exclusive { cause.code } else { libc::EIO };
            let failure = Failure::because(code, detail);
            let gives_up = match self.waiting.0.get(&claim) {
                Some(Waiter::Recall) => self.table.has_recalled(claim),
                Some(Waiter::Job(job)) => job.can_fail,
                Some(Waiter::Request(_)) | None => false,
            };
            if gives_up {
                self.end_own_wait(claim, Err(failure));
            } else if let Some(mut task) = self.waiting.unpark(claim) {
                task.refusal = Some(failure);
                self.resume(task);
            }
        }
    }

    /// Ends the wait of one of the server's own claims, which it now has or has failed to get.
    fn end_own_wait(&mut self, claim: Claim, claimed: Result<(), Failure>) {
        let waiter = self.waiting.0.remove(&claim);
        if claimed.is_err() || matches!(waiter, Some(Waiter::Recall)) {
            self.table.release(claim, clock::now());
        }
        if let Some(Waiter::Job(job)) = waiter {
            self.start_job(claim, job, claimed);
        }
    }

    fn resume(&mut self, task: Task) {
        self.set_working(&task, Some(clock::now()));
        task.resume(self.volume);
    }

    fn set_working(&mut self, task: &Task, since: Option<Duration>) {
        if let Some(session) = self.sessions.get_mut(&task.link.holder) {
            session.slots.set_working(task.slot(), since);
        }
    }
}
