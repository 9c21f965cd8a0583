//! Clients and threads that do not take turns.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use dafs_client::{Client, File, OpenOptions};
use dafs_e2e::history::{Event, Specification, Ticks, linearize};
use dafs_testkit::{Server, Transport, in_guest, on_every_transport, pattern};
use fastrand::Rng;

use crate::clients::{connect, open, read, write};

on_every_transport!(
    a_history_of_reads_writes_and_sizes_is_linearizable,
    a_history_of_names_is_linearizable,
    appends_from_several_clients_are_atomic,
    looping_readers_see_whole_versions_that_are_renamed_into_place,
);

const CLIENTS: [&str; 3] = ["cache=16K&block=4K", "block=4K", "cache=0"];
/// The file is a row of cells, two to a block. Each is all one number, in every word.
const CELL: usize = 2048;
const CELLS: usize = 8;

fn rounds(on_host: usize) -> usize {
    if in_guest() { on_host / 8 } else { on_host }
}

/// Runs `work` with a number on two threads of each client.
fn on_six_threads<T: Send>(server: &Server, work: impl Fn(usize, &Client) -> T + Sync) -> Vec<T> {
    let (clients, work) = (CLIENTS.map(|options| connect(server, options)), &work);
    thread::scope(|scope| {
        let numbered = clients.iter().chain(&clients).enumerate();
        let threads: Vec<_> =
            numbered.map(|(n, client)| scope.spawn(move || work(n, client))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

fn assert_linearizable<S: Specification<Call: std::fmt::Debug>>(
    initial: S,
    threads: &[Vec<Event<S::Call>>],
) {
    if let Err(done) = linearize(initial, threads) {
        let around = threads.iter().zip(done).map(|(events, done)| {
            let (before, after) = events.split_at(done);
            format!("{:?}\n  stuck at {:?}", &before[done.saturating_sub(3)..], after.first())
        });
        panic!("no order explains:\n{}", around.collect::<Vec<_>>().join("\n"));
    }
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct Cells(Vec<u32>);

#[derive(Debug)]
enum Access {
    Read(usize, Option<u32>),
    Write(usize, u32),
    Append(u32),
    Truncate(usize),
    Size(usize),
}

impl Specification for Cells {
    type Call = Access;

    fn after(&self, call: &Access) -> Option<Self> {
        let mut cells = self.0.clone();
        match *call {
            Access::Read(cell, seen) => (cells.get(cell).copied() == seen).then_some(())?,
            Access::Size(seen) => (cells.len() * CELL == seen).then_some(())?,
            Access::Append(value) => cells.push(value),
            Access::Truncate(len) => cells.resize(len, 0),
            Access::Write(cell, value) => {
                cells.resize(cells.len().max(cell + 1), 0);
                cells[cell] = value;
            }
        }
        Some(Self(cells))
    }
}

fn access(random: &mut Rng, file: &File, appender: &File) -> Access {
    let (cell, value) = (random.usize(..CELLS), random.u32(1..));
    let filled = value.to_le_bytes().repeat(CELL / 4);
    match random.u32(..40) {
        0 => file.set_len((cell * CELL) as u64).map(|()| Access::Truncate(cell)).unwrap(),
        1 => appender.write_next(&filled).map(|_| Access::Append(value)).unwrap(),
        2..6 => Access::Size(file.metadata().unwrap().len() as usize),
        6..18 => {
            write(file, (cell * CELL) as u64, &filled);
            Access::Write(cell, value)
        }
        _ => {
            let bytes = read(file, (cell * CELL) as u64, CELL);
            let word = bytes.first_chunk::<4>();
            assert!(word.is_none_or(|word| bytes == word.repeat(CELL / 4)), "a torn read");
            Access::Read(cell, word.copied().map(u32::from_le_bytes))
        }
    }
}

fn a_history_of_reads_writes_and_sizes_is_linearizable(transport: Transport) {
    let (server, ticks) = (Server::start(transport), Ticks::default());
    let history = on_six_threads(&server, |thread, client| {
        let (mut random, file) = (Rng::with_seed(thread as u64), open(client, "file"));
        let appender = client.open_with("file", &OpenOptions::new().append(true)).unwrap();
        (0..rounds(800)).map(|_| ticks.record(|| access(&mut random, &file, &appender))).collect()
    });
    assert_linearizable(Cells(Vec::new()), &history);
}

/// Three names, each absent or a symbolic link to a number.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Names([Option<u32>; 3]);

/// The last field tells what was found, or whether the call succeeded.
#[derive(Debug)]
enum Naming {
    Create(usize, u32, bool),
    Remove(usize, bool),
    Rename(usize, usize, bool),
    Exists(usize, bool),
    Read(usize, Option<u32>),
}

impl Specification for Names {
    type Call = Naming;

    fn after(&self, call: &Naming) -> Option<Self> {
        let mut names = self.0;
        let fits = match *call {
            Naming::Create(name, value, made) => {
                names[name].get_or_insert(value);
                made == self.0[name].is_none()
            }
            Naming::Remove(name, removed) => removed == names[name].take().is_some(),
            Naming::Rename(from, to, moved) => {
                moved == names[from].take().inspect(|&value| names[to] = Some(value)).is_some()
            }
            Naming::Exists(name, exists) => exists == names[name].is_some(),
            Naming::Read(name, seen) => seen == names[name],
        };
        fits.then_some(Self(names))
    }
}

fn unless<T>(errno: i32, result: dafs_client::Result<T>) -> Option<T> {
    result.inspect_err(|error| assert_eq!(error.errno(), errno, "{error}")).ok()
}

fn naming(random: &mut Rng, client: &Client) -> Naming {
    let (name, other, value) = (random.usize(..3), random.usize(..3), random.u32(..));
    let [path, to] = [name, other].map(|name| ["a", "b", "dir/c"][name]);
    match random.u32(..10) {
        0..2 => {
            let made = unless(libc::EEXIST, client.symlink(value.to_string(), path));
            Naming::Create(name, value, made.is_some())
        }
        2 => Naming::Remove(name, unless(libc::ENOENT, client.remove_file(path)).is_some()),
        3 => Naming::Rename(name, other, unless(libc::ENOENT, client.rename(path, to)).is_some()),
        4..7 => Naming::Exists(name, unless(libc::ENOENT, client.symlink_metadata(path)).is_some()),
        _ => {
            let target = unless(libc::ENOENT, client.read_link(path));
            Naming::Read(name, target.map(|target| target.to_str().unwrap().parse().unwrap()))
        }
    }
}

fn a_history_of_names_is_linearizable(transport: Transport) {
    let (server, ticks) = (Server::start(transport), Ticks::default());
    server.put("dir/other", b"");
    let history = on_six_threads(&server, |thread, client| {
        let mut random = Rng::with_seed(thread as u64);
        (0..rounds(500)).map(|_| ticks.record(|| naming(&mut random, client))).collect()
    });
    assert_linearizable(Names([None; 3]), &history);
}

fn appends_from_several_clients_are_atomic(transport: Transport) {
    // Some records span blocks, one is larger than a cache, and one than a request.
    let record = |thread: usize, round: usize| {
        let len = if round == 3 && thread < 3 { 1_200_000 } else { round * 977 % 9000 };
        [vec![thread as u8], pattern((thread * 1000 + round) as u64, len)].concat()
    };
    let server = Server::start(transport);
    on_six_threads(&server, |thread, client| {
        let file = client.open_with("log", &OpenOptions::new().append(true).create(true)).unwrap();
        (0..rounds(100)).for_each(|round| write(&file, 0, &record(thread, round)));
    });
    let log = std::fs::read(server.export().join("log")).unwrap();
    let (mut rest, mut seen) = (&log[..], [0; 6]);
    while let Some(thread) = rest.first().map(|&byte| usize::from(byte)) {
        rest = rest.strip_prefix(&record(thread, seen[thread])[..]).expect("a whole record");
        seen[thread] += 1;
    }
    assert_eq!(seen, [rounds(100); 6]);
}

fn looping_readers_see_whole_versions_that_are_renamed_into_place(transport: Transport) {
    let version = |number: u8| vec![number; 3000 + 500 * usize::from(number)];
    let (server, done) = (Server::start(transport), AtomicBool::new(false));
    server.put("current", &version(0));
    on_six_threads(&server, |thread, client| {
        if thread == 1 {
            let published = (1..rounds(80) as u8).try_for_each(|number| {
                client
                    .write("next", version(number))
                    .and_then(|()| client.rename("next", "current"))
            });
            done.store(true, Relaxed);
            published.unwrap();
        }
        let mut latest = 0;
        while !done.load(Relaxed) {
            let bytes = client.read("current").unwrap();
            assert!(bytes[0] >= latest && bytes == version(bytes[0]), "after version {latest}");
            latest = bytes[0];
            thread::yield_now();
        }
        assert!(client.read("current").unwrap() == version(rounds(80) as u8 - 1));
    });
    assert_eq!(std::fs::read_dir(server.export()).unwrap().count(), 1);
}
