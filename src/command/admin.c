#include "command/admin.h"

#include <inttypes.h>
#include <signal.h>
#include <stdlib.h>
#include <strings.h>
#include <unistd.h>

#include "base/failure.h"
#include "base/log.h"
#include "base/number.h"
#include "cache/inspect.h"
#include "command/dump.h"
#include "config/options.h"
#include "net/tls.h"
#include "observe/escape.h"
#include "observe/watch.h"

enum {
    WORDS_MAX = 12,
    MEMCACHED_CLASSES = 64,
    SIZES_AT_ONCE_MAX = 100000, /* items that a binary `stats sizes` may hold its worker for */
    DEBUG_TIME_MAX = 1 << 30,   /* seconds, in all: the cache's clock has 32 bits */
};

struct word {
    const char *bytes;
    size_t length;
};

struct call {
    struct server *server;
    struct word words[WORDS_MAX]; /* empty from `count` on */
    size_t count;
    struct buffer *reply;
    struct admin_stream *stream;
};

/* Either a watcher or a dump. */
struct admin_stream {
    struct server *server;
    struct watcher *watcher;
    struct dump dump;
};

static bool is(struct word word, const char *text)
{
    return word.length == strlen(text) && !strncasecmp(word.bytes, text, word.length);
}

static bool is_number(struct word word, uint64_t *value)
{
    return number_parse(word.bytes, word.length, value);
}

static enum admin_next answer(struct call *call, const char *line)
{
    buffer_printf(call->reply, "%s\r\n", line);
    return ADMIN_DONE;
}

static enum admin_next start_stream(struct call *call, const struct admin_stream *stream)
{
    call->stream = malloc(sizeof *call->stream);
    if (!call->stream)
        return answer(call, "SERVER_ERROR out of memory");
    *call->stream = *stream;
    call->stream->server = call->server;
    return ADMIN_MORE;
}

static void report_reset(struct server *server, struct report *report)
{
    (void)report;
    stats_reset(server);
}

static void report_nothing(struct server *server, struct report *report)
{
    (void)server, (void)report;
}

static void report_sizes_status(struct server *server, struct report *report)
{
    (void)server;
    report_text(report, "sizes_status", "enabled");
}

static const struct {
    const char *name;
    void (*report)(struct server *server, struct report *report);
} groups[] = {
    {"", stats_general},
    {"settings", stats_settings},
    {"items", stats_items},
    {"slabs", stats_slabs},
    {"conns", stats_conns},
    {"reset", report_reset},
    {"extstore", report_nothing},
    {"sizes_enable", report_sizes_status},
    {"sizes_disable", report_sizes_status},
};

static bool report_group(struct server *server, struct word group, struct report *report)
{
    for (size_t at = 0; at < COUNT_OF(groups); at++) {
        if (is(group, groups[at].name)) {
            groups[at].report(server, report);
            return true;
        }
    }
    return false;
}

static void report_sizes_at_once(struct server *server, struct cache_session *session,
                                 struct report *report)
{
    struct cache_stats cache;
    cache_stats(server->cache, &cache);
    if (cache.total.items > SIZES_AT_ONCE_MAX) {
        report_text(report, "sizes_status", "error");
        report_text(report, "sizes_error", "too_many_items_use_the_text_protocol");
        return;
    }
    struct dump dump;
    struct buffer no_lines = {0};
    dump_init(&dump, DUMP_SIZES);
    while (dump_continue(&dump, server, session, &no_lines))
        continue;
    dump_report_sizes(&dump, report);
}

bool admin_stats(struct server *server, struct cache_session *session, const char *group,
                 size_t length, void (*emit)(void *context, const char *name, const char *value),
                 void *context)
{
    struct report report = {.emit = emit, .context = context};
    struct word word = {length ? group : "", length};
    if (!is(word, "sizes"))
        return report_group(server, word, &report);
    report_sizes_at_once(server, session, &report);
    return true;
}

static enum admin_next run_stats(struct call *call)
{
    struct report report = {.emit = report_emit_line, .context = call->reply};
    if (!report_group(call->server, call->words[1], &report))
        return answer(call, "ERROR");
    return answer(call, is(call->words[1], "reset") ? "RESET" : "END");
}

static enum admin_next run_sizes(struct call *call)
{
    struct admin_stream stream = {0};
    dump_init(&stream.dump, DUMP_SIZES);
    return start_stream(call, &stream);
}

static enum admin_next run_detail(struct call *call)
{
    if (is(call->words[2], "off"))
        return answer(call, "OK");
    if (is(call->words[2], "dump"))
        return answer(call, "END");
    return answer(call, "CLIENT_ERROR not supported: there are no statistics by key prefix");
}

static enum admin_next run_cachedump(struct call *call)
{
    uint64_t id, limit;
    if (call->server->settings->dump_disabled)
        return answer(call, "CLIENT_ERROR stats cachedump not allowed");
    if (!is_number(call->words[2], &id) || !is_number(call->words[3], &limit))
        return answer(call, "CLIENT_ERROR usage: stats cachedump CLASS LIMIT");
    if (id >= CACHE_CLASSES_MAX)
        return answer(call, "CLIENT_ERROR Illegal slab id");

