//! Changes that are made directly in the export reach clients that cache.

use std::fs;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::Path;

use dafs_client::Client;
use dafs_testkit::{Process, Server, Transport, pattern, wait_until};
use rustix::mm;

use crate::clients::{connect, growth, open, read, server, total, write};

/// Each path with its mode, its size and its contents.
type Tree = Vec<(String, u32, u64, Vec<u8>)>;

fn seen_by(client: &Client, dir: &Path) -> dafs_client::Result<Tree> {
    let mut tree = Vec::new();
    for entry in client.read_dir(dir)? {
        let path = dir.join(entry?.name());
        let found = client.metadata(&path)?;
        let (len, bytes) = match found.is_dir() {
            true => seen_by(client, &path).map(|below| tree.extend(below)).map(|()| (0, vec![]))?,
            false => (found.len(), client.read(&path)?),
        };
        tree.push((path.display().to_string(), found.mode(), len, bytes));
    }
    tree.sort();
    Ok(tree)
}

fn stored_in(export: &Path, dir: &Path) -> Tree {
    let mut tree = Vec::new();
    for entry in fs::read_dir(export.join(dir)).unwrap().map(Result::unwrap) {
        let (path, found) = (dir.join(entry.file_name()), entry.metadata().unwrap());
        let bytes = if found.is_dir() { Vec::new() } else { fs::read(entry.path()).unwrap() };
        if found.is_dir() {
            tree.extend(stored_in(export, &path));
        }
        let mode = found.permissions().mode();
        tree.push((path.display().to_string(), mode, bytes.len() as u64, bytes));
    }
    tree.sort();
    tree
}

/// Waits until the client sees the export as it is, and from its cache alone.
fn await_agreement(server: &Server, client: &Client, after: &str) {
    let stored = Ok(stored_in(server.export(), ".".as_ref()));
    wait_until(&format!("the client has cached the outcome of {after}"), || {
        let mut agrees = false;
        growth(client, "requests", || agrees = seen_by(client, ".".as_ref()) == stored) == 0
            && agrees
    });
}

fn shell(server: &Server, script: &str) {
    let mut command = server.command("sh");
    command.current_dir(server.export()).args(["-ec", script]);
    Process::run(command).success();
}

#[test]
fn what_everyday_tools_do_reaches_a_client_that_caches_everything() {
    let server = server(Transport::Tcp);
    server.put("notes", b"first\n");
    server.put("dir/sub/big", &pattern(1, 100_000));
    let client = connect(&server, "");
    await_agreement(&server, &client, "nothing");
    for script in [
        "echo second >>notes",
        "sed -i s/first/FIRST/ notes",
        "mv notes notes~; echo third >notes; rm notes~",
        "cp -p notes ../old; echo THIRD >notes; touch -r ../old notes",
        "printf x | dd of=dir/sub/big bs=1 seek=50000 conv=notrunc",
        "truncate -s 20000 dir/sub/big",
        "cp dir/sub/big notes",
        "cp -r dir copy",
        "chmod 600 copy/sub/big",
        "mv dir/sub moved; mkdir dir/sub; echo other >dir/sub/big",
        "echo more >>moved/big",
        "ln notes dir/link",
        "echo linked >dir/link",
        "mv copy ../away",
        "echo changed >../away/sub/big; mv ../away back",
        "rm -r dir back",
    ] {
        shell(&server, script);
        await_agreement(&server, &client, script);
    }
}

#[test]
fn an_open_file_follows_a_program_that_keeps_writing_and_outlives_its_name() {
    let server = server(Transport::Shm);
    server.put("log", b"0");
    let file = connect(&server, "").open("log").unwrap();
    let writer = fs::OpenOptions::new().write(true).open(server.export().join("log")).unwrap();
    for turn in 1..4 {
        writer.write_all_at(&[turn], 0).unwrap();
        wait_until("the write is seen", || read(&file, 0, 9) == [turn]);
    }
    shell(&server, "echo new >next; mv next log");
    wait_until("the file has lost its name", || file.metadata().unwrap().links() == 0);
    assert_eq!(read(&file, 0, 9), [3]);
}

#[test]
fn a_write_through_mmap_is_seen_after_touch_m() {
    let server = server(Transport::Shm);
    server.put("file", b"0");
    let mapped = fs::File::options().read(true).write(true).open(server.export().join("file"));
    let client = connect(&server, "");
    await_agreement(&server, &client, "nothing");
    // SAFETY: the mapping is new, and its first byte lies within the file.
    unsafe {
        let (access, shared) = (mm::ProtFlags::WRITE, mm::MapFlags::SHARED);
        let start = mm::mmap(std::ptr::null_mut(), 1, access, shared, mapped.unwrap(), 0).unwrap();
        start.cast::<u8>().write(b'1');
        mm::munmap(start, 1).unwrap();
    }
    shell(&server, "touch -m file");
    await_agreement(&server, &client, "touch -m");
}

#[test]
fn delayed_writes_and_an_outside_change_of_another_block_are_both_kept() {
    let server = server(Transport::Shm);
    server.put("file", &[0; 100_000]);
    let client = connect(&server, "");
    let file = open(&client, "file");
    read(&file, 0, 100_000);
    write(&file, 0, b"client");
    shell(&server, "printf editor | dd of=file bs=1 seek=50000 conv=notrunc");
    wait_until("the change is seen", || read(&file, 50_000, 6) == b"editor");
    file.sync_all().unwrap();
    let stored = fs::read(server.export().join("file")).unwrap();
    assert_eq!((&stored[..6], &stored[50_000..50_006]), (&b"client"[..], &b"editor"[..]));
}

#[test]
fn a_change_whose_event_was_lost_in_an_overflow_is_seen() {
    let mut server = server(Transport::Shm);
    ["a", "b", "dir/file"].into_iter().for_each(|name| server.put(name, b"old"));
    let client = connect(&server, "");
    await_agreement(&server, &client, "nothing");
    let room = fs::read_to_string("/proc/sys/fs/inotify/max_queued_events").unwrap();
    // Two files in turn, since the kernel merges an event with a like one before it.
    let files = ["a", "b"].map(|name| fs::File::create(server.export().join(name)).unwrap());
    server.process().stop();
    for file in files.iter().cycle().take(room.trim().parse::<usize>().unwrap() + 1) {
        file.write_all_at(b"x", 0).unwrap();
    }
    shell(&server, "echo new >dir/file; mv dir renamed");
    server.process().resume();
    await_agreement(&server, &client, "an overflow");
    assert!(total(&client, "watch_overflows_total") > 0);
}

#[test]
fn with_no_watch_to_be_had_nothing_is_cached_and_the_log_says_why() {
    for (call, error) in [("inotify_add_watch", "ENOSPC"), ("inotify_init1", "EMFILE")] {
        let strace = "strace -D -f -qq --seccomp-bpf -o /dev/null";
        let failing = format!("{strace} -e trace={call} -e inject={call}:error={error}");
        let mut server = Server::builder(Transport::Shm).under(&failing).start();
        let client = connect(&server, "");
        client.create_dir("dir", 0o755).unwrap();
        client.write("dir/own", b"written through").unwrap();
        assert_eq!(fs::read(server.export().join("dir/own")).unwrap(), b"written through");
        for script in ["echo 1 >dir/own", "echo 2 >dir/own", "mv dir new", "rm new/own"] {
            shell(&server, script);
            let stored = stored_in(server.export(), ".".as_ref());
            assert_eq!(seen_by(&client, ".".as_ref()), Ok(stored), "after {script}");
        }
        assert!(server.process().stderr().contains("fs.inotify.max_user_watches"));
    }
}
