/* The general statistics, the settings and the connections. */
#include "observe/stats.h"

#include <event2/event.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <unistd.h>

#include "base/log.h"
#include "cache/inspect.h"
#include "command/admin.h"
#include "config/options.h"
#include "daemon/process.h"
#include "net/address.h"
#include "net/listeners.h"
#include "net/tls.h"
#include "net/workers.h"
#include "observe/watch.h"
#include "protocol/request.h"

struct snapshot {
    struct cache_stats cache;
    struct workers_stats workers;
    struct listeners_stats listeners;
    struct watch_stats watch;
    uint64_t gets, touches, max_connections, threads, reserved_descriptors, hash_power;
};

struct admin {
    pthread_mutex_t lock;
    struct snapshot at_reset;
};

struct figure {
    const char *name;
    size_t offset; /* of a uint64_t in the snapshot */
    bool rebased;  /* its source counts from the start, so `stats reset` is done here */
};

#define PLAIN(field) offsetof(struct snapshot, field), false
#define REBASED(field) offsetof(struct snapshot, field), true
#define CACHE(name) PLAIN(cache.total.counters[CACHE_##name])
#define WORKERS(name) REBASED(workers.counters[WORKERS_##name])
#define EXECUTOR(name) REBASED(workers.executor[EXECUTOR_##name])

static const struct figure figures[] = {
    {"max_connections", PLAIN(max_connections)},
    {"curr_connections", PLAIN(workers.connections)},
    {"total_connections", WORKERS(TOTAL_CONNECTIONS)},
    {"rejected_connections", WORKERS(REJECTED_CONNECTIONS)},
    {"connection_structures", PLAIN(workers.connections)},
    {"response_obj_oom", WORKERS(RESPONSE_OBJ_OOM)},
    {"response_obj_bytes", PLAIN(workers.output_bytes)},
    {"read_buf_bytes", PLAIN(workers.input_bytes)},
    {"read_buf_oom", WORKERS(READ_BUF_OOM)},
    {"reserved_fds", PLAIN(reserved_descriptors)},
    {"cmd_get", PLAIN(gets)},
    {"cmd_set", CACHE(CMD_SET)},
    {"cmd_flush", EXECUTOR(CMD_FLUSH)},
    {"cmd_touch", PLAIN(touches)},
    {"cmd_meta", EXECUTOR(CMD_META)},
    {"get_hits", CACHE(GET_HITS)},
    {"get_misses", CACHE(GET_MISSES)},
    {"get_expired", CACHE(GET_EXPIRED)},
    {"get_flushed", CACHE(GET_FLUSHED)},
    {"delete_misses", CACHE(DELETE_MISSES)},
    {"delete_hits", CACHE(DELETE_HITS)},
    {"incr_misses", CACHE(INCR_MISSES)},
    {"incr_hits", CACHE(INCR_HITS)},
    {"decr_misses", CACHE(DECR_MISSES)},
    {"decr_hits", CACHE(DECR_HITS)},
    {"cas_misses", CACHE(CAS_MISSES)},
    {"cas_hits", CACHE(CAS_HITS)},
    {"cas_badval", CACHE(CAS_BADVAL)},
    {"touch_hits", CACHE(TOUCH_HITS)},
    {"touch_misses", CACHE(TOUCH_MISSES)},
    {"store_too_large", CACHE(STORE_TOO_LARGE)},
    {"store_no_memory", CACHE(STORE_NO_MEMORY)},
    {"auth_cmds", EXECUTOR(AUTH_CMDS)},
    {"auth_errors", EXECUTOR(AUTH_ERRORS)},
    {"idle_kicks", WORKERS(IDLE_KICKS)},
    {"bytes_read", WORKERS(BYTES_READ)},
    {"bytes_written", WORKERS(BYTES_WRITTEN)},
    {"limit_maxbytes", PLAIN(cache.limit)},
    {"accepting_conns", PLAIN(listeners.accepting)},
    {"listen_disabled_num", REBASED(listeners.pauses)},
    {"time_in_listen_disabled_us", REBASED(listeners.paused_micros)},
    {"threads", PLAIN(threads)},
    {"conn_yields", EXECUTOR(CONN_YIELDS)},
    {"hash_power_level", PLAIN(hash_power)},
    {"hash_bytes", PLAIN(cache.index_bytes)},
    {"slab_reassign_rescues", CACHE(REASSIGN_RESCUES)},
    {"slab_reassign_busy_items", CACHE(REASSIGN_BUSY_ITEMS)},
    {"slabs_moved", CACHE(SLABS_MOVED)},
    {"log_worker_written", REBASED(watch.written)},
    {"log_watcher_skipped", REBASED(watch.skipped)},
    {"log_watcher_sent", REBASED(watch.sent)},
    {"log_watchers", PLAIN(watch.watchers)},
    {"bytes", PLAIN(cache.total.requested_bytes)},
    {"curr_items", PLAIN(cache.total.items)},
    {"total_items", CACHE(TOTAL_ITEMS)},
    {"slab_global_page_pool", PLAIN(cache.free_pages)},
    {"expired_unfetched", CACHE(EXPIRED_UNFETCHED)},
    {"evicted_unfetched", CACHE(EVICTED_UNFETCHED)},
    {"evictions", CACHE(EVICTIONS)},
    {"reclaimed", CACHE(RECLAIMED)},
    {"crawler_reclaimed", CACHE(CRAWLER_RECLAIMED)},
    {"crawler_items_checked", CACHE(CRAWLER_ITEMS_CHECKED)},
    {"direct_reclaims", PLAIN(cache.total.policy.sweeps)},

    /* The rest is not memcached's. */
    {"accounted_bytes", PLAIN(cache.used_bytes)},
    {"allocated_bytes", PLAIN(cache.total.allocated_bytes)},
    {"node_bytes", PLAIN(cache.node_bytes)},
    {"policy_bytes", PLAIN(cache.total.policy.bytes)},
    {"policy_sweeps", PLAIN(cache.total.policy.sweeps)},
    {"policy_steps", PLAIN(cache.total.policy.steps)},
    {"policy_victims", PLAIN(cache.total.policy.victims)},
    {"policy_dead_nodes", PLAIN(cache.total.policy.dead_nodes)},
    {"hash_resizes", REBASED(cache.index_resizes)},
    {"hash_longest_resize_ns", PLAIN(cache.longest_resize_ns)},
    {"slab_longest_move_ns", PLAIN(cache.longest_move_ns)},
    {"read_retries", CACHE(READ_RETRIES)},
    {"uploads_refused", WORKERS(UPLOADS_REFUSED)},
    {"auth_timeouts", WORKERS(AUTH_TIMEOUTS)},
    {"slow_readers_closed", WORKERS(SLOW_READERS_CLOSED)},
    {"pending_input_bytes", PLAIN(workers.input_bytes)},
    {"pending_output_bytes", PLAIN(workers.output_bytes)},
};

