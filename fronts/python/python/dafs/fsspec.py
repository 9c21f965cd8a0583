"""The fsspec file system for `dafs://HOST[:PORT]/VOLUME/PATH`.

A path here is `HOST[:PORT]/VOLUME/PATH`, so one instance serves any number of servers.
"""

from __future__ import annotations

import contextlib
import datetime
import errno
import os
import posixpath
import re
import secrets
import shutil
import stat
from collections.abc import Callable
from typing import Any

from fsspec import AbstractFileSystem

from . import _native, _sessions
from ._client import Client
from ._file import File, parse_mode

# fsspec and its users pass these to every file system.
_NOT_OURS = ("asynchronous", "loop", "use_listings_cache", "listings_expiry_time", "max_paths")
# A `?` is also a wildcard, so it begins options only if they look like options.
_OPTIONS = re.compile(r"^(dafs://.*)\?([a-z-]+=[^&?]*(?:&[a-z-]+=[^&?]*)*)$")
_KINDS = {stat.S_IFREG: "file", stat.S_IFDIR: "directory"}


class DafsFileSystem(AbstractFileSystem):
    """dafs volumes. It keeps no listings and no blocks, so it is never stale.

    The storage options are those of `dafs.connect`, and:

    transport: `"rdma"` or `"tcp"`. The default tries RDMA and then TCP.
    socket: the path of a server's `shm` socket, which is then used for every host.
    auto_mkdir: whether writing a file makes the directories above it.
    """

    protocol = "dafs"

    def __init__(
        self,
        transport: str | None = None,
        socket: str | os.PathLike[str] | None = None,
        auto_mkdir: bool = True,
        interruptible: bool = True,
        **options: Any,
    ) -> None:
        super().__init__()
        if transport not in (("shm", None) if socket else ("rdma", "tcp", None)):
            raise ValueError(f"transport={transport!r}: use 'rdma' or 'tcp', or socket= for shm")
        self.auto_mkdir = auto_mkdir
        self._scheme = transport or "dafs"
        self._socket = socket and os.path.abspath(socket)
        self._interruptible = interruptible
        ours = {name: options[name] for name in sorted(options) if name not in _NOT_OURS}
        self._query = _sessions.with_options("", ours)

    @classmethod
    def _strip_protocol(cls, path: Any) -> Any:
        if isinstance(path, str) and (found := _OPTIONS.match(path)):
            path = found[1]
        return super()._strip_protocol(path)

    @staticmethod
    def _get_kwargs_from_urls(path: str) -> dict[str, str]:
        found = _OPTIONS.match(path)
        pairs = (pair.partition("=") for pair in (found[2].split("&") if found else ()))
        return {name.replace("-", "_"): value for name, _, value in pairs}

    def locate(self, path: str) -> tuple[Client, str]:
        """The client of the path's volume, and the path within the volume."""
        host, _, rest = self._strip_protocol(path).partition("/")
        volume, _, rest = rest.lstrip("/").partition("/")
        if not host or "?" in host + volume:
            raise ValueError(f"bad path {path!r}: write dafs://HOST[:PORT]/VOLUME/PATH")
        server = f"shm://{self._socket}" if self._socket else f"{self._scheme}://{host}"
        # The volume `*` has every volume as a directory.
        address = f"{server}/{volume or '*'}{self._query}"
        # fsspec makes an instance for each thread, and all should use one cache.
        return Client(address, self._interruptible, True), "/" + rest

    def _make_parent(self, client: Client, path: str) -> None:
        if self.auto_mkdir:
            client.makedirs(posixpath.dirname(path), exist_ok=True)

    # Attributes and listings

    def info(self, path: str, **_: Any) -> dict[str, Any]:
        return _describe(self._strip_protocol(path), *self.locate(path), Client.exists)

    def ls(self, path: str, detail: bool = True, **_: Any) -> list[Any]:
        top, (client, inner) = self._strip_protocol(path), self.locate(path)
        try:
            names = sorted(client.listdir(inner))
        except NotADirectoryError:
            info = self.info(path)
            return [info if detail else top]
        if not detail:
            return [f"{top}/{name}" for name in names]
        entries = []
        for name in names:
            # Another client may have removed it since.
            with contextlib.suppress(FileNotFoundError):
                # A link to a directory stays "other" here, so that no walk goes round in a loop.
                below = posixpath.join(inner, name)
                entries.append(_describe(f"{top}/{name}", client, below, Client.isfile))
        return entries

    def walk(self, path: str, *args: Any, **kwargs: Any) -> Any:
        # By default fsspec takes any failure for an empty directory.
        self.locate(path)[0]._session.connect()
        kwargs.setdefault("on_error", _raise_unless_unlistable)
        return super().walk(path, *args, **kwargs)

    def exists(self, path: str, **_: Any) -> bool:
        return Client.exists(*self.locate(path))

    def lexists(self, path: str, **_: Any) -> bool:
        return Client.lexists(*self.locate(path))

    def isdir(self, path: str) -> bool:
        return Client.isdir(*self.locate(path))

    def isfile(self, path: str) -> bool:
        return Client.isfile(*self.locate(path))

    def modified(self, path: str) -> datetime.datetime:
        return datetime.datetime.fromtimestamp(self.info(path)["mtime"], datetime.UTC)

    def created(self, path: str) -> datetime.datetime:
        return datetime.datetime.fromtimestamp(self.info(path)["created"], datetime.UTC)

    def chmod(self, path: str, mode: int) -> None:
        Client.chmod(*self.locate(path), mode)

    # Names

    def mkdir(self, path: str, create_parents: bool = True, **_: Any) -> None:
        (Client.makedirs if create_parents else Client.mkdir)(*self.locate(path))

    def makedirs(self, path: str, exist_ok: bool = False) -> None:
        Client.makedirs(*self.locate(path), exist_ok=exist_ok)

    def rmdir(self, path: str) -> None:
        Client.rmdir(*self.locate(path))

    def rm_file(self, path: str) -> None:
        Client.unlink(*self.locate(path))

    def rm(self, path: Any, recursive: bool = False, maxdepth: int | None = None) -> None:
        # A name that exists is no pattern. fsspec's own recursion would follow links.
        for each in path if isinstance(path, list) else [path]:
            if self.lexists(each):
                self._remove(*self.locate(each), recursive, maxdepth)
                continue
            for found in reversed(self.expand_path(each, maxdepth=maxdepth)):
                self._remove(*self.locate(found), recursive, maxdepth and maxdepth - 1)

    def _remove(self, client: Client, path: str, recursive: bool, depth: int | None) -> None:
        if not (recursive and stat.S_ISDIR(client.lstat(path).st_mode)):
            client.unlink(path)
        elif depth is None:
            client.rmtree(path)
        else:
            for entry in client.scandir(path) if depth > 0 else ():
                self._remove(client, entry.path, True, depth - 1)
            if not client.listdir(path):
                client.rmdir(path)

    def mv(
        self, path1: Any, path2: Any, recursive: bool = False, maxdepth: int | None = None, **_: Any
    ) -> None:
        """Within a volume, one file or directory moves by an atomic rename."""
        if self._strip_protocol(path1) == self._strip_protocol(path2):
            return
        if isinstance(path1, str) and isinstance(path2, str) and maxdepth is None:
            (client, source), (other, target) = self.locate(path1), self.locate(path2)
            is_plain = not path1.endswith("/") and client.lexists(source)
            if is_plain and client._address == other._address:
                if path2.endswith("/") or client.isdir(target):
                    target = posixpath.join(target, posixpath.basename(source))
                self._make_parent(client, target)
                client.rename(source, target)
                return
        # Only what `copy` takes may be removed, so this expands the source as that does.
        are_pairs = isinstance(path1, list) and isinstance(path2, list)
        moved = path1 if are_pairs else self.expand_path(path1, recursive, maxdepth)
        if are_pairs and len(path1) != len(path2):
            raise ValueError("the two lists differ in length")
        self.copy(path1, path2, recursive=recursive, maxdepth=maxdepth, on_error="raise")
        # The copies must be safe before the originals go.
        for target in path2 if isinstance(path2, list) else [path2]:
            self.locate(target)[0].flush()
        for each in sorted(moved, reverse=True):
            if recursive or not self.isdir(each):
                self._remove(*self.locate(each), True, 0)

    def cp_file(self, path1: str, path2: str, **_: Any) -> None:
        (client, source), (other, target) = self.locate(path1), self.locate(path2)
        if client.isdir(source):
            other.makedirs(target, exist_ok=True)
        elif self._intrans:
            with self.open(path1, "rb") as original, self.open(path2, "wb") as copy:
                shutil.copyfileobj(original, copy, 1 << 20)
        else:
            # A missing source must leave no directory behind.
            client.stat(source)
            self._make_parent(other, target)
            client.copyfile(source, target, to=other)

    # Data

    def _open(self, path: str, mode: str = "rb", autocommit: bool = True, **_: Any) -> File:
        client, inner = self.locate(path)
        flags, mode = parse_mode(mode)
        if flags & os.O_CREAT:
            self._make_parent(client, inner)
        if autocommit or mode == "rb":
            file: File = client.open(inner, mode)
            return file
        if mode[0] not in "wx":
            raise ValueError(f"a transaction writes whole files: use the mode wb, not {mode}")
        return _UncommittedFile(client, inner, mode)

    def touch(self, path: str, truncate: bool = True, **_: Any) -> None:
        if truncate or not self.exists(path):
            self.open(path, "wb" if truncate else "ab").close()
        else:
            Client.utime(*self.locate(path))

    def pipe_file(self, path: str, value: Any, mode: str = "overwrite", **_: Any) -> None:
        data = memoryview(value)
        with self.open(path, "xb" if mode == "create" else "wb") as file:
            file.write(data)

    def cat_file(
        self, path: str, start: int | None = None, end: int | None = None, **_: Any
    ) -> bytes:
        client, inner = self.locate(path)
        with client.open(inner, "rb") as file:
            first, last, _step = slice(start, end).indices(file.size)
            return file.read_at(max(last - first, 0), first)

    def cat(
        self, path: Any, recursive: bool = False, on_error: str = "raise", **kwargs: Any
    ) -> Any:
        paths = self.expand_path(path, recursive=recursive)
        if not isinstance(path, list) and paths == [self._strip_protocol(path)]:
            return self.cat_file(paths[0], **kwargs)
        if recursive:
            paths = [each for each in paths if not self.isdir(each)]
        read = self.cat_ranges(paths, kwargs.get("start"), kwargs.get("end"), None, on_error)
        found = zip(paths, read, strict=True)
        return {name: it for name, it in found if on_error != "omit" or isinstance(it, bytes)}

    def cat_ranges(
        self,
        paths: list[str],
        starts: Any,
        ends: Any,
        max_gap: int | None = None,
        on_error: str = "return",
        **_: Any,
    ) -> list[Any]:
        """Reads the ranges of each volume as one batch."""
        if not isinstance(paths, list):
            raise TypeError("pass a list of paths")
        starts, ends = (it if isinstance(it, list) else [it] * len(paths) for it in (starts, ends))
        results: list[Any] = [None] * len(paths)
        batches: dict[str, tuple[Client, dict[int, tuple[str, int, int | None]]]] = {}
        for index, (path, start, end) in enumerate(zip(paths, starts, ends, strict=True)):
            (client, inner), start = self.locate(path), start or 0
            try:
                if start < 0 or (end or 0) < 0:
                    start, end, _step = slice(start, end).indices(client.getsize(inner))
            except OSError as error:
                results[index] = error
                continue
            length = None if end is None else max(end - start, 0)
            batches.setdefault(client._address, (client, {}))[1][index] = (inner, start, length)
        for client, pieces in batches.values():
            read = client.read_ranges(pieces.values(), return_errors=True)
            for index, result in zip(pieces, read, strict=True):
                results[index] = result
        for result in results if on_error == "raise" else ():
            if isinstance(result, OSError):
                raise result
        return results


