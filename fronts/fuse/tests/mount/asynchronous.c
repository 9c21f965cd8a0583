// usage: asynchronous FILE read|append
#define _GNU_SOURCE
#include <assert.h>
#include <fcntl.h>
#include <linux/aio_abi.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { PAGE = 4096, DEPTH = 32, PIECE = 1 << 20, PIECES = 16 };

static aio_context_t context;
static _Alignas(PAGE) char buffer[PIECES * PIECE];

static void submit(int fd, int opcode, size_t offset, size_t len) {
    struct iocb call = {
        .aio_fildes = fd, .aio_lio_opcode = opcode, .aio_data = len,
        .aio_buf = (uintptr_t)buffer + offset, .aio_nbytes = len, .aio_offset = offset,
    };
    assert(syscall(SYS_io_submit, context, 1, &(struct iocb *){&call}) == 1);
}

static void await_one(void) {
    struct io_event event;
    assert(syscall(SYS_io_getevents, context, 1, 1, &event, NULL) == 1);
    assert(event.res == (int64_t)event.data);
}

static void read_many(const char *path) {
    int fd = open(path, O_RDONLY | O_DIRECT);
    assert(fd >= 0 && read(fd, buffer, PAGE) == PAGE);
    puts("opened");
    getchar();
    for (int n = 0; n < DEPTH; n++) submit(fd, IOCB_CMD_PREAD, n * PAGE, PAGE);
    puts("submitted");
    for (int n = 0; n < DEPTH; n++) await_one();
    // One long read takes another way through the mount.
    assert(pread(fd, buffer + PIECE, PIECE, 0) == PIECE);
    assert(memcmp(buffer, buffer + PIECE, DEPTH * PAGE) == 0);
}

static void append_long(const char *path) {
    int fd = open(path, O_WRONLY | O_CREAT | O_APPEND | O_DIRECT, 0644);
    assert(fd >= 0);
    for (int n = 0; n < PIECES; n++) memset(buffer + n * PIECE, n, PIECE);
    for (int round = 0; round < 4; round++) {
        submit(fd, IOCB_CMD_PWRITE, 0, sizeof buffer);
        await_one();
    }
}

int main(int count, char **arguments) {
    assert(count == 3 && syscall(SYS_io_setup, DEPTH, &context) == 0);
    setbuf(stdout, NULL);
    (strcmp(arguments[2], "read") == 0 ? read_many : append_long)(arguments[1]);
}
