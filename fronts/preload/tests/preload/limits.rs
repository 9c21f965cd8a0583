//! What the shim cannot serve is an error, never wrong data.

use std::fs;

use dafs_testkit::{Finished, Process, Transport};

use crate::{bash, server, under_shim};

#[test]
fn a_program_without_the_shim_can_use_no_descriptor_or_directory_of_the_volume() {
    let server = server(Transport::Tcp);
    let script = r#"cd "$D"; echo text >file
        DAFS_RUN_AT= cat <file; echo $?
        DAFS_RUN_AT= /bin/echo more >>file; echo $?
        DAFS_RUN_AT= cat file; echo $?
        DAFS_RUN_AT= touch new; echo $?
        cat file"#;
    assert_eq!(bash(&server, script).success(), "1\n1\n1\n1\ntext\n");
}

#[test]
fn a_child_never_takes_a_new_file_for_the_removed_one_that_it_inherits() {
    let server = server(Transport::Tcp);
    let script = r#"cd "$D"; echo old >file; exec 3<file
        exec sh -c 'rm file; echo new >file; cat <&3'"#;
    let finished = bash(&server, script);
    assert_eq!(finished.stdout, b"");
    assert!(finished.failure().contains("Stale file handle"));
}

#[test]
fn a_lock_that_would_end_with_its_process_is_refused() {
    let server = server(Transport::Tcp);
    for script in [r#"exec 9>"$D/lock"; flock 9"#, r#"flock --no-fork "$D/lock" true"#] {
        let Finished { status, stderr, .. } = bash(&server, script);
        assert!(!status.success() && stderr.contains("use `flock FILE COMMAND`"), "{script}");
    }
}

#[test]
fn a_shared_mapping_is_refused() {
    let server = server(Transport::Tcp);
    fs::write(server.export().join("file"), "text").unwrap();
    let script = "import mmap, os; mmap.mmap(os.open(os.environ['D'] + '/file', os.O_RDWR), 0)";
    let python = under_shim(&server, "", &["/usr/bin/python3", "-c", script]);
    assert!(Process::run(python).failure().contains("No such device"));
}

#[test]
fn a_path_that_only_resembles_the_prefix_is_local() {
    let server = server(Transport::Tcp);
    let script = r#"mkdir "$D"2 volume; echo a >"$D"2/file; echo b >volume/file
        cd volume; echo c >../volume/other; echo d >"$D/../beside""#;
    bash(&server, script).success();
    assert_eq!(fs::read_dir(server.export()).unwrap().count(), 0);
    for file in ["remote/volume2/file", "volume/file", "volume/other", "remote/beside"] {
        assert!(server.home().join(file).is_file(), "{file}");
    }
}

#[test]
fn it_works_with_few_descriptors() {
    let server = server(Transport::Shm);
    let script = r#"ulimit -n 32; echo text >"$D/file"; cat "$D/file""#;
    assert_eq!(bash(&server, script).success(), "text\n");
}
