/*
 * Writes a remote file and reads it back.
 *
 *     cc hello.c $(pkg-config --cflags --libs cdafs) -o hello
 *     ./hello rdma://server/data
 */
#include <cdafs.h>
#include <stdio.h>
#include <stdlib.h>

static void check(int ok)
{
    if (!ok) {
        fprintf(stderr, "%s\n", cdafs_last_error());
        exit(1);
    }
}

int main(int argc, char **argv)
{
    char text[32] = "";

    check(cdafs_init(argc > 1 ? argv[1] : NULL) == 0);
    int fd = cdafs_open("hello.txt", O_RDWR | O_CREAT | O_TRUNC, 0644);
    check(fd >= 0);
    check(cdafs_write(fd, "hello, world\n", 13) == 13);
    check(cdafs_fsync(fd) == 0);
    check(cdafs_pread(fd, text, sizeof text - 1, 0) >= 0);
    check(cdafs_close(fd) == 0);
    check(cdafs_disconnect() == 0);
    fputs(text, stdout);
    return 0;
}
