/* One reading of the requests, from the trace or the synthetic stream, in batches. */
#pragma once

#include "tools/sim/settings.h"

enum {
    FEED_BATCH = 32 << 10
};

struct event {
    uint64_t hash; /* stands for the key */
    int64_t nanos; /* since the first request; never falls */
    uint32_t value_size;
    uint32_t ttl;
    uint8_t key_size;
    uint8_t op;   /* enum trace_op */
    bool counted; /* a read that is past the warm-up */
};

struct feed;

struct feed *feed_open(const struct settings *settings, int fd, bool quiet, struct fault *fault);
void feed_close(struct feed *feed);

/* Returns how many events there are, until the next call; 0 at the end. Stop at a fault. */
size_t feed_next(struct feed *feed, const struct event **events);

/* The share that has been read; negative for a pipe. */
double feed_progress(const struct feed *feed);
