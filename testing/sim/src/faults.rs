//! What goes wrong, and when.
//!
//! A *mild* fault must cost nothing but time. A *harsh* one may cost a client its lease, and is
//! recorded as trouble, which excuses errors and the loss of writes that were not synced.

use std::time::Duration;

use crate::disk::Ailment;
use crate::link::{CLIENT, SERVER};
use crate::machines::Machine;
use crate::scheduler::{self, Host, WORLD, around, below, one_in, pick};
use crate::trial::{LEASE, Plan, ROUND};
use crate::{disk, etcd, history, network, system, workload};

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Fault {
    /// A connection breaks, with messages in flight.
    Reset,
    /// One connection of a client that has several breaks, or loses everything with nobody told.
    PathLoss,
    /// The server is stopped in good order, and started again at once.
    Upgrade,
    /// The server is killed, and started again at once.
    ServerCrash,
    /// A connection loses everything from now on, and nobody is told.
    BlackHole,
    /// Nothing passes to a host, or from it, or both.
    Partition,
    ClientStall,
    ClientCrash,
    ServerStall,
    /// The server is killed, and stays away.
    Outage,
    /// The server's host loses power.
    Reboot,
    /// An operator moves the volume to a standby.
    HandOver,
    /// No server reaches etcd for a moment.
    EtcdPause,
    /// The same, for about as long as a lease.
    EtcdOutage,
    /// A server is cut off from etcd, or from the clients too. It still reaches the storage.
    Isolation,
    /// The server is killed, and the next one is stopped while the clients come back.
    StopInGrace,
    /// The server is killed, and the next one finds that inotify overflows while they come back.
    OverflowInGrace,
    /// A client's host is suspended.
    Suspend,
    /// A client's link has little bandwidth.
    SlowLink,
    /// The export stalls, and the state directory perhaps too.
    DiskStall,
    DiskFull,
    SyncFailure,
    /// The state directory is read-only.
    StateFailure,
}

use Fault::*;

const MILD: [Fault; 8] =
    [Reset, PathLoss, Upgrade, ServerCrash, HandOver, EtcdPause, StopInGrace, OverflowInGrace];
const HARSH: [Fault; 6] = [BlackHole, Partition, ClientStall, ClientCrash, ServerStall, Suspend];
/// Mild however long they last.
const LASTING: [Fault; 4] = [SlowLink, DiskStall, DiskFull, SyncFailure];
/// With none but these, nothing excuses a restart that takes long.
const RESTARTS: [Fault; 3] = [ServerCrash, StopInGrace, OverflowInGrace];

impl Fault {
    /// The kinds of fault of one run: none, some mild ones, or some of any kind.
    pub fn draw(is_cluster: bool) -> Vec<Self> {
        let (mild, harsh): (&[_], &[_]) = match is_cluster {
            true => {
                (&[Reset, PathLoss, Upgrade, HandOver, EtcdPause], &[Outage, EtcdOutage, Isolation])
            }
            false => (
                &[Reset, PathLoss, Upgrade, ServerCrash, StopInGrace, OverflowInGrace],
                &[Outage, Reboot, StateFailure],
            ),
        };
        let kinds = match below(if is_cluster { 3 } else { 5 }) {
            0 => mild.to_vec(),
            1 | 2 => [mild, harsh, &HARSH].concat(),
            _ => Vec::new(),
        };
        let lasting = LASTING.into_iter().filter(|_| !kinds.is_empty() && one_in(4));
        let mut kinds = Vec::from_iter(kinds.iter().copied().filter(|_| one_in(2)).chain(lasting));
        // The next server learns of a failed sync only from the state directory.
        if kinds.contains(&StateFailure) {
            kinds.retain(|&kind| kind != SyncFailure);
        }
        kinds
    }
}

#[derive(Clone, Copy)]
pub struct Nemesis {
    pub plan: &'static Plan,
    pub servers: &'static [&'static Machine],
    pub clients: &'static [&'static Machine],
}

impl Nemesis {
    /// Strikes in the midst of the bursts of work. Returns when every fault is over.
    pub fn run(self) {
        let mut faults = Vec::new();
        for round in 1..self.plan.end.div_duration_f64(ROUND) as u32 {
            scheduler::sleep((ROUND * round).saturating_sub(scheduler::now()));
            if self.plan.faults.is_empty() || one_in(2) {
                continue;
            }
            // A second fault often hits the recovery from the first.
            for _ in 0..pick(&[1, 1, 2, 3]) {
                network::await_messages(1 + below(pick(&[4, 12, 40])) as u64, ROUND / 20);
                scheduler::sleep(around(self.plan.latency));
                let fault = pick(&self.plan.faults);
                faults.push(scheduler::spawn(WORLD, "fault", move || self.strike(fault)));
            }
        }
        faults.into_iter().for_each(scheduler::join);
    }

