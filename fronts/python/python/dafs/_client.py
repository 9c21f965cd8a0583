"""The client, with the calls of `os`, `os.path` and `shutil` on a volume."""

from __future__ import annotations

import errno
import io
import os
import posixpath
import shutil
import stat
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any, AnyStr, Literal, Self, overload

from . import _listing, _native, _sessions
from ._file import File, RawFile, TextFile, parse_mode
from ._listing import DirEntry, Entries
from ._path import Path

if TYPE_CHECKING:
    from _typeshed import (
        GenericPath,
        OpenBinaryMode,
        OpenTextMode,
        ReadableBuffer,
        StrOrBytesPath,
        StrPath,
    )

# What says that a path leads nowhere. A server that is out of reach says nothing of the kind.
_ABSENT = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.ENAMETOOLONG)


def connect(url: str | None = None, *, interruptible: bool = True, **options: object) -> Client:
    """Connects to an address such as `rdma://host/volume`, or else to `DAFS_SERVER`.

    The options are those of an address, with `_` for `-`: `cache="1G"`, `layer_key=path`. With
    `interruptible=False`, requests from the main thread are faster, and Ctrl-C waits for them.
    """
    url = os.environ.get("DAFS_SERVER") if url is None else url
    if not isinstance(url, str):
        raise TypeError("pass an address such as 'rdma://host/volume', or set DAFS_SERVER")
    client = Client(_sessions.with_options(url, options), interruptible, False)
    client._session.connect()
    return client


