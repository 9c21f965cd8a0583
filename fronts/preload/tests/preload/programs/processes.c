#include "show.h"
#include <pthread.h>
#include <signal.h>
#include <spawn.h>
#include <sys/socket.h>
#include <sys/time.h>
#include <sys/wait.h>

static int log_fd;

static void say(const char *text) {
    if (write(log_fd, text, strlen(text)) < 0)
        abort();
}

static int reap(void) {
    int status;
    return wait(&status) < 0 ? -1 : status;
}

static void children(void) {
    log_fd = open("log", O_WRONLY | O_CREAT, 0600);
    say("parent ");
    if (fork() == 0) {
        say("fork ");
        _exit(0);
    }
    SHOW(reap());
    if (fork() == 0) {
        say("quick ");
        quick_exit(0);
    }
    SHOW(reap());
    if (vfork() == 0) {
        dup2(log_fd, 1);
        execlp("printf", "printf", "%s ", "1", "2", "3", "4", "5", "6", "7", "8", NULL);
        _exit(1);
    }
    SHOW(reap());
    if (fork() == 0) {
        say("exec ");
        execle("/bin/sh", "sh", "-c", "printf $WORD >&3", NULL, (char *[]){"WORD=word", NULL});
    }
    SHOW(reap());
    SHOW(close(creat("garbage", 0700)));
    SHOW(execl("/missing", "missing", NULL));
    SHOW(execl("garbage", "garbage", NULL));
    say(" after ");
    SHOW(system("printf system >&3"));
    SHOW(pclose(popen("printf popen >&3", "r")));
    show_file("log");

    posix_spawn_file_actions_t actions;
    posix_spawn_file_actions_init(&actions);
    SHOW(mkdir("dir", 0700) + posix_spawn_file_actions_addchdir_np(&actions, "dir"));
    SHOW(posix_spawn_file_actions_addopen(&actions, 1, "spawned", O_WRONLY | O_CREAT, 0600));
    SHOW(posix_spawnp(NULL, "ls", &actions, NULL, (char *[]){"ls", NULL}, environ));
    SHOW(reap() + posix_spawn_file_actions_destroy(&actions));
    show_file("dir/spawned");
}

static void passing(void) {
    int pair[2];
    SHOW(socketpair(AF_UNIX, SOCK_STREAM, 0, pair));
    _Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof(int))], byte = 0;
    struct msghdr message = {NULL, 0, &(struct iovec){&byte, 1}, 1, control, sizeof control, 0};
    struct cmsghdr *header = CMSG_FIRSTHDR(&message);
    if (fork() == 0) {
        recvmsg(pair[1], &message, 0);
        memcpy(&log_fd, CMSG_DATA(header), sizeof(int));
        say("received");
        exit(0);
    }
    log_fd = creat("passed", 0600);
    say("sent ");
    *header = (struct cmsghdr){CMSG_LEN(sizeof(int)), SOL_SOCKET, SCM_RIGHTS};
    memcpy(CMSG_DATA(header), &log_fd, sizeof(int));
    SHOW(sendmsg(pair[0], &message, 0) + reap());
    show_file("passed");
}

static void *write_many(void *unused) {
    for (int count = 0; count < 3000; count++)
        say("thread\n");
    return unused;
}

static void *block(void *fd) {
    char byte;
    return (void *)read(*(int *)fd, &byte, 1);
}

static void threads(void) {
    pthread_t all[3];
    log_fd = creat("threads", 0600);
    for (int at = 0; at < 3; at++)
        pthread_create(&all[at], NULL, write_many, NULL);
    for (int count = 0; count < 5; count++)
        if (fork() == 0) {
            say("thread\n");
            _exit(0);
        }
    for (int at = 0; at < 3; at++)
        pthread_join(all[at], NULL);
    while (reap() == 0)
        continue;
    SHOW(lseek(log_fd, 0, SEEK_CUR));

    int ends[2];
    void *result;
    SHOW(pipe(ends) + pthread_create(all, NULL, block, ends));
    SHOW(pthread_cancel(all[0]) + pthread_join(all[0], &result));
    SHOW(result == PTHREAD_CANCELED);
}

static volatile sig_atomic_t ticks;

static void tick(int signal) {
    say("x");
    ticks += signal == SIGALRM;
}

static void signals(void) {
    struct sigaction old;
    SHOW(sigaction(SIGTERM, NULL, &old) + (old.sa_handler == SIG_DFL));
    SHOW(signal(SIGALRM, tick) == SIG_DFL);
    SHOW(signal(SIGALRM, tick) == tick);
    log_fd = creat("ticks", 0600);
    long writes = 0;
    setitimer(ITIMER_REAL, &(struct itimerval){{0, 2000}, {0, 2000}}, NULL);
    for (; ticks < 50; writes++) {
        say("x");
        if (writes % 64 == 0 && fsync(log_fd) != 0)
            abort();
    }
    setitimer(ITIMER_REAL, &(struct itimerval){}, NULL);
    SHOW(lseek(log_fd, 0, SEEK_END) - writes - ticks);
    SHOW(unlink("ticks"));

    if (fork() == 0) {
        log_fd = creat("killed", 0600);
        sigaction(SIGUSR1, &(struct sigaction){.sa_handler = tick, .sa_flags = SA_RESETHAND}, NULL);
        raise(SIGUSR1);
        raise(SIGUSR1);
        _exit(0);
    }
    SHOW(reap());
    show_file("killed");
}

int main(void) {
    SHOW(chdir(getenv("D")));
    children();
    passing();
    threads();
    signals();
    puts("done");
}
