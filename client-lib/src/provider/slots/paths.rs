//! Spreading bulk data over the session's connections.
//!
//! Every reply comes on the main connection, in order with the recalls. A read that took a path is
//! complete once its data has been placed too. If a path is lost with requests on it, the whole
//! session reconnects: the server then fences every old connection, and the requests are sent again
//! as after any break.

use std::sync::Arc;
use std::time::Duration;

use dafs_os::thread;
use dafs_proto::{Op, Reply};
use dafs_transport::{Endpoint, MAX_TRANSFER};

use super::{Finished, Flight, Slots};
use crate::provider::path::{Invitation, Mailbox, News, PathThread};
use crate::provider::{Class, Request, SessionConnection};
use crate::types::counters::{Count, Counters};
use crate::{Error, Result};

/// A transfer is not cut into smaller pieces than this to spread it.
const SMALLEST_SHARE: usize = 256 << 10;

/// The paths beside the current main connection.
#[derive(Default)]
pub(in crate::provider) struct Paths {
    /// None while there are no threads for paths.
    shared: Option<(Arc<Mailbox>, Arc<Counters>)>,
    open: Vec<Arc<SessionConnection>>,
    /// Counts the paths that have ever joined.
    joined: u64,
    /// Where the server could still be heard when the main connection fell silent.
    pub way_out: Option<Endpoint>,
}

/// Which connection a request in flight has taken.
#[derive(Default)]
pub(super) enum Way {
    #[default]
    Main,
    /// Only the reply is missing.
    Path(usize),
    /// A read whose data is still to come on this path, with its reply if that has come.
    Placing(usize, Option<Box<Reply>>),
    /// A read whose data has come.
    Placed,
}

impl Way {
    /// The number of the connection that has yet to carry the request's data. The main one's is 0.
    fn loads(&self) -> Option<usize> {
        match *self {
            Self::Main => Some(0),
            Self::Path(number) | Self::Placing(number, _) => Some(number),
            Self::Placed => None,
        }
    }
}

impl Request {
    fn only_reads(&self) -> bool {
        self.ops.iter().all(|op| matches!(op, Op::Read { .. }))
    }

    /// A path takes only what can be sent again after any reconnect, or after a restart.
    fn may_take_path(&self) -> bool {
        let writes =
            |op: &Op| matches!(op, Op::Write { .. } | Op::WriteBack { .. } | Op::Commit { .. });
        self.class != Class::Recovery
            && !self.only_if_held
            && (self.only_reads() || self.ops.iter().all(writes))
    }
}

impl<E> Slots<E> {
    /// Starts the threads that add paths to the current connection.
    pub fn start_paths(
        &mut self,
        invitation: &Invitation,
        patience: Duration,
        counters: &Arc<Counters>,
    ) {
        let Some(main) = self.link.as_ref().filter(|_| self.paths.shared.is_none()) else { return };
        let mailbox = Mailbox::new(Arc::clone(&main.connection));
        for number in 1..=invitation.count {
            let (invitation, mailbox) = (invitation.clone(), Arc::clone(&mailbox));
            let path = PathThread { number, invitation, mailbox, patience };
            if let Err(error) = thread::spawn("dafs-path", move || path.run()) {
                tracing::warn!("cannot start a thread for a path: {error}; raise `ulimit -u`");
            }
        }
        self.paths.shared = Some((mailbox, Arc::clone(counters)));
    }

    /// The most file data that one request should carry. With paths it is less, so that one large
    /// call or one short write-back uses several.
    pub fn largest_transfer(&self) -> usize {
        let share = MAX_TRANSFER / (self.paths.open.len() + 1).next_power_of_two();
        self.window.largest_transfer().min(share.max(SMALLEST_SHARE))
    }

