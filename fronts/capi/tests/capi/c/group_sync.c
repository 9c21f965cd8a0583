/* Syncs in a completion group. */
#include "check.h"

enum { WRITES = 100, PAGE = 16384, SYNC = 1000 };

int main(void)
{
    cdafs_completion_t done;
    CHECK(cdafs_init(NULL) == 0);
    cdafs_group_t *group = cdafs_new_group();
    struct iovec page = {cdafs_alloc(PAGE), PAGE};
    int fd = create("pages");
    for (int i = 0; i < WRITES; i++)
        CHECK(cdafs_submit_write(group, fd, &page, 1, (off_t)i * PAGE, i) == 0);
    CHECK(cdafs_submit_sync(group, fd, SYNC) == 0 && cdafs_close(fd) == 0);
    for (int i = 0; i <= WRITES; i++) {
        CHECK(cdafs_wait(group, &done, 1, -1) == 1 && done.error == 0);
        CHECK(i < WRITES ? done.tag < WRITES : done.tag == SYNC && done.result == 0);
    }

    int path = cdafs_open("pages", O_PATH, 0);
    CHECK(cdafs_submit_sync(group, path, SYNC) == 0);
    CHECK(cdafs_wait(group, &done, 1, -1) == 1 && done.error == EBADF);
    REFUSED(cdafs_submit_sync(group, 999, SYNC), EBADF, "not open");

    /* More syncs than run at once. With no flush at the end, only they can have sent the data. */
    fd = create("delayed");
    put(fd, "synced");
    for (int i = 0; i < 40; i++)
        CHECK(cdafs_submit_sync(group, fd, SYNC) == 0);
    CHECK(cdafs_free_group(group) == 0);
    _exit(0);
}
