#include "command/admin_disk.h"

#include "base/log.h"
#include "cache/disk.h"

static const char *const knobs[CACHE_DISK_KNOBS] = {
    [CACHE_DISK_ITEM_SIZE] = "item_size",
    [CACHE_DISK_ITEM_AGE] = "item_age",
    [CACHE_DISK_LOW_TTL] = "low_ttl",
    [CACHE_DISK_RECACHE_RATE] = "recache_rate",
};

/* Scripts that set these up must go on, so they are answered with OK, and the warning is logged. */
static const char *const tuning[] = {"compact_under",  "drop_under", "drop_unread",
                                     "free_memchunks", "max_frag",   "max_sleep"};

enum admin_next admin_disk_tune(struct admin_call *call)
{
    if (call->count < 3)
        return admin_answer(call, "ERROR");
    if (!call->admin->settings->cache.disk.path_count)
        return admin_answer(call, "ERROR there is no disk tier: start with -o ext_path");
    for (unsigned knob = 0; knob < CACHE_DISK_KNOBS; knob++) {
        uint64_t value;
        if (admin_word_is(call->words[1], knobs[knob]) &&
            admin_word_to_number(call->words[2], &value) && value <= UINT32_MAX) {
            cache_disk_tune(call->admin->cache, knob, value);
            return admin_answer(call, "OK");
        }
    }
    for (size_t at = 0; at < COUNT_OF(tuning); at++) {
        if (admin_word_is(call->words[1], tuning[at])) {
            log_line(LOG_ALWAYS,
                     "warning: ignoring what only tunes memcached's internals: extstore %s",
                     tuning[at]);
            return admin_answer(call, "OK");
        }
    }
    return admin_answer(call, "ERROR");
}
