/*
 * A small page store on the direct API. It keeps 32 requests in flight, and the server moves each
 * page straight into or out of one of the store's own frames.
 *
 *     ./page_store rdma://server/data
 */
#include <cdafs.h>
#include <stdio.h>
#include <stdlib.h>

enum { PAGES = 256, FRAMES = 32, WORDS = 2048, READS = 2048 };

/* Every word of a page holds the page's number. */
typedef uint64_t page_t[WORDS];

static struct {
    int fd;
    cdafs_group_t *group;
    page_t *frames;
    uint64_t page_in[FRAMES];
} store;

static void check(int ok)
{
    if (!ok) {
        fprintf(stderr, "page_store: %s\n", cdafs_last_error());
        exit(1);
    }
}

/* A request's tag is its frame. */
static void start_write(int frame, int turn)
{
    struct iovec buffer = {store.frames[frame], sizeof(page_t)};
    store.page_in[frame] = turn;
    for (int word = 0; word < WORDS; word++)
        store.frames[frame][word] = turn;
    check(!cdafs_submit_write(store.group, store.fd, &buffer, 1, turn * sizeof(page_t), frame));
}

static void start_read(int frame, int turn)
{
    struct iovec buffer = {store.frames[frame], sizeof(page_t)};
    int page = store.page_in[frame] = turn * 97 % PAGES;
    check(!cdafs_submit_read(store.group, store.fd, &buffer, 1, page * sizeof(page_t), frame));
}

static void verify(int frame)
{
    for (int word = 0; word < WORDS; word++) {
        if (store.frames[frame][word] != store.page_in[frame]) {
            fprintf(stderr, "page_store: page %d is damaged\n", (int)store.page_in[frame]);
            exit(1);
        }
    }
}

/* Makes `count` requests. A frame gets its next one as soon as its last has completed. */
static void run(void (*start)(int frame, int turn), int count)
{
    cdafs_completion_t done[FRAMES];
    int started = 0, taken;

    for (; started < FRAMES && started < count; started++)
        start(started, started);
    while ((taken = cdafs_wait(store.group, done, FRAMES, -1)) > 0) {
        for (int i = 0; i < taken; i++) {
            check(done[i].result == sizeof(page_t));
            verify(done[i].tag);
            if (started < count)
                start(done[i].tag, started++);
        }
    }
    check(taken == 0);
}

int main(int argc, char **argv)
{
    check(cdafs_init(argc > 1 ? argv[1] : NULL) == 0);
    check((store.fd = cdafs_open("pages", O_RDWR | O_CREAT | O_TRUNC, 0644)) >= 0);
    check((store.group = cdafs_new_group()) != NULL);
    check((store.frames = cdafs_alloc(FRAMES * sizeof(page_t))) != NULL);

    run(start_write, PAGES);
    check(cdafs_fsync(store.fd) == 0);
    run(start_read, READS);
    printf("%d pages read and verified, %d at a time\n", READS, FRAMES);

    check(cdafs_free_group(store.group) == 0 && cdafs_free(store.frames) == 0);
    check(cdafs_disconnect() == 0);
    return 0;
}
