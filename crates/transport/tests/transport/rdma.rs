//! What only verbs connections promise. These tests need root and a soft-RoCE device.

use std::net::SocketAddr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::process::Command;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use dafs_os::memory::{Memory, Sharing};
use dafs_testkit::{PATIENCE, pattern, time_limit, wait_until};
use dafs_transport::rdma::{Listener, Profile, connect, locked_memory_limit};
use dafs_transport::{Access, Connection, Error, MAX_TRANSFER, Remote};
use rustix::process::{Pid, Resource, Rlimit, WaitOptions, setrlimit, waitpid};

use crate::pair::{Buffer, death, fetched};

const MOMENT: Duration = Duration::from_millis(50);

fn listen() -> Listener {
    let host = std::env::var("DAFS_TEST_RDMA_HOST").expect("DAFS_TEST_RDMA_HOST");
    Listener::bind(SocketAddr::new(host.parse().unwrap(), 0)).unwrap()
}

struct Pair {
    client: Box<dyn Connection>,
    server: Box<dyn Connection>,
}

impl Pair {
    fn at(listener: &Listener) -> Self {
        let address = listener.local_addr();
        let connecting = thread::spawn(move || connect(address, PATIENCE).unwrap());
        let mut accepted = None;
        wait_until("a client comes", || {
            accepted = listener.accept(MOMENT).unwrap();
            accepted.is_some()
        });
        Self { server: accepted.unwrap().0, client: connecting.join().unwrap() }
    }

    fn expose(&self, len: usize, access: Access) -> Result<Buffer, Error> {
        let memory = Arc::new(Memory::new(len, Sharing::Private).unwrap());
        let registration = self.client.register(&memory, 0..len, access)?;
        Ok(Buffer { memory, registration })
    }

    /// Writes `bytes`, and waits until the client has the reply that follows.
    fn write(&self, to: &[Remote], bytes: &[u8]) -> Result<(), Error> {
        self.server
            .write(to, &mut |buffers| std::io::Read::read_vectored(&mut &*bytes, buffers))?
            .unwrap();
        self.server.send(b"done", &[])?;
        while self.client.poll(&mut |message| assert_eq!(message.bytes, b"done"))? == 0 {
            self.server.poll(&mut |_| {})?;
            self.client.wait(MOMENT, false);
        }
        Ok(())
    }

    fn read(&self, from: &[Remote]) -> Result<Vec<u8>, Error> {
        assert!(self.server.start_fetch(0, from)?);
        Ok(fetched(&*self.server, 1)?[0].1.to_vec())
    }

    fn check_transfers(&self, len: usize) {
        let (exposed, bytes) = (self.expose(len, Access::ReadWrite).unwrap(), pattern(1, len));
        self.write(&[whole(&exposed)], &bytes).unwrap();
        assert!(exposed.contents() == bytes);
        assert!(self.read(&[whole(&exposed)]).unwrap() == bytes);
    }
}

fn whole(buffer: &Buffer) -> Remote {
    buffer.piece(0, buffer.memory.size())
}

/// Runs `work` in a forked child, which must not panic.
fn in_child(work: impl FnOnce()) {
    // SAFETY: the child runs `work` and exits, and glibc keeps its allocator usable after a fork.
    let child = unsafe { libc::fork() };
    if child == 0 {
        let failed = catch_unwind(AssertUnwindSafe(work)).is_err();
        // SAFETY: it ends the child without the test harness's exit handlers.
        unsafe { libc::_exit(failed.into()) };
    }
    let (_, status) = waitpid(Pid::from_raw(child), WaitOptions::empty()).unwrap().unwrap();
    assert_eq!(status.exit_status(), Some(0), "{status:?}");
}

fn become_user_with_locked_memory(bytes: u64) {
    setrlimit(Resource::Memlock, Rlimit { current: Some(bytes), maximum: Some(bytes) }).unwrap();
    // SAFETY: it takes no pointer.
    assert_eq!(unsafe { libc::setuid(65534) }, 0);
}

fn locked_kib() -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmPin:")).unwrap();
    line.trim_end_matches("kB").trim().parse().unwrap()
}

fn shell(script: &str) {
    assert!(Command::new("sh").args(["-ec", script]).status().unwrap().success(), "{script}");
}

#[test]
#[ignore = "needs verbs: scripts/test runs it in the guest"]
fn a_key_of_one_connection_is_worthless_on_another() {
    let (_limit, listener) = (time_limit(PATIENCE), listen());
    let (victim, other) = (Pair::at(&listener), Pair::at(&listener));
    let exposed = victim.expose(4096, Access::ReadWrite).unwrap();
    other.write(&[whole(&exposed)], &[1; 4096]).unwrap_err();
    assert_eq!(exposed.contents(), [0; 4096]);
    victim.check_transfers(4096);
}

