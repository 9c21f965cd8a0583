"""Open files. The client's cache is their only buffer."""

from __future__ import annotations

import functools
import io
import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, NoReturn

from . import _native

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer, StrOrBytesPath, WriteableBuffer

_DISPOSITIONS = {
    "r": 0,
    "w": os.O_CREAT | os.O_TRUNC,
    "x": os.O_CREAT | os.O_EXCL,
    "a": os.O_CREAT | os.O_APPEND,
}


@functools.cache
def parse_mode(mode: str) -> tuple[int, str]:
    """The flags for a mode of `open`, and its binary form."""
    if not isinstance(mode, str):
        raise TypeError(f"the mode must be a str, not {type(mode).__name__}")
    kind = mode.replace("+", "", 1).replace("b" if "b" in mode else "t", "", 1)
    if kind not in _DISPOSITIONS:
        raise ValueError(f"invalid mode {mode!r}: use r, w, x or a, with + and b or t")
    if "+" in mode:
        return _DISPOSITIONS[kind] | os.O_RDWR, kind + "b+"
    return _DISPOSITIONS[kind] | (os.O_RDONLY if kind == "r" else os.O_WRONLY), kind + "b"


class _Binary(io.IOBase):
    """What buffered and raw files share. Threads may share one."""

    def __init__(self, handle: _native.Handle, name: StrOrBytesPath, mode: str) -> None:
        self._handle = handle
        self.name = name
        self.mode = mode

    def read(self, size: int | None = -1, /) -> bytes:
        return self._handle.read(size, None)

    def readinto(self, buffer: WriteableBuffer, /) -> int:
        return self._handle.readinto(buffer, None)

    def readline(self, size: int | None = -1, /) -> bytes:
        return self._handle.readline(size)

    def write(self, data: ReadableBuffer, /) -> int:
        return self._handle.write(data, None)

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        return self._handle.seek(offset, whence)

    def tell(self) -> int:
        return self._handle.tell()

    def truncate(self, size: int | None = None, /) -> int:
        size = self.tell() if size is None else size
        self._handle.truncate(size)
        return size

    def flush(self) -> None:
        """Reports a delayed write that has failed. Under `close=flush` it sends the others."""
        self._handle.flush()

    def close(self) -> None:
        self._handle.close()

    @property
    def closed(self) -> bool:
        return self._handle.closed

    def readable(self) -> bool:
        return self.seekable() and (self.mode[0] == "r" or "+" in self.mode)

    def writable(self) -> bool:
        return self.seekable() and self.mode != "rb"

    def seekable(self) -> bool:
        self._handle.tell()  # It raises once the file is closed.
        return True

    def sync(self) -> None:
        """As `os.fsync`: returns once the file is on the server's stable storage."""
        self._handle.sync()

    def stat(self) -> os.stat_result:
        """As `os.fstat`."""
        return self._handle.stat()

    @property
    def size(self) -> int:
        """The file's length now."""
        return self._handle.stat().st_size

    def read_at(self, size: int, offset: int) -> bytes:
        """As `os.pread`."""
        return self._handle.read(size, offset)

    def readinto_at(self, buffer: WriteableBuffer, offset: int) -> int:
        """As `readinto`, at `offset`. The position stays."""
        return self._handle.readinto(buffer, offset)

    def write_at(self, data: ReadableBuffer, offset: int) -> int:
        """As `os.pwrite`."""
        return self._handle.write(data, offset)

    def read_ranges(self, ranges: Iterable[tuple[int, int | None]]) -> list[bytes]:
        """Reads each `(offset, length)`, with the requests in flight together."""
        return self._handle.read_ranges([(offset, length) for offset, length in ranges])

    def view(self, offset: int) -> memoryview:
        """Borrows the cached bytes from `offset` to the end of their block. They never change."""
        return memoryview(self._handle.view(offset))

    def read_direct(self, parts: Iterable[tuple[WriteableBuffer, int]]) -> list[int]:
        """Has the server fill each `(buffer, offset)`, past the cache, and gives the counts.

        The buffers must lie in memory from `Client.alloc`.
        """
        return self._handle.transfer([(buffer, offset) for buffer, offset in parts], False)

    def write_direct(self, parts: Iterable[tuple[ReadableBuffer, int]]) -> list[int]:
        """As `read_direct`, for writes. They run in any order."""
        return self._handle.transfer([(buffer, offset) for buffer, offset in parts], True)

    def lock(self, *, shared: bool = False, timeout: float | None = None) -> None:
        """As `fcntl.flock`. It raises `TimeoutError`, or with a timeout of 0 `BlockingIOError`."""
        self._handle.lock(shared, timeout)

    def unlock(self) -> None:
        """Releases the lock. So does a close."""
        self._handle.unlock()

    def __del__(self) -> None:
        # `io` would hide a failure, which may be the one report of a lost write.
        self._handle.close()

    def __reduce__(self) -> NoReturn:
        raise TypeError("cannot pickle an open file: pass the client and the path")

    def __repr__(self) -> str:
        return f"<dafs.{type(self).__name__} name={self.name!r} mode={self.mode!r}>"


class File(_Binary, io.BufferedIOBase):
    """A file that is open in a binary mode."""

    read1 = _Binary.read
    readinto1 = _Binary.readinto

    def peek(self, size: int = 0, /) -> bytes:
        return self._handle.read(max(size, 512), self._handle.tell())


class RawFile(_Binary, io.RawIOBase):
    """A file that is open with `buffering=0`."""

    def readall(self) -> bytes:
        return self._handle.read(-1, None)


class TextFile(io.TextIOWrapper):
    """A file that is open in a text mode. Its `buffer` is a `File`."""

    if TYPE_CHECKING:

        @property
        def buffer(self) -> File: ...  # type: ignore[override]

    mode: str

    def sync(self) -> None:
        """As `os.fsync`: returns once the file is on the server's stable storage."""
        self.flush()
        self.buffer.sync()

    def __del__(self) -> None:
        # As for a binary file. The buffer is none, or raises, if it was never set or is detached.
        try:
            buffer = self.buffer
        except ValueError:
            return
        if buffer is not None:
            self.close()
