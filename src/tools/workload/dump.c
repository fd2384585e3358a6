#include "tools/workload/dump.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "base/log.h"
#include "protocol/base64.h"
#include "tools/workload/pairs.h"

struct dump {
    struct reader reader;
    struct text *text;
    struct fault *fault;
    char key[PAIRS_KEY_MAX];
};

/* Returns the key's length; 0 if this is no line of a dump. */
static size_t read_key(struct span line, char key[PAIRS_KEY_MAX])
{
    if (pairs_starts(line, "key="))
        return pairs_find(line, "exp").bytes ? pairs_key(line, key) : 0;
    bool meta = pairs_starts(line, "mg ");
    if (!meta && !pairs_starts(line, "ITEM "))
        return 0;
    const char *start = line.bytes + (meta ? strlen("mg ") : strlen("ITEM "));
    const char *end = line.bytes + line.length, *stop = memchr(start, ' ', (size_t)(end - start));
    size_t length = (size_t)((stop ? stop : end) - start);
    struct span rest = {start + length, (size_t)(end - start) - length};
    char decoded[2 * PAIRS_KEY_MAX];
    if (meta && pairs_equal(rest, " b") && length <= sizeof decoded) {
        length = base64_decode(decoded, start, length);
        start = decoded;
        rest.length = 0;
    }
    if (length > PAIRS_KEY_MAX || (meta ? rest.length > 0 : !pairs_starts(rest, " [")))
        return 0;
    memcpy(key, start, length);
    return length;
}

bool dump_has_line(struct span line)
{
    char key[PAIRS_KEY_MAX];
    return read_key(line, key) > 0;
}

static bool dump_next(struct reader *reader, struct trace_request *request)
{
    struct dump *dump = (struct dump *)reader;
    for (struct line line; text_next(dump->text, &line);) {
        struct span text = text_trim(line.text);
        uint32_t length = (uint32_t)read_key(text, dump->key);
        if (length) {
            *request =
                (struct trace_request){.key = dump->key, .key_length = length, .key_size = length};
            return true;
        }
        if (!pairs_is_chatter(text))
            return fault_set(dump->fault, "line %" PRIu64 ": '%.*s' is no line of a server's dump",
                             line.number, SPAN_SHOWN(text));
    }
    return false;
}

struct reader *dump_open(struct text *text, const struct trace_options *options,
                         struct fault *fault)
{
    struct dump *dump = malloc(sizeof *dump);
    if (!dump) {
        fault_record(fault, "out of memory");
        return NULL;
    }
    *dump = (struct dump){{dump_next, 1u << TRACE_KEY}, text, fault, ""};
    if (!options->quiet)
        log_line(LOG_ALWAYS, "reading a server's dump: only its keys are used");
    return &dump->reader;
}
