/* Each call writes one line to standard error, after the program's name. Control bytes are escaped,
 * so a client's text cannot forge a line. If the write fails, the line is lost and the caller goes
 * on. */
#pragma once

#include "base/compiler.h"

enum log_level {
    LOG_ALWAYS,   /* errors and warnings */
    LOG_VERBOSE,  /* -v: events that concern one connection */
    LOG_COMMANDS, /* -vv: each command */
};

extern _Atomic unsigned log_verbosity;

static inline _Bool log_enabled(enum log_level level)
{
    return load_relaxed(&log_verbosity) >= level;
}

void log_line(enum log_level level, const char *format, ...) PRINTF_LIKE(2);
