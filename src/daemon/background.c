#include "daemon/background.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/log.h"

void background_fill_streams(void)
{
    int null;
    do
        null = open("/dev/null", O_RDWR);
    while (null >= 0 && null <= STDERR_FILENO);
    if (null >= 0)
        close(null);
}

void background_unblock_log(void)
{
    struct stat status;
    if (fstat(STDERR_FILENO, &status) || S_ISREG(status.st_mode))
        return;
    /* O_NONBLOCK on the inherited descriptor would also affect the shell that shares it. A pipe or
     * terminal that is opened anew has flags of its own. */
    int own = open("/proc/self/fd/2", O_WRONLY | O_NONBLOCK | O_NOCTTY);
    if (own >= 0) {
        dup2(own, STDERR_FILENO);
        close(own);
    } else if (!isatty(STDERR_FILENO)) {
        fcntl(STDERR_FILENO, F_SETFL, fcntl(STDERR_FILENO, F_GETFL) | O_NONBLOCK);
    }
}

static _Noreturn void await_child(pid_t child, int from_child)
{
    char byte;
    int status = 0;
    if (read(from_child, &byte, 1) == 1)
        _exit(EXIT_SUCCESS);
    waitpid(child, &status, 0);
    if (WIFSIGNALED(status))
        log_line(LOG_ALWAYS, "the daemon died as it started: %s", strsignal(WTERMSIG(status)));
    _exit(EXIT_FAILURE);
}

int background_fork(struct buffer *error)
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

void background_detach(int parent, int log, const struct options *options)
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
