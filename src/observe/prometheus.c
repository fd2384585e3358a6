/* The statistics under the names that Prometheus's memcached_exporter gives them. Those of its
 * counters whose names do not end in _total are gauges here, as promtool asks. */
#include <inttypes.h>
#include <stdlib.h>

#include "net/metrics.h"
#include "observe/stats.h"
#include "protocol/request.h"

struct metric {
    const char *name;
    const char *stat;
    const char *help;
};

/* A sample of a family of commands. */
struct outcome {
    const char *command, *status;
    const char *stat;
};

static const struct metric general_metrics[] = {
    {"memcached_uptime_seconds", "uptime", "Time since the daemon started."},
    {"memcached_time_seconds", "time", "The daemon's UNIX time."},
    {"memcached_process_user_cpu_seconds_total", "rusage_user", "Processor time in user mode."},
    {"memcached_process_system_cpu_seconds_total", "rusage_system",
     "Processor time in the kernel."},
    {"memcached_read_bytes_total", "bytes_read", "Bytes from clients."},
    {"memcached_written_bytes_total", "bytes_written", "Bytes to clients."},
    {"memcached_current_connections", "curr_connections", "Open connections."},
    {"memcached_max_connections", "max_connections", "The limit on connections."},
    {"memcached_connections_total", "total_connections", "Connections accepted."},
    {"memcached_connections_rejected_total", "rejected_connections", "Connections over the limit."},
    {"memcached_connections_yielded_total", "conn_yields", "Turns cut short in favour of others."},
    {"memcached_connections_listener_disabled_total", "listen_disabled_num",
     "Times that descriptors ran out."},
    {"memcached_accepting_connections", "accepting_conns", "0 while descriptors have run out."},
    {"memcached_current_bytes", "bytes", "Bytes of the items, with their headers."},
    {"memcached_limit_bytes", "limit_maxbytes", "The memory limit."},
    {"memcached_malloced_bytes", "total_malloced", "Bytes of the pages in use."},
    {"memcached_current_items", "curr_items", "Items held."},
    {"memcached_items_total", "total_items", "Items stored."},
    {"memcached_items_evicted_total", "evictions", "Live items dropped to make room."},
    {"memcached_items_reclaimed_total", "reclaimed", "Expired items that an operation freed."},
    {"memcached_item_too_large_total", "store_too_large", "Stores refused for their size."},
    {"memcached_item_no_memory_total", "store_no_memory", "Stores refused for lack of memory."},
    {"memcached_direct_reclaims_total", "direct_reclaims", "Searches for items to evict."},
    {"memcached_lru_crawler_reclaimed_total", "crawler_reclaimed",
     "Expired items freed in the background."},
    {"memcached_lru_crawler_items_checked_total", "crawler_items_checked",
     "Items checked for expiry in the background."},
    {"process_resident_memory_bytes", "resident_bytes", "The resident size of the process."},
    {"nbqcached_accounted_bytes", "accounted_bytes", "All that counts against the memory limit."},
    {"nbqcached_index_bytes", "hash_bytes", "The size of the index."},
    {"nbqcached_pages_moved_total", "slabs_moved", "Pages that a class gave up."},
    {"nbqcached_policy_sweeps_total", "policy_sweeps", "Times the policy was asked for victims."},
    {"nbqcached_policy_steps_total", "policy_steps", "Nodes that sweeps looked at."},
    {"nbqcached_policy_victims_total", "policy_victims", "Victims that sweeps found."},
    {"nbqcached_policy_dead_nodes", "policy_dead_nodes", "Queued nodes whose items are gone."},
};

