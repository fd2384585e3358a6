/* Any bytes as a configuration file. They are either refused with a message that names the file, or
 * give options that are in range; and CRLF line ends change neither the verdict nor the options. */
#include <stdint.h>
#include <stdlib.h>

#include "config/conf_file.h"
#include "config/describe.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static void append_setting(void *text, const char *name, const char *value)
{
    buffer_printf(text, "STAT %s %s\r\n", name, value);
}

/* What the rest of the daemon assumes of options that were accepted. */
static bool is_usable(const struct options *options)
{
    const struct settings *settings = &options->settings;
    const struct cache_config *cache = &settings->cache;
    return cache->limit >= CACHE_LIMIT_MIN && cache->max_value <= cache->limit / 2 &&
           cache->growth_factor > 1 && cache->policy && settings->max_connections &&
           settings->threads <= OPTIONS_THREADS_MAX && settings->protocol <= PROTOCOL_BINARY &&
           options->listen_count <= OPTIONS_LISTEN_MAX && options->port >= OPTIONS_ANY_PORT &&
           options->port <= UINT16_MAX && options->socket_mode <= 0777;
}

/* Returns the settings, or the error. */
static struct buffer outcome_of(const char *bytes, size_t length)
{
    struct options options;
    struct buffer outcome = {0};
    options_init(&options);
    if (!conf_file_apply(&options, "file", bytes, length, &outcome)) {
        if (outcome.length <= 5 || memcmp(outcome.bytes, "file:", 5) != 0)
            abort();
    } else {
        if (outcome.length || options.daemon || options.action != OPTIONS_SERVE)
            abort();
        bool valid = options_check(&options, &outcome);
        if (valid == (outcome.length > 0)) /* there is a message just when it is refused */
            abort();
        if (valid &&
            !(is_usable(&options) && describe_settings(&options, append_setting, &outcome)))
            abort();
    }
    options_free(&options);
    return outcome;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct buffer plain = outcome_of((const char *)data, size);
    bool is_utf16 = size && data[0] >= 0xfe;
    if (size && size < CONF_FILE_BYTES_MAX / 2 && !is_utf16 && !memchr(data, '\r', size)) {
        struct buffer windows = {0};
        for (size_t at = 0; at < size; at++) {
            if (data[at] == '\n')
                buffer_append_text(&windows, "\r");
            buffer_append(&windows, &data[at], 1);
        }
        struct buffer other = outcome_of(windows.bytes, windows.length);
        if (other.length != plain.length || memcmp(other.bytes, plain.bytes, plain.length) != 0)
            abort();
        buffer_free(&other);
        buffer_free(&windows);
    }
    buffer_free(&plain);
    return 0;
}
