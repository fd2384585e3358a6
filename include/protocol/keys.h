/* The keys of get, gets, gat and gats. Private to src/protocol. */
#pragma once

#include "protocol/scan.h"

/* As parser_next(), for the line at `request->start`, whose keys begin at `keys`. It takes the
 * first key only when the whole line has come and is valid, so that a bad key cannot follow replies
 * to good ones. The caller has set the request's options and exptime. */
bool keys_begin(struct parser *parser, struct input *input, const char *keys,
                struct request *request);

/* Takes the key at `input->at` whatever follows it, and ends the list if it is the last. */
bool keys_take(struct parser *parser, struct input *input, struct request *request);

static inline void keys_fill(struct request *request, const char *key, size_t length,
                             uint32_t options)
{
    request->key = key;
    request->options = options;
    request->command = COMMAND_GET;
    request->dialect = DIALECT_TEXT;
    request->key_length = (uint8_t)length;
}

/* As parser_next(), in the state PARSER_KEYS. The fast path is for a key that is followed by one
 * space and another key. */
static ALWAYS_INLINE bool keys_next(struct parser *parser, struct input *input,
                                    struct request *request)
{
    const char *key = input->at, *stop = scan_key(input, key);
    request->exptime = parser->list_exptime;
    if (likely(input->end - stop >= 2 && stop[0] == ' ' && (unsigned char)stop[1] > ' ')) {
        keys_fill(request, key, (size_t)(stop - key), parser->list_options | OPTION_LIST_OPEN);
        input->at = stop + 1;
        return true;
    }
    return keys_take(parser, input, request);
}