    fn strike(self, fault: Fault) {
        let is_on_server = !matches!(
            fault,
            Reset
                | PathLoss
                | BlackHole
                | Partition
                | ClientStall
                | ClientCrash
                | Suspend
                | SlowLink
        );
        let machine = if is_on_server { self.pick_server() } else { pick(self.clients) };
        let is_exclusive = match fault {
            DiskStall | DiskFull | StateFailure => false,
            _ => is_on_server || matches!(fault, ClientStall | Suspend),
        };
        if is_exclusive && machine.is_busy.replace(true) {
            return;
        }
        let (start, length) = (scheduler::now(), around(pick(&[LEASE / 4, LEASE, LEASE * 2])));
        tracing::info!("{fault:?} of {:?}", machine.host);
        match fault {
            Reset | BlackHole => {
                for link in network::links_of(machine.process()) {
                    link.sever(SERVER, fault == Reset);
                    link.sever(CLIENT, one_in(2));
                }
            }
            PathLoss => {
                let mut links = network::links_of(machine.process());
                links.retain(|link| link.is_joined());
                // A silent loss takes part of a lease to find, so it is mild only by itself.
                let is_noticed = self.plan.faults != [PathLoss] || one_in(2);
                if links.len() > 1 {
                    let link = &links[below(links.len())];
                    link.sever(SERVER, is_noticed);
                    link.sever(CLIENT, is_noticed && one_in(2));
                }
            }
            Partition => partition(machine.host, &hosts(self.servers), length),
            EtcdPause => partition(Host::Etcd, &hosts(self.servers), around(LEASE / 16)),
            EtcdOutage => partition(Host::Etcd, &hosts(self.servers), length),
            Isolation => {
                let clients = if one_in(2) { self.clients } else { &[] };
                partition(machine.host, &[hosts(clients), vec![Host::Etcd]].concat(), length);
            }
            HandOver => {
                let (plan, operator) = (self.plan, Host::Client(self.clients.len()));
                let process = scheduler::new_process(operator);
                scheduler::join(scheduler::spawn(process, "main", || workload::hand_over(plan)));
                let span = start..scheduler::now() + ROUND / 2;
                // The reply that a broken connection has lost goes with the old owner.
                let hides = plan.faults.contains(&Reset) || plan.faults.contains(&PathLoss);
                history::with(|it| it.crashes.extend(hides.then_some(span)));
            }
            ClientStall | ServerStall => {
                let process = machine.process();
                process.set_stopped(true);
                scheduler::sleep(length);
                process.set_stopped(false);
            }
            ClientCrash => machine.kill(one_in(2)),
            Suspend => system::suspend(machine.process(), length),
            SlowLink => network::throttle(machine.host, pick(&[20_000, 100_000]), length),
            DiskStall => {
                history::with(|it| it.disk_stalls.push(start..start + length + ROUND));
                if !self.plan.faults.contains(&SyncFailure) && one_in(2) {
                    let stall = move || disk::suffer(Ailment::StateStalled, length);
                    scheduler::spawn(WORLD, "fault", stall);
                }
                disk::suffer(Ailment::Stalled, length);
            }
            DiskFull | SyncFailure => {
                history::with(|it| it.disk_errors.push(start..start + length + ROUND));
                history::with(|it| it.has_failed_sync |= fault == SyncFailure);
                disk::suffer(
                    if fault == DiskFull { Ailment::Full } else { Ailment::Failing },
                    length,
                );
                // A server that dies between a failed sync and its record takes the error along.
                scheduler::sleep(ROUND / 8);
            }
            StateFailure => {
                history::with(|it| it.disk_errors.push(start..start + length));
                disk::suffer(Ailment::StateReadOnly, length);
            }
            _ => self.replace(machine, fault, length),
        }
        tracing::info!("{fault:?} of {:?} is over", machine.host);
        machine.is_busy.set(machine.is_busy.get() && !is_exclusive);
        let end = scheduler::now();
        let may_be_slow = self.plan.faults.iter().any(|it| !RESTARTS.contains(it));
        let is_harsh = !MILD.contains(&fault) || may_be_slow && end - start > LEASE / 4;
        if is_harsh && !LASTING.contains(&fault) {
            // It takes a client up to a lease to notice, and the lease may run out meanwhile.
            let after = if fault == ClientCrash { Duration::ZERO } else { LEASE * 2 };
            let victim = (!is_on_server).then_some(machine.host);
            history::with(|it| it.troubles.push((victim, start..end + after)));
        }
    }

    /// Mostly the owner.
    fn pick_server(self) -> &'static Machine {
        let owner = self.servers.iter().find(|server| Some(server.host) == etcd::owner());
        owner.copied().filter(|_| !one_in(4)).unwrap_or_else(|| pick(self.servers))
    }

    fn replace(self, server: &Machine, fault: Fault, length: Duration) {
        let start = scheduler::now();
        if fault == Upgrade {
            server.stop()
        } else {
            server.kill(fault != Reboot || one_in(2))
        }
        if fault == Reboot {
            disk::reboot(server.host, &self.plan.export(), false);
            history::with(|it| it.reboots.push(start));
        }
        let is_quick = MILD.contains(&fault);
        scheduler::sleep(if is_quick { around(Duration::from_millis(5)) } else { length });
        server.restart();
        if fault == StopInGrace {
            network::await_messages(below(8 * self.clients.len()) as u64, ROUND / 20);
            server.stop();
            server.restart();
        } else if fault == OverflowInGrace {
            if self.plan.is_layered {
                // A chunk that may have changed outside cannot be updated, and the write fails.
                history::with(|it| it.disk_errors.push(start..scheduler::now() + ROUND));
            }
            disk::suffer(Ailment::Overflowing, around(ROUND / 20));
        }
        // Even a server that stops in good order forgets the replies that a broken connection lost.
        history::with(|it| it.crashes.push(start..scheduler::now() + ROUND / 2));
    }
}

fn hosts(machines: &[&Machine]) -> Vec<Host> {
    machines.iter().map(|machine| machine.host).collect()
}

fn partition(host: Host, others: &[Host], length: Duration) {
    let (inward, outward) = pick(&[(true, true), (true, false), (false, true)]);
    let mut directions = Vec::new();
    for &other in others {
        directions.extend(inward.then_some((other, host)));
        directions.extend(outward.then_some((host, other)));
    }
    network::cut(&directions);
    scheduler::sleep(length);
    network::heal(&directions);
}
