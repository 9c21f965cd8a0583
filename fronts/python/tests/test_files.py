"""Open files behave as the built-in ones do."""

import array
import errno
import gzip
import io
import json
import os
import pickle
import random
import zipfile
from concurrent.futures import ThreadPoolExecutor

import dafs
import pytest


def outcome(call, *args):
    try:
        return call(*args)
    except (OSError, ValueError) as error:
        return type(error)


@pytest.mark.parametrize("options", [{}, {"cache": 0}, {"cache": "64K", "block": "4K"}], ids=str)
def test_random_calls_agree_with_a_local_file(server, tmp_path, options):
    rng = random.Random(1)

    def into(file, size):
        buffer = bytearray(size)
        return file.readinto(buffer), buffer

    with server.connect(**options) as client:
        for mode in ["wb+", "rb", "ab", "ab+", "rb+", "wb"]:
            with client.open("file", mode) as ours, open(tmp_path / "file", mode, 0) as theirs:
                for _ in range(80):
                    size = rng.choice([0, 1, 100, 5000, 70_000])
                    call, *args = rng.choice(
                        [
                            (lambda it, data: it.write(data), rng.randbytes(size or 1)),
                            (lambda it, size: it.read(size), size),
                            (lambda it: it.read(),),
                            (lambda it, size: it.readline(size), size or -1),
                            (into, size),
                            (lambda it, at, whence: it.seek(at, whence), size - 50, size % 3),
                            (lambda it, at: it.seek(at), size),
                            (lambda it, size: it.truncate(size), size * 2),
                            (lambda it: (it.tell(), it.readable(), it.writable()),),
                        ]
                    )
                    assert outcome(call, ours, *args) == outcome(call, theirs, *args), mode
            assert client.read_bytes("file") == (tmp_path / "file").read_bytes()


def test_files_are_io_objects(client):
    with client.open("text", "w", encoding="utf-16", newline="\r\n") as file:
        assert isinstance(file, io.TextIOWrapper) and (file.name, file.mode) == ("text", "w")
        print("one\nzwölf", file=file)
    assert client.read_bytes("text") == "one\r\nzwölf\r\n".encode("utf-16")
    with client.open("text", encoding="utf-16") as file:
        assert list(file) == ["one\n", "zwölf\n"]
    with client.open("text", "rb", buffering=0) as raw:
        assert isinstance(raw, io.RawIOBase) and io.BufferedReader(raw).read(2) == b"\xff\xfe"
    lines = [b"short\n", b"x" * 100_000 + b"\n", b"\n", b"last"]
    with client.open("lines", "wb+") as file:
        assert isinstance(file, io.BufferedIOBase)
        file.writelines(lines)
        file.seek(0)
        assert file.peek().startswith(b"short") and list(file) == lines
        assert file.read_at(1 << 60, 2) == b"".join(lines)[2:]
    assert file.closed
    file.close()
    for call in [file.read, file.tell, file.flush, file.readable, file.sync, file.__enter__]:
        pytest.raises(ValueError, call)


def test_the_standard_library_reads_and_writes_them(client):
    value = {"numbers": list(range(20_000))}
    with client.open("a", "wb") as file, gzip.open(file, "wt") as text:
        json.dump(value, text)
    with client.open("b", "wb") as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr("inner", client.read_bytes("a"))
    with client.open("b", "rb") as file, zipfile.ZipFile(file) as archive:
        assert json.loads(gzip.decompress(archive.read("inner"))) == value
    with client.open("c", "wb+") as file:
        pickle.dump(value, file)
        pickle.dump("second", file)
        file.seek(0)
        assert (pickle.load(file), pickle.load(file)) == (value, "second")


