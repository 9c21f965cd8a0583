/* Locks and share reservations, seen from a second process. */
#include "check.h"

#include <signal.h>
#include <sys/wait.h>

static struct flock range(short type, off_t start, off_t len)
{
    return (struct flock){.l_type = type, .l_whence = SEEK_SET, .l_start = start, .l_len = len};
}

static pid_t start_other(void (*work)(int fd))
{
    pid_t pid = fork();
    if (pid == 0) {
        CHECK(cdafs_init(NULL) == 0);
        work(create("file"));
        exit(0);
    }
    return pid;
}

static void finish(pid_t pid)
{
    int status;
    CHECK(waitpid(pid, &status, 0) == pid && status == 0);
}

static void finds_them_held(int fd)
{
    struct flock lock = range(F_RDLCK, 0, 0);
    REFUSED(cdafs_fcntl(fd, F_SETLK, &lock), EAGAIN, "");
    CHECK(cdafs_fcntl(fd, F_GETLK, &lock) == 0 && lock.l_type == F_WRLCK);
    CHECK(lock.l_start == 10 && lock.l_len == 10 && lock.l_pid == getppid());
    REFUSED(cdafs_lockf(fd, F_TEST, 11), EACCES, "holds a lock");
    REFUSED(cdafs_lockf(fd, F_TLOCK, 11), EAGAIN, "");
    CHECK(cdafs_lockf(fd, F_LOCK, 10) == 0 && cdafs_lockf(fd, F_ULOCK, 10) == 0);
    REFUSED(cdafs_flock(fd, LOCK_EX | LOCK_NB), EWOULDBLOCK, "");
    CHECK(cdafs_flock(fd, LOCK_SH | LOCK_NB) == 0);
    REFUSED(cdafs_open("reserved", O_WRONLY, 0), EBUSY, "reserved");
    REFUSED(cdafs_open_deny("reserved", O_RDONLY, 0, CDAFS_DENY_READ), EBUSY, "reservation");
    CHECK(cdafs_open("reserved", O_RDONLY, 0) >= 0);
}

static void finds_the_range_free(int fd)
{
    struct flock lock = range(F_WRLCK, 0, 0);
    CHECK(cdafs_fcntl(fd, F_SETLK, &lock) == 0);
    REFUSED(cdafs_flock(fd, LOCK_EX | LOCK_NB), EWOULDBLOCK, "");
}

static void waits_for_the_write(int fd)
{
    char text[8] = "";
    CHECK(cdafs_lock(fd, 0, 4, CDAFS_LOCK_SHARED | CDAFS_LOCK_WAIT) == 0);
    CHECK(cdafs_read(fd, text, 7) == 4 && !strcmp(text, "done"));
}

static void dies_in_mid_update(int fd)
{
    CHECK(cdafs_lock(fd, 0, 2, CDAFS_LOCK_AUTORECOVER) == 0);
    CHECK(cdafs_lock(fd, 2, 2, CDAFS_LOCK_PERSIST) == 0);
    put(fd, "XXXX");
    CHECK(cdafs_fsync(fd) == 0);
    raise(SIGKILL);
}

int main(void)
{
    char text[8] = "";
    CHECK(cdafs_init(NULL) == 0);
    int fd = create("file"), second = create("file");
    struct flock lock = range(F_WRLCK, 20, -10);
    CHECK(cdafs_fcntl(fd, F_SETLK, &lock) == 0 && cdafs_fcntl(second, F_SETLKW, &lock) == 0);
    REFUSED(cdafs_fcntl(fd, F_OFD_SETLK, &lock), EAGAIN, "");
    CHECK(cdafs_flock(fd, LOCK_SH) == 0);
    CHECK(cdafs_open_deny("reserved", O_RDWR | O_CREAT, 0644, CDAFS_DENY_WRITE) >= 0);
    finish(start_other(finds_them_held));

    CHECK(cdafs_close(second) == 0);
    finish(start_other(finds_the_range_free));

    CHECK(cdafs_lock(fd, 0, 4, 0) == 0);
    pid_t waiter = start_other(waits_for_the_write);
    usleep(100000);
    put(fd, "done");
    CHECK(cdafs_unlock(fd, 0, 4) == 0);
    finish(waiter);

    int status;
    CHECK(waitpid(start_other(dies_in_mid_update), &status, 0) > 0 && WIFSIGNALED(status));
    CHECK(cdafs_lock(fd, 0, 2, CDAFS_LOCK_WAIT) == 0);
    CHECK(cdafs_pread(fd, text, 7, 0) == 4 && !strcmp(text, "doXX"));
    REFUSED(cdafs_lock(fd, 2, 2, CDAFS_LOCK_WAIT), ENOTRECOVERABLE, "");
    CHECK(cdafs_lock(fd, 2, 2, CDAFS_LOCK_REPAIR) == 0 && cdafs_unlock(fd, 0, 0) == 0);
    CHECK(cdafs_lock(fd, 0, 4, 0) == 0);
    REFUSED(cdafs_lock(fd, 0, 1, CDAFS_LOCK_SHARED | CDAFS_LOCK_PERSIST), EINVAL, "at most one");
    CHECK(cdafs_disconnect() == 0);
}
