#include "command/expiry.h"

enum {
    RELATIVE_MAX = 30 * 24 * 60 * 60 /* a larger exptime is a Unix time */
};

inline cache_time expiry_from_exptime(const struct execution *execution, int64_t exptime)
{
    if (exptime == 0)
        return CACHE_NEVER;
    int64_t seconds =
        exptime > RELATIVE_MAX ? exptime - clock_unix(execution->config.clock) : exptime;
    if (seconds <= 0)
        return CACHE_PAST;
    int64_t expires = cache_now(execution->config.cache) + seconds;
    return (cache_time)MIN_OF(expires, UINT32_MAX);
}

int64_t expiry_to_ttl(const struct execution *execution, cache_time expires)
{
    if (expires == CACHE_NEVER)
        return -1;
    cache_time now = cache_now(execution->config.cache);
    return expires > now ? expires - now : 0;
}

int64_t expiry_ttl_to_report(const struct execution *execution, const struct request *request,
                             const struct cache_item *item)
{
    cache_time expires = item->expires;
    if (item->created && request->dialect == DIALECT_META)
        expires = expiry_from_exptime(execution, request->shown_exptime);
    else if (request->options & OPTION_TTL_BEFORE_TOUCH)
        expires = item->old_expires;
    return expiry_to_ttl(execution, expires);
}
