#include "config/options.h"

#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/failure.h"

struct kept_text {
    struct kept_text *next;
    char bytes[];
};

void options_init(struct options *options)
{
    *options = (struct options){
        .settings = settings_default(),
        .port = 11211,
        .socket_mode = 0700,
        .backlog = 1024,
    };
}

void options_act_as_memcached(struct options *options)
{
    options->as_memcached = true;
    options->settings.cache.growth_factor = 1.25;
}

void options_warn(struct options *options, const char *format, ...)
{
    char text[512];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    buffer_append(&options->warnings, text, strlen(text) + 1);
}

void options_free(struct options *options)
{
    while (options->kept) {
        struct kept_text *text = options->kept;
        options->kept = text->next;
        free(text);
    }
    buffer_free(&options->ignored);
    buffer_free(&options->warnings);
}

char *options_keep(struct options *options, const char *text, size_t length)
{
    struct kept_text *kept = malloc(sizeof *kept + length + 1);
    if (!kept)
        return NULL;
    kept->next = options->kept;
    options->kept = kept;
    memcpy(kept->bytes, text, length);
    kept->bytes[length] = '\0';
    return kept->bytes;
}

static bool check_endpoints(const struct options *options, struct buffer *error)
{
    bool needs_port = !options->listen_count;
    for (unsigned at = 0; at < options->listen_count; at++)
        needs_port |= !options->listen[at].port;
    if (needs_port && !options->port && !options->socket_path)
        return FAIL(error, "-p 0: that leaves nothing to listen on; give a port, or -s FILE");
    return true;
}

static bool check_security(const struct options *options, struct buffer *error)
{
    const struct tls_settings *tls = &options->settings.tls;
    if (options->sasl && !options->settings.auth_file)
        return FAIL(error, "-S: SASL takes its users from a file here; add -Y FILE, with one "
                           "user:password a line");
    if (options->metrics_keys && !options->metrics.host)
        return FAIL(error, "--metrics-keys: there is no HTTP server; add --metrics ADDR:PORT");
    if (options->metrics_keys && options->settings.dump_disabled)
        return FAIL(error, "--metrics-keys: -X forbids listing keys; remove one of the two");
    if (tls->enabled && !tls->chain_file)
        return FAIL(error, "-Z: TLS needs a certificate; add -o ssl_chain_cert=FILE");
    if (tls->enabled && options->socket_path)
        return FAIL(error, "-Z: TLS is for TCP alone; remove either -Z or -s");
    for (unsigned at = 0; at < options->listen_count; at++) {
        enum tls_choice choice = options->listen[at].service.tls;
        if ((choice == TLS_BASIC || choice == TLS_MUTUAL) && !tls->enabled)
            return FAIL(error, "-l: btls: and mtls: need TLS; add -Z");
        if (choice == TLS_MUTUAL && !tls->ca_file)
            return FAIL(error, "-l: mtls: would refuse every client; name the authorities to trust "
                               "with -o ssl_ca_cert=FILE");
    }
    return true;
}

bool options_check(const struct options *options, struct buffer *error)
{
    const struct cache_config *cache = &options->settings.cache;
    if (cache->max_value > cache->limit / 2)
        return FAIL(error,
                    "-I %" PRIu32 ": the largest value must be at most half of the memory limit; "
                    "lower it, or give -m %" PRIu32 " or more",
                    cache->max_value, (cache->max_value - 1) / (1 << 19) + 1);
    if (cache->never_evict && cache->disk.path_count)
        return FAIL(error, "-M: the disk tier takes what is evicted, and a full disk drops items; "
                           "remove either -M or ext_path");
    return check_endpoints(options, error) && check_security(options, error);
}
