//! Identities, on a server that is root and on one that is not.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use dafs_proto::*;
use dafs_testkit::{Process, dafs};
use dafs_transport::Key;
use tempfile::TempDir;

use crate::client::*;

const GUEST: u32 = 61_000;
const NOBODY: u32 = 65_534;

struct Keyed {
    _process: Process,
    address: String,
    /// The server's own user, a guest, and a reader.
    keys: [Key; 3],
    _home: TempDir,
}

impl Keyed {
    /// The user that runs the test, and if that is root, another.
    fn each() -> impl Iterator<Item = Self> {
        let other = rustix::process::geteuid().is_root().then_some(Some(NOBODY));
        [None].into_iter().chain(other).map(Self::start)
    }

    fn start(uid: Option<u32>) -> Self {
        let home = TempDir::new().unwrap();
        let keys = [(); 3].map(|()| Key::generate().unwrap());
        let [own, guest, reader] = keys.each_ref().map(Key::to_text);
        let text = format!(
            "[own]\nkey = '{own}'\n[guest]\nkey = '{guest}'\nuid = {GUEST}\ngid = {GUEST}\n\
             [reader]\nkey = '{reader}'\nread-only = true\n"
        );
        fs::write(home.path().join("keys"), text).unwrap();
        fs::create_dir(home.path().join("export")).unwrap();
        // Another user may be unable to reach the build directory.
        let program = home.path().join("dafs");
        assert!(Command::new("cp").arg(dafs()).arg(&program).status().unwrap().success());
        fs::set_permissions(home.path(), Permissions::from_mode(0o755)).unwrap();
        let mut command = Command::new("sh");
        command.args(["-c", "ulimit -n 64 && exec ./dafs \"$@\"", "sh"]).current_dir(home.path());
        command.args(
            "serve export --keys keys --state-dir state --listen tcp://127.0.0.1:0".split(' '),
        );
        if let Some(uid) = uid {
            for name in ["", "export", "keys"] {
                std::os::unix::fs::chown(home.path().join(name), Some(uid), Some(uid)).unwrap();
            }
            command.uid(uid).gid(uid);
        }
        let mut process = Process::spawn(command);
        process.wait_for("ready");
        let printed = process.stdout();
        let address = printed.lines().find_map(|line| line.strip_prefix("listening on ")).unwrap();
        Self { address: address.to_owned(), _process: process, keys, _home: home }
    }

    fn client(&self, key: usize) -> Client {
        let hello = hello(dafs_os::random(), false);
        Client::greet_at(&self.address, Some(self.keys[key].clone()), hello).unwrap()
    }

    fn furnished(self) -> Self {
        let mut own = self.client(0);
        let root = own.root;
        own.call(chmod(root, 0o755)).unwrap();
        for (name, mode) in [("public", 0o644), ("private", 0o600), ("drop-box", 0o622)] {
            let node = own.open(name, OpenFlags { create: Some(mode), ..WRITE }).node;
            own.call(write_back(node, name)).unwrap();
        }
        for (name, mode) in [("closed", 0o700), ("sticky", 0o1777)] {
            let dir = own.entry(mkdir(root, name)).node;
            own.entry(open(dir, "file", WRITE));
            own.call(chmod(dir, mode)).unwrap();
        }
        own.call(Op::Goodbye).unwrap();
        self
    }
}