def test_any_contiguous_buffer_will_do(client):
    numbers, back = array.array("d", range(700_000)), array.array("d", bytes(5_600_000))
    with client.open("file", "wb+") as file:
        assert file.write(numbers) == 5_600_000
        assert file.readinto_at(back, 0) == 5_600_000 and back == numbers
        pytest.raises(BufferError, file.readinto, b"read-only")
        pytest.raises(BufferError, file.write, memoryview(b"abcd")[::2])
        pytest.raises(TypeError, file.write, "text")
        assert file.tell() == 5_600_000
    # It raises if the array is still exported.
    back.append(0)


def test_a_bad_argument_truncates_nothing(client):
    client.write_bytes("file", b"kept")
    for mode in ["", "wr", "wbt", "w++", "wbb", "W"]:
        pytest.raises(ValueError, client.open, "file", mode)
    pytest.raises(LookupError, client.open, "file", "w", encoding="klingon")
    pytest.raises(ValueError, client.open, "file", "w", newline="x")
    pytest.raises(ValueError, client.open, "file", "wb", encoding="utf-8")
    pytest.raises(TypeError, client.write_bytes, "file", "text")
    pytest.raises(TypeError, client.write_text, "file", b"bytes")
    assert client.read_bytes("file") == b"kept"


def test_errors_have_their_class_their_paths_and_a_sentence(client, server):
    client.mkdir("dir")
    client.write_bytes("dir/file", b"")
    with pytest.raises(FileNotFoundError, match='cannot open "none"') as raised:
        client.open("none")
    assert (raised.value.errno, raised.value.filename) == (errno.ENOENT, "none")
    with pytest.raises(FileNotFoundError, match='"dir" to "no/where"') as raised:
        client.rename("dir", "no/where")
    assert (raised.value.filename, raised.value.filename2) == ("dir", "no/where")
    pytest.raises(FileExistsError, client.open, "dir/file", "x")
    pytest.raises(IsADirectoryError, client.open, "dir")
    pytest.raises(NotADirectoryError, client.listdir, "dir/file")
    pytest.raises(PermissionError, client.open, "../outside")
    pytest.raises(ValueError, client.stat, "a\0b")
    pytest.raises(TypeError, client.stat, 3)
    with pytest.raises(OSError, match='did you mean "cache"'):
        server.connect(cahce="1M")
    pytest.raises(ValueError, server.connect, cache="1M&block=4K")
    pytest.raises(TypeError, dafs.connect)
    with pytest.raises(KeyError, match="read_hits"):
        client.counter("hits")
    client.close()
    pytest.raises(ValueError, client.stat, "dir")


def test_a_warm_file_takes_no_request_and_is_never_stale(client, other):
    for text in [b"first", b"the second", b"3"]:
        with other.open("file", "wb") as file:
            file.write(text)
            assert client.read_bytes("file") == text and client.getsize("file") == len(text)
    client.read_bytes("file")
    before = client.counter("requests")
    with client.open("file", "rb") as file:
        assert file.read() == b"3" and client.stat("file").st_size == 1
    assert client.counter("requests") == before


def test_threads_that_share_a_file_neither_lose_nor_repeat_bytes(client):
    records = [b"%07d\n" % number * 100 for number in range(400)]
    with client.open("file", "wb+") as file, ThreadPoolExecutor(4) as threads:
        list(threads.map(file.write, records))
        file.seek(0)
        assert sorted(threads.map(file.read, [800] * 400)) == records


def test_it_works_through_layers(server):
    with server.connect(layers=["compress"]) as client:
        client.write_text("file", "line\n" * 50_000)
        assert client.read_many(["file", "file"]) == [b"line\n" * 50_000] * 2
        with client.open("file", "ab+") as file:
            assert file.write(b"end") == 3 and file.tell() == 250_003
    assert 0 < os.path.getsize(server.export / "file") < 250_000


def test_locks_exclude_other_clients(client, other):
    with client.open("file", "wb") as ours, other.open("file", "rb") as theirs:
        ours.lock()
        pytest.raises(BlockingIOError, theirs.lock, timeout=0)
        pytest.raises(TimeoutError, theirs.lock, shared=True, timeout=0.1)
        ours.unlock()
        theirs.lock(timeout=0)
