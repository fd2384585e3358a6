/* --metrics: /metrics for Prometheus, /healthz and the status page, over HTTP. */
#pragma once

#include "config/options.h"
#include "daemon/server.h"

struct event_base;

enum {
    METRICS_CONNECTIONS_MAX = 256, /* further ones wait to be accepted */
    METRICS_TIMEOUT_SECONDS = 10,
    METRICS_REQUEST_MAX = 16 << 10,
};

/* Resolves the address and binds nothing yet. On failure these two put one line with the cause
 * into `error`. Requests are served on the thread that runs `events`. */
struct metrics *metrics_create(const struct endpoint *endpoint, struct buffer *error);
bool metrics_listen(struct metrics *metrics, struct event_base *events, struct server *server,
                    struct buffer *error);
void metrics_destroy(struct metrics *metrics);

/* Logs a warning if the address is beyond loopback. */
void metrics_warn_if_open(const struct metrics *metrics);
/* Prints the page's address on standard output. */
void metrics_announce(const struct metrics *metrics);

/* Appends the statistics in Prometheus's text format. */
void metrics_render(struct server *server, struct buffer *text);

/* Made from src/observe/page.html. */
extern const char metrics_page[];
