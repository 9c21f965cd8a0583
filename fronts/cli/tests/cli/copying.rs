//! cp and mv.

use std::fs;

use dafs_testkit::{Process, Server, Transport, on_every_transport, pattern, wait_until};

use crate::shell::{command, sh};

/// Makes `tree`, and defines `describe DIRECTORY`.
const TREE: &str = "
    mkdir -p tree/sub/empty; head -c 2500000 /dev/urandom >tree/large; : >tree/sub/zero
    echo text >tree/sub/$'\\xff'; chmod 750 tree/sub/zero; truncate -s 9M tree/sparse
    ln -s ../large tree/sub/link; ln -s nowhere tree/dangling
    describe() (
        cd $1; find . -printf '%p %y %m %l %T@\\n' | sort; find . -type f -exec cksum {} + | sort
    )
";

on_every_transport!(a_tree_survives_a_round_trip);

fn a_tree_survives_a_round_trip(transport: Transport) {
    let server = Server::start(transport);
    let script = "dafs cp -r tree $V; dafs cp -r $V/tree $V/second; dafs cp -r $V/second back
        diff -r --no-dereference tree back; test -x back/sub/zero; stat -c %b export/tree/sparse";
    assert_eq!(sh(&server, &format!("{TREE}{script}")).success(), "0\n");
}

#[test]
fn mv_keeps_attributes_between_servers_and_this_host() {
    let (server, other) = (Server::start(Transport::Tcp), Server::start(Transport::Shm));
    let script = format!(
        "{TREE} mkfifo tree/fifo; describe tree >before; OTHER={}/data
        dafs mv tree $V/; dafs mv $V/tree $V/renamed; dafs mv $V/renamed $OTHER/far
        dafs mv $OTHER/far back; describe back | diff before -; test ! -e tree; dafs ls $V; dafs ls $OTHER",
        other.address()
    );
    assert_eq!(sh(&server, &script).success(), "");
}

#[test]
fn cp_writes_through_a_link_keeps_the_old_mode_and_takes_pipes() {
    let server = Server::start(Transport::Shm);
    let script = "echo old >export/file; chmod 600 export/file; ln -s file export/link
        echo new | dafs cp /dev/stdin $V/link; stat -c %a export/file
        dafs cp $V/file /dev/stdout | cat; ls -A export";
    assert_eq!(sh(&server, script).success(), "600\nnew\nfile\nlink\n");
}

#[test]
fn cp_shows_progress_on_a_terminal() {
    let server = Server::start(Transport::Shm);
    server.put("file", &pattern(1, 3 << 20));
    let shown = sh(&server, "TERM=xterm script -qec 'dafs cp $V/file copy' /dev/null").success();
    assert!(shown.contains("3.00 MiB of 3.00 MiB"), "{shown:?}");
}

#[test]
fn a_file_is_never_copied_or_moved_onto_itself() {
    let server = Server::start(Transport::Tcp);
    server.put("dir/file", b"precious");
    for (operands, cause) in [
        ("cp $V/dir/file $V/dir", "same file"),
        ("mv $V/dir/file export/dir/file", "same file"),
        ("mv export/dir $V", "not empty"),
        ("mv $V/dir/file \"$V/dir/./file?cache=1M\"", "same file"),
        ("cp -r $V/dir $V/dir/copy", "into itself"),
        ("mv export/dir $V/dir/moved", "into itself"),
        ("mv \"$PWD\" $V/home", "into itself"),
    ] {
        let message = sh(&server, &format!("dafs {operands}")).failure();
        assert!(message.contains(cause), "{operands}: {message}");
        assert_eq!(fs::read(server.export().join("dir/file")).unwrap(), b"precious");
    }
}

