#include "command/admin.h"

#include <assert.h>

#include "command/admin_daemon.h"
#include "command/admin_disk.h"
#include "command/admin_dump.h"
#include "command/admin_keys.h"
#include "command/admin_stats.h"
#include "command/admin_watch.h"

#define NO_CRAWLER "ERROR not supported: expired items are always reclaimed in the background"

/* The first row whose words match is used. */
static const struct admin_command {
    const char *first, *second; /* NULL: any second word */
    enum admin_next (*run)(struct admin_call *call);
    const char *reply;    /* the fixed reply of a row without `run` */
    bool ignores_noreply; /* it is asked for the sake of its reply */
} commands[] = {
    {"stats", "cachedump", .run = admin_dump_keys, .ignores_noreply = true},
    {"stats", "detail", .run = admin_keys_detail, .ignores_noreply = true},
    {"stats", "hotkeys", .run = admin_keys_hot, .ignores_noreply = true},
    {"stats", "sizes", .run = admin_dump_sizes, .ignores_noreply = true},
    {"stats", .run = admin_stats_text, .ignores_noreply = true},
    {"lru_crawler", "metadump", .run = admin_dump_metadata, .ignores_noreply = true},
    {"lru_crawler", "mgdump", .run = admin_dump_gets, .ignores_noreply = true},
    {"lru_crawler", "crawl", .run = admin_dump_crawl},
    {"lru_crawler", "enable", .reply = "OK"},
    {"lru_crawler", "disable", .reply = NO_CRAWLER},
    {"lru_crawler", "sleep", .reply = NO_CRAWLER},
    {"lru_crawler", "tocrawl", .reply = NO_CRAWLER},
    {"lru_crawler", .reply = "ERROR"},
    {"lru", "", .reply = "ERROR"},
    {"lru", .reply = "ERROR not supported: --policy chooses the replacement policy"},
    {"slabs", "automove", .run = admin_daemon_automove},
    {"slabs", "reassign", .reply = "ERROR not supported: pages move by themselves"},
    {"slabs", .reply = "ERROR"},
    {"watch", .run = admin_watch_start, .ignores_noreply = true},
    {"cache_memlimit", .run = admin_daemon_memlimit},
    {"refresh_certs", .run = admin_daemon_refresh_certs},
    {"shutdown", .run = admin_daemon_shutdown},
    {"extstore", .run = admin_disk_tune},
    {"debugtime", .run = admin_daemon_debugtime},
    {"help", .reply =
                 "ERROR try: get KEY; set KEY FLAGS SECONDS BYTES, then the value; delete KEY; "
                 "incr KEY 1; touch KEY SECONDS; stats; flush_all; version; quit. "
                 "See man nbqcached"},
};

static const struct admin_command *find_command(const struct admin_call *call)
{
    for (const struct admin_command *row = commands; row < commands + COUNT_OF(commands); row++) {
        if (admin_word_is(call->words[0], row->first) &&
            (!row->second || admin_word_is(call->words[1], row->second)))
            return row;
    }
    return NULL;
}

enum admin_next admin_run(const struct admin *admin, const struct input *input,
                          struct buffer *reply, struct admin_stream **stream)
{
    struct line line;
    line_split(input, &line);
    assert(line.next && line.count);
    struct admin_call call = {
        .admin = admin, .count = MIN_OF(line.count, (size_t)ADMIN_WORDS_MAX), .reply = reply};
    for (size_t at = 0; at < ADMIN_WORDS_MAX; at++) {
        struct word word = at < call.count ? line.words[at] : (struct word){"", 0};
        /* A client in C may send a string's end. */
        call.words[at] = (struct word){word.bytes, strnlen(word.bytes, word.length)};
    }

    const struct admin_command *command = find_command(&call);
    if (!command)
        return ADMIN_UNKNOWN;
    size_t start = reply->length;
    enum admin_next next = command->run ? command->run(&call) : admin_answer(&call, command->reply);
    assert(!call.stream == (next != ADMIN_MORE && next != ADMIN_WAIT));
    if (!command->ignores_noreply && admin_word_is(call.words[call.count - 1], "noreply"))
        reply->length = start;
    *stream = call.stream;
    return next;
}
