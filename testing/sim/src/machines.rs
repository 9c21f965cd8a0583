//! Starting, stopping and killing the real servers and the applications.

use std::cell::{Cell, RefCell};
use std::fs;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use dafs_server::{Config, Environment, Server};

use crate::disk::{self, Ailment, SimulatedDisk};
use crate::etcd::Etcd;
use crate::scheduler::{self, Host, Process, WORLD, around, one_in};
use crate::trial::{LEASE, Plan, ROUND, fail};
use crate::{network, workload};

/// A machine that runs one process after another.
pub struct Machine {
    pub host: Host,
    plan: &'static Plan,
    process: Cell<Process>,
    /// The thread that ends last.
    main: Cell<usize>,
    server: Rc<RefCell<Option<Server>>>,
    /// A fault that stops or replaces the process is under way.
    pub is_busy: Cell<bool>,
}

impl Machine {
    pub fn start(host: Host, plan: &'static Plan) -> &'static Self {
        let (process, main, server, is_busy) =
            (WORLD.into(), 0.into(), Rc::default(), false.into());
        let machine = Box::leak(Box::new(Self { host, plan, process, main, server, is_busy }));
        machine.restart();
        machine
    }

    pub fn process(&self) -> Process {
        self.process.get()
    }

    /// Starts a new process. For a server, it returns when that listens.
    pub fn restart(&self) {
        let (process, plan) = (scheduler::new_process(self.host), self.plan);
        self.process.set(process);
        let Host::Server(number) = self.host else {
            // A dead client's descriptor stays open here, with its lock.
            let _ = fs::remove_file(plan.disk_cache(self.host).join("dafs-lock"));
            // Some applications end early, and leave the machine to another.
            let end = if one_in(4) { scheduler::now() + around(ROUND * 8) } else { plan.end };
            let work = move || workload::run(plan, end.min(plan.end));
            return self.main.set(scheduler::spawn(process, "main", work));
        };
        let mut config = Config::default();
        config.volumes.push(("data".to_owned(), plan.export()));
        config.listen.push(network::url(number));
        (config.lease, config.state_dir) = (LEASE, Some(plan.state()));
        let slot = self.server.clone();
        scheduler::join(scheduler::spawn(process, "main", move || {
            let registry = || plan.is_cluster().then(|| Arc::new(Etcd) as _);
            // Simulated time goes by faster when the timer looks less often.
            let environment =
                || Environment { storage: Arc::new(SimulatedDisk::default()), timer_period: LEASE };
            while slot.borrow().is_none() {
                match Server::start_with(&config, environment(), registry()) {
                    Ok(server) => drop(slot.replace(Some(server))),
                    Err(error) if error.to_string().contains("etcd") => scheduler::sleep(ROUND),
                    Err(_) if disk::has(Ailment::StateReadOnly) => scheduler::sleep(ROUND),
                    Err(error) => fail(&error.to_string()),
                }
            }
        }));
    }

    /// Waits for the application to end or to be killed.
    pub fn join(&self) {
        scheduler::join(self.main.get());
    }

    /// Starts applications one after another until the plan ends.
    pub fn keep_busy(&self) {
        loop {
            self.join();
            scheduler::sleep(around(Duration::from_millis(100)));
            if scheduler::now() + ROUND >= self.plan.end {
                return;
            }
            self.restart();
        }
    }

    /// `SIGTERM` for a server.
    pub fn stop(&self) {
        let server = self.server.take();
        scheduler::join(scheduler::spawn(self.process(), "stop", || drop(server)));
        self.kill(true);
    }

    /// `SIGKILL`. If the host dies too, no peer is told.
    pub fn kill(&self, is_noticed: bool) {
        std::mem::forget(self.server.take());
        network::kill(self.process(), is_noticed);
        if matches!(self.host, Host::Server(_)) && !self.plan.is_cluster() {
            break_locks(&self.plan.state()).expect("the state directory is writable");
        }
    }
}

/// A dead server's descriptors stay open here, so the directories that it locked are replaced.
fn break_locks(state: &Path) -> std::io::Result<()> {
    let old = state.with_extension("old");
    for dir in fs::read_dir(state)?.collect::<Result<Vec<_>, _>>()? {
        fs::rename(dir.path(), &old)?;
        fs::create_dir(dir.path())?;
        for file in fs::read_dir(&old)?.collect::<Result<Vec<_>, _>>()? {
            fs::rename(file.path(), dir.path().join(file.file_name()))?;
        }
        fs::remove_dir(&old)?;
    }
    Ok(())
}