    /* memcdump asks for each of memcached's class numbers in turn. So 0, which is no class, stands
     * for those beyond them, and a walk that would find nothing is spared. */
    struct admin_stream stream = {
        .dump = {.format = DUMP_KEYS, .remaining = limit ? limit : UINT64_MAX}};
    struct cache_stats cache;
    cache_stats(call->server->cache, &cache);
    bool any = false;
    for (unsigned at = 1; at <= cache.classes; at++) {
        struct cache_class_stats class;
        if (id ? at != id : at < MEMCACHED_CLASSES)
            continue;
        cache_class_stats(call->server->cache, at, &class);
        stream.dump.classes[at] = true;
        any |= class.items > 0;
    }
    return any ? start_stream(call, &stream) : answer(call, "END");
}

static bool choose_classes(struct word list, bool *classes)
{
    memset(classes, false, CACHE_CLASSES_MAX);
    for (const char *at = list.bytes, *end = at + list.length; at < end;) {
        const char *comma = memchr(at, ',', (size_t)(end - at));
        struct word entry = {at, (size_t)((comma ? comma : end) - at)};
        uint64_t id;
        if (!is_number(entry, &id) || !id || id >= CACHE_CLASSES_MAX)
            return false;
        classes[id] = true;
        at = comma ? comma + 1 : end;
    }
    return true;
}

static enum admin_next run_metadump(struct call *call)
{
    if (call->count != 3)
        return answer(call, "ERROR");
    if (call->server->settings->dump_disabled)
        return answer(call, "ERROR metadump not allowed");
    struct admin_stream stream = {0};
    dump_init(&stream.dump, DUMP_METADATA);
    struct word list = call->words[2];
    if (!is(list, "all") && !is(list, "hash") && !choose_classes(list, stream.dump.classes))
        return answer(call, "BADCLASS invalid class id");
    return start_stream(call, &stream);
}

static enum admin_next run_watch(struct call *call)
{
    if (call->server->settings->watch_disabled)
        return answer(call, "CLIENT_ERROR watch commands not allowed");
    unsigned kinds = call->count == 1 ? WATCH_FETCHES : 0;
    for (size_t at = 1; at < call->count; at++) {
        if (is(call->words[at], "fetchers"))
            kinds |= WATCH_FETCHES;
        else if (is(call->words[at], "mutations"))
            kinds |= WATCH_MUTATIONS;
        else if (is(call->words[at], "evictions"))
            kinds |= WATCH_EVICTIONS;
        else
            return answer(call, "ERROR only fetchers, mutations and evictions can be watched");
    }
    struct admin_stream stream = {.watcher = watcher_create(call->server->watch, kinds)};
    if (!stream.watcher)
        return answer(call, "SERVER_ERROR out of memory");
    if (start_stream(call, &stream) == ADMIN_DONE) {
        watcher_destroy(stream.watcher);
        return ADMIN_DONE;
    }
    answer(call, "OK");
    return ADMIN_WAIT;
}

static enum admin_next run_memlimit(struct call *call)
{
    uint64_t megabytes, largest = call->server->settings->cache.max_value;
    uint64_t least = (MAX_OF(CACHE_LIMIT_MIN, 2 * largest) + (1 << 20) - 1) >> 20;
    if (call->count > 3 || !is_number(call->words[1], &megabytes))
        return answer(call, "ERROR");
    if (megabytes < least) {
        buffer_printf(call->reply,
                      "MEMLIMIT_TOO_SMALL cannot set maxbytes to less than %" PRIu64 "m\r\n",
                      least);
        return ADMIN_DONE;
    }
    if (megabytes > UINT32_MAX || !cache_set_limit(call->server->cache, megabytes << 20))
        return answer(call, "MEMLIMIT_ADJUST_FAILED more than this machine has; the value is "
                            "megabytes, not bytes");
    log_line(LOG_VERBOSE, "the memory limit is now %" PRIu64 " MB", megabytes);
    return answer(call, "OK");
}

static enum admin_next run_refresh_certs(struct call *call)
{
    if (!call->server->tls)
        return answer(call, "ERROR TLS is not enabled");
    struct buffer error = {0};
    if (tls_refresh(call->server->tls, &error)) {
        answer(call, "OK");
    } else {
        const char *cause = failure_text(&error);
        log_line(LOG_ALWAYS, "refresh_certs keeps the old certificates: %s", cause);
        buffer_append_text(call->reply, "ERROR ");
        escape_controls(call->reply, cause, strlen(cause), true);
        answer(call, "");
    }
    buffer_free(&error);
    return ADMIN_DONE;
}

