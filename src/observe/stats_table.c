#include "observe/stats_table.h"

#include <assert.h>

#define KEPT .reset = STAT_KEPT
#define ZEROED .reset = STAT_ZEROED
#define ZEROED_BY_CACHE .reset = STAT_ZEROED_BY_CACHE
#define ONLY_WITH(id) .only_with = STAT_##id
#define WITH_DISK ONLY_WITH(EXTSTORE_LIMIT_MAXBYTES)

#define FIELD_OF(type, member) .field = {offsetof(type, member), sizeof(((type *)0)->member)}
#define CACHE_FIELD(member) FIELD_OF(struct cache_stats, member)
#define CACHE_COUNTER(name) CACHE_FIELD(total.counters[CACHE_##name])
#define CLASS_FIELD(member) FIELD_OF(struct class_sample, member)
#define CLASS_COUNTER(name) CLASS_FIELD(cache.counters[CACHE_##name])

#define GAUGE(name, help) .metric = {name, "gauge", help, {{0}}}
#define COUNTER(name, help) .metric = {name, "counter", help, {{0}}}
#define INFO(name, label, help) .metric = {name, "gauge", help, {{label, NULL}}}
#define BY_OUTCOME(name, command, status)                                                          \
    .metric = {name,                                                                               \
               "counter",                                                                          \
               "Requests by command and outcome.",                                                 \
               {{"command", command}, {"status", status}}}
#define COMMANDS(...) BY_OUTCOME("memcached_commands_total", __VA_ARGS__)
#define SLAB_COMMANDS(...) BY_OUTCOME("memcached_slab_commands_total", __VA_ARGS__)
#define LRU_HITS(list)                                                                             \
    .metric = {"memcached_slab_lru_hits_total",                                                    \
               "counter",                                                                          \
               "Its hits, which all count as cold.",                                               \
               {{"lru", list}}}

const struct stat_row stats_table[STAT_COUNT] = {
#define STAT(id, ...) [STAT_##id] = {__VA_ARGS__},
#include "observe/stats_table.def"
#undef STAT
};

static const struct stat_row item_rows[] = {
    {"number", KEPT, CLASS_FIELD(cache.items),
     GAUGE("memcached_slab_current_items", "Items in the class.")},
    {"mem_requested", KEPT, CLASS_FIELD(cache.requested_bytes)},
    {"evicted", ZEROED_BY_CACHE, CLASS_COUNTER(EVICTIONS),
     COUNTER("memcached_slab_items_evicted_total", "Its live items dropped to make room.")},
    {"evicted_nonzero", ZEROED_BY_CACHE, CLASS_COUNTER(EVICTED_NONZERO),
     COUNTER("memcached_slab_items_evicted_nonzero_total", "Its victims that had an expiry time.")},
    {"outofmemory", ZEROED_BY_CACHE, CLASS_COUNTER(STORE_NO_MEMORY),
     COUNTER("memcached_slab_items_outofmemory_total", "Its stores that found no memory.")},
    {"reclaimed", ZEROED_BY_CACHE, CLASS_COUNTER(RECLAIMED),
     COUNTER("memcached_slab_items_reclaimed_total", "Its expired items that were freed.")},
    {"expired_unfetched", ZEROED_BY_CACHE, CLASS_COUNTER(EXPIRED_UNFETCHED),
     COUNTER("memcached_slab_items_expired_unfetched_total",
             "Its expired items that no one had read.")},
    {"evicted_unfetched", ZEROED_BY_CACHE, CLASS_COUNTER(EVICTED_UNFETCHED),
     COUNTER("memcached_slab_items_evicted_unfetched_total", "Its victims that no one had read.")},
    {"crawler_reclaimed", ZEROED_BY_CACHE, CLASS_COUNTER(CRAWLER_RECLAIMED),
     COUNTER("memcached_slab_items_crawler_reclaimed_total",
             "Its expired items freed in the background.")},
    {"crawler_items_checked", ZEROED_BY_CACHE, CLASS_COUNTER(CRAWLER_ITEMS_CHECKED)},
    {"direct_reclaims", ZEROED_BY_CACHE, CLASS_FIELD(cache.policy.sweeps)},
    {"policy_sweeps", ZEROED_BY_CACHE, CLASS_FIELD(cache.policy.sweeps)},
    {"policy_steps", ZEROED_BY_CACHE, CLASS_FIELD(cache.policy.steps)},
    {"policy_victims", ZEROED_BY_CACHE, CLASS_FIELD(cache.policy.victims)},
    {"policy_dead_nodes", KEPT, CLASS_FIELD(cache.policy.dead_nodes)},
    {"marginal_hits", KEPT, CLASS_FIELD(cache.marginal_hits),
     GAUGE("nbqcached_slab_marginal_hits", "Hits that a megabyte more would bring in 1e9 reads.")},
    {"earnings", KEPT, CLASS_FIELD(cache.earnings),
     GAUGE("nbqcached_slab_earnings", "Those hits, weighted by size. Pages go to the highest.")},
    {"age", KEPT, CLASS_FIELD(cache.age_seconds),
     GAUGE("memcached_slab_items_age_seconds", "The longest idle time among its items.")},
    {"evicted_time", KEPT, CLASS_FIELD(cache.evicted_seconds),
     GAUGE("memcached_slab_items_evicted_time_seconds", "The idle time of its latest victim.")},
    {"lrutail_reflocked", ZEROED_BY_CACHE, CLASS_COUNTER(LRUTAIL_REFLOCKED)},
    {"tailrepairs", KEPT, COUNTER("memcached_slab_items_tailrepairs_total", "Always 0.")},

    /* There is no segmented LRU. All items count as cold, as in memcached under `lru mode flat`. */
    {"number_hot", KEPT, GAUGE("memcached_slab_hot_items", "Always 0.")},
    {"number_warm", KEPT, GAUGE("memcached_slab_warm_items", "Always 0.")},
    {"number_cold", KEPT, CLASS_FIELD(cache.items),
     GAUGE("memcached_slab_cold_items", "Its items, which all count as cold.")},
    {"age_hot", KEPT, GAUGE("memcached_slab_hot_age_seconds", "Always 0.")},
    {"age_warm", KEPT, GAUGE("memcached_slab_warm_age_seconds", "Always 0.")},
    {"evicted_active", KEPT},
    {"moves_to_cold", KEPT, GAUGE("memcached_slab_items_moves_to_cold", "Always 0.")},
    {"moves_to_warm", KEPT, GAUGE("memcached_slab_items_moves_to_warm", "Always 0.")},
    {"moves_within_lru", KEPT, GAUGE("memcached_slab_items_moves_within_lru", "Always 0.")},
    {"hits_to_hot", KEPT, LRU_HITS("hot")},
    {"hits_to_warm", KEPT, LRU_HITS("warm")},
    {"hits_to_cold", ZEROED_BY_CACHE, CLASS_COUNTER(GET_HITS), LRU_HITS("cold")},
    {"hits_to_temp", KEPT, LRU_HITS("temporary")},
};

