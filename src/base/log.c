#include "base/log.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <unistd.h>

enum {
    MESSAGE_MAX = 1000,
    NAME_MAX_SHOWN = 32,
    ESCAPE_LENGTH = 4,
};

_Atomic unsigned log_verbosity;

void log_line(enum log_level level, const char *format, ...)
{
    if (!log_enabled(level))
        return;
    int saved_errno = errno;
    char message[MESSAGE_MAX];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(message, sizeof message, format, arguments);
    va_end(arguments);

    /* The line is shorter than PIPE_BUF and written in one call, so threads cannot mix theirs. */
    char line[NAME_MAX_SHOWN + 4 + ESCAPE_LENGTH * MESSAGE_MAX];
    char *end = line + sprintf(line, "%.*s: ", NAME_MAX_SHOWN, program_invocation_short_name);
    for (const unsigned char *at = (const unsigned char *)message; *at; at++) {
        if (*at < ' ' || *at == 0x7f)
            end += sprintf(end, "\\x%02x", *at);
        else
            *end++ = (char)*at;
    }
    *end++ = '\n';
    while (write(STDERR_FILENO, line, (size_t)(end - line)) < 0 && errno == EINTR)
        continue;
    errno = saved_errno;
}
