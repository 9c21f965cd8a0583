//! Reading a session's messages, so that renewals and answers to recalls never wait for a disk.
//!
//! The connection's thread takes notices in at once. It runs requests itself, which saves waking
//! another thread, but only between two polls of the connection. If a request then keeps it for
//! long, the volume's timer starts a relief thread. That reads the connection and hands each
//! request to the pool, until the connection's thread is back.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use dafs_os::clock;
use dafs_os::thread::{self, Thread};
use dafs_proto::{ClientMessage, Failure};
use dafs_transport::Message;

use crate::catalog::Refusal;
use crate::link::Link;
use crate::task::Task;
use crate::volume::Volume;

/// How long requests may keep the connection's thread before another reads in its place.
const RELIEF_AFTER: Duration = Duration::from_millis(20);
const IDLE: Duration = Duration::from_secs(3600);

/// Why a connection has ended.
pub(crate) enum End {
    Refused(Refusal),
    Broken(dafs_transport::Error),
}

/// What a connection's thread shares with its relief.
#[derive(Default)]
pub(crate) struct Reader {
    /// Requests that have been read and have not begun.
    backlog: VecDeque<Task>,
    /// Since when the connection's thread has been running requests.
    busy_since: Option<Duration>,
    relief: Option<Thread>,
    /// What the relief has found.
    end: Option<End>,
}

pub(crate) fn broke(rule: impl ToString) -> Refusal {
    Failure::because(libc::EPROTO, rule.to_string()).into()
}

/// Serves the connection until it ends. What was read before an `end` is still run.
pub(crate) fn run(volume: &Arc<Volume>, link: &Arc<Link>, mut end: Option<End>) -> End {
    loop {
        let found = run_backlog(volume, link);
        if let Some(end) = end.or(found) {
            return end;
        }
        end = loop {
            match poll(volume, link) {
                Ok(0) => link.connection.wait(IDLE, true),
                polled => break polled.err(),
            }
        };
    }
}

/// Takes a message in, from within a poll.
pub(crate) fn receive(
    volume: &Arc<Volume>,
    link: &Arc<Link>,
    message: Message<'_>,
) -> Result<(), Refusal> {
    match dafs_proto::decode(message.bytes).map_err(broke)? {
        ClientMessage::Request(request) => {
            if let Some(task) = Task::admit(volume, link, request, message.cargo).map_err(broke)? {
                link.reader.lock().backlog.push_back(task);
            }
        }
        ClientMessage::Notice(notice) => volume.lock().notice(link, notice),
        ClientMessage::Hello(_) | ClientMessage::Join(_) => {
            return Err(broke("a second Hello came on one connection"));
        }
    }
    Ok(())
}

fn poll(volume: &Arc<Volume>, link: &Arc<Link>) -> Result<usize, End> {
    let mut verdict = Ok(());
    let count = link.connection.poll(&mut |message| {
        if verdict.is_ok() {
            verdict = receive(volume, link, message);
        }
    });
    verdict.map_err(End::Refused).and(count.map_err(End::Broken))
}

/// Runs the requests that have been read, and gives the end that a relief has found meanwhile.
fn run_backlog(volume: &Arc<Volume>, link: &Arc<Link>) -> Option<End> {
    let mut reader = link.reader.lock();
    while let Some(task) = reader.backlog.pop_front() {
        reader.busy_since.get_or_insert_with(clock::coarse);
        drop(reader);
        task.run_on_reader(volume);
        reader = link.reader.lock();
    }
    reader.busy_since = None;
    let relief = reader.relief.take()?;
    drop(reader);
    link.connection.wake();
    relief.join();
    link.reader.lock().end.take()
}

/// Starts a relief if requests have kept the connection's thread for too long.
pub(crate) fn relieve_if_stuck(volume: &Arc<Volume>, link: &Arc<Link>, now: Duration) {
    let mut reader = link.reader.lock();
    if reader.relief.is_none() && reader.busy_since.is_some_and(|it| it + RELIEF_AFTER <= now) {
        let (volume, link) = (volume.clone(), link.clone());
        match thread::spawn("dafs-relief", move || relieve(&volume, &link)) {
            Ok(thread) => reader.relief = Some(thread),
            Err(error) => tracing::error!("cannot start a thread: {error}; raise `ulimit -u`"),
        }
    }
}

fn relieve(volume: &Arc<Volume>, link: &Arc<Link>) {
    loop {
        let polled = poll(volume, link);
        let mut reader = link.reader.lock();
        let (backlog, is_back) = (std::mem::take(&mut reader.backlog), reader.busy_since.is_none());
        drop(reader);
        backlog.into_iter().for_each(|task| task.resume(volume));
        match polled {
            Err(end) => {
                link.reader.lock().end = Some(end);
                return volume.hang_up(link);
            }
            Ok(_) if is_back => return,
            Ok(0) => link.connection.wait(IDLE, false),
            Ok(_) => {}
        }
    }
}
