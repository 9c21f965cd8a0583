"""The mount beside bindfs, and its requests and memory. `scripts/bench --mount` runs it as root.

It expects mount and PID namespaces of its own, which end all that it starts.
"""

import argparse
import json
import os
import shlex
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

MIB = 1 << 20
DIRECTORIES, FILES = 40, 2000
ROUNDS = 9
# Longer than the kernel keeps a name of either file system.
PAUSE = 1.2


def run(*command: str | Path) -> str:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def show(what: str, values: list[float]) -> None:
    low, middle, high = min(values), statistics.median(values), max(values)
    print(f"{what:<62} {middle:>9.2f}  ({low:.2f} to {high:.2f})", flush=True)


class Site:
    """A server that exports a tmpfs, and bindfs on the same directory."""

    def __init__(self, dafs: str, transport: str) -> None:
        self.dafs, self.home = dafs, Path(tempfile.gettempdir())
        os.environ.update(XDG_CONFIG_HOME=str(self.home), XDG_STATE_HOME=str(self.home))
        self.export, self.bindfs = self.directory(), self.directory()
        run("mount", "-t", "tmpfs", "tmpfs", self.export)
        run("bindfs", self.export, self.bindfs)
        address = "tcp://127.0.0.1:7439" if transport == "tcp" else f"shm://{self.home}/socket"
        self.start("serve", f"v={self.export}", "--listen", address)
        self.url = f"{address}/v"

    def directory(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self.home))

    def start(self, *arguments: str) -> int:
        """Starts `dafs`, waits until it is ready, and gives its process id."""
        log = self.directory() / "log"
        with log.open("w") as output:
            process = subprocess.Popen([self.dafs, *arguments], stdout=output, stderr=output)
        while "ready" not in log.read_text():
            if process.poll() is not None:
                raise SystemExit(log.read_text())
            time.sleep(0.01)
        return process.pid

    def mount(self, options: str = "") -> tuple[Path, int]:
        point = self.directory()
        return point, self.start("mount", f"{self.url}?{options}", str(point))


def requests(mount: Path, work: Callable[[], object]) -> int:
    """The kernel's requests for `work`. An open directory spares the counter a path's checks."""
    root = os.open(mount, os.O_RDONLY)

    def count() -> int:
        return int(os.getxattr(root, "dafs.counter.kernel_requests"))

    before, idle = count(), count()
    work()
    after = count()
    os.close(root)
    return after - idle - (idle - before)


def walks(site: Site) -> None:
    for number in range(FILES):
        path = site.export / "tree" / str(number % DIRECTORIES) / str(number)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("some line of text\n" * 110)
    mount, _ = site.mount()

    def seconds(command: str, root: Path, pause: float) -> float:
        """The mean of runs that follow each other, or one run after a pause."""
        words, repeats = shlex.split(command), 1 if pause else 10
        time.sleep(pause)
        start = time.perf_counter()
        for _ in range(repeats):
            # grep ends with 1 if it finds nothing.
            if subprocess.run(words, cwd=root, check=False).returncode > (words[0] == "grep"):
                raise SystemExit(f"{command} failed in {root}")
        return (time.perf_counter() - start) / repeats

    for command in ["find tree -type f -size +99", "grep -r absent tree"]:
        for root in [mount, site.bindfs]:
            seconds(command, root, 0)
        for when, pause in [("back to back", 0.0), ("after a pause", PAUSE)]:
            ratios = [
                seconds(command, mount, pause) / seconds(command, site.bindfs, pause)
                for _ in range(ROUNDS)
            ]
            show(f"{command.split()[0]}, {when}: time beside bindfs", ratios)
    counts = [requests(mount, lambda: seconds(command, mount, PAUSE)) / FILES for _ in range(3)]
    show("grep: kernel requests for each file", counts)


def scans(site: Site) -> None:
    (site.export / "scanned").write_bytes(os.urandom(16 * MIB))
    mount, _ = site.mount()
    file = os.open(mount / "scanned", os.O_RDWR)

    def scan() -> None:
        for offset in range(0, 16 * MIB, 128 << 10):
            os.pread(file, 128 << 10, offset)

    show("first scan of 16 MiB: kernel requests", [requests(mount, scan)])
    counts: list[float] = []
    for _ in range(ROUNDS):
        # Long enough for the file's time to move.
        time.sleep(0.02)
        os.pwrite(file, b"x", 8 * MIB)
        counts.append(requests(mount, scan))
    os.close(file)
    show("warm scan after a write of 1 byte: kernel requests", counts)


def depths(site: Site) -> None:
    (site.export / "direct").write_bytes(os.urandom(64 * MIB))
    mount, _ = site.mount()

    def per_second(kind: str, depth: int) -> float:
        options = "--name=job --ioengine=libaio --direct=1 --bs=4k --time_based --runtime=500ms"
        job = [f"--filename={mount}/direct", f"--rw=rand{kind}", f"--iodepth={depth}"]
        report = json.loads(run("fio", "--output-format=json", *options.split(), *job))
        return float(report["jobs"][0][kind]["iops"])

    for kind in ["read", "write"]:
        pairs = [(per_second(kind, 1), per_second(kind, 32)) for _ in range(5)]
        show(f"fio, 4K {kind}s at depth 1: thousands a second", [one / 1e3 for one, _ in pairs])
        show(f"fio, 4K {kind}s: depth 32 beside 1", [deep / one for one, deep in pairs])


def memory(site: Site) -> None:
    mount, process = site.mount("cache=1M")
    for batch in range(1, 21):
        (site.export / "batch").mkdir()
        for number in range(10_000):
            os.mknod(site.export / "batch" / str(number))
        time.sleep(0.4)
        run("find", mount / "batch", "-size", "+1")
        run(site.dafs, "rm", "-r", f"{site.url}/batch")
        if batch % 5 == 0:
            status = Path(f"/proc/{process}/status").read_text()
            kibibytes = int(status.split("RssAnon:")[1].split()[0])
            show(f"MiB of the mount after others removed {batch}0,000 files", [kibibytes / 1024])


def main() -> None:
    parts = {part.__name__: part for part in [walks, scans, depths, memory]}
    parser = argparse.ArgumentParser(prog="scripts/bench --mount")
    parser.add_argument("dafs", help=argparse.SUPPRESS)
    parser.add_argument("--only", choices=parts, action="append")
    parser.add_argument("--transport", choices=["tcp", "shm"], default="tcp")
    arguments = parser.parse_args()
    site = Site(arguments.dafs, arguments.transport)
    for name in arguments.only or parts:
        parts[name](site)


if __name__ == "__main__":
    main()
