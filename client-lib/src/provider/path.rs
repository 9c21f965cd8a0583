//! A further connection of the session, which carries bulk data, and the thread that keeps it.
//!
//! The thread dials, polls, and dials again when the connection fails. It knows nothing of requests:
//! it leaves [`News`] for the reaper, and wakes that. It ends with the session's main connection.

use std::sync::Arc;
use std::time::Duration;

use dafs_os::clock;
use dafs_os::sync::{Condvar, Mutex};
use dafs_proto::{Callback, ClientMessage, Hello, Notice, ServerMessage};
use dafs_transport::{Connection, Credentials, Endpoint};

use super::dial::{Opening, open};
use super::protocol_error;
use crate::{Error, Result};

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

/// What it takes to add paths to one connection of the session.
#[derive(Clone)]
pub(crate) struct Invitation {
    pub count: usize,
    /// The addresses that may be the server's. The main connection's is first.
    pub endpoints: Vec<Endpoint>,
    pub credentials: Credentials,
    pub hello: Hello,
}

/// What a path's thread tells the reaper.
pub(super) enum News {
    Joined(Arc<dyn Connection>),
    Placed {
        slot: u16,
        sequence: u64,
    },
    /// The server has left the session's main connection, whose end is about to show.
    Closing,
    Lost(Error),
}

/// What the threads of one main connection's paths share with the reaper.
pub(super) struct Mailbox {
    main: Arc<dyn Connection>,
    state: Mutex<State>,
    closed: Condvar,
}

#[derive(Default)]
struct State {
    is_closed: bool,
    /// Each with the number of its path, which counts from 1.
    news: Vec<(usize, News)>,
    /// The latest time at which the server was heard on a path, and that path's address.
    heard: Option<(Duration, Endpoint)>,
}

impl Mailbox {
    pub fn new(main: Arc<dyn Connection>) -> Arc<Self> {
        Arc::new(Self { main, state: Mutex::default(), closed: Condvar::new() })
    }

    pub fn take_news(&self) -> Vec<(usize, News)> {
        std::mem::take(&mut self.state.lock().news)
    }

    /// The address of a path on which the server has been heard after `time`.
    pub fn heard_after(&self, time: Duration) -> Option<Endpoint> {
        self.state.lock().heard.as_ref().filter(|it| it.0 > time).map(|it| it.1.clone())
    }

    /// Ends the threads, and gives the news that nobody has taken. No more comes.
    pub fn close(&self) -> Vec<(usize, News)> {
        self.state.lock().is_closed = true;
        self.closed.notify_all();
        self.take_news()
    }

    /// Tells whether the mailbox is still open.
    fn post(&self, path: usize, news: impl IntoIterator<Item = News>) -> bool {
        let mut state = self.state.lock();
        let before = state.news.len();
        let is_open = !state.is_closed;
        state.news.extend(news.into_iter().filter(|_| is_open).map(|news| (path, news)));
        let has_grown = state.news.len() > before;
        drop(state);
        if has_grown {
            self.main.wake();
        }
        is_open
    }

    /// Sleeps for `time`, and tells whether the mailbox is still open.
    fn pause(&self, time: Duration) -> bool {
        let state = self.state.lock();
        !state.is_closed && !self.closed.wait_for(state, time).is_closed
    }
}

/// The work of one path's thread.
pub(super) struct PathThread {
    pub number: usize,
    pub invitation: Invitation,
    pub mailbox: Arc<Mailbox>,
    /// How long the path may be silent before it counts as lost.
    pub patience: Duration,
}

