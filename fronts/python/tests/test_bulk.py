"""Batches, borrowed blocks and registered memory."""

import gc
import random
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from conftest import wait_until


def test_a_batch_reads_files_of_every_size(client, server):
    rng = random.Random(2)
    sizes = [0, 1, 4096, 33 << 10, (33 << 10) + 1, 200_000, 1 << 20, 3_000_000] + [50_000] * 40
    contents = {f"file{index}": rng.randbytes(size) for index, size in enumerate(sizes)}
    for name, data in contents.items():
        (server.export / name).write_bytes(data)
    client.symlink("file2", "link")
    assert client.read_many(contents) == list(contents.values())
    ranges = [("file7", 5, 10), ("file7", 1000, 2_500_000), ("link", 4090, 100), ("file5", 9, None)]
    expected = [contents["file7"][5:15], contents["file7"][1000:2_501_000]]
    expected += [contents["file2"][4090:], contents["file5"][9:]]
    assert client.read_ranges([*ranges, ("file1", 0, 0), ("file1", 7, 7)]) == [*expected, b"", b""]
    with client.open("file7", "rb") as file:
        ranges = [(rng.randrange(3_100_000), rng.randrange(60_000)) for _ in range(100)]
        assert file.read_ranges(ranges) == [contents["file7"][at : at + n] for at, n in ranges]
    assert client.read_many([]) == []


def test_a_batch_has_its_requests_in_flight_together(client, server):
    names = [str(index) for index in range(200)]
    for name in names:
        (server.export / name).write_text(name)
    # The first batch registers the memory.
    client.read_many(names[:2])
    before = client.counter("requests_open")
    with ThreadPoolExecutor(1) as thread:
        with server.stopped():
            batch = thread.submit(client.read_many, names)
            wait_until(lambda: client.counter("requests_open") - before >= 32)
        assert batch.result() == [name.encode() for name in names]
    assert client.counter("requests_open") - before == len(names)


def test_a_batch_sees_delayed_writes_and_reports_each_error(client, other):
    client.write_bytes("mine", b"one")
    other.write_bytes("theirs", b"two")
    client.mkdir("dir")
    mine, missing, theirs, directory = client.read_many(
        ["mine", "missing", "theirs", "dir"], return_errors=True
    )
    assert (mine, theirs) == (b"one", b"two") and isinstance(directory, IsADirectoryError)
    assert isinstance(missing, FileNotFoundError) and missing.filename == "missing"
    pytest.raises(FileNotFoundError, client.read_many, ["mine", "missing"])
    pytest.raises(TypeError, client.read_many, "mine")
    pytest.raises(ValueError, client.read_ranges, [("mine", -1, 1)])


def test_a_copy_stays_on_the_server(client, other):
    data = random.Random(4).randbytes(300_000)
    other.write_bytes("file", data)
    client.write_bytes("copy", bytes(400_000))
    client.copyfile("file", "copy")
    assert other.read_bytes("copy") == data and client.counter("requests_read") == 0


def test_a_view_is_the_cached_block_and_outlives_everything(server):
    data = random.Random(3).randbytes(40_000)
    with server.connect() as client, client.open("file", "wb+") as file:
        file.write(data)
        view = file.view(100)
        assert np.shares_memory(np.frombuffer(view, "u1"), np.frombuffer(file.view(200), "u1"))
        file.write_at(bytes(40_000), 0)
        assert view.readonly and len(file.view(40_000)) == 0
    del client, file
    gc.collect()
    assert view == data[100:16384]


def test_registered_memory_backs_an_array(client, other):
    rows = np.frombuffer(client.alloc(8 * 8192), dtype=np.float64).reshape(8, 1024)
    gc.collect()
    rows[:] = np.arange(8192).reshape(8, 1024)
    with client.open("file", "wb+") as file:
        assert file.write_direct([(rows, 0)]) == [8 * 8192]
        assert other.read_bytes("file") == rows.tobytes()
        expected = rows[::-1].copy()
        counts = file.read_direct((rows[index], (7 - index) * 8192) for index in range(8))
        assert counts == [8192] * 8 and (rows == expected).all()
        assert client.counter("uncached_reads") == 8
        for foreign in [bytearray(8), other.alloc(8)]:
            with pytest.raises(ValueError, match="alloc"):
                file.read_direct([(foreign, 0)])
    pytest.raises(OSError, client.alloc, 0)
