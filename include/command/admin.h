/* The commands that concern the daemon and not a key: stats, lru_crawler, watch, cache_memlimit,
 * refresh_certs, shutdown and their like. Any worker may call these. */
#pragma once

#include "base/buffer.h"
#include "daemon/server.h"

/* What `stats reset` has to remember. NULL: out of memory. */
struct admin *admin_create(void);
void admin_destroy(struct admin *admin);

/* A reply that is too long to make at once, or has no end. */
struct admin_stream;

enum admin_next {
    ADMIN_UNKNOWN, /* no such command; nothing was written */
    ADMIN_DONE,
    ADMIN_MORE, /* call admin_stream_continue() once this part is sent */
    ADMIN_WAIT, /* the same, in a few milliseconds; input is discarded meanwhile */
    ADMIN_CLOSE,
};

/* Runs a text command line, given without its line end, and appends the reply. Sets `*stream` with
 * ADMIN_MORE and ADMIN_WAIT. */
enum admin_next admin_run(struct server *server, struct cache_session *session, const char *line,
                          size_t length, struct buffer *reply, struct admin_stream **stream);

/* Appends a bounded part. The caller destroys the stream when it ends or its client goes. */
enum admin_next admin_stream_continue(struct admin_stream *stream, struct cache_session *session,
                                      struct buffer *reply);
void admin_stream_destroy(struct admin_stream *stream);

/* The pairs of `stats GROUP` ("" for the general ones), for the binary protocol; "reset" resets.
 * Returns false for an unknown group. */
bool admin_stats(struct server *server, struct cache_session *session, const char *group,
                 size_t length, void (*emit)(void *context, const char *name, const char *value),
                 void *context);
