"""What the file system promises beyond fsspec's own tests, and the libraries that use it."""

import pickle
import shutil

import fsspec
import pytest


@pytest.fixture
def fs(storage_options):
    return fsspec.filesystem("dafs", **storage_options)


def test_it_is_never_stale(fs, remote, shared_server):
    url, local = remote
    with shared_server.connect() as other:
        assert fs.ls(url) == [] and not fs.exists(f"{url}/file")
        other.write_bytes(f"{local.name}/file", b"first")
        with fs.open(f"{url}/file") as file:
            assert file.read(2) == b"fi"
            other.write_bytes(f"{local.name}/file", b"the second")
            assert file.read() == b"e second" and [it["size"] for it in fs.ls(url)] == [10]


def test_addresses_and_options(fs, remote, shared_server, storage_options):
    url, _ = remote
    with fsspec.open(f"{url}/a/b.gz?key={storage_options['key']}", "wt", compression="infer") as it:
        it.write("text")
    assert pickle.loads(pickle.dumps(fs)).read_text(f"{url}/a/b.gz", compression="infer") == "text"
    assert [fs.unstrip_protocol(path) for path in fs.glob(f"{url}/?/*")] == [f"{url}/a/b.gz"]
    host = url.split("/")[2]
    assert fs.ls(host, detail=False) == [f"{host}/data", f"{host}/second"]
    small = fsspec.filesystem("dafs", block="4K", auto_mkdir=False, **storage_options)
    assert small.locate(url)[0].block_size == 4096
    assert small.locate(url)[0].transport == shared_server.transport
    pytest.raises(FileNotFoundError, small.pipe, f"{url}/no/file", b"")
    # A mistake is no missing file.
    for mistaken in [{"cahce": "1M"}, {"key": "/no/key"}]:
        for call in ["exists", "find"]:
            broken = fsspec.filesystem("dafs", **storage_options | mistaken)
            pytest.raises(OSError, getattr(broken, call), url)


def test_a_socket_stands_for_every_host(server):
    options = {"transport": server.transport, **server.options}
    host = server.address.partition("://")[2]
    if server.transport == "shm":
        host, options = "localhost", {"socket": host}
    with fsspec.open(f"dafs://{host}/data/file", "wb", **options) as file:
        file.write(b"x")
        file.sync()
    assert (server.export / "file").read_bytes() == b"x"


def test_ranges_and_batches(fs, remote):
    a, b, none = (f"{remote[0].removeprefix('dafs://')}/{name}" for name in ["a", "b", "none"])
    fs.pipe({a: b"0123456789", b: b""})
    assert fs.cat(f"{remote[0]}/*") == {a: b"0123456789", b: b""}
    assert fs.cat([a, none], on_error="omit") == {a: b"0123456789"}
    pytest.raises(FileNotFoundError, fs.cat, [a, none])
    starts, ends = [None, 2, -3, 4, 5, 20], [None, 5, None, -2, 3, 30]
    expected = [b"0123456789"[start:end] for start, end in zip(starts, ends, strict=True)]
    assert fs.cat_ranges([a] * 6, starts, ends) == expected
    assert list(map(fs.cat_file, [a] * 6, starts, ends)) == expected
    assert isinstance(fs.cat_ranges([none], -1, None)[0], FileNotFoundError)


def test_moving_copying_and_removing_lose_nothing(fs, remote, shared_server):
    url, local = remote
    fs.pipe({f"{url}/dir/file": b"x", f"{url}/kept/file": b"y", f"{url}/a*": b"", f"{url}/ab": b""})
    inode = fs.info(f"{url}/dir/file")["ino"]
    fs.mv(f"{url}/dir", f"{url}/moved", recursive=True)
    assert fs.info(f"{url}/moved/file")["ino"] == inode
    pytest.raises(shutil.SameFileError, fs.cp_file, f"{url}/moved/file", f"{url}/moved/./file")
    fs.mv(f"{url}/moved/file", url.replace("/data/", "/second/"))
    assert (shared_server.second_export / local.name).read_bytes() == b"x"
    fs.locate(url)[0].symlink("../kept", f"{local.name}/moved/link")
    assert fs.info(f"{url}/moved/link")["type"] == "directory"
    pytest.raises(IsADirectoryError, fs.rm, f"{url}/moved")
    fs.rm([f"{url}/moved", f"{url}/a*"], recursive=True)
    assert [path.partition(local.name)[2] for path in fs.find(url)] == ["/ab", "/kept/file"]


