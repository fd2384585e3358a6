#include "restart/moment.h"

#include <string.h>
#include <systemd/sd-id128.h>
#include <time.h>

#include "base/clock.h"
#include "base/compiler.h"

static int64_t read_nanos(clockid_t source)
{
    struct timespec now;
    clock_gettime(source, &now);
    return now.tv_sec * NANOS_PER_SECOND + now.tv_nsec;
}

struct restart_moment restart_moment_now(void)
{
    struct restart_moment now = {read_nanos(CLOCK_REALTIME), read_nanos(CLOCK_BOOTTIME), {0}};
    sd_id128_t boot;
    if (sd_id128_get_boot(&boot) >= 0)
        memcpy(now.boot_id, boot.bytes, sizeof now.boot_id);
    return now;
}

/* Negative if the clock has gone back. */
static int64_t difference(int64_t then, int64_t now)
{
    int64_t nanos;
    return __builtin_sub_overflow(now, then, &nanos) ? -1 : nanos;
}

/* The wall clock counts within one boot too, since the other misses the time for which a virtual
 * machine was paused. */
int64_t restart_time_between(const struct restart_moment *then, const struct restart_moment *now)
{
    static const uint8_t unknown[RESTART_BOOT_ID_SIZE];
    bool same_boot = !memcmp(then->boot_id, now->boot_id, sizeof unknown) &&
                     memcmp(now->boot_id, unknown, sizeof unknown) != 0;
    int64_t by_boot = same_boot ? difference(then->boot_nanos, now->boot_nanos) : -1;
    int64_t by_wall = difference(then->unix_nanos, now->unix_nanos);
    int64_t nanos = MAX_OF(by_boot, by_wall);
    return nanos < 0 ? RESTART_UNKNOWN_TIME : nanos;
}