#[test]
#[ignore = "needs verbs: scripts/test runs it in the guest"]
fn the_server_exposes_nothing_and_the_client_issues_no_transfer() {
    let (_limit, pair) = (time_limit(PATIENCE), Pair::at(&listen()));
    let exposed = pair.expose(4096, Access::Read).unwrap();
    let swapped = Pair { client: pair.server, server: pair.client };
    assert_eq!(swapped.expose(4096, Access::Read).err().unwrap().errno, libc::EOPNOTSUPP);
    assert_eq!(swapped.read(&[whole(&exposed)]).unwrap_err().errno, libc::EOPNOTSUPP);
}

#[test]
#[ignore = "needs verbs: scripts/test runs it in the guest"]
fn more_segments_than_the_send_queue_holds_arrive() {
    let (_limit, pair) = (time_limit(PATIENCE), Pair::at(&listen()));
    let (exposed, bytes) =
        (pair.expose(600 * 64, Access::ReadWrite).unwrap(), pattern(2, 600 * 64));
    let backwards = (0..600).rev().map(|at| exposed.piece(at * 64, 64));
    let backwards: Vec<_> = backwards.collect();
    pair.write(&backwards, &bytes).unwrap();
    assert!(exposed.contents().chunks(64).rev().eq(bytes.chunks(64)));
    assert!(pair.read(&backwards).unwrap() == bytes);
}

#[test]
#[ignore = "needs verbs: scripts/test runs it in the guest"]
fn a_closed_port_is_refused_in_plain_words() {
    let address = listen().local_addr();
    let error = connect(address, PATIENCE).err().unwrap();
    assert_eq!(error.errno, libc::ECONNREFUSED);
    assert!(error.message.contains("nothing listens"), "{error}");
}

#[test]
#[ignore = "needs verbs: scripts/test runs it in the guest"]
fn the_locked_memory_limit_is_named_and_stops_no_transfer() {
    let _limit = time_limit(PATIENCE);
    in_child(|| {
        // Room for both ends and the client's buffer, but not for the server's.
        become_user_with_locked_memory(3 << 20);
        let pair = Pair::at(&listen());
        let error = pair.expose(64 << 20, Access::ReadWrite).err().unwrap();
        assert_eq!(error.errno, libc::ENOMEM);
        for words in ["cannot register 64 MiB", "limit is 3 MiB", "ulimit -l"] {
            assert!(error.message.contains(words), "{error}");
        }
        pair.check_transfers(MAX_TRANSFER - 5);
    });
}

#[test]
#[ignore = "needs verbs: scripts/test runs it in the guest"]
fn the_root_of_a_container_has_a_locked_memory_limit() {
    let _limit = time_limit(PATIENCE);
    in_child(|| {
        let bytes = Some(1 << 20);
        setrlimit(Resource::Memlock, Rlimit { current: bytes, maximum: bytes }).unwrap();
        assert_eq!(locked_memory_limit(), None);
        // SAFETY: it takes no pointer.
        assert_eq!(unsafe { libc::unshare(libc::CLONE_NEWUSER) }, 0);
        assert_eq!(locked_memory_limit(), bytes);
    });
}

#[test]
#[ignore = "needs verbs: scripts/test runs it in the guest"]
fn connections_share_staging_memory_that_stays_registered() {
    let (_limit, listener) = (time_limit(PATIENCE), listen());
    let pairs = [(); 3].map(|()| Pair::at(&listener));
    let at_rest = locked_kib();
    for pair in &pairs {
        pair.check_transfers(MAX_TRANSFER);
        assert_eq!(locked_kib(), at_rest + 2048);
    }
}

#[test]
#[ignore = "needs verbs: scripts/test runs it in the guest"]
fn a_connection_that_keeps_its_cargo_stops_only_its_own_reads() {
    const SHARE: usize = 16;
    let (_limit, listener) = (time_limit(PATIENCE), listen());
    let (greedy, other) = (Pair::at(&listener), Pair::at(&listener));
    let bytes = pattern(3, MAX_TRANSFER);
    let exposed = Buffer::new(&*greedy.client, &bytes, Access::Read);
    for tag in 0..=SHARE {
        greedy.server.start_fetch(tag as u64, &[whole(&exposed)]).unwrap();
    }
    let mut kept = fetched(&*greedy.server, SHARE).unwrap();
    other.check_transfers(MAX_TRANSFER);
    let target = greedy.expose(100_000, Access::ReadWrite).unwrap();
    greedy.write(&[whole(&target)], &bytes[..100_000]).unwrap();
    assert!(target.contents() == bytes[..100_000]);
    assert!(greedy.server.take_fetched().is_none());
    kept[0].1.detach();
    kept.extend(fetched(&*greedy.server, 1).unwrap());
    assert!(kept.iter().zip(0..).all(|((tag, cargo), i)| *tag == i && **cargo == bytes));
}