    /// The path with the least data on it, if that is less than the main connection has.
    pub(super) fn choose_path(&self, flight: &Flight<E>) -> Option<Arc<SessionConnection>> {
        if self.paths.open.is_empty() || flight.bytes == 0 || !flight.request.may_take_path() {
            return None;
        }
        let load = |number| {
            let on_it = self.flights.iter().flatten().filter(|it| it.way.loads() == Some(number));
            on_it.map(|flight| flight.bytes).sum::<usize>()
        };
        let least = self.paths.open.iter().min_by_key(|path| load(path.number))?;
        (load(least.number) < load(0)).then(|| Arc::clone(least))
    }

    /// Keeps the reply to a read whose data is still on a path. Any other is given back.
    pub(super) fn unless_placing(&mut self, reply: Reply) -> Option<Reply> {
        match self.flight(reply.slot, reply.sequence).map(|flight| &mut flight.way) {
            Some(Way::Placing(_, kept)) => *kept = Some(Box::new(reply)),
            _ => return Some(reply),
        }
        None
    }

    fn flight(&mut self, slot: u16, sequence: u64) -> Option<&mut Flight<E>> {
        self.flights.get_mut(usize::from(slot))?.as_mut().filter(|it| it.sequence == sequence)
    }

    /// Takes in what the paths' threads have found. After an error, the session must reconnect.
    pub fn tend_paths(&mut self, finished: &mut Finished<E>) -> Result<()> {
        let Some((mailbox, counters)) = self.paths.shared.clone() else { return Ok(()) };
        let mut verdict = Ok(());
        for (number, news) in mailbox.take_news() {
            match news {
                News::Joined(connection) => {
                    self.paths.joined += 1;
                    let epoch = self.paths.joined;
                    self.paths.open.push(Arc::new(SessionConnection { connection, epoch, number }));
                    counters.add(Count::Paths, 1);
                }
                News::Placed { slot, sequence } => {
                    if let Some(flight) = self.flight(slot, sequence)
                        && let Way::Placing(path, reply) = &mut flight.way
                        && *path == number
                    {
                        let reply = reply.take();
                        flight.way = Way::Placed;
                        finished.extend(reply.and_then(|reply| self.answer(*reply)));
                    }
                }
                News::Closing => self.close_paths(|it| it == number),
                News::Lost(why) => {
                    self.close_paths(|it| it == number);
                    if self.flights.iter().flatten().any(|it| it.way.loads() == Some(number)) {
                        let text = format!("a path was lost with requests on it: {why}");
                        verdict = Err(Error::new(why.errno(), text));
                    }
                }
            }
        }
        verdict
    }

    /// Whether a path has heard from the server after `time`. If so, its address is the way out.
    pub fn finds_way_out(&mut self, time: Duration) -> bool {
        let heard = self.paths.shared.as_ref().and_then(|it| it.0.heard_after(time));
        heard.map(|endpoint| self.paths.way_out = Some(endpoint)).is_some()
    }

    /// Ends the paths and their threads, with the main connection.
    pub(super) fn end_paths(&mut self) {
        self.close_paths(|_| true);
        for (_, news) in self.paths.shared.take().map(|it| it.0.close()).unwrap_or_default() {
            if let News::Joined(unused) = news {
                unused.wake();
            }
        }
        self.flights.iter_mut().flatten().for_each(|flight| flight.way = Way::Main);
    }

    fn close_paths(&mut self, which: impl Fn(usize) -> bool) {
        for path in self.paths.open.extract_if(.., |path| which(path.number)) {
            path.connection.close();
            path.connection.wake();
            self.undrained.push(Arc::clone(&path.connection));
            self.paths.shared.iter().for_each(|it| it.1.add(Count::Paths, 1u64.wrapping_neg()));
        }
    }
}

impl<E> Flight<E> {
    /// Notes that the request goes out on `connection`.
    pub(super) fn take_way(&mut self, connection: &SessionConnection, counters: &Counters) {
        self.way = match connection.number {
            0 => return self.way = Way::Main,
            number if self.request.only_reads() => Way::Placing(number, None),
            number => Way::Path(number),
        };
        counters.add(Count::PathBytes, self.bytes as u64);
    }
}
