"""Measures the package beside local files and the mount. `scripts/python bench` runs it.

The sides of a comparison take turns, and a ratio compares their median rounds.
"""

from __future__ import annotations

import contextlib
import io
import itertools
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import dafs

Round = Callable[[], float]

MIB = 1 << 20
SMALL_FILES = 10_000


@contextlib.contextmanager
def running(*command: str | Path) -> Iterator[str]:
    """Runs a command of `dafs`, and gives what it prints until it is ready."""
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        try:
            printed = ""
            for line in process.stdout or ():
                printed += line.decode()
                if b"ready" in line:
                    break
            else:
                raise RuntimeError(f"{command} did not start")
            yield printed
        finally:
            process.terminate()


def timed(work: Callable[[], object], count: int) -> Round:
    """A round that gives the seconds of one call."""

    def one_round() -> float:
        start = time.perf_counter()
        for _ in range(count):
            work()
        return (time.perf_counter() - start) / count

    return one_round


def compare(title: str, ours: Round, peer_name: str, peer: Round, rounds: int) -> None:
    pairs = [(ours(), peer()) for _ in range(rounds)]
    our_time, peer_time = (statistics.median(side) * 1e6 for side in zip(*pairs, strict=True))
    ratios = [theirs / own for own, theirs in pairs]
    print(
        f"{title}: {our_time:.2f} us; {peer_name}: {peer_time:.2f} us;"
        f" {peer_time / our_time:.2f}x (rounds {min(ratios):.2f}-{max(ratios):.2f})",
        flush=True,
    )


def warm_small_file(url: str, export: Path) -> None:
    data, local = os.urandom(4096), str(export / "small")
    Path(local).write_bytes(data)
    with dafs.connect(url) as client:

        def ours() -> None:
            with client.open("small", "rb") as file:
                assert file.read() == data

        def theirs() -> None:
            with open(local, "rb") as file:
                assert file.read() == data

        title = "warm open + read + close, 4K"
        compare(title, timed(ours, 5000), "built-in open", timed(theirs, 5000), 21)


def warm_readinto(url: str, export: Path, size: int) -> None:
    data, buffer = os.urandom(size * MIB), bytearray(MIB)
    local = export / f"large-{size}"
    local.write_bytes(data)

    def scan(file: dafs.File | io.FileIO) -> Round:
        offsets = itertools.cycle(range(0, len(data), MIB))

        def read() -> None:
            offset = file.seek(next(offsets))
            assert (
                file.readinto(buffer) == MIB
                and buffer[-8:] == data[offset + MIB - 8 : offset + MIB]
            )

        return timed(read, 256)

    with dafs.connect(url) as client, client.open(local.name, "rb") as remote:
        assert remote.read() == data
        with open(local, "rb", buffering=0) as plain:
            title = f"warm 1 MiB readinto, file of {size} MiB"
            compare(title, scan(remote), "a local file", scan(plain), 21)


def cold_small_files(url: str, export: Path, program: str, mount: Path) -> None:
    names = [f"many/{index // 1000}/{index}" for index in range(SMALL_FILES)]
    contents = [os.urandom(4096) for _ in names]
    for name, data in zip(names, contents, strict=True):
        (export / name).parent.mkdir(parents=True, exist_ok=True)
        (export / name).write_bytes(data)

    def per_file(read: Callable[[], list[bytes]]) -> float:
        start = time.perf_counter()
        found = read()
        seconds = time.perf_counter() - start
        assert found == contents
        return seconds / SMALL_FILES

    def read_mounted(name: str) -> bytes:
        with open(f"{mount}/{name}", "rb") as file:
            return file.read()

    # Each round has a new client or mount. The server's page cache is warm for both.
    def ours() -> float:
        with dafs.connect(url) as client:
            return per_file(lambda: client.read_many(names))

    def theirs() -> float:
        with running(program, "mount", url, mount):
            return per_file(lambda: [read_mounted(name) for name in names])

    compare("10,000 cold 4K files in a batch, each", ours, "a loop over the mount", theirs, 7)


def cost_of_interrupting(url: str) -> None:
    with (
        dafs.connect(url, cache=0) as usual,
        dafs.connect(url, cache=0, interruptible=False) as plain,
        usual.open("small", "rb") as first,
        plain.open("small", "rb") as second,
    ):
        ours = timed(lambda: first.read_at(4096, 0), 1000)
        theirs = timed(lambda: second.read_at(4096, 0), 1000)
        compare("4K read from the server, main thread", ours, "interruptible=False", theirs, 21)


def main(program: str) -> None:
    with tempfile.TemporaryDirectory(prefix="dafs-") as directory:
        home = Path(directory)
        export, mount = home / "export", home / "mount"
        export.mkdir()
        mount.mkdir()
        os.environ["XDG_CONFIG_HOME"] = str(home / "config")
        os.environ.pop("DAFS_OPTIONS", None)
        serve = ("serve", f"data={export}", "--listen", "tcp://127.0.0.1:0")
        with running(program, *serve, "--state-dir", home / "state") as printed:
            url = printed.partition("listening on ")[2].split()[0] + "/data"
            print(f"{url}, export in {directory}, load {os.getloadavg()[0]:.1f}")
            warm_small_file(url, export)
            warm_readinto(url, export, 1)
            warm_readinto(url, export, 64)
            cold_small_files(url, export, program, mount)
            cost_of_interrupting(url)


if __name__ == "__main__":
    main(sys.argv[1])
