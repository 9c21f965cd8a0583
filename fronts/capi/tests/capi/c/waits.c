/* Waits for a lock and for a change. A second connection stands for another client. */
#include "check.h"

#include <pthread.h>

static int root, theirs;

static double now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

/* The pauses let the other thread's wait pass through several time-outs of its own. */
static void *unlock_later(void *unused)
{
    usleep(300000);
    CHECK(cdafs_unlock(theirs, 0, 0) == 0);
    return unused;
}

static void *write_later(void *fd)
{
    usleep(300000);
    CHECK(cdafs_pwrite(*(int *)fd, "X", 1, 0) == 1);
    return fd;
}

static void locks(int fd)
{
    pthread_t thread;
    CHECK(cdafs_lock_timed(theirs, 0, 0, 0, 0) == 0);
    double start = now();
    REFUSED(cdafs_lock_timed(fd, 0, 1, CDAFS_LOCK_SHARED, 200), ETIMEDOUT, "still held");
    CHECK(now() - start >= 0.2);
    /* The wait that gave up has left the queue. */
    CHECK(cdafs_unlock(theirs, 0, 0) == 0 && cdafs_lock(theirs, 0, 0, 0) == 0);

    CHECK(pthread_create(&thread, NULL, unlock_later, NULL) == 0);
    errno = EDOM;
    CHECK(cdafs_lock_timed(fd, 0, 1, 0, 60000) == 0 && errno == EDOM);
    CHECK(pthread_join(thread, NULL) == 0);
}

static void changes(int fd)
{
    struct stat seen;
    char byte;
    put(fd, "abc");
    CHECK(cdafs_fsync(fd) == 0 && cdafs_fstat(fd, &seen) == 0);
    /* A quiet file is watched under its delegation. */
    uint64_t before = cdafs_counter("requests");
    CHECK(cdafs_wait_change(fd, &seen, 500) == 0 && cdafs_counter("requests") - before <= 2);

    /* A write that changes no size, and stays in its writer's cache. */
    int writers[] = {theirs, fd};
    for (int i = 0; i < 2; i++) {
        pthread_t thread;
        CHECK(cdafs_pwrite(fd, "a", 1, 0) == 1 && cdafs_fsync(fd) == 0);
        CHECK(cdafs_fstat(fd, &seen) == 0);
        CHECK(pthread_create(&thread, NULL, write_later, &writers[i]) == 0);
        errno = EDOM;
        CHECK(cdafs_wait_change(fd, &seen, 60000) == 1 && errno == EDOM);
        CHECK(cdafs_pread(fd, &byte, 1, 0) == 1 && byte == 'X');
        CHECK(pthread_join(thread, NULL) == 0);
    }

    /* A change between the look and the wait is not missed. */
    CHECK(cdafs_pwrite(theirs, "d", 1, 3) == 1);
    CHECK(cdafs_wait_change(fd, &seen, 0) == 1 && seen.st_size == 4);
    CHECK(cdafs_unlinkat(root, "file", 0) == 0);
    CHECK(cdafs_wait_change(fd, &seen, 60000) == 1 && seen.st_nlink == 0);

    int dir = cdafs_open("/", O_RDONLY, 0);
    CHECK(cdafs_fstat(dir, &seen) == 0 && cdafs_wait_change(dir, &seen, 100) == 0);
    CHECK(cdafs_mkfifoat(root, "new", 0644) == 0 && cdafs_wait_change(dir, &seen, 60000) == 1);
    REFUSED(cdafs_wait_change(fd, NULL, 0), EFAULT, "struct stat");
}

int main(void)
{
    CHECK(cdafs_init(NULL) == 0);
    int fd = create("file");
    root = cdafs_open_root(cdafs_connect(NULL));
    theirs = cdafs_openat(root, "file", O_RDWR, 0);
    locks(fd);
    changes(fd);
}
