//! The losses of one file's data or locks. Each open file reports each loss once.

use dafs_coherence::client::{Dropped, Loss};

use crate::Error;

#[derive(Default)]
pub(in crate::volume) struct Losses {
    latest: Option<Error>,
    count: u32,
    /// Whether any call has given the latest one.
    is_reported: bool,
}

impl Losses {
    pub const NONE: Self = Self { latest: None, count: 0, is_reported: false };

    /// Records a loss in the file called `name`.
    pub fn add(&mut self, loss: Loss<'_>, name: &str) {
        let text = match loss {
            Loss::Delayed(why) => {
                let why = match why {
                    Dropped::FileGone => "the server no longer has the file",
                    _ => "it was changed after this client had lost its delegation",
                };
                let text =
                    format!("delayed writes to \"{name}\" are lost: {why}; write the data again");
                tracing::error!("{text}");
                text
            }
            Loss::FailedSync(cause) => {
                let cause = Error::from(cause.clone());
                format!("uncached writes to \"{name}\" may be lost: {cause}; write them again")
            }
            Loss::Reboot => {
                "the server's host restarted before uncached writes were synced; write again".into()
            }
            Loss::Locks => {
                format!("the locks on \"{name}\" ended with this client's lease; take them again")
            }
        };
        (self.latest, self.is_reported) = (Some(Error::new(libc::EIO, text)), false);
        self.count += 1;
    }

    #[inline]
    pub fn count(&self) -> u32 {
        self.count
    }

    /// Whether there is a loss that no call has given.
    pub fn has_unreported(&self) -> bool {
        self.latest.is_some() && !self.is_reported
    }

    /// The latest loss, for a call to fail with.
    pub fn report(&mut self) -> Option<Error> {
        self.is_reported = true;
        self.latest.clone()
    }
}
