#include "tools/sim/feed.h"

#include <stdlib.h>

#include "base/hash.h"
#include "base/log.h"
#include "cache/cache.h"

enum {
    SYNTHETIC_KEY_SIZE = 16,
    TTL_MEMORY = 1 << 20,
    KEY_MEMORY = 1 << 20,
    SECONDS_MAX = 1 << 30, /* keeps the cache's clock, and expiry times on it, within 32 bits */
};

struct feed {
    const struct settings *settings;
    struct trace *trace;
    uint64_t random;
    uint64_t position;
    bool timed;
    double origin, seconds;
    struct event events[FEED_BATCH];
    /* Traces give a time to live on writes alone, so a read that misses takes the one that its key
     * was last written with, unless another key has taken this place since. */
    struct {
        uint32_t tag, ttl;
    } ttls[TTL_MEMORY];
    /* Until a key comes twice: the hash of the first key that fell on each place. */
    bool awaits_repeat;
    uint64_t keys[KEY_MEMORY];
};

struct feed *feed_open(const struct settings *settings, int fd, bool quiet, struct fault *fault)
{
    struct feed *feed = calloc(1, sizeof *feed);
    if (!feed) {
        fault_record(fault, "out of memory");
        return NULL;
    }
    feed->settings = settings;
    feed->random = settings->seed;
    if (!settings->synthetic.kind) {
        struct trace_options options = settings->trace;
        options.quiet = quiet;
        feed->trace = trace_open(fd, &options, fault);
        feed->awaits_repeat = !quiet;
        feed->timed = feed->trace && trace_has(feed->trace, TRACE_TIME);
        if (!quiet && feed->trace && !feed->timed && trace_has(feed->trace, TRACE_TTL))
            log_line(LOG_ALWAYS,
                     "no column gives the time, so items expire as at %.0f requests a second (see "
                     "--time-column and --rate)",
                     settings->rate);
    }
    if (settings->by_memory && !settings->value_size.kind &&
        !(feed->trace && trace_has(feed->trace, TRACE_SIZE)))
        fault_record(fault, "--memory needs value sizes, and there are none; give --size-column or "
                            "--value-size, or use --items");
    if (!fault_is_set(fault))
        return feed;
    feed_close(feed);
    return NULL;
}

void feed_close(struct feed *feed)
{
    if (feed)
        trace_close(feed->trace);
    free(feed);
}

static void add_details(struct feed *feed, const struct trace_request *request, struct event *event)
{
    const struct settings *settings = feed->settings;
    event->key_size = (uint8_t)MIN_OF(request->key_size, CACHE_KEY_MAX);
    event->value_size = settings->value_size.kind
                            ? distribution_size_of(&settings->value_size, event->hash)
                            : request->value_size;

    double time = feed->timed ? request->time : (double)feed->position / settings->rate;
    if (!feed->position)
        feed->origin = time;
    feed->seconds = MAX_OF(feed->seconds, MIN_OF(time - feed->origin, SECONDS_MAX));
    event->nanos = (int64_t)(feed->seconds * NANOS_PER_SECOND);

    if (!feed->trace || !trace_has(feed->trace, TRACE_TTL))
        return;
    event->ttl = MIN_OF(request->ttl, SECONDS_MAX);
    size_t place = event->hash % TTL_MEMORY;
    uint32_t tag = (uint32_t)(event->hash >> 32);
    if (event->ttl || request->op == TRACE_SET || request->op == TRACE_ADD) {
        feed->ttls[place].tag = tag;
        feed->ttls[place].ttl = event->ttl;
    } else if (feed->ttls[place].tag == tag) {
        event->ttl = feed->ttls[place].ttl;
    }
}

static void look_for_repeat(struct feed *feed, uint64_t hash)
{
    uint64_t *first = &feed->keys[hash % KEY_MEMORY];
    feed->awaits_repeat = *first != hash;
    if (!*first)
        *first = hash;
}

static bool next_event(struct feed *feed, struct event *event)
{
    const struct settings *settings = feed->settings;
    struct trace_request request;
    uint64_t rank;
    if (feed->trace) {
        if (!trace_next(feed->trace, &request))
            return false;
    } else {
        if (feed->position == settings->warmup + settings->requests)
            return false;
        rank = popularity_sample(&settings->synthetic, &feed->random);
        request = (struct trace_request){
            .key = (const char *)&rank, .key_length = sizeof rank, .key_size = SYNTHETIC_KEY_SIZE};
    }
    *event = (struct event){
        .hash = hash_bytes(request.key, request.key_length, 0),
        .op = (uint8_t)request.op,
        .counted = feed->position >= settings->warmup &&
                   (request.op == TRACE_GET || request.op == TRACE_PROBE),
    };
    if (feed->awaits_repeat)
        look_for_repeat(feed, event->hash);
    if (settings->by_memory)
        add_details(feed, &request, event);
    feed->position++;
    return true;
}

size_t feed_next(struct feed *feed, const struct event **events)
{
    size_t count = 0;
    while (count < FEED_BATCH && next_event(feed, &feed->events[count]))
        count++;
    if (!count && feed->awaits_repeat && feed->position > 1)
        log_line(LOG_ALWAYS, "warning: no key ever repeats, so no cache can hit; is the key's "
                             "column the right one (see --key-column and --format)?");
    *events = feed->events;
    return count;
}

double feed_progress(const struct feed *feed)
{
    const struct settings *settings = feed->settings;
    if (feed->trace)
        return trace_progress(feed->trace);
    return (double)feed->position / (double)(settings->warmup + settings->requests);
}
