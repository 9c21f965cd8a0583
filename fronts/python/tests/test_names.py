"""The calls of `os` and `pathlib`."""

import os
import pathlib
import pickle

import pytest


def test_attributes_are_the_exports(client, server):
    client.write_bytes("file", b"12345")
    client.chmod("file", 0o640)
    client.truncate("file", 3)
    client.chown("file", -1, os.getgid())
    client.utime("file", ns=(-1_500_000_001, 2_000_000_007))
    ours, theirs = client.stat("file"), os.stat(server.export / "file")
    for name in ["mode", "size", "nlink", "uid", "gid", "atime", "atime_ns", "mtime", "mtime_ns"]:
        assert getattr(ours, f"st_{name}") == getattr(theirs, f"st_{name}"), name
    assert (ours.st_size, ours.st_mtime_ns, ours.st_blksize) == (3, 2_000_000_007, 16384)
    client.utime("file", (1, 2.5))
    assert client.stat("file").st_mtime == 2.5
    assert client.access("file", os.R_OK) and not client.access("file", os.X_OK)
    assert client.statvfs().f_blocks == os.statvfs(server.export).f_blocks
    client.setxattr("file", "user.a", b"value")
    assert (client.listxattr("file"), client.getxattr("file", "user.a")) == (["user.a"], b"value")
    client.removexattr("file", "user.a")
    assert client.listxattr("file") == []


def test_names_that_are_not_utf8_survive(client, server):
    client.write_bytes(b"caf\xe9", b"x")
    client.symlink(b"caf\xe9", "link")
    assert sorted(os.listdir(os.fsencode(server.export))) == [b"caf\xe9", b"link"]
    assert sorted(client.listdir(b".")) == [b"caf\xe9", b"link"]
    assert client.readlink(b"link") == b"caf\xe9"
    name = min(client.listdir())
    assert name == os.fsdecode(b"caf\xe9") == client.readlink("link")
    assert client.read_many([name, pathlib.PurePath(name)]) == [b"x", b"x"]


def test_walks_and_patterns_agree_with_the_export(client, server):
    client.makedirs("top/a/b")
    pytest.raises(FileExistsError, client.makedirs, "top/a")
    for name in ["top/x.txt", "top/a/y.txt", "top/a/b/z.bin", "top/a/.hidden", "kept"]:
        client.write_bytes(name, b"")
    client.symlink("..", "top/a/b/up")
    client.symlink("nowhere", "top/dangling")
    client.symlink("../../outside", "top/escaping")
    client.link("kept", "top/hard")

    def listed(walk, prefix):
        return sorted((top.removeprefix(prefix), sorted(a), sorted(b)) for top, a, b in walk)

    local = server.export / "top"
    assert listed(client.walk("top"), "") == listed(os.walk(local), f"{server.export}/")
    for pattern in ["*", "**/*.txt", "a/*", "*/b/z.*", "**/*", "a/[xy].txt", "none/*"]:
        expected = sorted(str(path.relative_to(server.export)) for path in local.glob(pattern))
        assert client.glob(f"top/{pattern}") == expected, pattern
        assert sorted(map(str, client.path("top").glob(pattern))) == expected, pattern
    assert client.glob("top/**") == ["top", *client.glob("top/**/*")]
    with client.scandir("top/a/b") as entries:
        kinds = {it.path: (it.is_dir(), it.is_file(), it.is_symlink()) for it in entries}
    assert kinds == {"top/a/b/up": (True, False, True), "top/a/b/z.bin": (False, True, False)}
    assert client.lexists("top/dangling") and not client.exists("top/dangling")
    pytest.raises(NotADirectoryError, client.rmtree, "top/a/b/up/")
    client.rmtree("top")
    assert client.listdir() == ["kept"]


def test_paths_work_as_in_pathlib(client, server):
    path = client.path("runs") / "one" / "log.txt"
    path.parent.mkdir(parents=True)
    path.parent.mkdir(exist_ok=True)
    path.write_text("text")
    moved = path.rename(path.with_suffix(".old"))
    assert list(path.parent.iterdir()) == [moved] == list(client.path().rglob("*.old"))
    assert (moved.stem, moved.read_text(), moved.is_file()) == ("log", "text", True)
    moved.touch()
    assert pickle.loads(pickle.dumps(moved)).read_bytes() == b"text"
    pytest.raises(FileExistsError, moved.touch, exist_ok=False)
    path.unlink(missing_ok=True)
    pytest.raises(TypeError, open, moved)


def test_a_server_out_of_reach_is_not_taken_for_a_missing_file(server):
    with server.connect(timeout=1) as client, server.stopped():
        pytest.raises(TimeoutError, client.exists, "file")
