#include "command/turn.h"

enum {
    RELATIVE_MAX = 30 * 24 * 60 * 60
};

inline cache_time expiry_from_exptime(const struct turn *turn, int64_t exptime)
{
    if (exptime == 0)
        return CACHE_NEVER;
    int64_t seconds = exptime > RELATIVE_MAX ? exptime - clock_unix(turn->server->clock) : exptime;
    if (seconds <= 0)
        return CACHE_PAST;
    int64_t expires = cache_now(turn->server->cache) + seconds;
    return (cache_time)MIN_OF(expires, UINT32_MAX);
}

int64_t expiry_to_ttl(const struct turn *turn, cache_time expires)
{
    if (expires == CACHE_NEVER)
        return -1;
    cache_time now = cache_now(turn->server->cache);
    return expires > now ? expires - now : 0;
}

struct past expiry_look_back(struct turn *turn, const struct step *step)
{
    struct cache_item item;
    if (!(step->request.options & OPTION_NEEDS_PAST))
        return (struct past){0};
    if (execute_peek(turn, step->key, &item))
        return (struct past){.expires = item.expires};
    return (struct past){.missing = step->request.options & OPTION_VIVIFY};
}

int64_t expiry_shown(const struct turn *turn, const struct request *request, struct past past,
                     cache_time expires)
{
    if (past.missing)
        expires = expiry_from_exptime(turn, request->shown_exptime);
    else if (request->options & OPTION_TTL_BEFORE_TOUCH)
        expires = past.expires;
    return expiry_to_ttl(turn, expires);
}
