/* O_DIRECT by F_SETFL, as the counters show it; and the version. */
#include "check.h"

#if CDAFS_VERSION_NUMBER < 1000
#error the version is a number that the preprocessor can compare
#endif

/* The call sends that many requests of that kind. */
#define SENDS(call, kind, count)                                                          \
    do {                                                                                  \
        uint64_t before = cdafs_counter("requests_" kind);                                \
        CHECK((call) >= 0 && cdafs_counter("requests_" kind) - before == (count));        \
    } while (0)

int main(void)
{
    char got[4] = "";
    CHECK(cdafs_init(NULL) == 0);
    int fd;
    SENDS(fd = create("file"), "open", 1);
    SENDS(cdafs_pwrite(fd, "abc", 3, 0), "write", 0);
    SENDS(cdafs_pread(fd, got, 3, 0), "read", 0);

    CHECK(cdafs_fcntl(fd, F_SETFL, O_DIRECT) == 0 && cdafs_fcntl(fd, F_GETFL) & O_DIRECT);
    SENDS(cdafs_pread(fd, got, 3, 0), "read", 1);
    SENDS(cdafs_pwrite(fd, "X", 1, 1), "write", 1);
    CHECK(!strcmp(got, "abc") && cdafs_counter("dirty_bytes") == 0);

    CHECK(cdafs_fcntl(fd, F_SETFL, 0) == 0 && !(cdafs_fcntl(fd, F_GETFL) & O_DIRECT));
    CHECK(cdafs_pread(fd, got, 3, 0) == 3 && !strcmp(got, "aXc"));
    SENDS(cdafs_pread(fd, got, 3, 0), "read", 0);
    SENDS(cdafs_lock(fd, 0, 1, 0), "lock", 1);
    SENDS(cdafs_mkdir("dir", 0755), "names", 1);
    CHECK(cdafs_flush() == 0);

    const char *kinds[] = {"lookup", "open",  "close", "list",       "stat", "setattr", "names",
                           "read",   "write", "sync",  "delegation", "lock", "other"};
    uint64_t sum = 0;
    errno = 0;
    for (size_t i = 0; i < sizeof kinds / sizeof *kinds; i++) {
        char name[32];
        sprintf(name, "requests_%s", kinds[i]);
        sum += cdafs_counter(name);
    }
    CHECK(errno == 0 && sum == cdafs_counter("requests"));
    CHECK(!strcmp(cdafs_version(), CDAFS_VERSION));
    puts(CDAFS_VERSION);
}
