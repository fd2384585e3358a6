/* The client's side of the three protocols. */
#pragma once

#include "tools/load/stream.h"
#include "tools/workload/text.h"

enum {
    CODEC_OVERHEAD_MAX = 96 /* bytes of a command beside its key and value */
};

/* The position of a key in its get. A key in the middle has neither bit. */
enum {
    CODEC_FIRST = 1,
    CODEC_LAST = 2,
    CODEC_ONLY = CODEC_FIRST | CODEC_LAST,
};

enum reply_kind {
    REPLY_INCOMPLETE,
    REPLY_VALUE,
    REPLY_END,      /* of a list of values */
    REPLY_DONE,     /* stored or deleted */
    REPLY_NEGATIVE, /* a miss, not stored, or not found */
    REPLY_ERROR,    /* the server could not do it, and goes on */
    REPLY_GARBAGE,  /* the two sides no longer understand each other */
};

struct reply {
    size_t length;     /* of the whole reply, in bytes */
    struct span key;   /* of a value in a list */
    struct span value; /* or the words of an error, or the garbage */
};

struct codec {
    const char *name;
    /* Whether every get is answered by a list: its hits, with their keys, and an end. Otherwise
     * only a multi-get is, and a get of one key is answered by a value or a miss. */
    bool always_lists;
    /* Returns the end of what it wrote. */
    char *(*encode)(char *out, const struct request *request, unsigned position);
    enum reply_kind (*decode)(struct span input, struct reply *reply);
};

extern const struct codec text_codec, meta_codec, binary_codec;

static inline bool request_has_value(const struct request *request)
{
    return request->op == TRACE_SET || request->op == TRACE_ADD || request->op == TRACE_REPLACE;
}
