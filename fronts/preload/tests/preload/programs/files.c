#include "show.h"
#include <poll.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/sendfile.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <sys/xattr.h>

static char buffer[64];
static struct stat status;

static void descriptors(void) {
    int fd = SHOW(open("file", O_RDWR | O_CREAT | O_EXCL, 0640));
    SHOW(open("/dev/null", O_RDONLY));
    SHOW(write(fd, "0123456789", 10));
    int copy = SHOW(dup(fd));
    SHOW(lseek(copy, 2, SEEK_SET));
    SHOW(read(fd, buffer, 3));
    SHOW(lseek(copy, 0, SEEK_CUR));
    SHOW(fcntl(fd, F_DUPFD_CLOEXEC, 100));
    SHOW(fcntl(100, F_GETFD));
    SHOW(fcntl(100, F_SETFL, O_APPEND));
    SHOW(fcntl(fd, F_GETFL));
    SHOW(write(fd, "end", 3));
    SHOW(lseek(copy, 0, SEEK_CUR));
    SHOW(dup2(4, copy));
    SHOW(read(copy, buffer, 1));
    SHOW(dup2(fd, fd));
    SHOW(dup3(fd, fd, 0));
    SHOW(poll(&(struct pollfd){fd, POLLIN, 0}, 1, 0));
    SHOW(isatty(fd));
    SHOW(close(fd));
    SHOW(close(fd));
    SHOW(pread(100, buffer, 4, 9));
    for (int each = 3; each < 1024; each++)
        close(each);
    show_file("file");
    closefrom(3);
    show_file("file");
    SHOW(syscall(SYS_close_range, 3, ~0U, 0));
    show_file("file");
}

static void data(void) {
    int fd = open("data", O_RDWR | O_CREAT, 0600), in = open("file", O_RDONLY), left = 0;
    struct iovec parts[] = {{"ab", 2}, {"", 0}, {"cde", 3}}, into[] = {{buffer, 1}, {buffer + 8, 9}};
    SHOW(writev(fd, parts, 3));
    SHOW(pwritev2(fd, parts, 3, -1, RWF_DSYNC));
    SHOW(preadv(fd, into, 2, 1));
    puts(buffer + 8);
    off_t from = 3;
    SHOW(copy_file_range(in, &from, fd, NULL, 4, 0));
    SHOW(sendfile(fd, in, NULL, 100));
    SHOW(from + lseek(in, 0, SEEK_CUR));
    show_file("data");
    SHOW(lseek(fd, 5, SEEK_DATA));
    SHOW(ioctl(fd, FIONREAD, &left) + left);
    SHOW(lseek(fd, 500, SEEK_HOLE));
    SHOW(lseek(fd, -1, SEEK_SET));
    SHOW(pread(fd, buffer, 1, -1));
    SHOW(write(in, "x", 1));
    SHOW(lseek(in, 0, SEEK_CUR));
    SHOW(ftruncate(in, 0));
    SHOW(posix_fallocate(fd, 0, 9000));
    SHOW(posix_fadvise(fd, 0, 0, POSIX_FADV_SEQUENTIAL));
    SHOW(fdatasync(fd));
    puts(mmap(NULL, 9000, PROT_READ, MAP_PRIVATE, fd, 0));
    SHOW(unlink("data"));
    SHOW(pwrite(fd, "x", 1, 20000));
    SHOW(fstat(fd, &status) + status.st_size + status.st_nlink);
    SHOW(close(fd) + close(in));
}

static void names(void) {
    SHOW(mkdir("dir", 0777));
    int dir = SHOW(open("dir", O_RDONLY | O_DIRECTORY));
    SHOW(read(dir, buffer, 1));
    SHOW(rename("dir", "moved") + mkdir("dir", 0700));
    SHOW(close(openat(dir, "inner", O_WRONLY | O_CREAT, 0666)));
    SHOW(access("moved/inner", W_OK));
    SHOW(symlinkat("../file", dir, "link"));
    SHOW(readlinkat(dir, "link", buffer, 4));
    SHOW(openat(dir, "link", O_RDONLY | O_NOFOLLOW));
    SHOW(linkat(dir, "link", AT_FDCWD, "hard", AT_SYMLINK_FOLLOW));
    SHOW(fstatat(dir, "link", &status, 0) + status.st_nlink);
    SHOW(fstatat(dir, "", &status, AT_EMPTY_PATH) + status.st_mode);
    SHOW(fstatat(dir, "", &status, 0));
    SHOW(renameat2(dir, "inner", dir, "../hard", RENAME_NOREPLACE));
    SHOW(renameat2(dir, "inner", dir, "../hard", RENAME_EXCHANGE));
    SHOW(fchmodat(dir, "inner", 0604, AT_SYMLINK_NOFOLLOW));
    SHOW(fchmodat(dir, "link", 0604, AT_SYMLINK_NOFOLLOW));
    SHOW(utimensat(dir, "link", (struct timespec[]){{0, UTIME_OMIT}, {77, 5}}, 0));
    struct statx all;
    SHOW(statx(dir, "inner", 0, STATX_BASIC_STATS, &all) + all.stx_mtime.tv_sec);
    SHOW(syscall(SYS_statx, dir, "inner", 0, STATX_BASIC_STATS, &all) + all.stx_size);
    SHOW(setxattr("file", "user.name", "value", 5, 0));
    SHOW(getxattr("moved/link", "user.name", NULL, 0));
    SHOW(listxattr("file", buffer, 2));
    SHOW(unlinkat(AT_FDCWD, "dir", 0));
    SHOW(remove("dir"));
    int path = open("file", O_PATH);
    SHOW(read(path, buffer, 1));
    SHOW(openat(path, "below", O_RDONLY));
    SHOW(fchdir(path));
    SHOW(fchdir(dir));
    puts(get_current_dir_name());
    puts(realpath("link", NULL));
    SHOW(getcwd(buffer, 2) ? 0 : -1);
    char name[] = "tXXXXXX.c", directory[] = "dXXXXXX";
    SHOW(close(mkstemps(name, 2)) + unlink(name) + rmdir(mkdtemp(directory)));
    SHOW(chdir(".."));
}

static void locks(void) {
    int one = open("file", O_RDWR), two = open("file", O_RDWR);
    struct flock wanted = {.l_type = F_WRLCK, .l_start = 9, .l_len = -4}, found = wanted;
    SHOW(fcntl(one, F_SETLK, &wanted));
    SHOW(fcntl(two, F_SETLK, &wanted));
    SHOW(fcntl(two, F_OFD_SETLK, &wanted));
    SHOW(fcntl(two, F_OFD_GETLK, &found) + found.l_start * 100 + found.l_len);
    SHOW(close(open("file", O_RDONLY)));
    SHOW(fcntl(two, F_OFD_SETLK, &wanted));
    SHOW(lockf(one, F_TEST, 0));
    SHOW(flock(one, LOCK_SH));
    SHOW(flock(two, LOCK_EX | LOCK_NB));
    SHOW(close(one));
    SHOW(flock(two, LOCK_EX | LOCK_NB));
}

int main(void) {
    SHOW(chdir(getenv("D")));
    descriptors();
    data();
    names();
    locks();
    puts("done");
}