def test_a_move_by_a_pattern_removes_only_what_it_has_copied(fs, remote):
    url, local = remote
    fs.pipe({f"{url}/from/file": b"1", f"{url}/from/dir/deep": b"2"})
    fs.mv(f"{url}/from/*", f"{url}/to/", recursive=True, maxdepth=1)
    fs.mv(f"{url}/to", f"{url}/to")
    assert [path.partition(local.name)[2] for path in fs.find(url)] == [
        "/from/dir/deep",
        "/to/file",
    ]
    fs.rm(f"{url}/from/*", recursive=True, maxdepth=1)
    assert fs.cat(f"{url}/from/dir/deep") == b"2"


def test_a_transaction_shows_its_files_at_the_end_or_never(fs, remote):
    url, local = remote
    fs.pipe(f"{url}/file", b"old")
    with pytest.raises(ZeroDivisionError), fs.transaction:
        fs.pipe(f"{url}/file", b"discarded")
        raise ZeroDivisionError
    with fs.transaction:
        fs.write_text(f"{url}/file", "new")
        assert fs.cat(f"{url}/file") == b"old"
    assert {path.name: path.read_text() for path in local.iterdir()} == {"file": "new"}


def test_pandas(remote, storage_options):
    import pandas as pd

    frame = pd.DataFrame({"n": range(1000), "name": ["é"] * 1000})
    frame.to_csv(f"{remote[0]}/a.csv", index=False, storage_options=storage_options)
    frame.to_parquet(f"{remote[0]}/a.parquet", storage_options=storage_options)
    assert pd.read_csv(f"{remote[0]}/a.csv", storage_options=storage_options).equals(frame)
    assert pd.read_parquet(f"{remote[0]}/a.parquet", storage_options=storage_options).equals(frame)


def test_pyarrow(fs, remote):
    import pyarrow as pa
    import pyarrow.parquet as pq

    table = pa.table({"n": range(1000), "part": [n % 3 for n in range(1000)]})
    path = remote[0].removeprefix("dafs://")
    pq.write_to_dataset(table, path, partition_cols=["part"], filesystem=fs)
    assert len(list(remote[1].iterdir())) == 3
    assert pq.read_table(path, filesystem=fs).sort_by("n")["n"].equals(table["n"])


def test_duckdb(fs, remote):
    import duckdb

    with duckdb.connect() as database:
        database.register_filesystem(fs)
        for name in ["a.parquet", "b.parquet", "a.parquet", "c.csv"]:
            database.sql(f"COPY (SELECT range AS n FROM range(1000)) TO '{remote[0]}/{name}'")
        for pattern, total in [("*.parquet", 999_000), ("c.csv", 499_500)]:
            query = f"SELECT sum(n) FROM '{remote[0]}/{pattern}'"
            assert database.sql(query).fetchall() == [(total,)]


def test_zarr(remote, storage_options):
    import numpy as np
    import zarr

    values = np.arange(10_000).reshape(100, 100)
    for shards in [None, (50, 50)]:
        shape = {"shape": (100, 100), "chunks": (25, 25), "shards": shards, "dtype": "i8"}
        array = zarr.create_array(
            remote[0], **shape, overwrite=True, storage_options=storage_options
        )
        array[:] = values
        array = zarr.open_array(remote[0], mode="r", storage_options=storage_options)
        assert (array[:] == values).all() and array[30, 30] == 3030
