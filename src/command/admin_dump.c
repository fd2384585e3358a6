#include "command/admin_dump.h"

#include <stdlib.h>

#include "cache/inspect.h"
#include "command/dump.h"

enum {
    MEMCACHED_CLASSES = 64
};

#define BAD_CLASS "BADCLASS invalid class id"

struct dump_stream {
    struct admin_stream stream;
    struct dump dump;
};

static enum admin_next advance(struct admin_stream *stream, struct cache_session *session,
                               struct buffer *reply)
{
    struct dump *dump = &((struct dump_stream *)stream)->dump;
    if (dump_continue(dump, session, reply))
        return ADMIN_MORE;
    if (dump->format == DUMP_SIZES)
        dump_report_sizes(dump, &(struct report){.emit = report_emit_line, .context = reply});
    buffer_append_text(reply, dump->format == DUMP_GETS ? "EN\r\n" : "END\r\n");
    return ADMIN_DONE;
}

static void destroy(struct admin_stream *stream)
{
    free(stream);
}

static enum admin_next start_stream(struct admin_call *call, const struct dump *dump)
{
    struct dump_stream *own = malloc(sizeof *own);
    if (!own)
        return admin_answer(call, "SERVER_ERROR out of memory");
    *own = (struct dump_stream){{advance, destroy}, *dump};
    call->stream = &own->stream;
    return ADMIN_MORE;
}

enum admin_next admin_dump_sizes(struct admin_call *call)
{
    struct dump dump;
    dump_init(&dump, call->admin, DUMP_SIZES);
    return start_stream(call, &dump);
}

enum admin_next admin_dump_keys(struct admin_call *call)
{
    uint64_t id, limit;
    if (call->admin->settings->dump_disabled)
        return admin_answer(call, "CLIENT_ERROR stats cachedump not allowed");
    if (!admin_word_to_number(call->words[2], &id) || !admin_word_to_number(call->words[3], &limit))
        return admin_answer(call, "CLIENT_ERROR usage: stats cachedump CLASS LIMIT");
    if (id >= CACHE_CLASSES_MAX)
        return admin_answer(call, "CLIENT_ERROR Illegal slab id");

    /* memcdump asks only for the class numbers that memcached has, from 0 up. No class has the
     * number 0, so that stands for all the classes that memcdump would otherwise miss. */
    struct dump dump;
    dump_init(&dump, call->admin, DUMP_KEYS);
    memset(dump.classes, false, sizeof dump.classes);
    if (limit)
        dump.remaining = limit;
    struct cache_stats cache;
    cache_stats(call->admin->cache, &cache);
    bool any = false;
    for (unsigned at = 1; at <= cache.classes; at++) {
        struct cache_class_stats class;
        if (id ? at != id : at < MEMCACHED_CLASSES)
            continue;
        cache_class_stats(call->admin->cache, at, &class);
        dump.classes[at] = true;
        any |= class.items > 0;
    }
    return any ? start_stream(call, &dump) : admin_answer(call, "END");
}

static bool choose_classes(struct word list, bool *classes)
{
    bool all = admin_word_is(list, "all") || admin_word_is(list, "hash");
    memset(classes, all, CACHE_CLASSES_MAX);
    if (all)
        return true;
    for (const char *at = list.bytes, *end = at + list.length; at < end;) {
        const char *comma = memchr(at, ',', (size_t)(end - at));
        struct word entry = {at, (size_t)((comma ? comma : end) - at)};
        uint64_t id;
        if (!admin_word_to_number(entry, &id) || !id || id >= CACHE_CLASSES_MAX)
            return false;
        classes[id] = true;
        at = comma ? comma + 1 : end;
    }
    return true;
}

static enum admin_next dump_classes(struct admin_call *call, enum dump_format format,
                                    const char *refusal)
{
    if (call->count != 3)
        return admin_answer(call, "ERROR");
    if (call->admin->settings->dump_disabled)
        return admin_answer(call, refusal);
    struct dump dump;
    dump_init(&dump, call->admin, format);
    if (!choose_classes(call->words[2], dump.classes))
        return admin_answer(call, BAD_CLASS);
    return start_stream(call, &dump);
}

enum admin_next admin_dump_metadata(struct admin_call *call)
{
    return dump_classes(call, DUMP_METADATA, "ERROR metadump not allowed");
}

enum admin_next admin_dump_gets(struct admin_call *call)
{
    return dump_classes(call, DUMP_GETS, "ERROR key dump not allowed");
}

/* A pass goes by pages and not by classes, so it covers the classes that were not named too. */
enum admin_next admin_dump_crawl(struct admin_call *call)
{
    bool classes[CACHE_CLASSES_MAX];
    if (call->count != 3)
        return admin_answer(call, "ERROR");
    if (!choose_classes(call->words[2], classes))
        return admin_answer(call, BAD_CLASS);
    cache_crawl(call->admin->cache);
    return admin_answer(call, "OK");
}