class _UncommittedFile(File):
    """A file of a transaction. It has a hidden name until the commit."""

    def __init__(self, client: Client, path: str, mode: str) -> None:
        self._client, self._path = client, path
        self._hidden = posixpath.join(posixpath.dirname(path), f".dafs-{secrets.token_hex(8)}")
        flags = os.O_RDWR | os.O_CREAT | os.O_EXCL
        super().__init__(_native.open(client._session, self._hidden, flags), path, mode)

    def commit(self) -> None:
        self.close()
        with self._client.open(self._hidden, "rb") as written:
            written.sync()
        if self.mode[0] == "x":
            self._client.link(self._hidden, self._path)
            self._client.unlink(self._hidden)
        else:
            self._client.rename(self._hidden, self._path)

    def discard(self) -> None:
        try:
            self.close()
        finally:
            self._client.unlink(self._hidden)

    def __del__(self) -> None:
        if hasattr(self, "_handle"):
            super().__del__()


def _describe(
    name: str, client: Client, path: str, follows: Callable[[Client, str], bool]
) -> dict[str, Any]:
    status = client.lstat(path)
    info: dict[str, Any] = {"name": name, "islink": stat.S_ISLNK(status.st_mode)}
    if info["islink"]:
        info["destination"] = client.readlink(path)
        with contextlib.suppress(PermissionError):
            status = client.stat(path) if follows(client, path) else status
    return info | {
        "size": status.st_size,
        "type": _KINDS.get(stat.S_IFMT(status.st_mode), "other"),
        "created": status.st_ctime,
        "mtime": status.st_mtime,
        "mode": status.st_mode,
        "uid": status.st_uid,
        "gid": status.st_gid,
        "ino": status.st_ino,
        "nlink": status.st_nlink,
    }


def _raise_unless_unlistable(error: OSError) -> None:
    if error.errno not in (errno.ENOENT, errno.ENOTDIR, errno.EACCES):
        raise error
