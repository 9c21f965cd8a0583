"""Python's ways to reach files, in $D."""

import fcntl
import glob
import hashlib
import importlib
import mmap
import multiprocessing
import os
import shutil
import subprocess
import sys
import tempfile
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path


def digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def write_numbered(number: int) -> int:
    return Path(f"tree/{number}.txt").write_text("é" * number * 999, encoding="utf-8")


def main() -> None:
    top = Path(os.environ["D"])
    (top / "tree/deep").mkdir(parents=True)
    shutil.copy2(os.environ["LARGE"], top / "tree/deep/large")
    os.chdir(top)
    print(Path.cwd(), Path("tree/../tree/deep").resolve())
    with ThreadPoolExecutor(4) as threads:
        print(sum(threads.map(write_numbered, range(20))))
    with multiprocessing.get_context("fork").Pool(2) as processes:
        print(sum(processes.map(write_numbered, range(20, 30))))
    shutil.copytree("tree", "copy")
    for directory, _, names in sorted(os.walk("copy")):
        print([(name, digest(Path(directory, name))) for name in sorted(names)])
    print(sorted(glob.glob("**/1*.txt", recursive=True)))
    shutil.rmtree("copy")

    with open("tree/deep/large", "r+b") as file:
        fcntl.lockf(file, fcntl.LOCK_EX)
        file.seek(-5, os.SEEK_END)
        file.write(b"0123456789")
        file.flush()
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY) as mapped:
            print(len(mapped), mapped[-12:])
        file.truncate(100_000)

    with open("log", "w", encoding="utf-8") as log:
        print("parent", file=log, flush=True)
        subprocess.run(["ls"], stdout=log, cwd="tree/deep", env={}, check=True)
        os.system("echo system >>log")
    print(Path("log").read_text(encoding="utf-8"))

    with tempfile.TemporaryFile(dir=".") as nameless:
        nameless.write(b"nameless")
        nameless.seek(0)
        print(nameless.read(), os.fstat(nameless.fileno()).st_nlink)
    with zipfile.ZipFile("archive.zip", "w") as archive:
        archive.write("log")
    with zipfile.ZipFile("archive.zip") as archive:
        print(archive.read("log"))
    os.remove("archive.zip")

    Path("module.py").write_text("VALUE = 42\n", encoding="utf-8")
    sys.dont_write_bytecode = True
    sys.path.append(str(top))
    print(importlib.import_module("module").VALUE)
    for path in ["missing", "tree", "log/below"]:
        try:
            Path(path).read_bytes()
        except OSError as error:
            print(error)
    print("done")


if __name__ == "__main__":
    main()
