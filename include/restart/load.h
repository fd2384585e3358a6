#pragma once

#include "restart/job.h"
#include "store/reader.h"

/* What became of a saved item. */
enum restart_fate {
    RESTART_LOADED,
    RESTART_EXPIRED,
    RESTART_FLUSHED,    /* a flush that was waiting has come due */
    RESTART_TOO_OLD,    /* the file is */
    RESTART_UNDATED,    /* it may have expired: the time since the save is unknown */
    RESTART_NO_ROOM,    /* it is among the coldest */
    RESTART_TOO_LARGE,  /* for the cache's max_value */
    RESTART_NO_TIER,    /* its value is elsewhere, and no tier has taken it */
    RESTART_UNREADABLE, /* it was in a bad block, or in a part of the file that is missing */
    RESTART_FATES
};

struct restart_loaded {
    uint64_t items[RESTART_FATES];
    uint64_t bad_blocks;
    int64_t age_nanos; /* or RESTART_UNKNOWN_TIME */
    bool cut_off;      /* the file's last block is missing */
    bool tier_skipped; /* it has a tier's state, and no tier has taken that */
    bool out_of_memory;
};

/* Fills a new cache from a file that is STORE_READABLE, whatever else it holds, and leaves the file
 * as it is. If the file may be older than `max_age_seconds`, and that is not 0, no item is loaded;
 * CAS numbers still go on above the file's. */
struct restart_loaded restart_load(struct restart_job *job, const struct store_input *input,
                                   unsigned max_age_seconds);
