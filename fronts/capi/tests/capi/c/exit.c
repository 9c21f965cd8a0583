/* Writes at every stage of an exit, and never disconnects. */
#include "check.h"

static int fd;

static void in_handler(void)
{
    put(fd, " handler");
}

__attribute__((destructor(101))) static void in_last_destructor(void)
{
    put(fd, " destructor");
}

int main(void)
{
    /* Registered first, so it runs after any handler that the library might register. */
    atexit(in_handler);
    CHECK(cdafs_init(NULL) == 0);
    fd = create("log");
    put(fd, "main");
    exit(0);
}
