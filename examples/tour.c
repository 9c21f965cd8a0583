/*
 * What scripts/demo runs: `tour ADDRESS FILE` copies FILE to the volume, reads it back cold and
 * warm, and shares a file with a second client.
 */
#define _GNU_SOURCE
#include <cdafs.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>

#define BLOCK 16384

static void check(int ok, const char *what)
{
    if (!ok) {
        fprintf(stderr, "tour: cannot %s. %s\n", what, cdafs_last_error());
        exit(1);
    }
}

static double microseconds(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1e6 + now.tv_nsec / 1e3;
}

static void upload(const char *bytes, ssize_t size)
{
    int fd = cdafs_open("copy", O_WRONLY | O_CREAT | O_TRUNC, 0644);
    check(fd >= 0 && cdafs_write(fd, bytes, size) == size, "write");
    check(cdafs_fsync(fd) == 0 && cdafs_close(fd) == 0, "sync");
    printf("write:   %zd bytes are on the server's stable storage\n", size);
}

static void read_back(const char *label, const char *bytes, ssize_t size)
{
    static char block[BLOCK];
    uint64_t requests = cdafs_counter("requests");
    double spent = 0;
    int reads = 0;

    int fd = cdafs_open("copy", O_RDONLY, 0);
    check(fd >= 0, "open");
    for (ssize_t done = 0, got; done < size; done += got, reads++) {
        double start = microseconds();
        got = cdafs_read(fd, block, BLOCK);
        spent += microseconds() - start;
        check(got > 0 && got <= size - done, "read");
        check(memcmp(block, bytes + done, got) == 0, "find the same bytes");
    }
    check(cdafs_close(fd) == 0, "close");
    printf("%-8s %.2f us per 16K read; %d reads, %" PRIu64 " requests; all bytes match\n", label,
           spent / reads, reads, cdafs_counter("requests") - requests);
}

static void second_client(const char *address)
{
    char text[16] = "";

    check(cdafs_init(address) == 0, "connect again");
    int fd = cdafs_open("note", O_RDWR, 0);
    check(fd >= 0 && cdafs_read(fd, text, 15) == 4 && !strcmp(text, "ping"), "see the write");
    printf("client 2 reads \"%s\", and writes \"pong\" over it\n", text);
    check(cdafs_pwrite(fd, "pong", 4, 0) == 4 && cdafs_disconnect() == 0, "answer");
    exit(0);
}

static void share(const char *address)
{
    char text[16] = "";
    uint64_t recalls = cdafs_counter("recalls");
    int status;

    int fd = cdafs_open("note", O_RDWR | O_CREAT | O_TRUNC, 0644);
    check(fd >= 0 && cdafs_write(fd, "ping", 4) == 4, "write");
    puts("client 1 writes \"ping\" into its cache, and does not flush");
    fflush(stdout);
    if (fork() == 0)
        second_client(address);
    check(wait(&status) > 0 && status == 0, "run the second client");
    check(cdafs_pread(fd, text, 15, 0) == 4 && !strcmp(text, "pong"), "see the answer");
    recalls = cdafs_counter("recalls") - recalls;
    check(recalls > 0, "see a recall");
    printf("client 1 reads \"%s\"; the server sent it %" PRIu64 " recalls\n", text, recalls);
}

int main(int argc, char **argv)
{
    struct stat local;
    int fd = argc == 3 ? open(argv[2], O_RDONLY) : -1;
    if (fd < 0 || fstat(fd, &local) != 0 || local.st_size == 0) {
        fputs("usage: tour ADDRESS FILE, with a local file that is not empty\n", stderr);
        return 2;
    }
    const char *bytes = mmap(NULL, local.st_size, PROT_READ, MAP_PRIVATE, fd, 0);
    check(bytes != MAP_FAILED, "map the local file");

    check(cdafs_init(argv[1]) == 0, "connect");
    upload(bytes, local.st_size);
    check(cdafs_disconnect() == 0 && cdafs_init(argv[1]) == 0, "start with an empty cache");
    read_back("miss:", bytes, local.st_size);
    read_back("hit:", bytes, local.st_size);
    share(argv[1]);
    check(cdafs_disconnect() == 0, "disconnect");
    return 0;
}
