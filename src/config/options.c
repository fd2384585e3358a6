#include "config/options.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/failure.h"
#include "config/table.h"

struct kept_text {
    struct kept_text *next;
    char bytes[];
};

void options_init(struct options *options)
{
    *options = (struct options){
        .settings = {.cache = cache_config_default(NULL),
                     .tls = {.min_version = 2},
                     .max_connections = 1024},
        .port = 11211,
        .socket_mode = 0700,
        .backlog = 1024,
    };
}

void options_free(struct options *options)
{
    while (options->kept) {
        struct kept_text *text = options->kept;
        options->kept = text->next;
        free(text);
    }
    buffer_free(&options->ignored);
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
    if (tls->enabled && !tls->chain_file)
        return FAIL(error, "-Z: TLS needs a certificate; add -o ssl_chain_cert=FILE");
    if (tls->enabled && options->socket_path)
        return FAIL(error, "-Z: TLS is for TCP alone; remove either -Z or -s");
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
    return check_endpoints(options, error) && check_security(options, error);
}

static bool read_file(struct options *options, const char *path, struct buffer *error)
{
    FILE *file = fopen(path, "re");
    char *bytes = file ? malloc(OPTIONS_FILE_MAX + 1) : NULL;
    size_t length = bytes ? fread(bytes, 1, OPTIONS_FILE_MAX + 1, file) : 0;
    bool done = bytes && !ferror(file) ? options_read_config(options, path, bytes, length, error)
                                       : FAIL(error, "--config %s: %s", path, strerror(errno));
    free(bytes);
    if (file)
        fclose(file);
    return done;
}

/* Flags that add up within one source, or that exclude each other, replace those of the file. */
static void yield_to_flags(struct options *options, const struct options *flags)
{
    if (flags->listen_count)
        options->listen_count = 0;
    if (flags->listen_count || flags->port)
        options->socket_path = NULL;
    if (flags->verbosity)
        options->verbosity = 0;
}

bool options_parse(struct options *options, int argc, char **argv, struct buffer *error)
{
    /* A first pass finds the file, and what the flags override. */
    struct options flags;
    options_init(&flags);
    flags.port = 0;
    bool valid = options_apply_words(&flags, argc, argv, error);
    bool only_prints = flags.action != OPTIONS_SERVE && flags.action != OPTIONS_CHECK;
    if (valid && flags.config_file && !only_prints) {
        valid = read_file(options, flags.config_file, error);
        yield_to_flags(options, &flags);
    }
    options_free(&flags);
    return valid && options_apply_words(options, argc, argv, error) &&
           (only_prints || options_check(options, error));
}
