//! Processes that stall and die, and other trouble. `docs/failures.md` has the promises.

mod crashes;
mod leases;
mod locking;
mod reordering;
mod retries;
mod shortages;

use dafs_testkit::{Process, Server, Transport, built, in_guest, wait_until};

/// A server whose lease is short enough to wait for, and long enough to keep on a loaded machine.
fn impatient_server(transport: Transport) -> Server {
    Server::builder(transport).args(["--lease", if in_guest() { "6" } else { "2" }]).start()
}

/// A running `dafs-puppet`, whose source lists the orders.
struct Puppet {
    process: Process,
    answered: usize,
}

/// A value, or an errno with its sentence.
type Answer = Result<String, (i32, String)>;

impl Puppet {
    fn start(server: &Server) -> Self {
        Self { process: Process::spawn(server.command(built("dafs-puppet"))), answered: 0 }
    }

    fn connected(server: &Server, options: &str) -> Self {
        let mut puppet = Self::start(server);
        puppet.does(&format!("connect {}", server.url(&format!("cache=4M&{options}"))));
        puppet
    }

    fn answer(&mut self) -> Answer {
        wait_until("the puppet answers", || {
            assert_eq!(self.process.status(), None);
            self.process.stdout().matches('\n').count() > self.answered
        });
        let printed = self.process.stdout();
        let line = printed.lines().nth(self.answered).unwrap();
        self.answered += 1;
        line.strip_prefix("= ").map(str::to_owned).ok_or_else(|| {
            let (errno, sentence) = line[2..].split_once(' ').unwrap();
            (errno.parse().unwrap(), sentence.to_owned())
        })
    }

    fn tries(&mut self, order: &str) -> Answer {
        self.process.say(order);
        self.answer()
    }

    #[track_caller]
    fn does(&mut self, order: &str) -> String {
        self.tries(order).unwrap()
    }

    /// The order is waiting when it wakes, and races with the library's own threads.
    fn wakes_to(&mut self, order: &str) -> Answer {
        self.process.say(order);
        self.process.resume();
        self.answer()
    }

    fn counter(&mut self, name: &str) -> u64 {
        self.does(&format!("counter {name}")).parse().unwrap()
    }
}
