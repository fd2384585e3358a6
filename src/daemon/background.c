/* The standard streams, -d and the pid file. */
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/failure.h"
#include "base/log.h"
#include "daemon/process.h"

void process_fill_streams(void)
{
    int null;
    do
        null = open("/dev/null", O_RDWR);
    while (null >= 0 && null <= STDERR_FILENO);
    if (null >= 0)
        close(null);
}

void process_unblock_log(void)
{
    struct stat status;
    if (fstat(STDERR_FILENO, &status) || S_ISREG(status.st_mode))
        return;
    /* Opened anew, a pipe or terminal has flags of its own, and the shell's stay as they are. */
    int own = open("/proc/self/fd/2", O_WRONLY | O_NONBLOCK | O_NOCTTY);
    if (own >= 0) {
        dup2(own, STDERR_FILENO);
        close(own);
    } else if (!isatty(STDERR_FILENO)) {
        fcntl(STDERR_FILENO, F_SETFL, fcntl(STDERR_FILENO, F_GETFL) | O_NONBLOCK);
    }
}

static _Noreturn void await_child(pid_t child, int news)
{
    char byte;
    int status = 0;
    if (read(news, &byte, 1) == 1)
        _exit(EXIT_SUCCESS);
    waitpid(child, &status, 0);
    if (WIFSIGNALED(status))
        log_line(LOG_ALWAYS, "the daemon died as it started: %s", strsignal(WTERMSIG(status)));
    _exit(EXIT_FAILURE);
}

int process_fork(struct buffer *error)
{
    int ends[2];
    pid_t child = pipe2(ends, O_CLOEXEC) ? -1 : fork();
    if (child < 0) {
        buffer_printf(error, "-d: cannot start a process: %s", strerror(errno));
        return -1;
    }
    close(ends[child ? 1 : 0]);
    if (child)
        await_child(child, ends[0]);
    setsid();
    return ends[1];
}

void process_detach(int parent, int log, const struct options *options)
{
    /* As in memcached, -r keeps the folder for the core file, and -v keeps the log. */
    if (!options->core_dumps && chdir("/"))
        log_line(LOG_ALWAYS, "warning: cannot change to /: %s", strerror(errno));
    int null = open("/dev/null", O_RDWR | O_CLOEXEC);
    if (null >= 0) {
        dup2(null, STDIN_FILENO);
        dup2(null, STDOUT_FILENO);
        if (log >= 0 || !options->verbosity)
            dup2(log >= 0 ? log : null, STDERR_FILENO);
        close(null);
    }
    if (write(parent, "", 1) < 0)
        log_line(LOG_VERBOSE, "the process that started the daemon has gone");
    close(parent);
}

bool process_anchor_pid_file(struct options *options, struct buffer *error)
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

/* Through a new file and a rename: no reader sees half a number, and root follows no link that
 * another user has put there. */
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

void process_write_pid(const char *path)
{
    if (!replace_pid_file(path))
        log_line(LOG_ALWAYS, "warning: -P %s: cannot write the pid file: %s", path,
                 errno == EEXIST ? "it is not a plain file" : strerror(errno));
}

void process_remove_pid(const char *path)
{
    char text[32] = "";
    int file = open(path, O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC);
    if (file < 0)
        return;
    if (read(file, text, sizeof text - 1) > 0 && strtol(text, NULL, 10) == getpid())
        unlink(path);
    close(file);
}
