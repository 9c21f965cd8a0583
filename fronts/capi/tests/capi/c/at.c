/* The calls that take a directory descriptor, on the volume and on the current directory. */
#include "check.h"

/* Two directories on each side. */
static int a, b, local_a, local_b;

/* The arguments name the directories as A and B. */
#define AGREE(name, ...)                                                                  \
    do {                                                                                  \
        _Static_assert(__builtin_types_compatible_p(__typeof__(cdafs_##name), __typeof__(name)), \
                       "the signature of " #name);                                        \
        __attribute__((unused)) int A = local_a, B = local_b;                             \
        errno = 0;                                                                        \
        long on_disk = name(__VA_ARGS__);                                                 \
        int expected_errno = errno;                                                       \
        A = a, B = b;                                                                     \
        long on_volume = cdafs_##name(__VA_ARGS__);                                       \
        CHECK(on_volume == on_disk && (on_volume != -1 || errno == expected_errno));      \
    } while (0)

static void create_in(int dir, int local_dir, const char *name, const char *text)
{
    int fd = cdafs_openat(dir, name, O_WRONLY | O_CREAT, 0644);
    put(fd, text);
    CHECK(cdafs_close(fd) == 0 && close(openat(local_dir, name, O_WRONLY | O_CREAT, 0644)) == 0);
}

static int holds(int dir, const char *path, const char *text)
{
    char got[16] = "";
    int fd = cdafs_openat(dir, path, O_RDONLY, 0);
    return fd >= 0 && cdafs_read(fd, got, 15) >= 0 && cdafs_close(fd) == 0 && !strcmp(got, text);
}

static void namesakes(void)
{
    struct stat got;
    char target[16] = "";

    create_in(a, local_a, "x", "one");
    create_in(b, local_b, "y", "two");
    AGREE(mkdirat, A, "sub", 0755);
    AGREE(mkdirat, A, "sub", 0755);
    AGREE(symlinkat, "../a/x", B, "soft");
    AGREE(readlinkat, B, "soft", target, sizeof target);
    AGREE(fstatat, B, "soft", &got, 0);
    CHECK(S_ISREG(got.st_mode) && got.st_size == 3 && !strcmp(target, "../a/x"));
    AGREE(fstatat, B, "soft", &got, AT_SYMLINK_NOFOLLOW);
    CHECK(S_ISLNK(got.st_mode));
    AGREE(fstatat, B, "", &got, AT_EMPTY_PATH);
    CHECK(S_ISDIR(got.st_mode));
    AGREE(fstatat, B, "", &got, 0);
    AGREE(fstatat, B, "x", &got, 0);
    AGREE(fstatat, B, "y", &got, 1 << 20);
    AGREE(fstatat, 999, "y", &got, 0);
    AGREE(linkat, B, "soft", A, "hard", AT_SYMLINK_FOLLOW);
    AGREE(linkat, B, "soft", A, "soft", 0);
    AGREE(fchmodat, A, "hard", 0600, 0);
    AGREE(fchownat, A, "soft", -1, -1, AT_SYMLINK_NOFOLLOW);
    AGREE(fstatat, A, "sub/../../a/./x", &got, 0);
    CHECK(got.st_nlink == 2 && (got.st_mode & 0777) == 0600);
    AGREE(mkfifoat, A, "fifo", 0644);
    AGREE(mknodat, A, "fifo", S_IFIFO | 0644, 0);
    AGREE(symlinkat, "nowhere", A, "dangling");
    AGREE(faccessat, A, "dangling", F_OK, 0);
    AGREE(faccessat, A, "dangling", F_OK, AT_SYMLINK_NOFOLLOW);
    AGREE(faccessat, A, "x", X_OK, AT_EACCESS);
    AGREE(renameat2, A, "x", B, "y", RENAME_NOREPLACE);
    AGREE(renameat2, A, "x", B, "y", RENAME_EXCHANGE);
    CHECK(holds(a, "x", "two") && holds(b, "y", "one"));
    AGREE(renameat2, A, "x", B, "none", RENAME_EXCHANGE);
    AGREE(renameat, A, "x", B, "z");
    AGREE(unlinkat, A, "sub", 0);
    AGREE(unlinkat, B, "z", AT_REMOVEDIR);
    AGREE(unlinkat, A, "sub", AT_REMOVEDIR);
    AGREE(unlinkat, A, "fifo", 0);
}

static void a_descriptor_follows_its_directory(void)
{
    CHECK(cdafs_mkdir("deep", 0755) == 0 && cdafs_rename("b", "deep/moved") == 0);
    CHECK(cdafs_mkdir("b", 0755) == 0 && cdafs_utimensat(b, "z", NULL, 0) == 0);
    CHECK(holds(b, "z", "two") && holds(b, "../moved/z", "two") && holds(b, "../../a/hard", "one"));
    CHECK(holds(b, "/a/hard", "one"));
    /* A cached name at the root is no answer for a directory. */
    put(create("top"), "root");
    CHECK(holds(AT_FDCWD, "top", "root") && !holds(b, "top", "root"));
    REFUSED(cdafs_openat(b, "../../../top", O_RDONLY, 0), EACCES, "out of the volume");
    REFUSED(cdafs_openat(create("top"), "x", O_RDONLY, 0), ENOTDIR, "directory");

    CDAFS_DIR *listing = cdafs_opendirat(b, ".");
    struct stat got;
    int names = 0;
    while (cdafs_readdirplus(listing, &got))
        names++;
    CHECK(names == 5 && cdafs_closedir(listing) == 0);

    /* After another client's move, the old parent must not pass for "..". */
    cdafs_connection_t *other = cdafs_connect(NULL);
    int root = cdafs_open_root(other);
    CHECK(cdafs_renameat(root, "deep/moved", root, "a/again") == 0 && holds(b, "z", "two"));
    REFUSED(cdafs_mkdirat(b, "../misplaced", 0755), ENOENT, "moved");
    int gone = cdafs_open("deep", O_RDONLY, 0);
    CHECK(cdafs_unlinkat(root, "deep", AT_REMOVEDIR) == 0);
    REFUSED(cdafs_openat(gone, "new", O_WRONLY | O_CREAT, 0644), ENOENT, "new");
    CHECK(cdafs_end(other) == 0);
}

static void temporary_files(void)
{
    char first[] = "a/tmp.XXXXXX", second[] = "tmp.XXXXXX", bad[] = "tmp.XXX";
    struct stat got;
    int fd = cdafs_mkstemp(first);
    put(fd, "mine");
    CHECK(cdafs_mkstempat(a, second) >= 0 && strcmp(first + 2, second) && !strstr(first, "XXXXXX"));
    CHECK(holds(AT_FDCWD, first, "mine") && holds(a, second, ""));
    CHECK(cdafs_fstat(fd, &got) == 0 && (got.st_mode & 0777) == 0600);
    fd = cdafs_openat(a, ".", O_TMPFILE | O_WRONLY, 0644);
    put(fd, "unnamed");
    CHECK(cdafs_linkat(fd, "", b, "named", AT_EMPTY_PATH) == 0 && holds(b, "named", "unnamed"));
    REFUSED(cdafs_mkstemp(bad), EINVAL, "XXXXXX");
    REFUSED(cdafs_mkstemp(NULL), EFAULT, "template");
}

int main(void)
{
    CHECK(cdafs_init(NULL) == 0);
    AGREE(mkdirat, AT_FDCWD, "a", 0755);
    AGREE(mkdirat, AT_FDCWD, "b", 0755);
    a = cdafs_open("a", O_RDONLY | O_DIRECTORY, 0), b = cdafs_open("b", O_PATH, 0);
    local_a = open("a", O_RDONLY | O_DIRECTORY), local_b = open("b", O_PATH);
    namesakes();
    a_descriptor_follows_its_directory();
    temporary_files();
    REFUSED(cdafs_rename("top", "no/where"), ENOENT, "\"top\" to \"no/where\"");
    REFUSED(cdafs_link("top", "no/where"), ENOENT, "\"top\" to \"no/where\"");
    CHECK(cdafs_disconnect() == 0);
}
