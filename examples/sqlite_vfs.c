/*
 * A SQLite VFS: databases on a dafs volume, shared by processes on any number of hosts.
 *
 *     cc -shared -fPIC sqlite_vfs.c $(pkg-config --cflags --libs cdafs) -o dafs_vfs.so
 *     DAFS_SERVER=rdma://server/data sqlite3 :memory: '.load ./dafs_vfs' \
 *         '.open file:app.db?vfs=dafs' 'CREATE TABLE t(x)'
 *
 * It has a connection of its own, so the program around it may use libcdafs too. It has no shared
 * memory: use a rollback journal, which is the default, or WAL with locking_mode=EXCLUSIVE.
 */
#define _GNU_SOURCE
#include <cdafs.h>
#include <errno.h>
#include <sqlite3ext.h>
#include <string.h>

SQLITE_EXTENSION_INIT1

/* The bytes that SQLite's file format sets aside for locks. */
enum { PENDING = 0x40000000, RESERVED = PENDING + 1, SHARED = PENDING + 2, SHARED_LEN = 510 };

struct file {
    sqlite3_file base;
    int fd, level;
    /* A journal's path, until its directory has been synced. */
    const char *unsynced_name;
};

/* The root of the volume. */
static int root = -1;

static int failed(int code)
{
    int is_full = errno == ENOSPC || errno == EDQUOT;
    sqlite3_log(code, "%s", cdafs_last_error());
    return is_full ? SQLITE_FULL : code;
}

static int sync_directory_of(const char *path)
{
    const char *slash = strrchr(path, '/');
    char *name = sqlite3_mprintf("/%.*s", slash ? (int)(slash - path) : 0, path);
    int fd = cdafs_openat(root, name, O_RDONLY | O_DIRECTORY, 0);
    int result = fd >= 0 && cdafs_fsync(fd) == 0 ? SQLITE_OK : failed(SQLITE_IOERR_DIR_FSYNC);
    if (fd >= 0)
        cdafs_close(fd);
    sqlite3_free(name);
    return result;
}

static int file_close(sqlite3_file *base)
{
    return cdafs_close(((struct file *)base)->fd) == 0 ? SQLITE_OK : failed(SQLITE_IOERR_CLOSE);
}

static int file_read(sqlite3_file *base, void *buffer, int len, sqlite3_int64 offset)
{
    ssize_t count = cdafs_pread(((struct file *)base)->fd, buffer, len, offset);
    if (count < 0)
        return failed(SQLITE_IOERR_READ);
    memset((char *)buffer + count, 0, len - count);
    return count == len ? SQLITE_OK : SQLITE_IOERR_SHORT_READ;
}

static int file_write(sqlite3_file *base, const void *data, int len, sqlite3_int64 offset)
{
    for (ssize_t done = 0, count; done < len; done += count) {
        const char *rest = (const char *)data + done;
        count = cdafs_pwrite(((struct file *)base)->fd, rest, len - done, offset + done);
        if (count <= 0)
            return failed(SQLITE_IOERR_WRITE);
    }
    return SQLITE_OK;
}

static int file_truncate(sqlite3_file *base, sqlite3_int64 size)
{
    int fd = ((struct file *)base)->fd;
    return cdafs_ftruncate(fd, size) == 0 ? SQLITE_OK : failed(SQLITE_IOERR_TRUNCATE);
}

static int file_sync(sqlite3_file *base, int flags)
{
    struct file *file = (struct file *)base;
    (void)flags;
    if (cdafs_fsync(file->fd) != 0)
        return failed(SQLITE_IOERR_FSYNC);
    int result = file->unsynced_name ? sync_directory_of(file->unsynced_name) : SQLITE_OK;
    if (result == SQLITE_OK)
        file->unsynced_name = NULL;
    return result;
}

static int file_size(sqlite3_file *base, sqlite3_int64 *size)
{
    struct stat status;
    if (cdafs_fstat(((struct file *)base)->fd, &status) != 0)
        return failed(SQLITE_IOERR_FSTAT);
    *size = status.st_size;
    return SQLITE_OK;
}

/* These locks belong to the open file, so two databases in one process exclude each other too. */
static int take(struct file *file, off_t start, off_t len, int flags)
{
    if (cdafs_lock(file->fd, start, len, flags) == 0)
        return SQLITE_OK;
    return errno == EAGAIN ? SQLITE_BUSY : failed(SQLITE_IOERR_LOCK);
}

static int file_lock(sqlite3_file *base, int level)
{
    struct file *file = (struct file *)base;
    int result;
    if (level <= file->level)
        return SQLITE_OK;
    if (level == SQLITE_LOCK_SHARED) {
        /* A writer that holds PENDING keeps new readers out. */
        if ((result = take(file, PENDING, 1, CDAFS_LOCK_SHARED)) != SQLITE_OK)
            return result;
        result = take(file, SHARED, SHARED_LEN, CDAFS_LOCK_SHARED);
        if (cdafs_unlock(file->fd, PENDING, 1) != 0)
            return failed(SQLITE_IOERR_UNLOCK);
    } else if (level == SQLITE_LOCK_RESERVED) {
        result = take(file, RESERVED, 1, 0);
    } else if ((result = take(file, PENDING, 1, 0)) == SQLITE_OK) {
        file->level = SQLITE_LOCK_PENDING;
        result = take(file, SHARED, SHARED_LEN, 0);
    }
    if (result == SQLITE_OK)
        file->level = level;
    return result;
}

