/* Uses cached data in a thread that dies of any system call, and counts its allocations. */
#include "check.h"

#include <linux/filter.h>
#include <linux/seccomp.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stddef.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

static __thread long allocations;
static atomic_int finished;
static long allocated;

void *__libc_malloc(size_t);

void *malloc(size_t size)
{
    allocations++;
    return __libc_malloc(size);
}

static void forbid_system_calls(void)
{
    struct sock_filter filter[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_exit, 1, 0),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    struct sock_fprog program = {sizeof filter / sizeof *filter, filter};
    CHECK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
    CHECK(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program) == 0);
}

static void use_file(void)
{
    static char buffer[20000];
    struct stat attributes;
    int fd = cdafs_open("dir/file", O_RDONLY, 0);
    long before = allocations;
    CHECK(cdafs_read(fd, buffer, sizeof buffer) == sizeof buffer);
    CHECK(cdafs_pread(fd, buffer, 100, 30000) == 100);
    /* The last block too, or its read-ahead could land while the silent thread holds the file. */
    CHECK(cdafs_pread(fd, buffer, 100, 39900) == 100);
    allocated += allocations - before;
    CHECK(cdafs_fstat(fd, &attributes) == 0 && cdafs_stat("dir/file", &attributes) == 0);
    CHECK(cdafs_close(fd) == 0);
}

static void *use_silently(void *unused)
{
    use_file();
    forbid_system_calls();
    allocated = 0;
    for (int round = 0; round < 1000; round++)
        use_file();
    finished = 1;
    syscall(SYS_exit, 0);
    return unused;
}

int main(void)
{
    pthread_t thread;
    CHECK(cdafs_init(NULL) == 0);
    use_file();
    uint64_t requests = cdafs_counter("requests");
    CHECK(requests > 0);
    CHECK(pthread_create(&thread, NULL, use_silently, NULL) == 0);
    while (!finished)
        usleep(1000);
    CHECK(cdafs_counter("requests") == requests);
    printf("%ld allocations in reads\n", allocated);
    CHECK(cdafs_disconnect() == 0);
}