#[test]
fn a_copy_that_runs_out_of_room_leaves_both_sides_as_they_were() {
    let server = Server::start(Transport::Shm);
    server.put("file", &pattern(1, 3 << 20));
    sh(&server, "mkdir here; echo old >here/file").success();
    for subcommand in ["cp", "mv"] {
        let limited = "trap '' XFSZ; ulimit -f 2048; export DAFS_OPTIONS=cache=1M";
        let message = sh(&server, &format!("{limited}; dafs {subcommand} $V/file here")).failure();
        assert!(message.contains("too large"), "{message}");
        let state = sh(&server, "ls -A here export; cat here/file").success();
        assert_eq!(state, "export:\nfile\n\nhere:\nfile\nold\n");
    }
}

#[test]
fn an_interrupted_copy_leaves_the_old_file_and_no_litter() {
    let server = Server::start(Transport::Tcp);
    server.put("file", b"old");
    let mut copy = Process::spawn(command(&server, "exec dafs cp /dev/stdin $V/file"));
    copy.say("the start of the new contents");
    wait_until("the copy has begun", || fs::read_dir(server.export()).unwrap().count() == 2);
    assert!(copy.terminate().failure().contains("interrupted"));
    assert_eq!(sh(&server, "ls -A export; cat export/file").success(), "file\nold");
}

#[test]
fn two_sources_of_one_name_do_not_overwrite_each_other() {
    let server = Server::start(Transport::Shm);
    sh(&server, "mkdir a b; echo a >a/file; echo b >b/file; dafs mv a/file b/file $V").failure();
    assert_eq!(sh(&server, "cat export/file b/file").success(), "a\nb\n");
}

#[test]
fn cp_and_mv_treat_access_lists_as_the_local_commands_do() {
    let server = Server::start(Transport::Shm);
    let script = r#"mkdir -p tree/dir local; echo text | tee tree/listed >tree/bare
        setfacl -m u:3001:rw tree/listed; setfacl -d -m g:4000:rx tree/dir
        work() {
            mkdir $2/team; setfacl -d -m u::rwx,g::rwx,o::rx,g:4000:rwx $2/team
            echo old | tee $2/old >$2/team/old; setfacl -m u:3002:rw $2/old; setfacl -b $2/team/old
            $1 mkdir $3/team/made; $1 cp -rp tree $3/team/kept; $1 cp tree/listed $3/team/new
            $1 cp tree/bare $3/old; $1 cp tree/bare $3/team/old
            cp -a tree moving; $1 mv moving $3/moved; $1 cp -rp $3/moved $2/back
            (cd $2; find . -mindepth 1 | sort | xargs getfacl -n)
        }
        work "" local local >expected; work dafs export $V | diff expected - >&2"#;
    sh(&server, script).success();
}

#[test]
fn a_sparse_tebibyte_is_copied_without_reading_its_holes() {
    let server = Server::start(Transport::Tcp);
    let script = "printf head >big; printf middle | dd of=big bs=1G seek=512 status=none
        truncate -s 1T big; dafs cp big $V/up; dafs cp $V/up $V/within; dafs cp $V/within back
        stat -c %s back; head -c 4 back; dd if=back bs=1G skip=512 count=6 iflag=count_bytes status=none
        test $(stat -c %b back) -lt 1000";
    assert_eq!(sh(&server, script).success(), "1099511627776\nheadmiddle");
}

#[test]
fn a_copy_within_a_volume_moves_no_data() {
    let server = Server::start(Transport::Tcp);
    server.put("file", &pattern(1, 3 << 20));
    let script = "dafs cp $V/file $V/copy; cmp export/file export/copy; dafs status --json $V";
    let status: serde_json::Value = serde_json::from_str(&sh(&server, script).success()).unwrap();
    for total in ["read_bytes_total", "written_bytes_total"] {
        assert_eq!(status["totals"][total], 0, "{}", status["totals"]);
    }
}

#[test]
fn a_file_whose_size_says_nothing_is_copied_to_its_real_end() {
    let server = Server::start(Transport::Shm);
    let script = "for file in /proc/version /sys/devices/system/cpu/online; do
        dafs cp $file $V/copy; cat $file | cmp - export/copy; done";
    sh(&server, script).success();
}
