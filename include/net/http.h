/* --metrics: /metrics for Prometheus, /healthz, /keys.json and the status page, over HTTP. */
#pragma once

#include "config/options.h"
#include "observe/stats.h"

struct event_base;
struct listeners;

enum {
    HTTP_CONNECTIONS_MAX = 256, /* further ones wait to be accepted */
    HTTP_TIMEOUT_SECONDS = 10,
    HTTP_REQUEST_MAX = 16 << 10,
};

/* Resolves the address and binds nothing yet. On failure these three put one line with the cause
 * into `error`. Requests are served on the thread that runs `events`. */
struct http *http_create(const struct endpoint *endpoint, bool shows_keys, struct buffer *error);
/* Whether this machine has the address, and the listeners leave it free. */
bool http_check(const struct http *http, const struct listeners *listeners, struct buffer *error);
bool http_listen(struct http *http, struct event_base *events, struct buffer *error);
/* Until this has been called, and after a call with NULL, every request is answered with 503. */
void http_set_stats(struct http *http, struct stats_registry *stats);
void http_destroy(struct http *http);

/* Logs a warning if the address is beyond loopback. */
void http_warn_if_open(const struct http *http);
/* Prints the page's address on standard output. */
void http_announce(const struct http *http);
