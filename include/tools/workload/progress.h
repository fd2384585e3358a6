/* A line of progress on standard error, redrawn in place. Only a terminal gets it. */
#pragma once

#include <pthread.h>
#include <stdbool.h>

#include "base/compiler.h"

/* Draws a bar, unless `share` is negative, and the text behind it. */
void progress_show(double share, const char *format, ...) PRINTF_LIKE(2);
void progress_clear(void);

/* Joins the thread, and calls `redraw` a few times a second until then. */
void progress_join(pthread_t thread, void (*redraw)(void *context), void *context);