#[test]
fn a_key_can_do_only_what_its_user_could() {
    for server in Keyed::each().map(Keyed::furnished) {
        let mut guest = server.client(1);
        let root = guest.root;
        let [public, private, drop_box, closed, sticky] =
            ["public", "private", "drop-box", "closed", "sticky"]
                .map(|it| guest.lookup(root, it).node);
        guest.open("drop-box", OpenFlags { access: Rights::WRITE, ..READ });
        let exclusive =
            |node| Op::Acquire { node, range: Range::ALL, mode: Mode::Exclusive, insist: true };
        let give_away = Changes { uid: Some(GUEST), ..Changes::default() };
        let truncate = Changes { size: Some(0), ..Changes::default() };
        let verdicts = [
            (read(public), 0),
            (append(drop_box, "note"), 0),
            (mkdir(sticky, "new"), 0),
            (read(private), libc::EACCES),
            (read(drop_box), libc::EACCES),
            (open(root, "private", READ), libc::EACCES),
            (write(public, 0, "x"), libc::EACCES),
            (exclusive(public), libc::EACCES),
            (write_back(public, "x"), Failure::NOT_HELD),
            (Op::SetAttr { node: public, changes: truncate }, libc::EACCES),
            (lookup(closed, "file"), libc::EACCES),
            (Op::List { dir: closed, cookie: 0 }, libc::EACCES),
            (mkdir(root, "new"), libc::EACCES),
            (remove(root, "public", None), libc::EACCES),
            (rename(root, "public", sticky, "mine"), libc::EACCES),
            (remove(sticky, "file", None), libc::EPERM),
            (chmod(public, 0o666), libc::EPERM),
            (Op::SetAttr { node: public, changes: give_away }, libc::EPERM),
        ];
        for (op, errno) in verdicts {
            assert_eq!(guest.errno(op.clone()), errno, "{op:?}");
        }
        assert_eq!(guest.call(Op::ReadSmall { node: private, limit: 99 }), Ok(Outcome::Done));
        guest.identity = Some(Identity { uid: 0, gid: 0, groups: vec![] });
        assert_eq!(guest.read(private), Err(libc::EPERM));
    }
}

#[test]
fn reclaiming_gives_no_right_that_a_lookup_would_not() {
    for server in Keyed::each().map(Keyed::furnished) {
        let mut own = server.client(0);
        let closed = own.lookup(own.root, "closed").node;
        let entries = [own.lookup(own.root, "private"), own.lookup(closed, "file")];
        own.call(Op::Goodbye).unwrap();
        let mut guest = server.client(1);
        for Entry { node, state, .. } in entries {
            let old = Reclaim {
                node,
                parent: guest.root,
                name: "private".into(),
                version: 0,
                ctime: state.attr.ctime,
                access: Rights(6),
                deny: Rights::NONE,
                held: vec![Held { range: Range::ALL, mode: Mode::Exclusive }],
            };
            guest.call(Op::Reclaim { nodes: vec![old], last: true }).unwrap();
            assert!(guest.read(node).is_err() && guest.errno(write_back(node, "x")) != 0);
        }
    }
}

#[test]
fn a_read_only_key_changes_nothing() {
    let server = Keyed::start(None).furnished();
    let mut reader = server.client(2);
    let (root, node) = (reader.root, reader.open("public", READ).node);
    let changes = [
        open(root, "public", WRITE),
        open(root, "public", OpenFlags { truncate: true, ..READ }),
        open(root, "new", OpenFlags { create: Some(0o644), ..READ }),
        mkdir(root, "new"),
        remove(root, "public", None),
        rename(root, "public", root, "new"),
        append(node, "x"),
        chmod(node, 0),
        Op::Acquire { node, range: Range::ALL, mode: Mode::Exclusive, insist: true },
    ];
    for op in changes {
        assert_eq!(reader.errno(op.clone()), libc::EROFS, "{op:?}");
    }
    assert_eq!(reader.read(node).unwrap(), b"public");
}

#[test]
fn a_file_that_was_created_read_only_takes_its_writes_after_its_descriptor_is_gone() {
    for server in Keyed::each() {
        let mut client = server.client(0);
        let node = client.open("file", OpenFlags { create: Some(0o444), ..WRITE }).node;
        (0..100).for_each(|n| drop(client.open(&n.to_string(), WRITE)));
        client.call(write_back(node, "text")).unwrap();
        let attr = client.state(Op::GetAttr { node }).attr;
        assert_eq!((attr.size, attr.mode & 0o777), (4, 0o444));
    }
}