static const struct figure tls_figures[] = {
    {"ssl_handshake_errors", WORKERS(SSL_HANDSHAKE_ERRORS)},
    {"ssl_new_sessions", WORKERS(SSL_NEW_SESSIONS)},
};

struct admin *admin_create(void)
{
    struct admin *admin = malloc(sizeof *admin);
    if (admin)
        *admin = (struct admin){.lock = PTHREAD_MUTEX_INITIALIZER};
    return admin;
}

void admin_destroy(struct admin *admin)
{
    free(admin);
}

static void take_snapshot(struct server *server, struct snapshot *now)
{
    *now = (struct snapshot){
        .max_connections = server->settings->max_connections,
        .threads = server->settings->threads,
        .reserved_descriptors = process_reserved_descriptors(server->options),
    };
    cache_stats(server->cache, &now->cache);
    watch_stats(server->watch, &now->watch);
    if (server->workers)
        workers_stats(server->workers, &now->workers);
    if (server->listeners)
        listeners_stats(server->listeners, &now->listeners);
    const uint64_t *counters = now->cache.total.counters;
    now->gets = counters[CACHE_GET_HITS] + counters[CACHE_GET_MISSES];
    now->touches = counters[CACHE_TOUCH_HITS] + counters[CACHE_TOUCH_MISSES];
    now->hash_power = 63 - __builtin_clzll(now->cache.index_slots | 1);
}

void stats_reset(struct server *server)
{
    struct snapshot now;
    cache_stats_reset(server->cache);
    take_snapshot(server, &now);
    pthread_mutex_lock(&server->admin->lock);
    server->admin->at_reset = now;
    pthread_mutex_unlock(&server->admin->lock);
}

