/* Makes each call on the volume and on the current directory, and compares. */
#include "check.h"

#include <sys/file.h>
#include <sys/xattr.h>

static int fd, local_fd;

#define AGREE(name, remote_args, local_args)                                              \
    do {                                                                                  \
        _Static_assert(__builtin_types_compatible_p(__typeof__(cdafs_##name), __typeof__(name)), \
                       "the signature of " #name);                                        \
        errno = 0;                                                                        \
        long on_disk = name local_args;                                                   \
        int expected_errno = errno;                                                       \
        long on_volume = cdafs_##name remote_args;                                        \
        CHECK(on_volume == on_disk);                                                      \
        CHECK(on_volume != -1 || errno == expected_errno);                                \
    } while (0)
#define ON_PATH(name, ...) AGREE(name, (__VA_ARGS__), (__VA_ARGS__))
#define ON_FD(name, ...) AGREE(name, (fd, ##__VA_ARGS__), (local_fd, ##__VA_ARGS__))

static void open_both(const char *path, int flags)
{
    local_fd = open(path, flags, 0666);
    fd = cdafs_open(path, flags, 0666);
    CHECK(local_fd >= 0 && fd >= 0);
}

static void same_attributes(const char *path)
{
    struct stat got, expected;
    AGREE(lstat, (path, &got), (path, &expected));
    CHECK(got.st_mode == expected.st_mode && got.st_nlink == expected.st_nlink);
    CHECK(got.st_uid == expected.st_uid && got.st_gid == expected.st_gid);
    CHECK(S_ISDIR(got.st_mode) || got.st_size == expected.st_size);
    CHECK(labs(got.st_mtime - expected.st_mtime) < 600);
}

static void data(void)
{
    char got[16] = {0}, expected[16] = {0};
    struct iovec out[] = {{"ab", 2}, {NULL, 0}, {"cde", 3}};
    struct iovec in[] = {{got, 3}, {got + 3, 13}}, local_in[] = {{expected, 16}};
    const off_t far = (off_t)5 << 30;

    open_both("file", O_RDWR | O_CREAT | O_EXCL);
    ON_FD(write, "hello", 5);
    ON_FD(writev, out, 3);
    ON_FD(pwrite, "J", 1, 0);
    ON_FD(pwritev, out, 3, far);
    ON_FD(pwrite, "x", 1, -1);
    ON_FD(lseek, -2, SEEK_END);
    ON_FD(lseek, -1, SEEK_SET);
    ON_FD(lseek, 0, 77);
    ON_FD(lseek, 1, SEEK_DATA);
    ON_FD(lseek, far + 5, SEEK_HOLE);
    AGREE(read, (fd, got, 4), (local_fd, expected, 4));
    CHECK(memcmp(got, expected, 16) == 0);
    AGREE(readv, (fd, in, 2), (local_fd, local_in, 1));
    CHECK(memcmp(got, expected, 16) == 0);
    AGREE(preadv, (fd, in, 2, far - 3), (local_fd, local_in, 1, far - 3));
    CHECK(memcmp(got, expected, 16) == 0);
    AGREE(pread, (fd, got, 16, 0), (local_fd, expected, 16, 0));
    CHECK(memcmp(got, expected, 16) == 0);
    same_attributes("file");
    ON_FD(ftruncate, -1);
    ON_FD(ftruncate, 7);
    ON_FD(fallocate, 0, 0, 0);
    ON_FD(fallocate, 0, 100, 100);
    ON_FD(posix_fallocate, 0, -1);
    ON_FD(posix_fallocate, 0, 300);
    ON_FD(posix_fadvise, 0, 0, POSIX_FADV_SEQUENTIAL);
    ON_FD(posix_fadvise, 0, 0, 77);
    ON_FD(fdatasync);
    ON_FD(fsync);
    same_attributes("file");
    ON_FD(close);
    ON_FD(close);
    ON_PATH(truncate, "file", 3);
    ON_PATH(truncate, "file", -3);
    same_attributes("file");
}

static void copies_and_holes(void)
{
    char got[16] = {0}, expected[16] = {0};
    const off_t far = 1 << 24;
    open_both("sparse", O_RDWR | O_CREAT);
    ON_FD(pwrite, "0123456789", 10, far);
    ON_FD(lseek, 0, SEEK_HOLE);
    ON_FD(lseek, -1, SEEK_DATA);
    ON_FD(lseek, 0, SEEK_DATA);
    int source = fd, local_source = local_fd;
    off_t at = far + 7, local_at = at;
    uint64_t reads = cdafs_counter("requests_read");

    open_both("copy", O_RDWR | O_CREAT);
#define COPY(from, local_from, to, len, flags) \
    AGREE(copy_file_range, (source, from, fd, to, len, flags), \
          (local_source, local_from, local_fd, to, len, flags))
    COPY(NULL, NULL, NULL, 4, 0);
    COPY(&at, &local_at, NULL, 100, 0);
    COPY(&at, &local_at, NULL, 100, 0);
    COPY(NULL, NULL, &(off_t){9}, SIZE_MAX / 4, 0);
    COPY(NULL, NULL, NULL, 1, 1);
    CHECK(at == local_at && cdafs_counter("requests_read") == reads);
    ON_FD(lseek, 0, SEEK_CUR);
    AGREE(lseek, (source, 0, SEEK_CUR), (local_source, 0, SEEK_CUR));
    AGREE(pread, (fd, got, 16, 0), (local_fd, expected, 16, 0));
    CHECK(memcmp(got, expected, 16) == 0);
    ON_FD(close);
    COPY(NULL, NULL, NULL, 1, 0);
    AGREE(close, (source), (local_source));
}

static void descriptors(void)
{
    open_both("file", O_RDWR);
    int first = fd, local_first = local_fd;
    fd = cdafs_dup(first);
    local_fd = dup(local_first);
    CHECK(fd >= 0 && fd != first);
    AGREE(lseek, (first, 1, SEEK_SET), (local_first, 1, SEEK_SET));
    ON_FD(lseek, 0, SEEK_CUR);
    AGREE(fcntl, (first, F_SETFL, O_APPEND), (local_first, F_SETFL, O_APPEND));
    AGREE(close, (first), (local_first));
    CHECK((cdafs_fcntl(fd, F_GETFL) & (O_ACCMODE | O_APPEND)) == (O_RDWR | O_APPEND));
    ON_FD(write, "tail", 4);
    ON_FD(lseek, 0, SEEK_CUR);
    ON_FD(dup2, 200);
    ON_FD(dup2, -1);
    ON_FD(fcntl, F_DUPFD, 200);
    ON_PATH(lseek, 201, 0, SEEK_CUR);
    ON_PATH(close, 200);
    ON_PATH(close, 201);
    ON_FD(fcntl, 12345);
    ON_FD(flock, LOCK_EX | LOCK_NB);
    ON_FD(flock, 0);
    ON_FD(lockf, F_TLOCK, 10);
    ON_FD(lockf, F_TEST, 10);
    ON_FD(lockf, F_ULOCK, 10);
    ON_FD(close);
}

static void attributes(void)
{
    struct timespec times[] = {{1, 2}, {3, 4}}, omit[] = {{0, UTIME_OMIT}, {5, 6}};
    struct timespec bad[] = {{0, -7}, {0, 0}};
    struct stat got, expected;
    struct statvfs usage, local_usage;

    open_both("file", O_RDONLY);
    ON_FD(write, "x", 1);
    ON_FD(fchmod, 0640);
    ON_FD(fchown, -1, getgid());
    ON_FD(futimens, times);
    ON_PATH(utimensat, AT_FDCWD, "file", omit, 0);
    ON_PATH(utimensat, AT_FDCWD, "file", bad, 0);
    AGREE(fstat, (fd, &got), (local_fd, &expected));
    CHECK(got.st_mode == expected.st_mode && got.st_atim.tv_nsec == 2 && got.st_mtim.tv_sec == 5);
    ON_PATH(utimensat, AT_FDCWD, "file", NULL, 0);
    ON_PATH(chmod, "file", 0600);
    ON_PATH(chown, "file", getuid(), -1);
    ON_PATH(access, "file", R_OK | W_OK);
    ON_PATH(access, "file", X_OK);
    ON_PATH(access, "file", 64);
    same_attributes("file");
    AGREE(statvfs, (".", &usage), (".", &local_usage));
    CHECK(usage.f_blocks == local_usage.f_blocks && usage.f_namemax == 255);
    AGREE(statvfs, ("none", &usage), ("none", &local_usage));
    AGREE(fstatvfs, (fd, &usage), (local_fd, &local_usage));

    char value[64];
    ON_PATH(setxattr, "file", "user.a", "abc", 3, XATTR_CREATE);
    ON_PATH(lsetxattr, "file", "user.a", "abc", 3, XATTR_CREATE);
    ON_FD(fsetxattr, "user.b", NULL, 0, 0);
    ON_PATH(getxattr, "file", "user.a", NULL, 0);
    ON_PATH(lgetxattr, "file", "user.a", value, 2);
    AGREE(fgetxattr, (fd, "user.a", value, 3), (local_fd, "user.a", value + 3, 3));
    CHECK(memcmp(value, "abcabc", 6) == 0);
    ON_PATH(listxattr, "file", NULL, 0);
    ON_PATH(llistxattr, "file", value, 1);
    ON_FD(flistxattr, value, sizeof value);
    ON_PATH(removexattr, "file", "user.a");
    ON_PATH(lremovexattr, "file", "user.a");
    ON_FD(fremovexattr, "user.b");
    ON_FD(close);
}

static void names(void)
{
    char target[8] = {0};
    struct stat got, expected;
    struct timespec times[] = {{1, 2}, {3, 4}};

    ON_PATH(mkdir, "dir", 0777);
    ON_PATH(mkdir, "dir", 0777);
    ON_PATH(link, "file", "dir/hard");
    ON_PATH(symlink, "../file", "dir/soft");
    ON_PATH(mknod, "dir/fifo", S_IFIFO | 0666, 0);
    ON_PATH(mkfifo, "dir/fifo", 0666);
    ON_PATH(lchown, "dir/soft", -1, -1);
    AGREE(readlink, ("dir/soft", target, 4), ("dir/soft", target + 4, 4));
    CHECK(memcmp(target, "../f../f", 8) == 0);
    ON_PATH(readlink, "file", target, 4);
    AGREE(stat, ("dir/soft", &got), ("dir/soft", &expected));
    CHECK(got.st_mode == expected.st_mode && got.st_nlink == 2);
    open_both("dir", O_RDONLY | O_DIRECTORY);
    ON_FD(utimensat, "soft", times, AT_SYMLINK_NOFOLLOW);
    ON_FD(close);
    same_attributes("dir");
    same_attributes("dir/soft");
    same_attributes("dir/fifo");
    same_attributes("file");

    CDAFS_DIR *dir = cdafs_opendir("dir");
    CHECK(dir);
    for (int round = 0; round < 2; round++, cdafs_rewinddir(dir)) {
        int seen = 0;
        struct dirent *entry;
        errno = 0;
        while ((entry = round ? cdafs_readdir(dir) : cdafs_readdirplus(dir, &got))) {
            char path[300];
            sprintf(path, "dir/%s", entry->d_name);
            CHECK(cdafs_lstat(path, &expected) == 0 && entry->d_ino == expected.st_ino);
            CHECK(entry->d_type == IFTODT(expected.st_mode));
            CHECK(round || got.st_mode == expected.st_mode);
            seen++;
        }
        CHECK(errno == 0 && seen == 5);
    }
    CHECK(cdafs_closedir(dir) == 0);
    CHECK(!cdafs_opendir("file") && errno == ENOTDIR);

    ON_PATH(rmdir, "dir");
    ON_PATH(unlink, "dir");
    ON_PATH(rename, "dir", "dir/below");
    ON_PATH(rename, "dir/hard", "moved");
    ON_PATH(unlink, "dir/soft");
    ON_PATH(unlink, "dir/fifo");
    ON_PATH(rmdir, "dir");
    ON_PATH(unlink, "");
}

int main(void)
{
    umask(027);
    CHECK(cdafs_init(NULL) == 0);
    data();
    copies_and_holes();
    descriptors();
    attributes();
    names();
    CHECK(cdafs_disconnect() == 0);
}
