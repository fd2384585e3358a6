/* Which of a set of keys a request asks for. */
#pragma once

#include "tools/workload/cli.h"

#define POPULARITY_KEYS_MAX 1e12

enum popularity_kind {
    POPULARITY_UNSET,
    POPULARITY_UNIFORM,
    POPULARITY_NORMAL, /* around the middle key; the deviation is `parameter` times the keys */
    POPULARITY_ZIPF,   /* key k in proportion to (k + 1) to the power of minus `parameter` */
};

struct popularity {
    enum popularity_kind kind;
    double parameter;

    uint64_t keys; /* the rest is set by popularity_prepare() */
    struct zipf_band *bands;
    size_t band_count;
};

/* "uniform", "normal[:DEVIATION]" or "zipf[:EXPONENT]", into a struct popularity. */
cli_parser popularity_parse;

/* False if memory runs out. */
bool popularity_prepare(struct popularity *popularity, uint64_t keys);
void popularity_free(struct popularity *popularity);

/* A key in [0, keys). Threads may share a popularity. */
uint64_t popularity_sample(const struct popularity *popularity, uint64_t *random);
