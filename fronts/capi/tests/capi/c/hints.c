/* Priorities, policies, managers and views. */
#include "check.h"

static void hints(int fd)
{
    errno = 0;
    CHECK(cdafs_get_priority("file") == 0 && cdafs_get_policy(0) == CDAFS_LRU);
    CHECK(cdafs_set_priority("file", -1) == 0 && cdafs_set_policy(-1, CDAFS_MRU) == 0);
    errno = 0;
    CHECK(cdafs_get_priority("file") == -1 && errno == 0 && cdafs_get_policy(-1) == CDAFS_MRU);
    CHECK(cdafs_set_temppri(fd, 0, 0, 1) == 0);
    REFUSED(cdafs_get_priority("missing"), ENOENT, "missing");
    REFUSED(cdafs_set_policy(0, 99), EINVAL, "CDAFS_MRU");
    REFUSED(cdafs_set_temppri(fd, 2, 1, 0), EINVAL, "first block");
    REFUSED(cdafs_set_temppri(fd, -1, 1, 0), EINVAL, "negative");
}

static void managers(void)
{
    int manager = cdafs_new_manager();
    CHECK(manager > 0 && cdafs_use_manager(manager) == 0);
    CHECK(cdafs_get_policy(-1) == CDAFS_LRU && cdafs_set_policy(-1, CDAFS_AUTO) == 0);
    CHECK(cdafs_use_manager(0) == 0 && cdafs_get_policy(-1) == CDAFS_MRU);
    CHECK(cdafs_use_manager(manager) == 0 && cdafs_get_policy(-1) == CDAFS_AUTO);
    CHECK(cdafs_free_manager(manager) == 0 && cdafs_get_policy(-1) == CDAFS_MRU);
    REFUSED(cdafs_use_manager(manager), EINVAL, "no manager");
    REFUSED(cdafs_free_manager(0), EINVAL, "no manager");
}

int main(void)
{
    cdafs_view_t old, new, end;
    CHECK(cdafs_init(NULL) == 0);
    int fd = create("file");
    put(fd, "-old");
    hints(fd);
    managers();

    CHECK(cdafs_view(fd, 1, &old) == 0 && cdafs_pwrite(fd, "new", 3, 1) == 3);
    CHECK(cdafs_view(fd, 1, &new) == 0 && cdafs_view(fd, 4, &end) == 0 && end.len == 0);
    CHECK(cdafs_disconnect() == 0);
    CHECK(old.len == 3 && !memcmp(old.data, "old", 3) && !memcmp(new.data, "new", 3));
    CHECK(cdafs_release_view(&old) == 0);
    REFUSED(cdafs_release_view(&old), EINVAL, "view");
    CHECK(cdafs_release_view(&new) == 0 && cdafs_release_view(&end) == 0);
}
