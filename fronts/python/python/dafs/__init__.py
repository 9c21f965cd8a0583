"""Direct file access over RDMA, through a cache that is never stale.

>>> with dafs.connect("rdma://server/data", cache="1G") as client:
...     with client.open("notes.txt", "w") as file:
...         file.write("hello")
"""

from ._client import Client, connect
from ._file import File, RawFile, TextFile
from ._listing import DirEntry
from ._native import __version__
from ._path import Path

__all__ = ["Client", "DirEntry", "File", "Path", "RawFile", "TextFile", "__version__", "connect"]
