/* Every mistake gets its errno and a sentence, and the library works afterwards. */
#include "check.h"

#include <limits.h>
#include <sys/mman.h>

static void without_a_connection(void)
{
    CHECK(*cdafs_last_error() == 0);
    REFUSED(cdafs_open("file", O_RDONLY, 0), ENOTCONN, "cdafs_init");
    REFUSED(cdafs_disconnect(), ENOTCONN, "cdafs_init");
    REFUSED(cdafs_fsync(3), EBADF, "descriptor 3");
    REFUSED(cdafs_init("\xff"), EINVAL, "UTF-8");
    REFUSED(cdafs_init("ftp://127.0.0.1"), EINVAL, "ftp");
    REFUSED(cdafs_init("shm:///nonexistent?cahce=1M"), EINVAL, "\"cache\"");
    CHECK(cdafs_init("shm:///nonexistent?timeout=0.2") == -1);
    CHECK(strstr(cdafs_last_error(), "/nonexistent"));
}

static void descriptors(void)
{
    const int bad[] = {-1, 0, 2, 999, INT_MAX, INT_MIN};
    char byte;
    struct stat attributes;
    cdafs_view_t view;
    for (size_t i = 0; i < sizeof bad / sizeof *bad; i++) {
        REFUSED(cdafs_read(bad[i], &byte, 1), EBADF, "descriptor");
        REFUSED(cdafs_write(bad[i], &byte, 1), EBADF, "descriptor");
        REFUSED(cdafs_lseek(bad[i], 0, SEEK_SET), EBADF, "descriptor");
        REFUSED(cdafs_fstat(bad[i], &attributes), EBADF, "descriptor");
        REFUSED(cdafs_fcntl(bad[i], F_GETFL), EBADF, "descriptor");
        REFUSED(cdafs_view(bad[i], 0, &view), EBADF, "descriptor");
        REFUSED(cdafs_dup(bad[i]), EBADF, "descriptor");
        REFUSED(cdafs_close(bad[i]), EBADF, "descriptor");
    }
    CDAFS_DIR *dir = cdafs_opendir("/");
    CHECK(dir && cdafs_closedir(dir) == 0);
    REFUSED(cdafs_closedir(dir), EBADF, "directory stream");
    CHECK(!cdafs_readdir(NULL) && errno == EBADF);
}

static void pointers(int fd)
{
    struct iovec null = {NULL, 1}, huge[] = {{&fd, SSIZE_MAX}, {&fd, 1}};
    REFUSED(cdafs_open(NULL, O_RDONLY, 0), EFAULT, "NULL");
    REFUSED(cdafs_rename("file", NULL), EFAULT, "NULL");
    REFUSED(cdafs_stat("file", NULL), EFAULT, "NULL");
    REFUSED(cdafs_read(fd, NULL, 1), EFAULT, "NULL");
    REFUSED(cdafs_write(fd, NULL, 1), EFAULT, "NULL");
    REFUSED(cdafs_preadv(fd, NULL, 1, 0), EFAULT, "NULL");
    REFUSED(cdafs_pwritev(fd, &null, 1, 0), EFAULT, "NULL");
    REFUSED(cdafs_fcntl(fd, F_SETLK, NULL), EFAULT, "NULL");
    REFUSED(cdafs_getxattr("file", NULL, NULL, 0), EFAULT, "NULL");
    REFUSED(cdafs_view(fd, 0, NULL), EFAULT, "NULL");
    REFUSED(cdafs_write(fd, &fd, SIZE_MAX), EINVAL, "length");
    REFUSED(cdafs_readv(fd, huge, 2), EINVAL, "length");
    REFUSED(cdafs_readv(fd, huge, -1), EINVAL, "buffers");
    CHECK(cdafs_write(fd, NULL, 0) == 0);
    CHECK(cdafs_counter(NULL) == 0 && errno == EFAULT);
    CHECK(cdafs_counter("request") == 0 && strstr(cdafs_last_error(), "requests"));
}

/* Together the buffers are larger than any address space, though all but one are the same. */
static void vast_vectors(int fd)
{
    static struct iovec parts[1024];
    const size_t len = (size_t)1 << 38;
    char first[2], *rest = mmap(NULL, len, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CHECK(rest != MAP_FAILED && mprotect(rest, 4096, PROT_READ | PROT_WRITE) == 0);
    for (int i = 0; i < 1024; i++)
        parts[i] = i ? (struct iovec){rest, len} : (struct iovec){first, 2};
    CHECK(cdafs_preadv(fd, parts, 1024, 1) == 5 && !memcmp(first, "nt", 2) && !strcmp(rest, "act"));
    REFUSED(cdafs_pwritev(fd, parts, 1024, 0), ENOMEM, "fewer");
}

static void names(void)
{
    static char name[5000];
    REFUSED(cdafs_open("missing", O_RDONLY, 0), ENOENT, "missing");
    REFUSED(cdafs_open("../outside", O_WRONLY | O_CREAT, 0644), EACCES, "out of the volume");
    memset(name, 'x', 256);
    REFUSED(cdafs_mkdir(name, 0755), ENAMETOOLONG, "too long");
    memset(name, '/', sizeof name - 1);
    REFUSED(cdafs_unlink(name), ENAMETOOLONG, "too long");
}

int main(void)
{
    char text[8] = "";
    without_a_connection();
    CHECK(cdafs_init(NULL) == 0);
    REFUSED(cdafs_init(NULL), EISCONN, "cdafs_disconnect");
    int fd = create("file");
    descriptors();
    pointers(fd);
    names();
    put(fd, "intact");
    vast_vectors(fd);

    CHECK(cdafs_disconnect() == 0 && cdafs_init(NULL) == 0);
    REFUSED(cdafs_read(fd, text, 7), EBADF, "not open");
    CHECK(cdafs_read(create("file"), text, 7) == 6 && !strcmp(text, "intact"));
    CHECK(cdafs_disconnect() == 0 && unsetenv("DAFS_SERVER") == 0);
    REFUSED(cdafs_init(NULL), EINVAL, "DAFS_SERVER");
}
