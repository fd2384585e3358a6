/* Turns bytes into requests. The requests do not depend on how the bytes were divided among reads.
 * Nothing is allocated or copied, and no byte outside the input is read. Each key of a text
 * retrieval (get, gets, gat or gats) is a request of its own. */
#pragma once

#include "protocol/request.h"

enum {
    PARSER_LINE_MAX = 16 << 10,      /* bytes with the line end; more closes the connection */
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

/* The value that an unfinished store waits for. */
struct awaited_value {
    uint32_t offset; /* from the request's first byte */
    uint32_t length;
    uint8_t key_length;
};

/* One connection's state. Set `state`, `max_value` and `locked`; the rest starts at zero. */
struct parser {
    uint8_t state;
    bool locked; /* only authentication is accepted; the owner clears this */
    /* The owner sets this when it has no memory to wait for the rest of a request, and clears it
     * again. The parser then refuses or skips an incomplete request, and does not ask for more. */
    bool give_up;
    bool still_sending; /* with `give_up`: a store's error waits until its value has passed */
    uint32_t max_value; /* a longer value is skipped */
    /* The owner may receive an awaited value apart from the input. This is how many of its bytes
     * it has taken out; the parser clears it when it has taken that request. */
    uint32_t apart;
    struct awaited_value awaited; /* valid while `input.wanted` is set */

    uint32_t scanned;      /* bytes of an unfinished retrieval that are known to be good */
    uint32_t list_options; /* in PARSER_KEYS, these two apply to each key that is left */
    int64_t list_exptime;
    uint64_t skip;          /* bytes to drop before the next request, */
    struct owed_error owed; /* and the error to send after them */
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

/* Forgets a request and all that were parsed after it, so that they can be parsed again. The next
 * input must begin at `request->start`. */
void parser_rewind(struct parser *parser, const struct request *request);
