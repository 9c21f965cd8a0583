/* Prints what calls give, for comparison between a local disk and the volume. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

static inline long show(const char *call, long result) {
    printf("%s = %ld %s\n", call, result, result == -1 ? strerrorname_np(errno) : "");
    fflush(stdout);
    return result;
}

#define SHOW(call) show(#call, (long)(call))

static inline void show_file(const char *path) {
    char text[256] = "";
    int fd = open(path, O_RDONLY);
    printf("%s: %zd ", path, read(fd, text, sizeof text - 1));
    puts(text);
    fflush(stdout);
    close(fd);
}
