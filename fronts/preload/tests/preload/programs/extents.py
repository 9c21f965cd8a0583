"""Holes, copies and files with no name, in the directory $D."""

import errno
import os
from collections.abc import Callable


def show(call: Callable[[], object]) -> None:
    try:
        print(call())
    except OSError as error:
        print(errno.errorcode[error.errno or 0])


os.chdir(os.environ["D"])
os.umask(0o027)
sparse = os.open("sparse", os.O_RDWR | os.O_CREAT)
os.pwrite(sparse, b"a" * 65536, 1 << 20)
os.ftruncate(sparse, 4 << 20)
for whence in os.SEEK_DATA, os.SEEK_HOLE:
    for offset in -1, 0, 1 << 20, 2 << 20, 4 << 20:
        show(lambda: os.lseek(sparse, offset, whence))  # noqa: B023

unnamed = os.open(".", os.O_TMPFILE | os.O_RDWR, 0o666)
os.write(unnamed, b"0123456789")
os.lseek(sparse, (1 << 20) - 2, os.SEEK_SET)
show(lambda: os.copy_file_range(sparse, unnamed, 5))
show(lambda: os.copy_file_range(unnamed, unnamed, 3, 0, 4))
show(lambda: os.copy_file_range(unnamed, unnamed, 3, 0, 2))
show(lambda: os.copy_file_range(sparse, unnamed, 9, 4 << 20, 0))
show(lambda: [os.lseek(fd, 0, os.SEEK_CUR) for fd in (sparse, unnamed)])
show(lambda: (os.pread(unnamed, 99, 0), os.fstat(unnamed).st_nlink, os.listdir()))
here = os.open(".", os.O_RDONLY)
show(lambda: os.link(f"/proc/self/fd/{unnamed}", "named", dst_dir_fd=here))
show(lambda: (oct(os.stat("named").st_mode), os.fstat(unnamed).st_nlink))
private = os.open(".", os.O_TMPFILE | os.O_WRONLY | os.O_EXCL)
show(lambda: os.link(f"/proc/self/fd/{private}", "never", dst_dir_fd=here))
show(lambda: os.open("named", os.O_TMPFILE | os.O_RDWR))
print("done")
