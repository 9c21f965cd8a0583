//! Reading a session's messages, so that renewals and answers to recalls never wait for a disk.
//!
//! A [poller](pollers) takes notices in at once. A request whose data is still in the client's
//! memory waits, with no thread, until the transport has fetched that. Other requests join their
//! connection's backlog, which a *runner* works off between two polls: mostly the poller's own thread,
//! which saves waking another. A runner goes only as far as no operation expects to wait for a disk.
//! If a request keeps it for long all the same, the connection's other requests go to the pool.

mod pollers;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use dafs_os::clock;
use dafs_proto::limits::{MAX_SEGMENTS, SLOTS};
use dafs_proto::{ClientMessage, Data, Destination, Failure, Op, Request, Segment};
use dafs_transport::{Cargo, MAX_TRANSFER, Message, Remote};
use smallvec::SmallVec;

pub(crate) use self::pollers::Pollers;
use crate::catalog::Refusal;
use crate::link::SessionLink;
use crate::ops::len_of;
use crate::pool::Pool;
use crate::task::Task;
use crate::volume::Volume;

/// How long requests may keep a thread before others take over what waits for it.
const RELIEF_AFTER: Duration = Duration::from_millis(20);
/// A read of this many bytes takes long enough to be worth waking another thread for.
const WORTH_A_THREAD: usize = 256 << 10;

/// Why a connection has ended.
pub(crate) enum End {
    Refused(Refusal),
    Broken(dafs_transport::Error),
}

/// A connection's requests that have not begun, and the threads that run them.
#[derive(Default)]
pub(crate) struct Reader {
    /// Requests whose data is on its way, by the tags of their fetches.
    fetching: BTreeMap<u64, Request>,
    last_tag: u64,
    /// Each with whether it is a large read.
    backlog: VecDeque<(Task, bool)>,
    /// The threads that work off the backlog, or are about to.
    runners: usize,
    /// Those of them that are at it, and since when one has been.
    running: usize,
    busy_since: Option<Duration>,
    /// Once the connection has ended: what hangs up, when the backlog has had its chance.
    hang_up: Option<Box<dyn FnOnce() + Send>>,
}

/// A connection with a session, and what it needs to have its requests run.
pub(crate) struct Served {
    volume: Arc<Volume>,
    link: Arc<SessionLink>,
    /// Threads that stand in for a poller's.
    runners: Arc<Pool>,
    /// The most threads that share the connection's backlog.
    max_runners: usize,
}

pub(crate) fn broke(rule: impl ToString) -> Refusal {
    Failure::because(libc::EPROTO, rule.to_string()).into()
}

/// Takes a message in, from within a poll.
pub(crate) fn receive(
    volume: &Arc<Volume>,
    link: &Arc<SessionLink>,
    message: Message<'_>,
) -> Result<(), Refusal> {
    match dafs_proto::decode(message.bytes).map_err(broke)? {
        ClientMessage::Request(request) => {
            if let Some(request) = start_fetch(link, request)? {
                admit(volume, link, request, message.cargo, None)?;
            }
        }
        ClientMessage::Notice(notice) => volume.lock().notice(link, notice),
        ClientMessage::Hello(_) | ClientMessage::Join(_) => {
            return Err(broke("a second Hello came on one connection"));
        }
    }
    Ok(())
}

/// Has the transport fetch the request's data. Gives the request back if it need not wait for that.
fn start_fetch(link: &SessionLink, request: Request) -> Result<Option<Request>, Refusal> {
    let written = request.ops.iter().flat_map(|op| match op {
        Op::Write { data: Data::Direct(segments), .. }
        | Op::Append { data: Data::Direct(segments), .. }
        | Op::WriteBack { data: Data::Direct(segments), .. } => &segments[..],
        _ => &[],
    });
    let exposed: SmallVec<[_; 8]> =
        written.map(|&Segment { address, len, key }| Remote { address, len, key }).collect();
    let len: usize = exposed.iter().map(|piece| piece.len as usize).sum();
    // A request over a limit is refused by name when it is admitted.
    if len == 0 || len > MAX_TRANSFER || exposed.len() > MAX_SEGMENTS {
        return Ok(Some(request));
    }
    let mut reader = link.reader.lock();
    if reader.fetching.len() >= SLOTS {
        return Err(broke(format!("more than {SLOTS} requests are in flight")));
    }
    reader.last_tag += 1;
    let tag = reader.last_tag;
    match link.connection.start_fetch(tag, &exposed) {
        Ok(false) => return Ok(Some(request)),
        Ok(true) => drop(reader.fetching.insert(tag, request)),
        // The connection is dead, and the next poll says why.
        Err(_) => {}
    }
    Ok(None)
}

