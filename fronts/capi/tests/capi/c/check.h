/* What the C tests share. */
#define _GNU_SOURCE
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <cdafs.h>

#define CHECK(condition)                                                                  \
    do {                                                                                  \
        if (!(condition)) {                                                               \
            fprintf(stderr, "%s:%d: %s\n  errno: %s\n  last error: %s\n", __FILE__,       \
                    __LINE__, #condition, strerror(errno), cdafs_last_error());           \
            _exit(1);                                                                     \
        }                                                                                 \
    } while (0)

/* The call gives -1, that errno, and a sentence with `word` in it. */
#define REFUSED(call, expected, word)                                                     \
    do {                                                                                  \
        errno = 0;                                                                        \
        CHECK((call) == -1 && errno == (expected) && strstr(cdafs_last_error(), word));   \
    } while (0)

static inline int create(const char *path)
{
    int fd = cdafs_open(path, O_RDWR | O_CREAT, 0644);
    CHECK(fd >= 0);
    return fd;
}

static inline void put(int fd, const char *text)
{
    CHECK(cdafs_write(fd, text, strlen(text)) == (ssize_t)strlen(text));
}
