/* Forks with dirty data, while another thread is inside the library. */
#include "check.h"

#include <pthread.h>
#include <stdatomic.h>
#include <sys/wait.h>

static atomic_int done;

static void *keep_busy(void *unused)
{
    while (!done) {
        int fd = create("busy");
        put(fd, "x");
        CHECK(cdafs_close(fd) == 0);
    }
    return unused;
}

static void child(int inherited, int connects)
{
    REFUSED(cdafs_write(inherited, "x", 1), EBADF, "fork");
    REFUSED(cdafs_open("log", O_RDONLY, 0), ENOTCONN, "cdafs_init");
    if (connects) {
        CHECK(cdafs_init(NULL) == 0);
        int fd = cdafs_open("log", O_WRONLY | O_APPEND, 0);
        CHECK(fd >= 0 && fd != inherited);
        put(fd, "c");
    }
    exit(0);
}

int main(void)
{
    pthread_t thread;
    CHECK(cdafs_init(NULL) == 0);
    int fd = cdafs_open("log", O_WRONLY | O_CREAT | O_APPEND, 0644);
    CHECK(pthread_create(&thread, NULL, keep_busy, NULL) == 0);
    for (int round = 0; round < 6; round++) {
        int status;
        put(fd, "p");
        pid_t pid = fork();
        if (pid == 0)
            child(fd, round % 2);
        CHECK(waitpid(pid, &status, 0) == pid && status == 0);
    }
    done = 1;
    CHECK(pthread_join(thread, NULL) == 0);
    CHECK(cdafs_disconnect() == 0);
}
