/* The parts of one running daemon. They outlive the workers. */
#pragma once

#include "base/buffer.h"
#include "config/settings.h"

struct options;

struct server {
    const struct settings *settings;
    struct clock *clock;
    struct cache *cache;
    struct credentials *credentials; /* NULL: no authentication */
    struct tls *tls;                 /* NULL: no TLS */
    struct watch *watch;
    struct workers *workers; /* NULL until they run */
    struct admin *admin;
    const struct options *options; /* which hold the settings */
    struct listeners *listeners;   /* NULL outside the daemon */
};

/* Makes all parts but the workers and listeners, and completes options->settings: the number of
 * threads, and the cache's clock and hook. The options and the clock must outlive the server. On
 * failure puts one line with the cause into `error`, and leaves nothing to close. */
bool server_open(struct server *server, struct options *options, struct clock *clock,
                 struct buffer *error);

/* The two halves of server_open(). The first reads the files, which may need privileges. After
 * either, even if it fails, call server_close(). */
bool server_read_secrets(struct server *server, struct options *options, struct buffer *error);
bool server_open_cache(struct server *server, struct options *options, struct clock *clock,
                       struct buffer *error);

/* The workers must have stopped. */
void server_close(struct server *server);
