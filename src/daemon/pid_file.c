#include "daemon/pid_file.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/failure.h"
#include "base/log.h"

bool pid_file_make_absolute(struct options *options, struct buffer *error)
{
    const char *path = options->pid_file;
    if (!path || *path == '/')
        return true;
    char whole[2 * PATH_MAX];
    if (!getcwd(whole, PATH_MAX))
        return FAIL(error, "-P %s: cannot find the current folder: %s", path, strerror(errno));
    snprintf(whole + strlen(whole), PATH_MAX, "/%s", path);
    options->pid_file = options_keep(options, whole, strlen(whole));
    return options->pid_file || FAIL(error, "out of memory");
}

/* Writes a new file and renames it. Thus no reader sees half a number, and root does not write
 * through a symbolic link that another user has put there. */
static bool replace_pid_file(const char *path)
{
    struct stat status;
    if (!lstat(path, &status) && !S_ISREG(status.st_mode)) {
        errno = EEXIST;
        return false;
    }
    char fresh[PATH_MAX + 8];
    snprintf(fresh, sizeof fresh, "%s.XXXXXX", path);
    int file = mkostemp(fresh, O_CLOEXEC);
    if (file < 0)
        return false;
    bool done = !fchmod(file, 0644) && dprintf(file, "%d\n", getpid()) > 0 && !rename(fresh, path);
    int cause = errno;
    close(file);
    if (!done)
        unlink(fresh);
    errno = cause;
    return done;
}

void pid_file_write(const char *path)
{
    if (!replace_pid_file(path))
        log_line(LOG_ALWAYS, "warning: -P %s: cannot write the pid file: %s", path,
                 errno == EEXIST ? "it is not a plain file" : strerror(errno));
}

void pid_file_remove(const char *path)
{
    char text[32] = "";
    int file = open(path, O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC);
    if (file < 0)
        return;
    if (read(file, text, sizeof text - 1) > 0 && strtol(text, NULL, 10) == getpid())
        unlink(path);
    close(file);
}