static enum admin_next run_shutdown(struct call *call)
{
    if (!call->server->settings->shutdown_enabled)
        return answer(call, "ERROR: shutdown not enabled");
    if (call->count > 2 || (call->count == 2 && !is(call->words[1], "graceful")))
        return answer(call, "CLIENT_ERROR invalid shutdown mode");
    if (call->server->listeners) /* else this is a test's process, not a daemon */
        kill(getpid(), SIGTERM);
    return ADMIN_CLOSE;
}

static enum admin_next run_debugtime(struct call *call)
{
    struct server *server = call->server;
    uint64_t seconds;
    if (!server->options->debug_clock)
        return ADMIN_UNKNOWN;
    if (call->count != 2 || !is_number(call->words[1], &seconds) || seconds > DEBUG_TIME_MAX ||
        seconds + clock_elapsed(server->clock) / NANOS_PER_SECOND > DEBUG_TIME_MAX)
        return answer(call, "CLIENT_ERROR usage: debugtime SECONDS, up to 34 years in all");
    clock_advance(server->clock, (int64_t)seconds * NANOS_PER_SECOND);
    cache_tick(server->cache);
    return answer(call, "OK");
}

static enum admin_next run_automove(struct call *call)
{
    return answer(call, is(call->words[2], "1")
                            ? "OK"
                            : "ERROR not supported: pages always follow demand (automove 1)");
}

#define NO_CRAWLER "ERROR not supported: expired items are always reclaimed in the background"

/* The first row that fits decides. */
static const struct command {
    const char *first, *second; /* NULL: any second word */
    enum admin_next (*run)(struct call *call);
    const char *reply; /* without `run` */
    bool takes_noreply;
} commands[] = {
    {"stats", "cachedump", .run = run_cachedump},
    {"stats", "detail", .run = run_detail},
    {"stats", "sizes", .run = run_sizes},
    {"stats", .run = run_stats},
    {"lru_crawler", "metadump", .run = run_metadump},
    {"lru_crawler", "enable", .reply = "OK"},
    {"lru_crawler", "disable", .reply = NO_CRAWLER},
    {"lru_crawler", "crawl", .reply = NO_CRAWLER},
    {"lru_crawler", "sleep", .reply = NO_CRAWLER},
    {"lru_crawler", "tocrawl", .reply = NO_CRAWLER},
    {"lru_crawler", .reply = "ERROR"},
    {"lru", "", .reply = "ERROR"},
    {"lru", .reply = "ERROR not supported: --policy chooses the replacement policy",
     .takes_noreply = true},
    {"slabs", "automove", .run = run_automove, .takes_noreply = true},
    {"slabs", "reassign", .reply = "ERROR not supported: pages move by themselves"},
    {"slabs", .reply = "ERROR"},
    {"watch", .run = run_watch},
    {"cache_memlimit", .run = run_memlimit, .takes_noreply = true},
    {"refresh_certs", .run = run_refresh_certs, .takes_noreply = true},
    {"shutdown", .run = run_shutdown},
    {"debugtime", .run = run_debugtime},
};

static void split_words(struct call *call, const char *line, size_t length)
{
    for (size_t at = 0; at < length && call->count < WORDS_MAX; at++) {
        size_t start = at;
        while (at < length && line[at] != ' ')
            at++;
        if (at > start)
            call->words[call->count++] = (struct word){line + start, at - start};
    }
    for (size_t at = call->count; at < WORDS_MAX; at++)
        call->words[at] = (struct word){"", 0};
}

enum admin_next admin_run(struct server *server, struct cache_session *session, const char *line,
                          size_t length, struct buffer *reply, struct admin_stream **stream)
{
    (void)session;
    struct call call = {.server = server, .reply = reply};
    split_words(&call, line, length);
    for (const struct command *command = commands; command < commands + COUNT_OF(commands);
         command++) {
        if (!is(call.words[0], command->first) ||
            (command->second && !is(call.words[1], command->second)))
            continue;
        size_t start = reply->length;
        enum admin_next next = command->run ? command->run(&call) : answer(&call, command->reply);
        if (command->takes_noreply && is(call.words[call.count - 1], "noreply"))
            reply->length = start;
        if (call.stream)
            *stream = call.stream;
        return next;
    }
    return ADMIN_UNKNOWN;
}

enum admin_next admin_stream_continue(struct admin_stream *stream, struct cache_session *session,
                                      struct buffer *reply)
{
    if (stream->watcher)
        return watcher_read(stream->watcher, reply) ? ADMIN_MORE : ADMIN_WAIT;
    if (dump_continue(&stream->dump, stream->server, session, reply))
        return ADMIN_MORE;
    if (stream->dump.format == DUMP_SIZES)
        dump_report_sizes(&stream->dump,
                          &(struct report){.emit = report_emit_line, .context = reply});
    buffer_append_text(reply, "END\r\n");
    return ADMIN_DONE;
}

void admin_stream_destroy(struct admin_stream *stream)
{
    if (stream && stream->watcher)
        watcher_destroy(stream->watcher);
    free(stream);
}