static int file_unlock(sqlite3_file *base, int level)
{
    struct file *file = (struct file *)base;
    int keeps_shared = level == SQLITE_LOCK_SHARED;
    if (level >= file->level)
        return SQLITE_OK;
    if (keeps_shared && take(file, SHARED, SHARED_LEN, CDAFS_LOCK_SHARED) != SQLITE_OK)
        return SQLITE_IOERR_RDLOCK;
    if (cdafs_unlock(file->fd, PENDING, keeps_shared ? 2 : 2 + SHARED_LEN) != 0)
        return failed(SQLITE_IOERR_UNLOCK);
    file->level = level;
    return SQLITE_OK;
}

static int file_is_reserved(sqlite3_file *base, int *answer)
{
    struct file *file = (struct file *)base;
    struct flock lock = {.l_type = F_RDLCK, .l_whence = SEEK_SET, .l_start = RESERVED, .l_len = 1};
    if (cdafs_fcntl(file->fd, F_OFD_GETLK, &lock) != 0)
        return failed(SQLITE_IOERR_CHECKRESERVEDLOCK);
    *answer = file->level >= SQLITE_LOCK_RESERVED || lock.l_type != F_UNLCK;
    return SQLITE_OK;
}

static int file_control(sqlite3_file *base, int operation, void *argument)
{
    (void)base, (void)operation, (void)argument;
    return SQLITE_NOTFOUND;
}

static int file_sector_size(sqlite3_file *base)
{
    (void)base;
    return 4096;
}

static int file_characteristics(sqlite3_file *base)
{
    (void)base;
    return 0;
}

static const sqlite3_io_methods methods = {
    .iVersion = 1,
    .xClose = file_close,
    .xRead = file_read,
    .xWrite = file_write,
    .xTruncate = file_truncate,
    .xSync = file_sync,
    .xFileSize = file_size,
    .xLock = file_lock,
    .xUnlock = file_unlock,
    .xCheckReservedLock = file_is_reserved,
    .xFileControl = file_control,
    .xSectorSize = file_sector_size,
    .xDeviceCharacteristics = file_characteristics,
};

static int vfs_open(sqlite3_vfs *vfs, const char *path, sqlite3_file *base, int flags, int *granted)
{
    /* Nobody else reads a temporary file, so it stays on the local disk. */
    sqlite3_vfs *local = vfs->pAppData;
    if (!path || flags & SQLITE_OPEN_DELETEONCLOSE)
        return local->xOpen(local, NULL, base, flags, granted);

    struct file *file = (struct file *)base;
    int how = (flags & SQLITE_OPEN_READWRITE ? O_RDWR : O_RDONLY) |
              (flags & SQLITE_OPEN_CREATE ? O_CREAT : 0) |
              (flags & SQLITE_OPEN_EXCLUSIVE ? O_EXCL : 0);
    *file = (struct file){.fd = cdafs_openat(root, path, how, 0644)};
    if (file->fd < 0)
        return failed(SQLITE_CANTOPEN);
    file->base.pMethods = &methods;
    if (flags & SQLITE_OPEN_CREATE && !(flags & SQLITE_OPEN_MAIN_DB))
        file->unsynced_name = path;
    if (granted)
        *granted = flags;
    return SQLITE_OK;
}

static int vfs_delete(sqlite3_vfs *vfs, const char *path, int must_sync)
{
    (void)vfs;
    if (cdafs_unlinkat(root, path, 0) != 0)
        return errno == ENOENT ? SQLITE_IOERR_DELETE_NOENT : failed(SQLITE_IOERR_DELETE);
    return must_sync ? sync_directory_of(path) : SQLITE_OK;
}

static int vfs_access(sqlite3_vfs *vfs, const char *path, int question, int *answer)
{
    (void)vfs;
    int mode = question == SQLITE_ACCESS_READWRITE ? R_OK | W_OK : F_OK;
    *answer = cdafs_faccessat(root, path, mode, 0) == 0;
    /* A journal that cannot be asked about must not pass for one that is absent. */
    int is_known = *answer || errno == ENOENT || (mode != F_OK && errno == EACCES);
    return is_known ? SQLITE_OK : failed(SQLITE_IOERR_ACCESS);
}

static int vfs_full_path(sqlite3_vfs *vfs, const char *path, int room, char *result)
{
    (void)vfs;
    if (strlen(path) + 2 > (size_t)room)
        return SQLITE_CANTOPEN;
    sqlite3_snprintf(room, result, "/%s", path + strspn(path, "/"));
    return SQLITE_OK;
}

/* SQLite derives this name from that of dafs_vfs.so. */
int sqlite3_dafsvfs_init(sqlite3 *db, char **error, const sqlite3_api_routines *api)
{
    static sqlite3_vfs vfs;
    (void)db;
    SQLITE_EXTENSION_INIT2(api);
    if (root >= 0)
        return SQLITE_OK_LOAD_PERMANENTLY;
    cdafs_connection_t *connection = cdafs_connect(NULL);
    if (!connection || (root = cdafs_open_root(connection)) < 0) {
        *error = sqlite3_mprintf("%s", cdafs_last_error());
        return SQLITE_ERROR;
    }

    /* Time, sleep and randomness are the default VFS's. */
    sqlite3_vfs *local = sqlite3_vfs_find(NULL);
    vfs = *local;
    vfs.zName = "dafs";
    vfs.pAppData = local;
    if (vfs.szOsFile < (int)sizeof(struct file))
        vfs.szOsFile = sizeof(struct file);
    vfs.xOpen = vfs_open;
    vfs.xDelete = vfs_delete;
    vfs.xAccess = vfs_access;
    vfs.xFullPathname = vfs_full_path;
    int result = sqlite3_vfs_register(&vfs, 0);
    return result == SQLITE_OK ? SQLITE_OK_LOAD_PERMANENTLY : result;
}
