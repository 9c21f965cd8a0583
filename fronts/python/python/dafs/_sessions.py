"""Addresses, the sessions that a process shares, and what a worker process needs."""

from __future__ import annotations

import functools
import os
import sys
from collections.abc import Mapping
from typing import NoReturn

from . import _native

_shared: dict[tuple[str, bool], _native.Session] = {}


def with_options(url: str, options: Mapping[str, object]) -> str:
    """`url` with keyword options after its own, so that they win."""
    for name, value in options.items():
        if value is not None:
            url = _with_option(url, name.replace("_", "-"), value)
    return url


def _with_option(url: str, name: str, value: object) -> str:
    if isinstance(value, bool):
        text = "on" if value else "off"
    elif isinstance(value, (bytes, os.PathLike)):
        text = os.fsdecode(value)
    elif isinstance(value, (list, tuple)):
        text = ",".join(value)
    else:
        text = str(value)
    if "&" in text or "?" in text:
        raise ValueError(f"the option {name} cannot hold '&' or '?': {text!r}")
    return f"{url}{'&' if '?' in url else '?'}{name}={text}"


def new(address: str, interruptible: bool) -> _native.Session:
    """A session that connects at its first use in each process."""
    return _native.Session(functools.partial(_prepare, address), interruptible)


def shared(address: str, interruptible: bool) -> _native.Session:
    """The process's one session for `address`. It lasts until the process ends."""
    key = (address, interruptible)
    return _shared.get(key) or _shared.setdefault(key, new(address, interruptible))


def _prepare(address: str) -> str:
    """Runs before each connect, and gives the address for this process."""
    _disconnect_before_exit()
    multiprocessing = sys.modules.get("multiprocessing")
    is_pooled = multiprocessing is not None and multiprocessing.parent_process() is not None
    if is_pooled:
        # Leaving `with Pool()` ends the workers by SIGTERM.
        _native.disconnect_on_sigterm()
    # Workers are killed more readily than programs, and nobody sees an error at their end.
    if (is_pooled or _native.is_forked()) and not _names_close(address):
        return _with_option(address, "close", "flush")
    return address


def _names_close(address: str) -> bool:
    query = address.rpartition("?")[2] + "&" + os.environ.get("DAFS_OPTIONS", "")
    return any(pair.partition("=")[0].strip(" ?") == "close" for pair in query.split("&"))


@functools.cache
def _disconnect_before_exit() -> None:
    """Wraps `os._exit`, which ends forked workers and has no hook.

    Without a disconnect, delayed writes would be lost, and others would wait a lease for the files
    that this process has cached.
    """
    exit_now = os._exit

    @functools.wraps(exit_now)
    def _exit(status: int) -> NoReturn:
        try:
            _native.disconnect_all()
        finally:
            exit_now(status)

    os._exit = _exit