static const struct stat_row slab_rows[] = {
    {"chunk_size", KEPT, CLASS_FIELD(cache.chunk_size),
     GAUGE("memcached_slab_chunk_size_bytes", "The size of a chunk of the class.")},
    {"chunks_per_page", KEPT, CLASS_FIELD(cache.chunks_per_page),
     GAUGE("memcached_slab_chunks_per_page", "Its chunks in one page.")},
    {"chained", KEPT, CLASS_FIELD(cache.chained),
     GAUGE("nbqcached_slab_chained", "1 if its items are held in pieces.")},
    {NULL, KEPT, CLASS_FIELD(cache.stubs),
     GAUGE("nbqcached_slab_stubs", "1 if its items have their values on disk.")},
    {"used_chunks", KEPT, CLASS_FIELD(used_chunks),
     GAUGE("memcached_slab_chunks_used", "Its chunks that hold items.")},
    {"free_chunks_end", KEPT, GAUGE("memcached_slab_chunks_free_end", "Always 0.")},
    {"total_pages", KEPT, CLASS_FIELD(cache.pages),
     GAUGE("memcached_slab_current_pages", "Its pages.")},
    {"total_chunks", KEPT, CLASS_FIELD(cache.chunks),
     GAUGE("memcached_slab_current_chunks", "Its chunks.")},
    {"free_chunks", KEPT, CLASS_FIELD(cache.free_chunks),
     GAUGE("memcached_slab_chunks_free", "Its chunks that are free.")},
    /* This is the mem_requested of `stats items`. If both groups have that name, memcached_exporter
     * makes the same metric twice, and fails. */
    {"mem_stored", KEPT, CLASS_FIELD(cache.requested_bytes),
     GAUGE("memcached_slab_mem_requested_bytes", "Bytes of its items.")},
    {"mem_allocated", KEPT, CLASS_FIELD(cache.allocated_bytes)},
    {"pages_moved_out", ZEROED_BY_CACHE, CLASS_COUNTER(SLABS_MOVED)},
    {"get_hits", ZEROED_BY_CACHE, CLASS_COUNTER(GET_HITS), SLAB_COMMANDS("get", "hit")},
    {"cmd_set", ZEROED_BY_CACHE, CLASS_COUNTER(CMD_SET)},
    {"delete_hits", ZEROED_BY_CACHE, CLASS_COUNTER(DELETE_HITS), SLAB_COMMANDS("delete", "hit")},
    {"incr_hits", ZEROED_BY_CACHE, CLASS_COUNTER(INCR_HITS), SLAB_COMMANDS("incr", "hit")},
    {"decr_hits", ZEROED_BY_CACHE, CLASS_COUNTER(DECR_HITS), SLAB_COMMANDS("decr", "hit")},
    {"cas_hits", ZEROED_BY_CACHE, CLASS_COUNTER(CAS_HITS), SLAB_COMMANDS("cas", "hit")},
    {"cas_badval", ZEROED_BY_CACHE, CLASS_COUNTER(CAS_BADVAL), SLAB_COMMANDS("cas", "badval")},
    {"touch_hits", ZEROED_BY_CACHE, CLASS_COUNTER(TOUCH_HITS), SLAB_COMMANDS("touch", "hit")},
    {NULL, ZEROED_BY_CACHE, CLASS_FIELD(plain_sets), SLAB_COMMANDS("set", "hit")},
};

static bool has_items(const struct class_sample *class)
{
    return class->cache.items;
}

static bool has_pages(const struct class_sample *class)
{
    return class->cache.pages;
}

const struct class_table stats_table_items = {"items:", item_rows, COUNT_OF(item_rows), has_items};
const struct class_table stats_table_slabs = {"", slab_rows, COUNT_OF(slab_rows), has_pages};

uint64_t stats_table_read(const struct stat_row *row, const void *record)
{
    const void *field = (const char *)record + row->field.offset;
    switch (row->field.size) {
    case sizeof(uint64_t):
        return *(const uint64_t *)field;
    case sizeof(uint32_t):
        return *(const uint32_t *)field;
    case sizeof(bool):
        return *(const bool *)field;
    default:
        assert(!row->field.size);
        return 0;
    }
}
