//! Offline work and `dafs cache`, as a user types them.

use dafs_testkit::{Server, Transport};

use crate::shell::sh;

#[test]
fn offline_edits_are_listed_synced_and_kept_in_a_conflict() {
    let mut server = Server::start(Transport::Tcp);
    ["both", "old", "gone"].iter().for_each(|name| server.put(name, b"base\n"));
    sh(&server, r#"for f in both old gone; do dafs cat "$V/$f?disk-cache=c"; done"#).success();
    server.process().terminate();

    let edited = sh(
        &server,
        r#"export DAFS_OPTIONS='disk-cache=c&offline=on'
        echo ours > new; dafs cp new "$V/both"; dafs mkdir "$V/d"; dafs mv "$V/old" "$V/d/"
        dafs rm "$V/gone"; dafs cat "$V/both" "$V/d/old"; dafs cache gc >&2; dafs cache ls | tr -s ' '"#,
    );
    assert_eq!(edited.stderr.matches("dafs: offline: ").count(), 5, "{}", edited.stderr);
    let expected = "ours\nbase\ncached listing /\ncached 5/5 /both\ncached 5/5 /gone\ncached 5/5 /old\n\
        pending created /both\npending created /d\npending renamed /d/old\npending removed /gone\n";
    assert_eq!(edited.success(), expected);
    sh(&server, "dafs cache sync c").failure();

    server.put("both", b"theirs\n");
    server.restart();
    let synced = sh(&server, "cd /; dafs cache sync $OLDPWD/c");
    assert!(synced.stderr.contains("conflict: \"/both\""), "{}", synced.stderr);
    assert_eq!(synced.success(), "edits replayed: 4\n");
    let files = sh(&server, "cd export; cat both both.conflict-* d/old; ls -A | wc -l").success();
    assert_eq!(files, "theirs\nours\nbase\n3\n");
    let listed = sh(&server, r#"dafs cache gc c; dafs cache ls "$V?disk-cache=c""#).success();
    assert!(listed.contains("conflict \"/both\"") && !listed.contains("pending"), "{listed}");

    let resolve =
        r#"dafs rm "$V/$(cd export; ls both.*)?disk-cache=c"; dafs cache gc c; dafs cache ls c"#;
    assert!(!sh(&server, resolve).success().contains("conflict"));
}

#[test]
fn gc_shrinks_a_cache_to_a_new_size() {
    let server = Server::start(Transport::Shm);
    server.put("big", &dafs_testkit::pattern(1, 2 << 20));
    let script = r#"export DAFS_OPTIONS='disk-cache=c&disk-cache-size=4M'; dafs cat "$V/big" >/dev/null
        cat c/* | wc -c; dafs cache gc "$V?disk-cache-size=1M" >&2; cat c/* | wc -c"#;
    let sizes = sh(&server, script).success();
    let sizes: Vec<u64> = sizes.lines().map(|size| size.parse().unwrap()).collect();
    assert!(sizes[0] > 2 << 20 && (1 << 18..=1 << 20).contains(&sizes[1]), "{sizes:?}");
}

#[test]
fn a_directory_that_is_no_cache_is_left_alone() {
    let server = Server::start(Transport::Shm);
    for command in ["ls", "sync", "gc"] {
        let complaint = server.dafs(["cache", command, "export"]).failure();
        assert!(complaint.contains("no disk cache"), "{complaint}");
    }
    assert_eq!(server.export().read_dir().unwrap().count(), 0);
}