#[test]
#[ignore = "needs verbs: scripts/test runs it in the guest"]
fn a_read_of_unregistered_memory_gives_no_cargo_and_frees_its_buffer() {
    let (_limit, listener) = (time_limit(PATIENCE), listen());
    let (broken, other) = (Pair::at(&listener), Pair::at(&listener));
    other.check_transfers(MAX_TRANSFER);
    let (exposed, locked) = (broken.expose(4096, Access::Read).unwrap(), locked_kib());
    let too_much = [exposed.piece(0, MAX_TRANSFER)];
    broken.server.start_fetch(1, &too_much).unwrap();
    assert!(broken.read(&too_much).is_err());
    other.check_transfers(MAX_TRANSFER);
    assert_eq!(locked_kib(), locked);
}

#[test]
#[ignore = "needs verbs: scripts/test runs it in the guest"]
fn as_on_iwarp_each_connection_has_its_own_staging_memory_and_gives_it_back() {
    let _limit = time_limit(PATIENCE);
    in_child(|| {
        let listener = listen().assuming(Profile::Iwarp);
        let (pair, other) = (Pair::at(&listener), Pair::at(&listener));
        let at_rest = locked_kib();
        pair.check_transfers(MAX_TRANSFER);
        other.check_transfers(8192);
        assert_eq!(locked_kib(), at_rest + 2 * 2048);
        wait_until("the buffers are given back", || {
            pair.server.wait(MOMENT, false);
            other.server.wait(MOMENT, false);
            locked_kib() == at_rest
        });
    });
}

#[test]
#[ignore = "needs verbs: scripts/test runs it in the guest"]
fn a_forked_child_connects_afresh_and_leaves_its_parent_alone() {
    let (_limit, listener) = (time_limit(PATIENCE), listen());
    let mut pair = Some(Pair::at(&listener));
    let mut exposed = pair.as_ref().unwrap().expose(4096, Access::ReadWrite).ok();
    in_child(|| {
        let inherited = pair.take().unwrap();
        assert_eq!(inherited.client.send(b"x", &[]).unwrap_err().errno, libc::ENOTCONN);
        assert_eq!(death(&*inherited.server).errno, libc::ENOTCONN);
        drop((inherited, exposed.take()));
        Pair::at(&listen()).check_transfers(8192);
    });
    let exposed = exposed.unwrap();
    pair.unwrap().write(&[whole(&exposed)], &[7; 4096]).unwrap();
    assert_eq!(exposed.contents(), [7; 4096]);
}

#[test]
#[ignore = "needs verbs: scripts/test runs it in the guest"]
fn losing_the_device_is_a_disconnect_and_its_return_is_noticed() {
    assert!(std::env::var_os("DAFS_GUEST").is_some(), "it makes a device, so it needs the guest");
    const ADD: &str = "rdma link add rxe1 type rxe netdev roce1";
    let _limit = time_limit(PATIENCE);
    shell("ip link add roce1 up type dummy; ip address add 198.51.100.1/24 dev roce1");
    shell(ADD);
    let listener = Listener::bind("198.51.100.1:0".parse().unwrap()).unwrap();
    for _ in 0..2 {
        let pair = Pair::at(&listener);
        pair.check_transfers(8192);

        // The kernel holds the command until every user has let go of the device.
        let removal = thread::spawn(|| shell("rdma link delete rxe1"));
        for end in [pair.client, pair.server] {
            assert_eq!(death(&*end).errno, libc::ECONNRESET);
            assert!(end.is_drained());
        }
        wait_until("the device is gone", || {
            assert!(listener.accept(MOMENT).unwrap().is_none());
            removal.is_finished()
        });
        removal.join().unwrap();
        assert_eq!(connect(listener.local_addr(), PATIENCE).err().unwrap().errno, libc::ENODEV);

        shell(ADD);
        wait_until("the listener is back", || {
            assert!(listener.accept(MOMENT).unwrap().is_none());
            Listener::bind(listener.local_addr())
                .is_err_and(|error| error.errno == libc::EADDRINUSE)
        });
    }
}
