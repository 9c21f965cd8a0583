"""Paths with the methods of `pathlib.Path`."""

from __future__ import annotations

import functools
import os
from collections.abc import Iterator
from pathlib import PurePosixPath
from typing import TYPE_CHECKING, Any

from . import _listing

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer, StrPath

    from ._client import Client


@functools.total_ordering
class Path:
    """A path on a client's volume. `Client.path` makes one.

    It is no `os.PathLike`, so that nothing takes it for a local file.
    """

    def __init__(self, client: Client, *parts: StrPath) -> None:
        self.client = client
        self._pure = PurePosixPath(*parts)

    def _other(self, path: StrPath | Path) -> Path:
        """`path` on this volume."""
        if not isinstance(path, Path):
            return Path(self.client, path)
        if path.client._address != self.client._address:
            raise ValueError(f"{path!r} belongs to another client")
        return path

    def _key(self) -> tuple[str, PurePosixPath]:
        return self.client._address, self._pure

    def __str__(self) -> str:
        return str(self._pure)

    def __repr__(self) -> str:
        return f"dafs.Path({str(self)!r})"

    def __eq__(self, other: object) -> bool:
        return self._key() == other._key() if isinstance(other, Path) else NotImplemented

    def __lt__(self, other: Path) -> bool:
        return self._key() < other._key() if isinstance(other, Path) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._key())

    def __truediv__(self, part: StrPath) -> Path:
        return self.joinpath(part)

    def joinpath(self, *parts: StrPath) -> Path:
        return Path(self.client, self._pure, *parts)

    @property
    def name(self) -> str:
        return self._pure.name

    @property
    def stem(self) -> str:
        return self._pure.stem

    @property
    def suffix(self) -> str:
        return self._pure.suffix

    @property
    def suffixes(self) -> list[str]:
        return self._pure.suffixes

    @property
    def parts(self) -> tuple[str, ...]:
        return self._pure.parts

    @property
    def parent(self) -> Path:
        return self._other(self._pure.parent)

    @property
    def parents(self) -> tuple[Path, ...]:
        return tuple(self._other(parent) for parent in self._pure.parents)

    def with_name(self, name: str) -> Path:
        return self._other(self._pure.with_name(name))

    def with_stem(self, stem: str) -> Path:
        return self._other(self._pure.with_stem(stem))

    def with_suffix(self, suffix: str) -> Path:
        return self._other(self._pure.with_suffix(suffix))

    def relative_to(self, other: StrPath | Path) -> PurePosixPath:
        return self._pure.relative_to(self._other(other)._pure)

    def match(self, pattern: str) -> bool:
        return self._pure.match(pattern)

    def open(
        self,
        mode: str = "r",
        buffering: int = -1,
        encoding: str | None = None,
        errors: str | None = None,
        newline: str | None = None,
    ) -> Any:
        return self.client.open(str(self), mode, buffering, encoding, errors, newline)

    def read_bytes(self) -> bytes:
        return self.client.read_bytes(str(self))

    def write_bytes(self, data: ReadableBuffer) -> int:
        return self.client.write_bytes(str(self), data)

    def read_text(self, encoding: str | None = None, errors: str | None = None) -> str:
        return self.client.read_text(str(self), encoding, errors)

    def write_text(
        self,
        data: str,
        encoding: str | None = None,
        errors: str | None = None,
        newline: str | None = None,
    ) -> int:
        return self.client.write_text(str(self), data, encoding, errors, newline)

    def stat(self, *, follow_symlinks: bool = True) -> os.stat_result:
        return self.client.stat(str(self), follow_symlinks=follow_symlinks)

    def lstat(self) -> os.stat_result:
        return self.client.lstat(str(self))

    def exists(self) -> bool:
        return self.client.exists(str(self))

    def is_dir(self) -> bool:
        return self.client.isdir(str(self))

    def is_file(self) -> bool:
        return self.client.isfile(str(self))

    def is_symlink(self) -> bool:
        return self.client.islink(str(self))

    def chmod(self, mode: int) -> None:
        self.client.chmod(str(self), mode)

    def iterdir(self) -> Iterator[Path]:
        return (self / name for name in self.client.listdir(str(self)))

    def glob(self, pattern: str) -> Iterator[Path]:
        if not pattern or pattern.startswith("/"):
            raise ValueError(f"the pattern must be a relative path, not {pattern!r}")
        found = _listing.matches(self.client, str(self), list(PurePosixPath(pattern).parts))
        return map(self._other, sorted(set(found)))

    def rglob(self, pattern: str) -> Iterator[Path]:
        return self.glob(f"**/{pattern}")

    def mkdir(self, mode: int = 0o777, parents: bool = False, exist_ok: bool = False) -> None:
        if parents:
            self.client.makedirs(str(self), mode, exist_ok)
            return
        try:
            self.client.mkdir(str(self), mode)
        except FileExistsError:
            if not (exist_ok and self.is_dir()):
                raise

    def touch(self, *, exist_ok: bool = True) -> None:
        if exist_ok and self.exists():
            self.client.utime(str(self))
        else:
            self.open("ab" if exist_ok else "xb").close()

    def unlink(self, missing_ok: bool = False) -> None:
        try:
            self.client.unlink(str(self))
        except FileNotFoundError:
            if not missing_ok:
                raise

    def rmdir(self) -> None:
        self.client.rmdir(str(self))

    def rename(self, target: StrPath | Path) -> Path:
        target = self._other(target)
        self.client.rename(str(self), str(target))
        return target

    replace = rename

    def symlink_to(self, target: StrPath) -> None:
        """Makes this a link to `target`, which counts from the link's directory."""
        self.client.symlink(target, str(self))

    def hardlink_to(self, target: StrPath | Path) -> None:
        self.client.link(str(self._other(target)), str(self))

    def readlink(self) -> PurePosixPath:
        return PurePosixPath(self.client.readlink(str(self)))