fn admit(
    volume: &Arc<Volume>,
    link: &Arc<SessionLink>,
    request: Request,
    cargo: &[u8],
    fetched: Option<Cargo>,
) -> Result<(), Refusal> {
    let is_large_read = request.ops.iter().any(|op| {
        matches!(op, Op::Read { into: Destination::Direct(into), .. } if len_of(into) >= WORTH_A_THREAD)
    });
    let Some(mut task) = Task::admit(volume, link, request, cargo).map_err(broke)? else {
        return Ok(());
    };
    if let Some(cargo) = fetched {
        task.cargo = cargo;
    }
    let mut reader = link.reader.lock();
    if reader.busy_since.is_some_and(|since| since + RELIEF_AFTER <= clock::coarse()) {
        drop(reader);
        task.resume(volume);
    } else {
        reader.backlog.push_back((task, is_large_read));
    }
    Ok(())
}

/// Hands the backlog to the pool if requests have kept the connection's runners for too long.
pub(crate) fn relieve_if_stuck(volume: &Arc<Volume>, link: &Arc<SessionLink>, now: Duration) {
    let mut reader = link.reader.lock();
    if reader.busy_since.is_some_and(|since| since + RELIEF_AFTER <= now) {
        let (backlog, hang_up) = (std::mem::take(&mut reader.backlog), reader.hang_up.take());
        drop(reader);
        backlog.into_iter().for_each(|(task, _)| task.resume(volume));
        hang_up.into_iter().for_each(|hang_up| hang_up());
    }
}

impl Served {
    /// Takes in what has arrived.
    fn poll(&self) -> Result<(), End> {
        let Self { volume, link, .. } = self;
        let mut verdict = Ok(());
        let polled = link.connection.poll(&mut |message| {
            if verdict.is_ok() {
                verdict = receive(volume, link, message);
            }
        });
        verdict.map_err(End::Refused)?;
        polled.map_err(End::Broken)?;
        while let Some((tag, cargo)) = link.connection.take_fetched() {
            let request = link.reader.lock().fetching.remove(&tag);
            request
                .map_or(Ok(()), |it| admit(volume, link, it, &[], Some(cargo)))
                .map_err(End::Refused)?;
        }
        Ok(())
    }

    /// Whether the backlog needs a runner. If so, the caller must see to it that `run` is called.
    fn takes_runner(&self) -> bool {
        let mut reader = self.link.reader.lock();
        let needs_one = reader.runners == 0 && !reader.backlog.is_empty();
        reader.runners += usize::from(needs_one);
        needs_one
    }

    /// Has another thread call `run`.
    fn run_elsewhere(self: Arc<Self>) {
        self.runners.clone().run(self.link.number, move || _ = self.run(None));
    }

    /// Runs requests, and tells whether it stopped at `deadline` with some left. In that case the
    /// caller is still a runner.
    fn run(self: &Arc<Self>, deadline: Option<Duration>) -> bool {
        let mut reader = self.link.reader.lock();
        reader.running += 1;
        while let Some((task, is_large_read)) = reader.backlog.pop_front() {
            reader.busy_since.get_or_insert_with(clock::coarse);
            let is_shared =
                is_large_read && !reader.backlog.is_empty() && reader.runners < self.max_runners;
            reader.runners += usize::from(is_shared);
            drop(reader);
            if is_shared {
                self.clone().run_elsewhere();
            }
            task.run_on_reader(&self.volume);
            reader = self.link.reader.lock();
            if !reader.backlog.is_empty() && deadline.is_some_and(|it| it <= clock::now()) {
                break;
            }
        }
        reader.running -= 1;
        if reader.running == 0 {
            reader.busy_since = None;
        }
        let has_more = !reader.backlog.is_empty();
        reader.runners -= usize::from(!has_more);
        let is_last = reader.runners == 0;
        let hang_up = reader.hang_up.take_if(|_| is_last);
        drop(reader);
        hang_up.into_iter().for_each(|hang_up| hang_up());
        has_more
    }

    /// The connection is polled no more. What was read is still run, and then `hang_up` is called,
    /// which must not wait.
    fn end(self: &Arc<Self>, hang_up: impl FnOnce() + Send + 'static) {
        if self.takes_runner() {
            self.clone().run_elsewhere();
        }
        let mut reader = self.link.reader.lock();
        reader.fetching.clear();
        if reader.runners > 0 {
            reader.hang_up = Some(Box::new(hang_up));
        } else {
            drop(reader);
            hang_up();
        }
    }
}
