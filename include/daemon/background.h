/* The standard streams, and going to the background for -d. */
#pragma once

#include "config/options.h"

/* Opens /dev/null in place of closed standard streams. Otherwise a socket could get descriptor 2,
 * and the log would be written to a client. */
void background_fill_streams(void);
/* Makes the log lose lines when no one reads it, where it would block a thread. Call it while the
 * process still has the user that it started with. */
void background_unblock_log(void);

/* Forks, and returns in the child with a descriptor for background_detach(). On failure it returns
 * -1 and puts the cause into `error`. The parent exits with 0 once the child has detached, and with
 * 1 if the child dies before that. */
int background_fork(struct buffer *error);
/* Sends the standard streams to `log`, or nowhere if it is -1, and lets the parent go. */
void background_detach(int parent, int log, const struct options *options);
