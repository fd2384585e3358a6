#include "daemon/server.h"

#include <errno.h>
#include <inttypes.h>

#include "base/failure.h"
#include "command/admin.h"
#include "command/credentials.h"
#include "config/options.h"
#include "net/tls.h"
#include "net/workers.h"
#include "observe/watch.h"

bool server_read_secrets(struct server *server, struct options *options, struct buffer *error)
{
    struct settings *settings = &options->settings;
    *server = (struct server){.settings = settings, .options = options};
    if (!settings->threads)
        settings->threads = MIN_OF(workers_available_cores(), OPTIONS_THREADS_MAX);
    if (settings->auth_file) {
        server->credentials = credentials_load(settings->auth_file, error);
        if (!server->credentials)
            return false;
    }
    if (settings->tls.enabled)
        server->tls = tls_create(&settings->tls, error);
    return server->tls || !settings->tls.enabled;
}

bool server_open_cache(struct server *server, struct options *options, struct clock *clock,
                       struct buffer *error)
{
    server->clock = clock;
    server->watch = watch_create(server);
    server->admin = admin_create();
    if (!server->watch || !server->admin)
        return FAIL(error, "out of memory");

    struct cache_config *config = &options->settings.cache;
    config->clock = clock;
    config->threads = options->settings.threads;
    config->on_eviction = watch_log_eviction;
    config->context = server->watch;
    server->cache = cache_create(config);
    return server->cache ||
           FAIL(error, "-m %" PRIu64 ": cannot make the cache: %s; %s", config->limit >> 20,
                strerror(errno),
                errno == EINVAL ? "check -m, -I, -f and -n" : "lower -m, or raise ulimit -v");
}

bool server_open(struct server *server, struct options *options, struct clock *clock,
                 struct buffer *error)
{
    if (server_read_secrets(server, options, error) &&
        server_open_cache(server, options, clock, error))
        return true;
    server_close(server);
    return false;
}

void server_close(struct server *server)
{
    if (server->cache)
        cache_destroy(server->cache);
    if (server->admin)
        admin_destroy(server->admin);
    if (server->watch)
        watch_destroy(server->watch);
    if (server->tls)
        tls_destroy(server->tls);
    if (server->credentials)
        credentials_destroy(server->credentials);
    *server = (struct server){0};
}
