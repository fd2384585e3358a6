/* The heaviest keys of a stream, in a fixed number of counters: Space-Saving, by Metwally, Agrawal
 * and El Abbadi (ICDT 2005).
 *
 * A key without a counter takes over the lightest one, and adds to the weight that it finds there.
 * The weights thus sum to the stream's, so the lightest is at most 1/SPACE_SAVING_COUNTERS of that.
 * No key can have lost more than this by being turned out, and any heavier key has a counter. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum {
    SPACE_SAVING_COUNTERS = 255, /* with 0 for none, their numbers fit in a byte */
    SPACE_SAVING_BUCKETS = 1024,
    SPACE_SAVING_SHORT_KEY = 32,
};

struct space_saving_counter {
    uint64_t hash; /* stands for the key in all comparisons */
    double own;    /* the part of the counter's weight that came from this key */
    union {
        char bytes[SPACE_SAVING_SHORT_KEY];
        char *allocated; /* if it is longer */
    } key;
    uint8_t key_length;
    uint8_t next;  /* in its bucket */
    uint8_t place; /* in the heap */
};

/* A zeroed struct is empty. Counters and places are numbered from 1 to `used`. */
struct space_saving {
    double total;
    unsigned used;
    uint8_t buckets[SPACE_SAVING_BUCKETS];
    /* A binary heap, with the lightest counter first. */
    uint8_t heap[SPACE_SAVING_COUNTERS + 1];
    double weights[SPACE_SAVING_COUNTERS + 1];
    struct space_saving_counter counters[SPACE_SAVING_COUNTERS + 1];
};

/* Adds nothing if a long key finds no memory. */
void space_saving_add(struct space_saving *summary, uint64_t hash, const char *key, uint8_t length,
                      double weight);
/* Empties it, and frees the long keys. */
void space_saving_clear(struct space_saving *summary);

static inline const char *space_saving_key(const struct space_saving_counter *counter)
{
    return counter->key_length > SPACE_SAVING_SHORT_KEY ? counter->key.allocated
                                                        : counter->key.bytes;
}
