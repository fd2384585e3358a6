/* `stats items` and `stats slabs`: the statistics of each slab class. */
#include "cache/inspect.h"
#include "observe/stats.h"

struct class_figure {
    const char *name;
    size_t offset; /* of a uint64_t in struct cache_class_stats */
};

#define FIELD(field) offsetof(struct cache_class_stats, field)
#define COUNTER(name) FIELD(counters[CACHE_##name])

static const struct class_figure item_figures[] = {
    {"number", FIELD(items)},
    {"mem_requested", FIELD(requested_bytes)},
    {"evicted", COUNTER(EVICTIONS)},
    {"evicted_nonzero", COUNTER(EVICTED_NONZERO)},
    {"outofmemory", COUNTER(STORE_NO_MEMORY)},
    {"reclaimed", COUNTER(RECLAIMED)},
    {"expired_unfetched", COUNTER(EXPIRED_UNFETCHED)},
    {"evicted_unfetched", COUNTER(EVICTED_UNFETCHED)},
    {"crawler_reclaimed", COUNTER(CRAWLER_RECLAIMED)},
    {"crawler_items_checked", COUNTER(CRAWLER_ITEMS_CHECKED)},
    {"direct_reclaims", FIELD(policy.sweeps)},
    {"policy_sweeps", FIELD(policy.sweeps)},
    {"policy_steps", FIELD(policy.steps)},
    {"policy_victims", FIELD(policy.victims)},
    {"policy_dead_nodes", FIELD(policy.dead_nodes)},
};

static const struct class_figure slab_figures[] = {
    {"total_pages", FIELD(pages)},
    {"total_chunks", FIELD(chunks)},
    {"free_chunks", FIELD(free_chunks)},
    {"mem_requested", FIELD(requested_bytes)},
    {"mem_allocated", FIELD(allocated_bytes)},
    {"pages_moved_out", COUNTER(SLABS_MOVED)},
    {"get_hits", COUNTER(GET_HITS)},
    {"cmd_set", COUNTER(CMD_SET)},
    {"delete_hits", COUNTER(DELETE_HITS)},
    {"incr_hits", COUNTER(INCR_HITS)},
    {"decr_hits", COUNTER(DECR_HITS)},
    {"cas_hits", COUNTER(CAS_HITS)},
    {"cas_badval", COUNTER(CAS_BADVAL)},
    {"touch_hits", COUNTER(TOUCH_HITS)},
};

static void report_class(struct report *report, const struct class_figure *table, size_t count,
                         const struct cache_class_stats *class)
{
    for (size_t at = 0; at < count; at++) {
        uint64_t value;
        memcpy(&value, (const char *)class + table[at].offset, sizeof value);
        report_number(report, table[at].name, value);
    }
}

void stats_items(struct server *server, struct report *report)
{
    struct cache_stats cache;
    cache_stats(server->cache, &cache);
    for (unsigned id = 1; id <= cache.classes; id++) {
        struct cache_class_stats class;
        cache_class_stats(server->cache, id, &class);
        if (!class.items)
            continue;
        report_section(report, "items:", id);
        report_class(report, item_figures, COUNT_OF(item_figures), &class);
        report_number(report, "age", class.age_seconds);
        report_number(report, "evicted_time", class.evicted_seconds);
    }
}

void stats_slabs(struct server *server, struct report *report)
{
    struct cache_stats cache;
    cache_stats(server->cache, &cache);
    unsigned active = 0;
    for (unsigned id = 1; id <= cache.classes; id++) {
        struct cache_class_stats class;
        cache_class_stats(server->cache, id, &class);
        if (!class.pages)
            continue;
        active++;
        report_section(report, "", id);
        report_number(report, "chunk_size", class.chunk_size);
        report_number(report, "chunks_per_page", class.chunks_per_page);
        report_number(report, "chained", class.chained);
        report_number(report, "used_chunks",
                      class.chunks - MIN_OF(class.chunks, class.free_chunks));
        report_number(report, "free_chunks_end", 0); /* as in memcached, which counts none apart */
        report_class(report, slab_figures, COUNT_OF(slab_figures), &class);
    }
    report->prefix[0] = '\0';
    report_number(report, "active_slabs", active);
    report_number(report, "total_malloced", cache.total.pages * cache.page_size);
}
