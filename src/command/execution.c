#include "command/execution.h"

bool execution_peek(struct execution *execution, const struct cache_key *key,
                    struct cache_item *item)
{
    static const struct cache_fetch peek = {.no_bump = true, .uncounted = true, .no_value = true};
    struct cache_read read;
    if (cache_fetch(execution->session, key, &peek, &read) != CACHE_OK)
        return false;
    *item = read.item;
    return true;
}
