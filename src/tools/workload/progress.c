#include "tools/workload/progress.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <time.h>
#include <unistd.h>

#include "base/clock.h"

enum {
    BAR_WIDTH = 20,
    USUAL_COLUMNS = 80,
    REDRAWS_A_SECOND = 5,
};

static bool drawn;

void progress_show(double share, const char *format, ...)
{
    if (!isatty(STDERR_FILENO))
        return;
    char line[256];
    int length = 0;
    if (share >= 0) {
        share = MIN_OF(share, 1);
        length = sprintf(line, "[%-*.*s] %3d%% ", BAR_WIDTH, (int)(share * BAR_WIDTH),
                         "####################", (int)(share * 100));
    }
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(line + length, sizeof line - (size_t)length, format, arguments);
    va_end(arguments);

    /* A line that wraps could not be redrawn. */
    struct winsize window = {0};
    ioctl(STDERR_FILENO, TIOCGWINSZ, &window);
    fprintf(stderr, "\r%.*s\033[K", (window.ws_col ? window.ws_col : USUAL_COLUMNS) - 1, line);
    drawn = true;
}

void progress_clear(void)
{
    if (drawn)
        fputs("\r\033[K", stderr);
    drawn = false;
}

void progress_join(pthread_t thread, void (*redraw)(void *context), void *context)
{
    for (;;) {
        struct timespec until;
        clock_gettime(CLOCK_REALTIME, &until);
        until.tv_nsec += NANOS_PER_SECOND / REDRAWS_A_SECOND;
        until.tv_sec += until.tv_nsec / NANOS_PER_SECOND;
        until.tv_nsec %= NANOS_PER_SECOND;
        if (pthread_timedjoin_np(thread, NULL, &until) != ETIMEDOUT)
            return;
        redraw(context);
    }
}
