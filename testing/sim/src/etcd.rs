//! An etcd that never loses its data, reached over the simulated network.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use dafs_server::registry::{Pair, Reading, Registry, Renewal, Trouble};

use crate::network;
use crate::scheduler::{self, Host, Process, WORLD};

/// How long a call waits for its answer.
const LIMIT: Duration = Duration::from_millis(500);
const WATCH_PAUSE: Duration = Duration::from_millis(100);

pub struct Etcd;

#[derive(Default)]
struct Store {
    revision: i64,
    pairs: BTreeMap<String, Pair>,
    /// The life of each lease, and its end.
    leases: BTreeMap<i64, (Duration, Duration)>,
    last_lease: i64,
    tenants: BTreeMap<i64, Host>,
}

thread_local!(static STORE: RefCell<Store> = RefCell::new(Store { revision: 1, ..Store::default() }));

impl Store {
    fn end_leases(&mut self, which: impl Fn(i64, Duration) -> bool) {
        self.leases.retain(|&lease, (_, end)| !which(lease, *end));
        let before = self.pairs.len();
        self.pairs.retain(|_, pair| self.leases.contains_key(&pair.lease));
        self.revision += i64::from(self.pairs.len() < before);
    }
}

/// The server that has the volume, as far as etcd knows.
pub fn owner() -> Option<Host> {
    STORE.with_borrow(|store| store.tenants.get(&store.pairs.get("owners/data")?.lease).copied())
}

/// A request that is held up takes effect when it gets through, even if the caller has given up.
fn call<T: 'static>(action: impl FnOnce(&mut Store) -> T + 'static) -> Result<T, Trouble> {
    let (host, answer) = (Process::current().host(), Rc::new(RefCell::new(None)));
    let (bell, slot) = (Rc::as_ptr(&answer).addr(), answer.clone());
    scheduler::spawn(WORLD, "etcd", move || {
        scheduler::sleep(network::delay());
        network::await_way(&[(host, Host::Etcd)], Duration::MAX);
        let now = scheduler::now();
        let outcome = STORE.with_borrow_mut(|store| {
            store.end_leases(|_, end| end <= now);
            action(store)
        });
        scheduler::sleep(network::delay());
        network::await_way(&[(Host::Etcd, host)], Duration::MAX);
        slot.replace(Some(outcome));
        scheduler::notify(bell, true);
    });
    scheduler::wait(bell, LIMIT);
    answer.take().ok_or_else(|| "etcd does not answer".to_owned())
}

impl Registry for Etcd {
    fn grant(&self, seconds: u64) -> Result<i64, Trouble> {
        let host = Process::current().host();
        call(move |store| {
            let life = Duration::from_secs(seconds);
            store.last_lease += 1;
            store.leases.insert(store.last_lease, (life, scheduler::now() + life));
            store.tenants.insert(store.last_lease, host);
            store.last_lease
        })
    }

    fn renew(&self, lease: i64) -> Result<Option<Renewal>, Trouble> {
        call(move |store| {
            let (life, end) = store.leases.get_mut(&lease)?;
            *end = scheduler::now() + *life;
            Some(Renewal { time: *life, term: 1 })
        })
    }

    fn revoke(&self, lease: i64) -> Result<(), Trouble> {
        call(move |store| store.end_leases(|it, _| it == lease))
    }

    fn read(&self, known: i64) -> Result<Reading, Trouble> {
        call(move |store| {
            let pairs = (known != store.revision).then(|| store.pairs.values().cloned().collect());
            Reading { revision: store.revision, term: 1, pairs }
        })
    }

    fn swap(&self, key: &str, modified: i64, new: Option<(&[u8], i64)>) -> Result<(), Trouble> {
        let (key, new) = (key.to_owned(), new.map(|(value, lease)| (value.to_vec(), lease)));
        call(move |store| {
            if store.pairs.get(&key).map_or(0, |pair| pair.modified) != modified {
                return Ok(());
            } else if new.as_ref().is_some_and(|(_, lease)| !store.leases.contains_key(lease)) {
                return Err("there is no such lease".to_owned());
            }
            store.revision += 1;
            store.pairs.remove(&key);
            let pair = |(value, lease)| Pair { key, value, lease, modified: store.revision };
            store.pairs.extend(new.map(pair).map(|pair| (pair.key.clone(), pair)));
            Ok(())
        })?
    }

    fn watch(&self, revision: i64) -> Result<bool, Trouble> {
        scheduler::sleep(WATCH_PAUSE);
        call(move |store| store.revision > revision)
    }
}
