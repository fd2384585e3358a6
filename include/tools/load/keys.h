/* A set of distinct keys, generated or read from a file. A generated key depends on its number,
 * the prefix and the key size alone, so runs with different seeds share their keys. */
#pragma once

#include "base/buffer.h"
#include "tools/load/settings.h"

struct keys {
    const struct settings *settings;
    uint64_t count;
    size_t longest;
    size_t prefix_length;
    char pattern[LOAD_KEY_MAX]; /* a generated key, but for its id */
    struct buffer bytes;        /* from a file: each key behind a byte with its length, */
    struct buffer starts;       /* and a size_t for each that says where */
};

bool keys_open(struct keys *keys, const struct settings *settings, struct fault *fault);
void keys_close(struct keys *keys);

/* Fills `out`, which has LOAD_KEY_MAX bytes, and returns the length. */
size_t keys_get(const struct keys *keys, uint64_t number, char *out);

/* Writes the keys to a file, one a line; "-" is standard output. */
bool keys_write(const struct keys *keys, const char *path, struct fault *fault);

/* As keys_get(), for the key of a trace's request. A key that the protocols cannot carry is
 * replaced by its hash. If the trace has an id in place of the real key, that is padded to the real
 * key's size. */
size_t keys_from_trace(const struct trace_request *request, char *out);
