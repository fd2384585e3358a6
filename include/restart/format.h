/* What the label and the records of a restart file mean. doc/restart-format.md describes every
 * byte.
 *
 * A time in the file is a *deadline*: 0 for none, 1 for one that had passed at the save, and
 * otherwise 1 plus the seconds from the start of the cache's second in which it was saved. */
#pragma once

#include "cache/transfer.h"
#include "restart/moment.h"
#include "store/reader.h"
#include "store/writer.h"

enum restart_record_type {
    RESTART_START = 1, /* empty; makes the first block, which marks the file as ours */
    RESTART_ITEM = 2,
    RESTART_ITEM_ELSEWHERE = 3,
    RESTART_TIER_STATE = 4,
};

struct restart_label {
    struct restart_moment saved_at;
    uint32_t second_passed;       /* as cache_second_passed() */
    struct cache_summary summary; /* its flush_at is a deadline */
};

void restart_label_write(const struct restart_label *label, char bytes[STORE_LABEL_SIZE]);
/* Returns false if no save can have written it. */
bool restart_label_read(const char bytes[STORE_LABEL_SIZE], struct restart_label *label);

static inline uint32_t restart_deadline_of(cache_time when, cache_time now)
{
    return when == CACHE_NEVER ? 0 : 1 + (MAX_OF(when, now) - now);
}

/* For a cache whose second `now` began `seconds_since` after the one of the save. */
static inline cache_time restart_time_of(uint32_t deadline, cache_time now, int64_t seconds_since)
{
    int64_t left = (int64_t)deadline - 1 - seconds_since;
    return !deadline ? CACHE_NEVER : left <= 0 ? CACHE_PAST : MIN_OF(now + left, UINT32_MAX);
}

/* Writes all but the bytes of the value that are not direct. */
void restart_item_write(struct store_writer *writer, const struct cache_record *item,
                        cache_time now);
/* Leaves a deadline in `expires`. Returns false if the record is no well-formed item. */
bool restart_item_read(const struct store_record *record, struct cache_record *item);
