/* Registered memory, completion groups, chains and the recall callback. */
#include "check.h"

#include <stdatomic.h>
#include <sys/epoll.h>
#include <sys/wait.h>

static cdafs_group_t *group;
static char *memory;
static int fd;

static cdafs_completion_t completed(uint64_t tag)
{
    cdafs_completion_t done;
    CHECK(cdafs_wait(group, &done, 1, -1) == 1 && done.tag == tag);
    return done;
}

static void transfers(void)
{
    static char own[8192] = "HE";
    struct iovec parts[] = {{memory + 100, 2}, {NULL, 0}, {own + 5, 100}}, one = {own, 2};
    CHECK(cdafs_register(own, sizeof own) == 0);
    REFUSED(cdafs_register(own + 1, 1), EEXIST, "already");

    put(fd, "hello");
    CHECK(cdafs_submit_read(group, fd, parts, 3, 0, 1) == 0);
    REFUSED(cdafs_deregister(own), EBUSY, "completion");
    CHECK(completed(1).result == 5 && !memcmp(memory + 100, "he", 2) && !strcmp(own + 5, "llo"));

    char text[8] = "";
    CHECK(cdafs_submit_write(group, fd, &one, 1, 0, 2) == 0 && completed(2).result == 2);
    CHECK(cdafs_pread(fd, text, 7, 0) == 5 && !strcmp(text, "HEllo"));
    CHECK(cdafs_advise_server(fd, 0, 0, POSIX_FADV_WILLNEED) == 0);

    CHECK(cdafs_deregister(own) == 0);
    REFUSED(cdafs_submit_read(group, fd, &one, 1, 0, 0), EFAULT, "not registered");
    REFUSED(cdafs_submit_read(group, fd, &(struct iovec){memory + 1, 4096}, 1, 0, 0), EFAULT, "outside");
    REFUSED(cdafs_submit_read(group, 999, parts, 1, 0, 0), EBADF, "descriptor");
    REFUSED(cdafs_submit_read(NULL, fd, parts, 1, 0, 0), EINVAL, "group");
}

static void chains_through_epoll(void)
{
    struct iovec whole = {memory, 4096};
    struct epoll_event event = {.events = EPOLLIN};
    cdafs_completion_t done[2];
    int epoll = epoll_create1(0);
    CHECK(epoll_ctl(epoll, EPOLL_CTL_ADD, cdafs_group_fd(group), &event) == 0);
    CHECK(epoll_wait(epoll, &event, 1, 0) == 0 && cdafs_wait(group, done, 2, -1) == 0);

    CHECK(cdafs_submit_read_file(group, "file", &whole, 1, 1, 3) == 0);
    CHECK(epoll_wait(epoll, &event, 1, -1) == 1 && cdafs_wait(group, done, 2, 0) == 1);
    CHECK(done[0].tag == 3 && done[0].result == 4 && !memcmp(memory, "Ello", 4));
    CHECK(epoll_wait(epoll, &event, 1, 0) == 0);

    CHECK(cdafs_submit_read_file(group, "missing", &whole, 1, 0, 4) == 0);
    CHECK(completed(4).error == ENOENT && strstr(cdafs_last_error(), "No such file"));
}

static void write_back(void *calls, off_t start, off_t len, int kept)
{
    CHECK(start == 0 && len == 0 && kept != CDAFS_DELEGATION_WRITE);
    if (atomic_fetch_add((atomic_int *)calls, 1) == 0)
        CHECK(cdafs_pwrite(fd, "saved", 5, 0) == 5);
}

static void recall(void)
{
    atomic_int calls = 0;
    int status;
    CHECK(cdafs_request_delegation(fd, CDAFS_DELEGATION_WRITE) == CDAFS_DELEGATION_WRITE);
    CHECK(cdafs_on_recall(fd, write_back, &calls) == 0);
    if (fork() == 0) {
        char text[8] = "";
        CHECK(cdafs_init(NULL) == 0);
        CHECK(cdafs_read(cdafs_open("file", O_RDONLY, 0), text, 7) == 5 && !strcmp(text, "saved"));
        exit(0);
    }
    CHECK(wait(&status) > 0 && status == 0);
    CHECK(calls == 1 && cdafs_delegation(fd) != CDAFS_DELEGATION_WRITE);
    CHECK(cdafs_on_recall(fd, NULL, NULL) == 0);
}

int main(void)
{
    CHECK(cdafs_init(NULL) == 0);
    CHECK((group = cdafs_new_group()) && (memory = cdafs_alloc(4096)));
    fd = create("file");
    CHECK(cdafs_delegation(fd) == CDAFS_DELEGATION_WRITE);
    transfers();
    chains_through_epoll();
    recall();

    CHECK(cdafs_submit_read(group, fd, &(struct iovec){memory, 5}, 1, 0, 5) == 0);
    CHECK(cdafs_close(fd) == 0 && cdafs_free_group(group) == 0);
    REFUSED(cdafs_free_group(group), EINVAL, "group");
    CHECK(cdafs_disconnect() == 0 && !memcmp(memory, "saved", 5) && cdafs_free(memory) == 0);
    REFUSED(cdafs_free(memory), EINVAL, "registered");
}