class Client:
    """A session with a server, and its cache. `connect` makes one.

    Paths are relative to the volume. Threads may share a client. In a forked child, and once it is
    unpickled, it connects again by itself.
    """

    def __init__(self, address: str, interruptible: bool, is_shared: bool) -> None:
        self._address = address
        self._interruptible = interruptible
        self._is_shared = is_shared
        self._session = (_sessions.shared if is_shared else _sessions.new)(address, interruptible)

    def __reduce__(self) -> tuple[type[Client], tuple[str, bool, bool]]:
        # A pool unpickles the client for each task, and each copy should find the same cache.
        return Client, (self._address, self._interruptible, True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<dafs.Client {self._address!r}>"

    def close(self) -> None:
        """Flushes and disconnects, and raises if a write was lost. A shared session stays open."""
        if self._is_shared:
            self._session.flush()
        else:
            self._session.close()

    def flush(self) -> None:
        """Puts every delayed write on the server's stable storage."""
        self._session.flush()

    @property
    def transport(self) -> str:
        """`rdma`, `shm` or `tcp`; `none` with no server."""
        return self._session.transport()

    @property
    def block_size(self) -> int:
        """The size of a cache block."""
        return self._session.block_size()

    def counter(self, name: str) -> int:
        """One of this process's counters, such as `requests` or `read_hits`."""
        return self._session.counter(name)

    def path(self, *parts: StrPath) -> Path:
        """A path on the volume, with the methods of `pathlib.Path`."""
        return Path(self, *parts)

    # Files

    @overload
    def open(
        self,
        path: StrOrBytesPath,
        mode: OpenTextMode = "r",
        buffering: int = -1,
        encoding: str | None = None,
        errors: str | None = None,
        newline: str | None = None,
    ) -> TextFile: ...
    @overload
    def open(
        self, path: StrOrBytesPath, mode: OpenBinaryMode, buffering: Literal[0]
    ) -> RawFile: ...
    @overload
    def open(
        self, path: StrOrBytesPath, mode: OpenBinaryMode, buffering: Literal[-1] = -1
    ) -> File: ...
    @overload
    def open(
        self,
        path: StrOrBytesPath,
        mode: str,
        buffering: int = -1,
        encoding: str | None = None,
        errors: str | None = None,
        newline: str | None = None,
    ) -> Any: ...
    def open(
        self,
        path: StrOrBytesPath,
        mode: str = "r",
        buffering: int = -1,
        encoding: str | None = None,
        errors: str | None = None,
        newline: str | None = None,
    ) -> Any:
        """As the built-in `open`. Every client sees a write as soon as it returns."""
        flags, binary_mode = parse_mode(mode)
        is_text = "b" not in mode
        if is_text:
            if buffering == 0:
                raise ValueError("a text file cannot be unbuffered")
            # A bad argument must raise before the file is truncated.
            encoding = io.text_encoding(encoding)
            io.TextIOWrapper(io.BytesIO(), encoding, errors, newline)
        elif encoding is not None or errors is not None or newline is not None:
            raise ValueError("a binary mode takes no encoding, errors or newline")
        handle = _native.open(self._session, path, flags)
        file = (File if buffering else RawFile)(handle, path, binary_mode)
        if flags & os.O_APPEND:
            handle.seek(0, os.SEEK_END)
        if not is_text:
            return file
        text = TextFile(file, encoding, errors, newline, buffering == 1, True)
        text.mode = mode
        return text

    def read_bytes(self, path: StrOrBytesPath) -> bytes:
        """The whole contents of a file."""
        handle = _native.open(self._session, path, os.O_RDONLY)
        try:
            return handle.read(-1, 0)
        finally:
            handle.close()

    def write_bytes(self, path: StrOrBytesPath, data: ReadableBuffer) -> int:
        """Makes `data` the whole contents of a file."""
        # Data of the wrong kind must raise before the file is truncated.
        if not memoryview(data).c_contiguous:
            raise BufferError("the data is not contiguous")
        with self.open(path, "wb") as file:
            return file.write(data)

    def read_text(
        self, path: StrOrBytesPath, encoding: str | None = None, errors: str | None = None
    ) -> str:
        with self.open(path, "r", -1, io.text_encoding(encoding), errors) as file:
            return file.read()

    def write_text(
        self,
        path: StrOrBytesPath,
        data: str,
        encoding: str | None = None,
        errors: str | None = None,
        newline: str | None = None,
    ) -> int:
        if not isinstance(data, str):
            raise TypeError(f"the data must be a str, not {type(data).__name__}")
        with self.open(path, "w", -1, io.text_encoding(encoding), errors, newline) as file:
            return file.write(data)

    def copyfile(
        self, src: StrOrBytesPath, dst: StrOrBytesPath, *, to: Client | None = None
    ) -> None:
        """As `shutil.copyfile`, on the server. With `to`, `dst` is a path of that client."""
        to = to or self
        with self.open(src, "rb") as source:
            if to.exists(dst) and posixpath.samestat(source.stat(), to.stat(dst)):
                raise shutil.SameFileError(f"{src!r} and {dst!r} are the same file")
            with to.open(dst, "wb") as target:
                source._handle.copy_to(target._handle)

    @overload
    def read_many(self, paths: Iterable[StrOrBytesPath]) -> list[bytes]: ...
    @overload
    def read_many(
        self, paths: Iterable[StrOrBytesPath], *, return_errors: bool
    ) -> list[bytes | OSError]: ...
    def read_many(self, paths: Iterable[StrOrBytesPath], *, return_errors: bool = False) -> Any:
        """Reads whole files, with the requests in flight together.

        It raises the first error, or with `return_errors` gives each in its file's place.
        """
        if isinstance(paths, (str, bytes)):
            raise TypeError("pass a list of paths, or use read_bytes")
        return self.read_ranges([(path, 0, None) for path in paths], return_errors=return_errors)

    @overload
    def read_ranges(
        self, ranges: Iterable[tuple[StrOrBytesPath, int, int | None]]
    ) -> list[bytes]: ...
    @overload
    def read_ranges(
        self, ranges: Iterable[tuple[StrOrBytesPath, int, int | None]], *, return_errors: bool
    ) -> list[bytes | OSError]: ...
    def read_ranges(
        self,
        ranges: Iterable[tuple[StrOrBytesPath, int, int | None]],
        *,
        return_errors: bool = False,
    ) -> Any:
        """As `read_many`, for each `(path, offset, length)`. No length reaches to the end."""
        results = self._session.read_batch([(path, at, length) for path, at, length in ranges])
        for result in () if return_errors else results:
            if isinstance(result, OSError):
                raise result
        return results

    def alloc(self, size: int) -> memoryview:
        """Zeroed, page-aligned, registered memory, for `File.read_direct` and `write_direct`."""
        return memoryview(self._session.alloc(size))

    # Attributes

    def stat(self, path: StrOrBytesPath, *, follow_symlinks: bool = True) -> os.stat_result:
        return _native.stat(self._session, path, follow_symlinks)

    def lstat(self, path: StrOrBytesPath) -> os.stat_result:
        return _native.stat(self._session, path, False)

    def statvfs(self, path: StrOrBytesPath = "/") -> os.statvfs_result:
        return os.statvfs_result(_native.statvfs(self._session, path))

    def _mode(self, path: StrOrBytesPath, follow: bool) -> int:
        # A connect can fail with ENOENT too, for a key or a volume.
        self._session.connect()
        try:
            return _native.stat(self._session, path, follow).st_mode
        except OSError as error:
            if error.errno not in _ABSENT:
                raise
            return 0

    def exists(self, path: StrOrBytesPath) -> bool:
        """As `os.path.exists`, but it raises where it cannot tell. So do the next four."""
        return self._mode(path, True) != 0

    def lexists(self, path: StrOrBytesPath) -> bool:
        return self._mode(path, False) != 0

    def isdir(self, path: StrOrBytesPath) -> bool:
        return stat.S_ISDIR(self._mode(path, True))

    def isfile(self, path: StrOrBytesPath) -> bool:
        return stat.S_ISREG(self._mode(path, True))

    def islink(self, path: StrOrBytesPath) -> bool:
        return stat.S_ISLNK(self._mode(path, False))

    def getsize(self, path: StrOrBytesPath) -> int:
        return self.stat(path).st_size

    def access(self, path: StrOrBytesPath, mode: int) -> bool:
        self._session.connect()
        try:
            _native.access(self._session, path, mode)
        except OSError as error:
            if error.errno not in (*_ABSENT, errno.EACCES, errno.EPERM, errno.EROFS):
                raise
            return False
        return True

    def chmod(self, path: StrOrBytesPath, mode: int) -> None:
        _native.change(self._session, path, True, mode=mode)

    def chown(
        self, path: StrOrBytesPath, uid: int, gid: int, *, follow_symlinks: bool = True
    ) -> None:
        _native.change(self._session, path, follow_symlinks, owners=(uid, gid))

    def truncate(self, path: StrOrBytesPath, length: int) -> None:
        _native.change(self._session, path, True, size=length)

    def utime(
        self,
        path: StrOrBytesPath,
        times: tuple[float, float] | None = None,
        *,
        ns: tuple[int, int] | None = None,
        follow_symlinks: bool = True,
    ) -> None:
        if times is not None:
            if ns is not None:
                raise ValueError("pass times or ns, not both")
            accessed, modified = (int(it // 1) * 10**9 + int(it % 1 * 1e9) for it in times)
            ns = (accessed, modified)
        _native.change(self._session, path, follow_symlinks, times=ns or (None, None))

    def getxattr(self, path: StrOrBytesPath, attribute: str | bytes) -> bytes:
        return _native.getxattr(self._session, path, attribute)

    def listxattr(self, path: StrOrBytesPath) -> list[str]:
        return _native.listxattr(self._session, path)

    def setxattr(
        self, path: StrOrBytesPath, attribute: str | bytes, value: ReadableBuffer, flags: int = 0
    ) -> None:
        _native.setxattr(self._session, path, attribute, bytes(memoryview(value)), flags)

    def removexattr(self, path: StrOrBytesPath, attribute: str | bytes) -> None:
        _native.setxattr(self._session, path, attribute, None, 0)

    # Names

    def mkdir(self, path: StrOrBytesPath, mode: int = 0o777) -> None:
        _native.mkdir(self._session, path, mode)

    def makedirs(self, path: StrOrBytesPath, mode: int = 0o777, exist_ok: bool = False) -> None:
        if exist_ok and self.isdir(path):
            return
        parent = posixpath.dirname(os.fsdecode(path).rstrip("/"))
        if parent and not self.exists(parent):
            self.makedirs(parent, exist_ok=True)
        try:
            self.mkdir(path, mode)
        except FileExistsError:
            if not (exist_ok and self.isdir(path)):
                raise

    def rmdir(self, path: StrOrBytesPath) -> None:
        _native.rmdir(self._session, path)

    def unlink(self, path: StrOrBytesPath) -> None:
        _native.unlink(self._session, path)

    remove = unlink

    def rmtree(self, path: StrOrBytesPath) -> None:
        """As `shutil.rmtree`. It follows no symbolic link."""
        top = os.fsdecode(path)
        if self.islink(top.rstrip("/") or "/"):
            raise NotADirectoryError(errno.ENOTDIR, "cannot remove a link's tree: use unlink", path)
        for entry in self.scandir(top):
            (self.rmtree if entry.is_dir(follow_symlinks=False) else self.unlink)(entry.path)
        self.rmdir(path)

    def rename(self, src: StrOrBytesPath, dst: StrOrBytesPath) -> None:
        """Moves `src` to `dst` atomically, in place of any file there."""
        _native.rename(self._session, src, dst)

    replace = rename

    def link(self, src: StrOrBytesPath, dst: StrOrBytesPath) -> None:
        _native.link(self._session, src, dst)

    def symlink(self, src: StrOrBytesPath, dst: StrOrBytesPath) -> None:
        _native.symlink(self._session, src, dst)

    def readlink(self, path: GenericPath[AnyStr]) -> AnyStr:
        return _like(os.fspath(path), _native.readlink(self._session, path))

    # Listing

    @overload
    def scandir(self) -> Entries[str]: ...
    @overload
    def scandir(self, path: GenericPath[AnyStr]) -> Entries[AnyStr]: ...
    def scandir(self, path: Any = ".") -> Any:
        top, found = os.fspath(path), _native.scandir(self._session, path)
        return Entries(DirEntry(self, top, _like(top, name), *rest) for name, *rest in found)

    @overload
    def listdir(self) -> list[str]: ...
    @overload
    def listdir(self, path: GenericPath[AnyStr]) -> list[AnyStr]: ...
    def listdir(self, path: Any = ".") -> Any:
        top = os.fspath(path)
        return [_like(top, name) for name, _, _ in _native.scandir(self._session, path)]

    def walk(
        self,
        top: GenericPath[AnyStr],
        topdown: bool = True,
        onerror: Callable[[OSError], object] | None = None,
        followlinks: bool = False,
    ) -> Iterator[tuple[AnyStr, list[AnyStr], list[AnyStr]]]:
        """As `os.walk`. With no `onerror` it skips only what is absent or forbidden."""
        here = os.fspath(top)
        self._session.connect()
        try:
            entries = list(self.scandir(here))
        except OSError as error:
            if onerror is not None:
                onerror(error)
            elif error.errno not in (*_ABSENT, errno.EACCES):
                raise
            return
        dirs: list[AnyStr] = []
        files: list[AnyStr] = []
        for entry in entries:
            (dirs if entry.is_dir() else files).append(entry.name)
        if topdown:
            yield here, dirs, files
        for name in dirs:
            below = posixpath.join(here, name)
            if followlinks or not self.islink(below):
                yield from self.walk(below, topdown, onerror, followlinks)
        if not topdown:
            yield here, dirs, files

    def glob(self, pattern: str) -> list[str]:
        """The sorted paths that fit `pattern`, by the rules of `Path.glob` in Python 3.13."""
        top = "/" if pattern.startswith("/") else ""
        parts = [part for part in pattern.split("/") if part]
        return sorted({path for path in _listing.matches(self, top, parts) if path})


def _like(example: AnyStr, name: str) -> AnyStr:
    return os.fsencode(name) if isinstance(example, bytes) else name
