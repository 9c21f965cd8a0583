/* Closes one file, keeps another open, and becomes a daemon. The parent ends by _exit. */
#include "check.h"

#include <unistd.h>

int main(void)
{
    CHECK(cdafs_init(NULL) == 0);
    int closed = create("closed"), open = create("open");
    put(closed, "pid file");
    CHECK(cdafs_close(closed) == 0);
    put(open, "log");
    CHECK(daemon(1, 1) == 0);
}