static const struct metric item_metrics[] = {
    {"memcached_slab_current_items", "number", "Items in the class."},
    {"memcached_slab_items_age_seconds", "age", "The longest idle time in a sample of its items."},
    {"memcached_slab_items_crawler_reclaimed_total", "crawler_reclaimed",
     "Its expired items freed in the background."},
    {"memcached_slab_items_evicted_total", "evicted", "Its live items dropped to make room."},
    {"memcached_slab_items_evicted_nonzero_total", "evicted_nonzero",
     "Its victims that had an expiry time."},
    {"memcached_slab_items_evicted_time_seconds", "evicted_time",
     "The idle time of its latest victim."},
    {"memcached_slab_items_evicted_unfetched_total", "evicted_unfetched",
     "Its victims that no one had read."},
    {"memcached_slab_items_expired_unfetched_total", "expired_unfetched",
     "Its expired items that no one had read."},
    {"memcached_slab_items_outofmemory_total", "outofmemory", "Its stores that found no memory."},
    {"memcached_slab_items_reclaimed_total", "reclaimed",
     "Its expired items that an operation freed."},
};

static const struct metric slab_metrics[] = {
    {"memcached_slab_chunk_size_bytes", "chunk_size", "The size of a chunk of the class."},
    {"memcached_slab_chunks_per_page", "chunks_per_page", "Its chunks in one page."},
    {"memcached_slab_current_pages", "total_pages", "Its pages."},
    {"memcached_slab_current_chunks", "total_chunks", "Its chunks."},
    {"memcached_slab_chunks_used", "used_chunks", "Its chunks that hold items."},
    {"memcached_slab_chunks_free", "free_chunks", "Its chunks that are free."},
    {"memcached_slab_chunks_free_end", "free_chunks_end", "Always 0."},
    {"nbqcached_slab_chained", "chained", "1 if each of its items is a chain of chunks."},
    {"memcached_slab_mem_requested_bytes", "mem_requested", "Bytes of its items."},
};

static const struct outcome outcomes[] = {
    {"get", "hit", "get_hits"},       {"get", "miss", "get_misses"},
    {"delete", "hit", "delete_hits"}, {"delete", "miss", "delete_misses"},
    {"incr", "hit", "incr_hits"},     {"incr", "miss", "incr_misses"},
    {"decr", "hit", "decr_hits"},     {"decr", "miss", "decr_misses"},
    {"touch", "hit", "touch_hits"},   {"touch", "miss", "touch_misses"},
    {"cas", "hit", "cas_hits"},       {"cas", "miss", "cas_misses"},
    {"cas", "badval", "cas_badval"},  {"flush", "hit", "cmd_flush"},
    {"set", "hit", "cmd_set"},
};

/* Pairs are kept as strings in a row: a name, its value, the next name. */
static void keep_pair(void *pairs, const char *name, const char *value)
{
    buffer_append(pairs, name, strlen(name) + 1);
    buffer_append(pairs, value, strlen(value) + 1);
}

static const char *after(const char *string)
{
    return string + strlen(string) + 1;
}

/* Finds the next pair from `name` on whose name is `stat` behind any prefix, or returns NULL. */
static const char *find_pair(const struct buffer *pairs, const char *name, const char *stat)
{
    for (; name && name < pairs->bytes + pairs->length; name = after(after(name))) {
        const char *colon = strrchr(name, ':');
        if (!strcmp(colon ? colon + 1 : name, stat))
            return name;
    }
    return NULL;
}

/* The class in a name such as items:3:number or 3:chunk_size; 0 if there is none. */
static unsigned long class_of(const char *name)
{
    return strchr(name, ':') ? strtoul(name + strcspn(name, "0123456789"), NULL, 10) : 0;
}

static void begin_family(struct buffer *text, const char *name, const char *help)
{
    const char *ending = strrchr(name, '_');
    buffer_printf(text, "# HELP %s %s\n# TYPE %s %s\n", name, help, name,
                  ending && !strcmp(ending, "_total") ? "counter" : "gauge");
}

