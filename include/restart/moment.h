/* A point in time that another process can compare with its own, even after a reboot. */
#pragma once

#include <stdint.h>

enum {
    RESTART_BOOT_ID_SIZE = 16
};

#define RESTART_UNKNOWN_TIME INT64_MAX

struct restart_moment {
    int64_t unix_nanos;                    /* may be stepped */
    int64_t boot_nanos;                    /* since the machine started; is never stepped */
    uint8_t boot_id[RESTART_BOOT_ID_SIZE]; /* zeros if the system does not tell */
};

struct restart_moment restart_moment_now(void);

/* The nanoseconds between the two. Where the clocks disagree it is the longer time, so that items
 * expire early and not late. RESTART_UNKNOWN_TIME if no clock is to be trusted. */
int64_t restart_time_between(const struct restart_moment *then, const struct restart_moment *now);
