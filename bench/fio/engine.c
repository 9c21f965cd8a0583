/*
 * An external fio engine on the direct API: fio's buffers are registered memory, and each unit of
 * its queue depth is a request in flight. DAFS_SERVER names the volume. scripts/fio-engine builds it.
 */
#include <cdafs.h>
#include <pthread.h>

#include "fio.h"

#define LAYOUT_CHUNK (1 << 20)

struct job {
    cdafs_group_t *group;
    cdafs_completion_t done[];
};

/*
 * A process has one connection, which the jobs of --thread share. fio's first process also calls
 * the engine before it forks, and must hold no connection by then.
 */
static pthread_mutex_t users_lock = PTHREAD_MUTEX_INITIALIZER;
static unsigned users;

/* Fails the job with the library's last error. */
static int failed(struct thread_data *td, const char *call)
{
    int error = errno;

    log_err("dafs: %s\n", cdafs_last_error());
    td_verror(td, error, call);
    return 1;
}

static int join(struct thread_data *td)
{
    pthread_mutex_lock(&users_lock);
    int failure = users == 0 && cdafs_init(NULL) != 0 && failed(td, "connect");
    users += !failure;
    pthread_mutex_unlock(&users_lock);
    return failure;
}

static int leave(struct thread_data *td)
{
    pthread_mutex_lock(&users_lock);
    int failure = --users == 0 && cdafs_disconnect() != 0 && failed(td, "disconnect");
    pthread_mutex_unlock(&users_lock);
    return failure;
}

static int connected(struct thread_data *td, struct fio_file *file,
                     int (*work)(struct thread_data *, struct fio_file *))
{
    if (join(td))
        return 1;
    int failure = work(td, file);
    return leave(td) || failure;
}

static int measure(struct thread_data *td, struct fio_file *file)
{
    struct stat status = { 0 };

    if (cdafs_stat(file->file_name, &status) != 0 && errno != ENOENT)
        return failed(td, "stat");
    file->real_file_size = status.st_size;
    fio_file_set_size_known(file);
    return 0;
}

static int job_file_size(struct thread_data *td, struct fio_file *file)
{
    return fio_file_size_known(file) ? 0 : connected(td, file, measure);
}

static int open_flags(struct thread_data *td)
{
    if (read_only || !td_write(td))
        return O_RDONLY;
    return O_RDWR | td->o.sync_io | (td->o.allow_create ? O_CREAT : 0);
}

/* Extends a file that is to be read with real data, since holes would be read too fast. */
static int lay_out(struct thread_data *td, struct fio_file *file)
{
    struct stat status = { 0 };
    uint64_t end = file->file_offset + file->io_size;

    if (read_only || (cdafs_stat(file->file_name, &status) == 0 && (uint64_t)status.st_size >= end))
        return 0;
    int fd = cdafs_open(file->file_name, O_WRONLY | (td->o.allow_create ? O_CREAT : 0), 0644);
    if (fd < 0)
        return failed(td, "open");
    char *chunk = malloc(LAYOUT_CHUNK);
    int failure = !chunk;
    for (uint64_t at = status.st_size; at < end && !failure;) {
        size_t len = min(end - at, (uint64_t)LAYOUT_CHUNK);

        fill_io_buffer(td, chunk, len, len);
        ssize_t written = cdafs_pwrite(fd, chunk, len, at);
        failure = written < 0 && failed(td, "write");
        at += written;
    }
    free(chunk);
    failure = failure || (cdafs_fsync(fd) != 0 && failed(td, "fsync"));
    return (cdafs_close(fd) != 0 && failed(td, "close")) || failure;
}

static int job_lay_out(struct thread_data *td, struct fio_file *file)
{
    /* fio does no I/O beyond this size, and leaves growing it to an engine without a disk. */
    file->real_file_size = max(file->real_file_size, file->file_offset + file->io_size);
    return td_read(td) ? connected(td, file, lay_out) : 0;
}

static int remove_file(struct thread_data *td, struct fio_file *file)
{
    return cdafs_unlink(file->file_name) != 0 && errno != ENOENT && failed(td, "unlink");
}

static int job_unlink(struct thread_data *td, struct fio_file *file)
{
    return connected(td, file, remove_file) ? td->error : 0;
}