static void render_metrics(struct buffer *text, const struct buffer *pairs,
                           const struct metric *table, size_t count)
{
    for (const struct metric *metric = table; metric < table + count; metric++) {
        const char *pair = find_pair(pairs, pairs->bytes, metric->stat);
        if (pair)
            begin_family(text, metric->name, metric->help);
        for (; pair; pair = find_pair(pairs, after(after(pair)), metric->stat)) {
            buffer_append_text(text, metric->name);
            if (class_of(pair))
                buffer_printf(text, "{slab=\"%lu\"}", class_of(pair));
            buffer_printf(text, " %s\n", after(pair));
        }
    }
}

/* The exporter takes cas commands out of the sets. Their counts follow cmd_set in its section. */
static uint64_t count_of(const struct buffer *pairs, const char *pair, const char *stat)
{
    static const char *const cas_stats[] = {"cas_hits", "cas_misses", "cas_badval"};
    uint64_t count = strtoull(after(pair), NULL, 10);
    for (size_t at = 0; !strcmp(stat, "cmd_set") && at < COUNT_OF(cas_stats); at++) {
        const char *cas = find_pair(pairs, pair, cas_stats[at]);
        uint64_t taken = cas ? strtoull(after(cas), NULL, 10) : 0;
        count -= MIN_OF(count, taken);
    }
    return count;
}

static void render_commands(struct buffer *text, const struct buffer *pairs, const char *name)
{
    if (find_pair(pairs, pairs->bytes, "cmd_set"))
        begin_family(text, name, "Requests by command and outcome.");
    for (const struct outcome *row = outcomes; row < outcomes + COUNT_OF(outcomes); row++) {
        for (const char *pair = find_pair(pairs, pairs->bytes, row->stat); pair;
             pair = find_pair(pairs, after(after(pair)), row->stat)) {
            buffer_printf(text, "%s{command=\"%s\",", name, row->command);
            if (class_of(pair))
                buffer_printf(text, "slab=\"%lu\",", class_of(pair));
            buffer_printf(text, "status=\"%s\"} %" PRIu64 "\n", row->status,
                          count_of(pairs, pair, row->stat));
        }
    }
}

static void render_constant(struct buffer *text, const char *name, const char *help,
                            const char *label, const char *value)
{
    begin_family(text, name, help);
    if (label)
        buffer_printf(text, "%s{%s=\"%s\"} 1\n", name, label, value);
    else
        buffer_printf(text, "%s 1\n", name);
}

void metrics_render(struct server *server, struct buffer *text)
{
    struct buffer general = {0}, items = {0}, slabs = {0};
    stats_general(server, &(struct report){.emit = keep_pair, .context = &general});
    stats_items(server, &(struct report){.emit = keep_pair, .context = &items});
    stats_slabs(server, &(struct report){.emit = keep_pair, .context = &slabs});
    const char *malloced = slabs.failed ? NULL : find_pair(&slabs, slabs.bytes, "total_malloced");
    if (malloced)
        keep_pair(&general, malloced, after(malloced));

    text->failed |= general.failed || items.failed || slabs.failed;
    if (!text->failed) {
        render_constant(text, "memcached_up", "The daemon answers.", NULL, NULL);
        render_constant(text, "memcached_lru_crawler_enabled",
                        "Expired items are freed in the background.", NULL, NULL);
        render_constant(text, "memcached_version", "The protocol level.", "version",
                        PROTOCOL_LEVEL);
        render_constant(text, "nbqcached_build_info", "The daemon's own version.", "version",
                        PACKAGE_VERSION);
        render_constant(text, "nbqcached_policy_info", "The replacement policy.", "policy",
                        server->settings->cache.policy->name);
        render_metrics(text, &general, general_metrics, COUNT_OF(general_metrics));
        render_commands(text, &general, "memcached_commands_total");
        render_metrics(text, &items, item_metrics, COUNT_OF(item_metrics));
        render_metrics(text, &slabs, slab_metrics, COUNT_OF(slab_metrics));
        render_commands(text, &slabs, "memcached_slab_commands_total");
    }
    buffer_free(&general);
    buffer_free(&items);
    buffer_free(&slabs);
}