static void report_figures(struct report *report, const struct figure *table, size_t count,
                           const struct snapshot *now, const struct snapshot *at_reset)
{
    for (const struct figure *figure = table; figure < table + count; figure++) {
        uint64_t value, base = 0;
        memcpy(&value, (const char *)now + figure->offset, sizeof value);
        if (figure->rebased)
            memcpy(&base, (const char *)at_reset + figure->offset, sizeof base);
        report_number(report, figure->name, value - base);
    }
}

static void report_time(struct report *report, const char *name, struct timeval time)
{
    char text[48];
    snprintf(text, sizeof text, "%lld.%06ld", (long long)time.tv_sec, (long)time.tv_usec);
    report_text(report, name, text);
}

static void report_process(const struct server *server, struct report *report)
{
    struct rusage usage;
    getrusage(RUSAGE_SELF, &usage);
    report_number(report, "pid", getpid());
    report_number(report, "uptime", clock_elapsed(server->clock) / NANOS_PER_SECOND);
    report_number(report, "time", clock_unix(server->clock));
    report_text(report, "version", PROTOCOL_LEVEL);
    report_text(report, "nbqcached_version", PACKAGE_VERSION);
    report_text(report, "libevent", event_get_version());
    report_number(report, "pointer_size", 8 * sizeof(void *));
    report_time(report, "rusage_user", usage.ru_utime);
    report_time(report, "rusage_system", usage.ru_stime);
    uint64_t resident = process_resident_bytes();
    if (resident)
        report_number(report, "resident_bytes", resident);
}

void stats_general(struct server *server, struct report *report)
{
    /* The base is read first, so that no count is below it. */
    pthread_mutex_lock(&server->admin->lock);
    struct snapshot now, at_reset = server->admin->at_reset;
    pthread_mutex_unlock(&server->admin->lock);
    take_snapshot(server, &now);

    report_process(server, report);
    report_figures(report, figures, COUNT_OF(figures), &now, &at_reset);
    const struct policy_stats *policy = &now.cache.total.policy;
    char steps[32];
    snprintf(steps, sizeof steps, "%.2f",
             policy->victims ? (double)policy->steps / (double)policy->victims : 0);
    report_text(report, "policy_steps_per_victim", steps);
    if (server->tls) {
        report_figures(report, tls_figures, COUNT_OF(tls_figures), &now, &at_reset);
        report_number(report, "time_since_server_cert_refresh",
                      tls_seconds_since_refresh(server->tls));
    }
}

void stats_settings(struct server *server, struct report *report)
{
    struct snapshot now;
    take_snapshot(server, &now);
    struct options current = *server->options;
    current.settings.cache.limit = now.cache.limit;
    current.verbosity = load_relaxed(&log_verbosity);
    if (now.listeners.port)
        current.port = now.listeners.port;
    options_report(&current, report->emit, report->context);

    const char *authenticates = server->credentials ? "yes" : "no";
    report_text(report, "auth_enabled_sasl", authenticates);
    report_text(report, "auth_enabled_ascii", authenticates);
    report_number(report, "oldest", now.cache.flush_time);
    report_number(report, "slab_automove", 1);
    report_number(report, "slab_page_size", now.cache.page_size);
    report_text(report, "detail_enabled", "no");
    report_text(report, "hash_algorithm", "xxh3");
    if (now.workers.io_path)
        report_text(report, "io_path", now.workers.io_path);
}

static void report_address(struct report *report, const char *name, const struct address *address)
{
    char text[ADDRESS_TEXT_MAX], value[ADDRESS_TEXT_MAX + 8];
    int family = address->any.sa_family;
    const char *scheme = family == AF_UNIX ? "unix" : family == AF_INET6 ? "tcp6" : "tcp";
    snprintf(value, sizeof value, "%s:%s", scheme, address_text(address, text));
    report_text(report, name, value);
}

static void report_connection(void *context, const struct connection_info *info)
{
    struct report *report = context;
    struct address local, peer;
    if (!address_of_socket(info->socket, &local))
        return;
    bool connected = address_of_peer(info->socket, &peer);
    report_section(report, "", info->socket);
    report_address(report, "addr", connected && local.any.sa_family != AF_UNIX ? &peer : &local);
    if (connected)
        report_address(report, "listen_addr", &local);
    report_text(report, "state", info->state);
    report_number(report, "secs_since_last_cmd", info->idle_seconds);
}

void stats_conns(struct server *server, struct report *report)
{
    if (server->listeners)
        listeners_visit(server->listeners, report_connection, report);
    if (server->workers)
        workers_visit_connections(server->workers, report_connection, report);
}
