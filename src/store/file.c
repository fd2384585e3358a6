#include "store/file.h"

#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/failure.h"

enum {
    PRIVATE_MODE = S_IRUSR | S_IWUSR
};

static bool is_at(int fd, const char *path)
{
    struct stat opened, named;
    return !fstat(fd, &opened) && !stat(path, &named) && opened.st_dev == named.st_dev &&
           opened.st_ino == named.st_ino;
}

static bool open_and_lock(struct store_file *file, const char *path, struct buffer *error)
{
    /* Opening a device or a pipe may block or have effects, so those are turned away first. */
    struct stat status;
    if (!stat(path, &status) && !S_ISREG(status.st_mode))
        return FAIL(error, "it is not a regular file");
    file->fd = open(path, O_RDWR | O_CREAT | O_CLOEXEC | O_NOCTTY, PRIVATE_MODE);
    if (file->fd < 0)
        return FAIL(error, "%s", strerror(errno));
    bool locked = !flock(file->fd, LOCK_EX | LOCK_NB);
    if (!locked && errno != EWOULDBLOCK)
        return FAIL(error, "cannot lock it: %s", strerror(errno));
    /* Its holder may have replaced it, and let go of the old one, since it was opened here. */
    if (!locked || !is_at(file->fd, path))
        return FAIL(error, "another process is using it; give each daemon a file of its own");
    file->path = realpath(path, NULL);
    return file->path || FAIL(error, "%s", strerror(errno));
}

bool store_file_open(struct store_file *file, const char *path, struct buffer *error)
{
    *file = (struct store_file){.fd = -1};
    if (open_and_lock(file, path, error))
        return true;
    if (file->fd >= 0)
        close(file->fd);
    file->fd = -1;
    return false;
}

bool store_file_make_private(const struct store_file *file, struct buffer *error)
{
    return !fchmod(file->fd, PRIVATE_MODE) ||
           FAIL(error, "cannot give it mode 600: %s; it must belong to the daemon's user",
                strerror(errno));
}

bool store_file_empty(const struct store_file *file, struct buffer *error)
{
    return (!ftruncate(file->fd, 0) && !fsync(file->fd)) ||
           FAIL(error, "cannot empty it: %s", strerror(errno));
}

/* Returns the new file, locked, or -1 if the old one is still in its place. */
static int rename_empty_file_to(const char *path)
{
    char name[PATH_MAX];
    int fd =
        snprintf(name, sizeof name, "%s.XXXXXX", path) < PATH_MAX ? mkostemp(name, O_CLOEXEC) : -1;
    if (fd < 0 || (!flock(fd, LOCK_EX | LOCK_NB) && !fchmod(fd, PRIVATE_MODE) && !fsync(fd) &&
                   !rename(name, path)))
        return fd;
    unlink(name);
    close(fd);
    return -1;
}

int store_file_replace(struct store_file *file)
{
    struct stat status;
    if (fstat(file->fd, &status) || status.st_nlink != 1 || status.st_uid != geteuid() ||
        !store_file_is_at_path(file))
        return -1;
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s", file->path);
    int folder = open(dirname(path), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (folder < 0)
        return -1;
    int old = file->fd, fresh = rename_empty_file_to(file->path);
    /* Unless the new name is durable, a power failure could bring the old file back. */
    bool durable = fresh >= 0 && (!fsync(folder) || (!ftruncate(old, 0) && !fsync(old)));
    close(folder);
    if (durable)
        file->fd = fresh;
    else if (fresh >= 0)
        close(fresh);
    return durable ? old : -1;
}

bool store_file_is_at_path(const struct store_file *file)
{
    return is_at(file->fd, file->path);
}

void store_file_close(struct store_file *file)
{
    if (file->path)
        close(file->fd);
    free(file->path);
    *file = (struct store_file){.fd = -1};
}

bool store_write_at(int fd, const void *bytes, size_t length, uint64_t offset)
{
    for (size_t done = 0; done < length;) {
        ssize_t count = pwrite(fd, (const char *)bytes + done, length - done, offset + done);
        if (count > 0)
            done += count;
        else if (!count)
            errno = ENOSPC;
        if (count <= 0 && errno != EINTR)
            return false;
    }
    return true;
}

size_t store_read_at(int fd, void *bytes, size_t length, uint64_t offset)
{
    size_t done = 0;
    while (done < length) {
        ssize_t count = pread(fd, (char *)bytes + done, length - done, offset + done);
        if (count > 0)
            done += count;
        else if (!count || errno != EINTR)
            break;
    }
    return done;
}
