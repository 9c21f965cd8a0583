"""Directory entries, and patterns over them."""

from __future__ import annotations

import fnmatch
import os
import posixpath
import stat
from collections.abc import Iterator
from typing import TYPE_CHECKING, AnyStr, Generic, Self

if TYPE_CHECKING:
    from ._client import Client


class DirEntry(Generic[AnyStr]):
    """As `os.DirEntry`, but its `stat` is never stale."""

    def __init__(self, client: Client, top: AnyStr, name: AnyStr, inode: int, kind: int) -> None:
        self.name: AnyStr = name
        self.path: AnyStr = posixpath.join(top, name)
        self._client = client
        self._inode = inode
        self._kind = kind

    def inode(self) -> int:
        return self._inode

    def is_symlink(self) -> bool:
        return stat.S_ISLNK(self._kind)

    def is_dir(self, *, follow_symlinks: bool = True) -> bool:
        return stat.S_ISDIR(self._mode(follow_symlinks))

    def is_file(self, *, follow_symlinks: bool = True) -> bool:
        return stat.S_ISREG(self._mode(follow_symlinks))

    def _mode(self, follow: bool) -> int:
        if not (follow and self.is_symlink()):
            return self._kind
        try:
            return self._client._mode(self.path, True)
        except PermissionError:
            # A link that leads out of the volume must not stop a walk.
            return 0

    def stat(self, *, follow_symlinks: bool = True) -> os.stat_result:
        return self._client.stat(self.path, follow_symlinks=follow_symlinks)

    def __repr__(self) -> str:
        return f"<dafs.DirEntry {self.name!r}>"


class Entries(Iterator[DirEntry[AnyStr]]):
    """What `scandir` gives: an iterator that also works in a `with` statement."""

    def __init__(self, entries: Iterator[DirEntry[AnyStr]]) -> None:
        self._entries: Iterator[DirEntry[AnyStr]] = entries

    def __next__(self) -> DirEntry[AnyStr]:
        return next(self._entries)

    def close(self) -> None:
        self._entries = iter(())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def matches(client: Client, top: str, parts: list[str]) -> Iterator[str]:
    """The paths beneath the directory `top` whose components fit `parts`, as in `Path.glob`."""
    if not parts:
        yield top
        return
    part, rest = parts[0], parts[1:]
    if not any(special in part for special in "*?["):
        path = posixpath.join(top, part)
        if client.isdir(path) if rest else client.lexists(path):
            yield from matches(client, path, rest)
        return
    try:
        entries = client.scandir(top or ".")
    except (FileNotFoundError, NotADirectoryError, PermissionError):
        return
    if part == "**":
        yield from matches(client, top, rest)
    for entry in entries:
        path = posixpath.join(top, entry.name)
        if part == "**":
            if entry.is_dir(follow_symlinks=False):
                yield from matches(client, path, parts)
            elif not rest:
                yield path
        elif fnmatch.fnmatchcase(entry.name, part) and (not rest or entry.is_dir()):
            yield from matches(client, path, rest)
