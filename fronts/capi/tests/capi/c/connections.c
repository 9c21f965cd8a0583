/* The default connection goes to one server, and a handle to the one in argv[1]. */
#include "check.h"

#include <pthread.h>
#include <sys/wait.h>

static void *is_on_the_default(void *unused)
{
    CHECK(cdafs_access("only-first", F_OK) == 0);
    return unused;
}

/* Whether another session finds the first byte of "name" locked. */
static int is_locked(const char *address)
{
    cdafs_connection_t *probe = cdafs_connect(address);
    int fd = cdafs_openat(cdafs_open_root(probe), "name", O_RDWR, 0);
    CHECK(fd >= 0);
    int refused = cdafs_lock(fd, 0, 1, 0) == -1 && errno == EAGAIN;
    CHECK(cdafs_end(probe) == 0);
    return refused;
}

int main(int argc, char **argv)
{
    CHECK(argc == 2);
    CHECK(!cdafs_connect("tcp://[") && errno == EINVAL);
    cdafs_connection_t *second = cdafs_connect(argv[1]);
    int root = cdafs_open_root(second);
    CHECK(second && root >= 0);
    REFUSED(cdafs_open("name", O_RDONLY, 0), ENOTCONN, "cdafs_init");
    CHECK(cdafs_init(NULL) == 0);

    int fd = create("name"), other = cdafs_openat(root, "/name", O_RDWR | O_CREAT, 0644);
    put(fd, "first");
    put(other, "second");
    create("only-first");
    REFUSED(cdafs_renameat(AT_FDCWD, "name", root, "moved"), EXDEV, "different connections");
    REFUSED(cdafs_linkat(AT_FDCWD, "name", root, "moved", 0), EXDEV, "different connections");

    REFUSED(cdafs_linkat(fd, "", root, "moved", AT_EMPTY_PATH), EXDEV, "different connections");
    char got[8] = "";
    int copy = cdafs_openat(root, "copy", O_RDWR | O_CREAT, 0644);
    CHECK(cdafs_copy_file_range(fd, &(off_t){0}, copy, NULL, 100, 0) == 5);
    CHECK(cdafs_pread(copy, got, 7, 0) == 5 && !strcmp(got, "first"));

    /* The choice of a connection is the thread's own. */
    pthread_t thread;
    CHECK(cdafs_use(second) == NULL);
    REFUSED(cdafs_access("only-first", F_OK), ENOENT, "only-first");
    CHECK(cdafs_counter("dirty_bytes") > 0 && cdafs_flush() == 0 && !cdafs_counter("dirty_bytes"));
    CHECK(!pthread_create(&thread, NULL, is_on_the_default, NULL) && !pthread_join(thread, NULL));
    CHECK(cdafs_use(NULL) == second);

    /* A close releases the process's locks on that file alone, and a disconnect those of its own. */
    CHECK(cdafs_lseek(other, 0, SEEK_SET) == 0 && cdafs_lockf(other, F_TLOCK, 1) == 0);
    CHECK(cdafs_close(create("name")) == 0 && cdafs_disconnect() == 0 && is_locked(argv[1]));
    REFUSED(cdafs_fsync(fd), EBADF, "not open");
    CHECK(cdafs_close(cdafs_dup(other)) == 0 && !is_locked(argv[1]));

    int status;
    if (fork() == 0) {
        REFUSED(cdafs_open_root(second), ENOTCONN, "fork");
        _exit(0);
    }
    CHECK(wait(&status) > 0 && status == 0);

    /* What has ended never comes to mean the default connection. */
    CHECK(cdafs_init(NULL) == 0 && cdafs_end(second) == 0);
    REFUSED(cdafs_end(second), ENOTCONN, "ended");
    REFUSED(cdafs_unlinkat(root, "/name", 0), EBADF, "not open");
    REFUSED(cdafs_open_root(NULL), EFAULT, "connection");
    cdafs_use(second);
    REFUSED(cdafs_unlink("name"), ENOTCONN, "ended");

    cdafs_use(cdafs_connect(argv[1]));
    put(create("at-exit"), "flushed");
}
