/*
 * libcdafs: direct file access over RDMA, through a cache that is never stale.
 *
 * A call with no comment is its POSIX or Linux namesake: the same arguments, and -1 with errno when
 * it fails. cdafs_last_error then has the cause. A call that succeeds leaves errno alone. Paths are
 * relative to the volume, with or without a leading "/". Any thread may make any call; none is safe
 * in a signal handler or may be cancelled.
 *
 * Most programs need only the first four parts.
 */

#ifndef CDAFS_H
#define CDAFS_H

/* scripts/header makes this file from fronts/capi: the order from cdafs.h.in, the rest from src. */

#include <dirent.h>
#include <fcntl.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/types.h>
#include <sys/uio.h>
#include <time.h>
#include <unistd.h>

/* Strict ISO C hides its definition. */
struct timespec;

#ifdef __cplusplus
extern "C" {
#endif

/* ---- Connecting, and errors ------------------------------------------------------------------ */

// 0 on success, or -1 with errno.
typedef int cdafs_err_t;

// Makes the process's default connection, to an address such as "rdma://host/volume?cache=1G".
// NULL reads DAFS_SERVER.
cdafs_err_t cdafs_init(const char *server);

// Flushes the default connection, closes its descriptors and ends its session. It fails if a write
// was lost; the session ends all the same. A normal exit does this too.
cdafs_err_t cdafs_disconnect(void);

// This thread's last failure, as a sentence; empty if there was none. The next one overwrites it.
const char *cdafs_last_error(void);

/* ---- Opening, reading and writing ------------------------------------------------------------ */

// The descriptor is the library's own: only cdafs_ calls understand it.
int cdafs_open(const char *path, int flags, mode_t mode);

// Reports a delayed write that has failed. It waits for the others only under close=flush.
int cdafs_close(int fd);

ssize_t cdafs_read(int fd, void *buffer, size_t len);
ssize_t cdafs_write(int fd, const void *data, size_t len);
ssize_t cdafs_pread(int fd, void *buffer, size_t len, off_t offset);
ssize_t cdafs_pwrite(int fd, const void *data, size_t len, off_t offset);
ssize_t cdafs_readv(int fd, const struct iovec *iov, int iovcnt);
ssize_t cdafs_writev(int fd, const struct iovec *iov, int iovcnt);
ssize_t cdafs_preadv(int fd, const struct iovec *iov, int iovcnt, off_t offset);
ssize_t cdafs_pwritev(int fd, const struct iovec *iov, int iovcnt, off_t offset);

off_t cdafs_lseek(int fd, off_t offset, int whence);

// Returns once the file is on the server's stable storage.
int cdafs_fsync(int fd);

int cdafs_fdatasync(int fd);

// Puts every delayed write on the server's stable storage.
int cdafs_flush(void);

int cdafs_ftruncate(int fd, off_t len);
int cdafs_fallocate(int fd, int mode, off_t offset, off_t len);

// Like its namesake, it returns the error's number and not -1.
int cdafs_posix_fallocate(int fd, off_t offset, off_t len);

int cdafs_mkstemp(char *pattern);

// The server copies if it can. Between two connections, or under layers, the client does.
ssize_t cdafs_copy_file_range(int from_fd,
                              off_t *from_offset,
                              int fd,
                              off_t *offset,
                              size_t len,
                              unsigned int flags);

int cdafs_dup(int fd);
int cdafs_dup2(int fd, int to);

// F_DUPFD, F_GETFL, F_SETFL, F_GETFD, F_SETFD, and the lock commands with their F_OFD_ forms.
// F_SETFL changes O_APPEND and O_DIRECT.
int cdafs_fcntl(int fd, int command, ...);

/* ---- Names and directories ------------------------------------------------------------------- */

int cdafs_mkdir(const char *path, mode_t mode);
int cdafs_rmdir(const char *path);
int cdafs_unlink(const char *path);
int cdafs_rename(const char *from, const char *to);
int cdafs_link(const char *original, const char *path);
int cdafs_symlink(const char *target, const char *path);
ssize_t cdafs_readlink(const char *path, char *buffer, size_t len);
int cdafs_mknod(const char *path, mode_t mode, dev_t device);
int cdafs_mkfifo(const char *path, mode_t mode);

// A directory stream.
typedef struct CDAFS_DIR CDAFS_DIR;

struct CDAFS_DIR *cdafs_opendir(const char *path);
struct dirent *cdafs_readdir(struct CDAFS_DIR *dir);
void cdafs_rewinddir(struct CDAFS_DIR *dir);
int cdafs_closedir(struct CDAFS_DIR *dir);

// As cdafs_readdir, and gives the attributes that came with the name, as lstat would.
struct dirent *cdafs_readdirplus(struct CDAFS_DIR *dir, struct stat *result);

/* ---- Attributes ------------------------------------------------------------------------------ */

int cdafs_stat(const char *path, struct stat *result);
int cdafs_lstat(const char *path, struct stat *result);
int cdafs_fstat(int fd, struct stat *result);
int cdafs_access(const char *path, int mode);
int cdafs_statvfs(const char *path, struct statvfs *result);
int cdafs_fstatvfs(int fd, struct statvfs *result);

int cdafs_truncate(const char *path, off_t len);
int cdafs_chmod(const char *path, mode_t mode);
int cdafs_fchmod(int fd, mode_t mode);
int cdafs_chown(const char *path, uid_t uid, gid_t gid);
int cdafs_lchown(const char *path, uid_t uid, gid_t gid);
int cdafs_fchown(int fd, uid_t uid, gid_t gid);
int cdafs_futimens(int fd, const struct timespec *times);

// Waits until the file or directory differs from `*seen`, which cdafs_fstat has filled: by a write,
// or a change of its attributes, links or names. Then it updates `*seen` and gives 1. After
// `timeout_ms` it gives 0; -1 sets no limit.
int cdafs_wait_change(int fd, struct stat *seen, int timeout_ms);

/* ---- Extended attributes --------------------------------------------------------------------- */

ssize_t cdafs_getxattr(const char *path, const char *name, void *value, size_t size);
ssize_t cdafs_lgetxattr(const char *path, const char *name, void *value, size_t size);
ssize_t cdafs_fgetxattr(int fd, const char *name, void *value, size_t size);
int cdafs_setxattr(const char *path, const char *name, const void *value, size_t size, int flags);
int cdafs_lsetxattr(const char *path,
                    const char *name,
                    const void *value,
                    size_t size,
                    int flags);
int cdafs_fsetxattr(int fd, const char *name, const void *value, size_t size, int flags);

ssize_t cdafs_listxattr(const char *path, char *list, size_t size);
ssize_t cdafs_llistxattr(const char *path, char *list, size_t size);
ssize_t cdafs_flistxattr(int fd, char *list, size_t size);
int cdafs_removexattr(const char *path, const char *name);
int cdafs_lremovexattr(const char *path, const char *name);
int cdafs_fremovexattr(int fd, const char *name);

/* ---- Paths that start at a directory --------------------------------------------------------- */

// AT_FDCWD stands for the root of the volume. Any other `dirfd` also chooses the connection, even
// for an absolute path.

int cdafs_openat(int dirfd, const char *path, int flags, mode_t mode);
int cdafs_fstatat(int dirfd, const char *path, struct stat *result, int flags);
int cdafs_faccessat(int dirfd, const char *path, int mode, int flags);
int cdafs_fchmodat(int dirfd, const char *path, mode_t mode, int flags);
int cdafs_fchownat(int dirfd, const char *path, uid_t uid, gid_t gid, int flags);
int cdafs_utimensat(int dirfd, const char *path, const struct timespec *times, int flags);

int cdafs_mkdirat(int dirfd, const char *path, mode_t mode);
int cdafs_mknodat(int dirfd, const char *path, mode_t mode, dev_t device);
int cdafs_mkfifoat(int dirfd, const char *path, mode_t mode);
int cdafs_symlinkat(const char *target, int dirfd, const char *path);
ssize_t cdafs_readlinkat(int dirfd, const char *path, char *buffer, size_t len);

// With AT_EMPTY_PATH and "", it names the open file `from_dirfd`, such as one from O_TMPFILE.
int cdafs_linkat(int from_dirfd, const char *original, int dirfd, const char *path, int flags);

int cdafs_unlinkat(int dirfd, const char *path, int flags);
int cdafs_renameat(int from_dirfd, const char *from, int dirfd, const char *to);

// `flags` is 0, RENAME_NOREPLACE or RENAME_EXCHANGE. Between two connections it is EXDEV.
int cdafs_renameat2(int from_dirfd,
                    const char *from,
                    int dirfd,
                    const char *to,
                    unsigned int flags);

// As cdafs_mkstemp, relative to `dirfd`.
int cdafs_mkstempat(int dirfd, char *pattern);

// As cdafs_opendir, relative to `dirfd`. With "." it lists that directory.
struct CDAFS_DIR *cdafs_opendirat(int dirfd, const char *path);

/* ---- Several connections --------------------------------------------------------------------- */

// A connection of its own, with its own session and cache.
typedef struct cdafs_connection_t cdafs_connection_t;

// As cdafs_init, for one more connection. Gives its handle, or NULL.
struct cdafs_connection_t *cdafs_connect(const char *server);

// Gives a new O_PATH descriptor of the root of the connection's volume, for the calls that end in
// "at". A descriptor always stays with its connection.
int cdafs_open_root(struct cdafs_connection_t *connection);

// Makes this thread's calls that take no descriptor go to `connection`; NULL is the default one.
// Gives the one before, which a library puts back before it returns.
struct cdafs_connection_t *cdafs_use(struct cdafs_connection_t *connection);

// As cdafs_disconnect, for a connection that cdafs_connect made.
cdafs_err_t cdafs_end(struct cdafs_connection_t *connection);

/* ---- Locks and share reservations ------------------------------------------------------------ */

int cdafs_flock(int fd, int operation);
int cdafs_lockf(int fd, int operation, off_t len);

// Others may hold it shared too.
#define CDAFS_LOCK_SHARED 1

// Wait in turn. Without it, a conflict is EAGAIN.
#define CDAFS_LOCK_WAIT 2

// If the holder fails, others get ENOTRECOVERABLE until the range is repaired.
#define CDAFS_LOCK_PERSIST 4

// If the holder fails, the range is rolled back to where it stood at locking, and freed.
#define CDAFS_LOCK_AUTORECOVER 8

// Take over a broken PERSIST lock. Unlocking declares the range repaired.
#define CDAFS_LOCK_REPAIR 16

// Locks a range for the open file, like F_OFD_SETLK; a `len` of 0 reaches to any end. `flags` is a
// set of CDAFS_LOCK_ flags, of which all but WAIT exclude each other.
int cdafs_lock(int fd, off_t start, off_t len, int flags);

// As cdafs_lock with CDAFS_LOCK_WAIT, but it gives up with ETIMEDOUT after `timeout_ms`, rounded up
// to 50 ms. -1 sets no limit.
int cdafs_lock_timed(int fd, off_t start, off_t len, int flags, int timeout_ms);

// Releases what cdafs_lock took of a range.
int cdafs_unlock(int fd, off_t start, off_t len);

// No other open may read.
#define CDAFS_DENY_READ 1

// No other open may write.
#define CDAFS_DENY_WRITE 2

// Opens with a share reservation: `deny` is a set of CDAFS_DENY_ flags. A conflict is EBUSY.
int cdafs_open_deny(const char *path, int flags, mode_t mode, int deny);

/* ---- Steering the cache ---------------------------------------------------------------------- */

// Like its namesake, it returns the error's number and not -1.
int cdafs_posix_fadvise(int fd, off_t offset, off_t len, int advice);

// As cdafs_posix_fadvise, for the server's cache, and with -1 and errno: POSIX_FADV_WILLNEED has the
// server prefetch.
int cdafs_advise_server(int fd,
                        off_t offset,
                        off_t len,
                        int advice);

// Sets a file's priority in the cache. The lowest leaves first, and the default is 0.
int cdafs_set_priority(const char *path, int prio);

// Gives a file's priority. As with getpriority, -1 is a failure only if errno was set.
int cdafs_get_priority(const char *path);

// Gives the cached blocks of a range, ends included, a priority until their next reference.
int cdafs_set_temppri(int fd, off_t first_block, off_t last_block, int prio);

// The least recently used block leaves first. This is the default.
#define CDAFS_LRU 0

// The most recently used block leaves first: right for a loop that is larger than the cache.
#define CDAFS_MRU 1

// The cache recognises loops and scans by itself.
#define CDAFS_AUTO 2

// Sets which block of one priority leaves first: CDAFS_LRU, CDAFS_MRU or CDAFS_AUTO.
int cdafs_set_policy(int prio, int policy);

// Gives the policy of one priority.
int cdafs_get_policy(int prio);

// Makes a manager: a tenant of the cache with hints of its own. Gives its number.
int cdafs_new_manager(void);

// Makes this thread open files and give hints as `manager`; 0 is the default one. A descriptor
// stays with the manager that opened it, and so does what is opened relative to it.
int cdafs_use_manager(int manager);

// Ends a manager. Threads that use it go back to the default one.
int cdafs_free_manager(int manager);

/* ---- Reading with no copy -------------------------------------------------------------------- */

// Bytes that are borrowed from the cache. They do not change until they are released.
typedef struct cdafs_view_t {
  const void *data;
  size_t len;
  // The library's own.
  size_t key;
} cdafs_view_t;

// Borrows the bytes from `offset` to the end of its block, or of the file, with no copy. The view
// outlasts the descriptor and the connection.
int cdafs_view(int fd, off_t offset, struct cdafs_view_t *result);

// Gives a view back. A second release is EINVAL.
int cdafs_release_view(const struct cdafs_view_t *view);

/* ---- The direct API: registered memory and asynchronous requests ----------------------------- */

// Gives `len` zeroed, page-aligned, registered bytes, or NULL. They serve requests until the
// connection ends, and stay mapped until cdafs_free.
void *cdafs_alloc(size_t len);

// Frees what cdafs_alloc gave. It is EBUSY until the completions of its requests have been taken.
int cdafs_free(void *start);

// Registers memory that the program has. Over shm its transfers take a copy, unlike those of
// memory from cdafs_alloc.
int cdafs_register(void *start, size_t len);

// Undoes cdafs_register. It is EBUSY until the completions of its requests have been taken.
int cdafs_deregister(void *start);

// A completion group: a set of asynchronous requests, which run in any order.
typedef struct cdafs_group_t cdafs_group_t;

// Gives a new completion group, or NULL.
struct cdafs_group_t *cdafs_new_group(void);

// Waits for the group's requests, and frees it. It fails if one did whose completion was not taken.
int cdafs_free_group(struct cdafs_group_t *group);

// Starts a preadv into registered memory, past the cache and coherent with it. If this gives 0, one
// completion follows; leave the buffers alone until then. The array may be reused at once.
int cdafs_submit_read(struct cdafs_group_t *group,
                      int fd,
                      const struct iovec *iov,
                      int iovcnt,
                      off_t offset,
                      uint64_t tag);

// As cdafs_submit_read, for a pwritev. Once it has completed, every client sees the data.
int cdafs_submit_write(struct cdafs_group_t *group,
                       int fd,
                       const struct iovec *iov,
                       int iovcnt,
                       off_t offset,
                       uint64_t tag);

// Starts an fsync, which first waits for the writes that were submitted to this group before it.
// Each of those reports its own failure.
int cdafs_submit_sync(struct cdafs_group_t *group, int fd, uint64_t tag);

// As cdafs_submit_read, for a chain of open, read and close: one round trip for up to 1 MiB.
int cdafs_submit_read_file(struct cdafs_group_t *group,
                           const char *path,
                           const struct iovec *iov,
                           int iovcnt,
                           off_t offset,
                           uint64_t tag);

// A request that has ended.
typedef struct cdafs_completion_t {
  // What the request was given.
  uint64_t tag;
  // The bytes moved, 0 for a sync, or -1. A read is short only at the end of the file.
  ssize_t result;
  // 0, or the errno.
  int error;
} cdafs_completion_t;

// Takes up to `max` completions, and gives their number. It waits for the first for `timeout_ms`:
// 0 polls, and -1 sets no limit. With nothing in flight it gives 0 at once. A completion with an
// error also sets cdafs_last_error.
int cdafs_wait(struct cdafs_group_t *group,
               struct cdafs_completion_t *completions,
               int max,
               int timeout_ms);

// A kernel descriptor, for poll or epoll, that is readable while a completion is ready. It belongs
// to the group: do not read or close it.
int cdafs_group_fd(struct cdafs_group_t *group);

/* ---- Delegations, for a cache of your own ---------------------------------------------------- */

// Others may read and write.
#define CDAFS_DELEGATION_NONE 0

// Nobody else can write.
#define CDAFS_DELEGATION_READ 1

// Nobody else can read or write.
#define CDAFS_DELEGATION_WRITE 2

// The CDAFS_DELEGATION_ that the client holds of the whole file now, such as the one that came with
// the open. It sends nothing, and it checks the lease: ask before each use of what you cached.
int cdafs_delegation(int fd);

// Gets the whole file delegated, and recalls it from others if need be. Gives what is held then.
int cdafs_request_delegation(int fd, int wanted);

// Told that of `len` bytes from `start`, the client is about to keep only the delegation `kept`. A
// `len` of 0 reaches to any end, and includes the size.
typedef void (*cdafs_recall_t)(void *context, off_t start, off_t len, int kept);

// Has `callback` called, on a thread of the library, before a delegation of the file goes back, and
// when the lease is lost. It may write the range back first. NULL, or closing `fd`, ends that, and
// waits for a call that is running.
int cdafs_on_recall(int fd, cdafs_recall_t callback, void *context);

/* ---- Counters and the version ---------------------------------------------------------------- */

// A counter, such as "requests" or "read_hits". An unknown name gives 0 and sets errno.
uint64_t cdafs_counter(const char *name);

// The version of this header. The number is major * 1000000 + minor * 1000 + patch.
#define CDAFS_VERSION "0.1.0"
#define CDAFS_VERSION_NUMBER 1000

// The version of the library that is loaded, in the form of CDAFS_VERSION.
const char *cdafs_version(void);

#ifdef __cplusplus
}
#endif

#endif /* CDAFS_H */