static int job_open(struct thread_data *td, struct fio_file *file)
{
    file->fd = cdafs_open(file->file_name, open_flags(td), 0644);
    return file->fd < 0 && failed(td, "open");
}

static int job_close(struct thread_data *td, struct fio_file *file)
{
    int failure = cdafs_close(file->fd) != 0 && failed(td, "close");

    file->fd = -1;
    return failure;
}

static int job_start(struct thread_data *td)
{
    struct job *job = calloc(1, sizeof *job + td->o.iodepth * sizeof job->done[0]);

    if (!job || join(td)) {
        free(job);
        return 1;
    }
    td->io_ops_data = job;
    job->group = cdafs_new_group();
    return !job->group && failed(td, "new_group");
}

static void job_end(struct thread_data *td)
{
    struct job *job = td->io_ops_data;

    if (!job)
        return;
    if (job->group && cdafs_free_group(job->group) != 0)
        failed(td, "free_group");
    free(job);
    leave(td);
}

static int job_alloc(struct thread_data *td, size_t len)
{
    td->orig_buffer = cdafs_alloc(len);
    return !td->orig_buffer && failed(td, "alloc");
}

static void job_free(struct thread_data *td)
{
    if (td->orig_buffer && cdafs_free(td->orig_buffer) != 0)
        failed(td, "free");
}

static enum fio_q_status job_queue(struct thread_data *td, struct io_u *unit)
{
    struct job *job = td->io_ops_data;
    struct iovec part = { unit->xfer_buf, unit->xfer_buflen };
    int fd = unit->file->fd, result;

    fio_ro_check(td, unit);
    if (unit->ddir == DDIR_READ)
        result = cdafs_submit_read(job->group, fd, &part, 1, unit->offset, (uintptr_t)unit);
    else if (unit->ddir == DDIR_WRITE)
        result = cdafs_submit_write(job->group, fd, &part, 1, unit->offset, (uintptr_t)unit);
    else if (unit->ddir == DDIR_TRIM)
        result = cdafs_fallocate(fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, unit->offset,
                                 unit->xfer_buflen);
    else
        result = cdafs_fsync(fd);

    if (result != 0) {
        unit->error = errno;
        failed(td, "submit");
        return FIO_Q_COMPLETED;
    }
    return unit->ddir == DDIR_READ || unit->ddir == DDIR_WRITE ? FIO_Q_QUEUED : FIO_Q_COMPLETED;
}

static int job_wait(struct thread_data *td, unsigned least, unsigned most, const struct timespec *limit)
{
    struct job *job = td->io_ops_data;
    int wait_ms = !least ? 0 : !limit ? -1 : limit->tv_sec * 1000 + (limit->tv_nsec + 999999) / 1000000;
    unsigned taken = 0;

    most = min(most, td->o.iodepth);
    while (taken < most) {
        int count = cdafs_wait(job->group, job->done + taken, most - taken, wait_ms);

        if (count < 0)
            return -errno;
        taken += count;
        if (count == 0 || taken >= least)
            break;
    }
    return taken;
}

static struct io_u *job_event(struct thread_data *td, int index)
{
    struct job *job = td->io_ops_data;
    cdafs_completion_t *done = &job->done[index];
    struct io_u *unit = (struct io_u *)(uintptr_t)done->tag;

    unit->error = done->error;
    if (done->error)
        log_err("dafs: %s\n", cdafs_last_error());
    else if ((size_t)done->result < unit->xfer_buflen)
        unit->error = unit->ddir == DDIR_READ ? ENODATA : ENOSPC;
    return unit;
}

/* fio looks this name up. */
struct ioengine_ops ioengine = {
    .name = "dafs",
    .version = FIO_IOOPS_VERSION,
    .flags = FIO_DISKLESSIO | FIO_NODISKUTIL | FIO_ASYNCIO_SYNC_TRIM | FIO_NO_OFFLOAD,
    .get_file_size = job_file_size,
    .prepopulate_file = job_lay_out,
    .unlink_file = job_unlink,
    .open_file = job_open,
    .close_file = job_close,
    .init = job_start,
    .cleanup = job_end,
    .iomem_alloc = job_alloc,
    .iomem_free = job_free,
    .queue = job_queue,
    .getevents = job_wait,
    .event = job_event,
};
