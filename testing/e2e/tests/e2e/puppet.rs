//! Giving orders to a client in a process of its own.

use std::path::Path;

use dafs_testkit::{Process, Server, built, wait_until};

/// A running `dafs-puppet`, whose source lists the orders.
pub struct Puppet {
    pub process: Process,
    answered: usize,
}

/// A value, or an errno with its sentence.
pub type Answer = Result<String, (i32, String)>;

impl Puppet {
    pub fn start(server: &Server) -> Self {
        Self::start_as(&built("dafs-puppet"), server)
    }

    pub fn start_as(program: &Path, server: &Server) -> Self {
        Self { process: Process::spawn(server.command(program)), answered: 0 }
    }

    pub fn connected(server: &Server, options: &str) -> Self {
        let mut puppet = Self::start(server);
        puppet.does(&format!("connect {}", server.url(&format!("cache=4M&{options}"))));
        puppet
    }

    pub fn answer(&mut self) -> Answer {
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

    pub fn tries(&mut self, order: &str) -> Answer {
        self.process.say(order);
        self.answer()
    }

    #[track_caller]
    pub fn does(&mut self, order: &str) -> String {
        self.tries(order).unwrap()
    }

    /// The order is waiting when it wakes, and races with the library's own threads.
    pub fn wakes_to(&mut self, order: &str) -> Answer {
        self.process.say(order);
        self.process.resume();
        self.answer()
    }

    pub fn counter(&mut self, name: &str) -> u64 {
        self.does(&format!("counter {name}")).parse().unwrap()
    }
}