impl PathThread {
    pub fn run(self) {
        let (mut pause, mut has_warned) = (FIRST_PAUSE, false);
        loop {
            let began = clock::now();
            let why = match self.join() {
                Ok((connection, endpoint)) => {
                    has_warned = false;
                    let ended = self.carry(&connection, endpoint);
                    connection.close();
                    let Err(why) = ended else { return };
                    self.mailbox.post(self.number, [News::Lost(why.clone())]);
                    why
                }
                Err(why) => why,
            };
            if !self.mailbox.post(self.number, None) {
                return;
            }
            if !std::mem::replace(&mut has_warned, true) {
                tracing::warn!(%why, "a path to the server is down; the others carry its data");
            }
            if clock::now() > began + LONGEST_PAUSE {
                pause = FIRST_PAUSE;
            }
            if !self.mailbox.pause(pause) {
                return;
            }
            pause = (pause * 2).min(LONGEST_PAUSE);
        }
    }

    /// The paths take the addresses in turn. One at which the session's server is known not to be is
    /// passed over. One that is out of reach is kept, since its link may come back.
    fn join(&self) -> Result<(Arc<dyn Connection>, &Endpoint)> {
        let Invitation { endpoints, credentials, hello, .. } = &self.invitation;
        let join = ClientMessage::Join(hello.clone());
        let mut failure = protocol_error();
        for endpoint in endpoints.iter().cycle().skip(self.number).take(endpoints.len()) {
            let limit = self.patience.max(Duration::from_secs(2));
            failure = match open(endpoint, credentials, limit, &join) {
                Ok(Opening { connection, answer: ServerMessage::Joined, .. }) => {
                    return Ok((connection, endpoint));
                }
                Ok(Opening { connection, answer, .. }) => {
                    connection.close();
                    match answer {
                        ServerMessage::Refused { failure, .. } => failure.into(),
                        _ => protocol_error(),
                    }
                }
                Err(error) if matches!(error.errno(), libc::ECONNREFUSED | libc::EACCES) => error,
                Err(error) => return Err(error),
            };
        }
        Err(failure)
    }

    /// Returns when the main connection has ended, or with the reason why the path has.
    fn carry(&self, connection: &Arc<dyn Connection>, endpoint: &Endpoint) -> Result<()> {
        let mut probe = Vec::new();
        dafs_proto::encode(&ClientMessage::Notice(Notice::Renew { token: 1 }), &mut probe);
        let mut news = vec![News::Joined(Arc::clone(connection))];
        let (mut heard, mut probed, mut progress) = (clock::now(), None, None);
        while self.mailbox.post(self.number, news.drain(..)) {
            connection.wait(self.patience / 8, false);
            let mut verdict = Ok(());
            let polled = connection.poll(&mut |message| match dafs_proto::decode(message.bytes) {
                Ok(ServerMessage::Placed { slot, sequence }) => {
                    news.push(News::Placed { slot, sequence });
                }
                Ok(ServerMessage::Closing) => news.push(News::Closing),
                Ok(ServerMessage::Callback(Callback::Renewed { .. })) => {}
                _ => verdict = Err(protocol_error()),
            });
            let is_closing = news.iter().any(|it| matches!(it, News::Closing));
            if is_closing {
                // However long the main connection now stays silent, the server is there.
                self.mailbox.state.lock().heard = Some((Duration::MAX, endpoint.clone()));
            }
            if !self.mailbox.post(self.number, news.drain(..)) || is_closing {
                break;
            }
            let (count, now) = (verdict.and(polled.map_err(Error::from))?, clock::now());
            if count > 0 {
                (heard, probed) = (now, None);
                self.mailbox.state.lock().heard = Some((clock::coarse(), endpoint.clone()));
            } else if now >= heard + self.patience / 4 {
                // On a slow link, the answer to the probe may be behind a long message.
                let before = std::mem::replace(&mut progress, connection.bulk_progress());
                match probed {
                    None => {
                        connection.send(&probe, &[])?;
                        probed = Some(now);
                    }
                    Some(_) if progress.is_some() && progress != before => probed = Some(now),
                    Some(sent) if now >= sent + self.patience => {
                        return Err(Error::new(libc::ETIMEDOUT, format!("{endpoint} is silent")));
                    }
                    Some(_) => {}
                }
            }
        }
        Ok(())
    }
}
