/* Any bytes as a configuration file. They are either refused with a message that names the file, or
 * give options that can be shown; and CRLF line ends change neither the verdict nor the options. */
#include <stdint.h>
#include <stdlib.h>

#include "config/options.h"
#include "observe/stats.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

/* Returns the settings, or the error. */
static struct buffer outcome_of(const char *bytes, size_t length)
{
    struct options options;
    struct buffer outcome = {0};
    options_init(&options);
    if (!options_read_config(&options, "file", bytes, length, &outcome)) {
        if (outcome.length <= 5 || memcmp(outcome.bytes, "file:", 5) != 0)
            abort();
    } else if (outcome.length || options.daemon || options.action != OPTIONS_SERVE) {
        abort();
    } else if (options_check(&options, &outcome)) {
        options_report(&options, report_emit_line, &outcome);
    }
    options_free(&options);
    return outcome;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct buffer plain = outcome_of((const char *)data, size);
    bool is_utf16 = size && data[0] >= 0xfe;
    if (size && size < OPTIONS_FILE_MAX / 2 && !is_utf16 && !memchr(data, '\r', size)) {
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
