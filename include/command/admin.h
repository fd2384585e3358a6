/* The table of the text commands that concern the daemon and not a key: stats, lru_crawler, watch,
 * cache_memlimit, refresh_certs, shutdown and their like. Any worker may run them. */
#pragma once

#include "command/admin_call.h"

/* Runs the line at `input->at`, which must be whole and not blank, and appends the reply. With
 * ADMIN_MORE and ADMIN_WAIT, `*stream` is set to the rest of the reply. */
enum admin_next admin_run(const struct admin *admin, const struct input *input,
                          struct buffer *reply, struct admin_stream **stream);
