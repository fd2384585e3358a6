/* Bytes to requests. The requests do not depend on how the bytes are cut, nothing is allocated or
 * copied, and no byte outside the input is read. Each key of a text retrieval is a request. */
#pragma once

#include "protocol/request.h"

enum {
    PARSER_LINE_MAX = 16 << 10,      /* bytes with the line end; a longer line closes */
    PARSER_RETRIEVAL_MAX = 32 << 20, /* the same for a list of keys; a longer one is skipped */
    PARSER_CREDENTIALS_MAX = 2048,   /* of the data that authenticates */
};

enum parser_state {
    PARSER_TEXT, /* with the meta commands */
    PARSER_BINARY,
    PARSER_KEYS,      /* within a retrieval's line, which is whole and valid */
    PARSER_SKIP_LINE, /* within a line that was refused */
    PARSER_DETECT,    /* the first byte decides */
};

/* One connection's state. Set `state`, `max_value` and `locked`; the rest starts at zero. */
struct parser {
    uint8_t state;
    bool locked;  /* only authentication is accepted; the owner clears this */
    bool give_up; /* refuse the request that the input ends in; the owner sets and clears this */
    uint32_t max_value;

    uint32_t scanned; /* bytes of an unfinished retrieval that are known to be good */
    uint32_t list_options;
    int32_t list_exptime;
    uint64_t skip; /* bytes to drop before the next request */
};

struct input {
    const char *begin;
    const char *at; /* all before this is consumed */
    const char *end;
    size_t wanted; /* the length of an unfinished request at `at`, once that is known */
};

/* Takes the next request. Returns false if more input is needed; call again with the bytes from
 * `input->at` on and those that came since. */
bool parser_next(struct parser *parser, struct input *input, struct request *request);

/* Takes back a request and all behind it: the next input begins at `request->start`. */
void parser_rewind(struct parser *parser, const struct request *request);
