#include "command/dump.h"

#include <assert.h>
#include <inttypes.h>

#include "base/number.h"
#include "cache/inspect.h"
#include "observe/escape.h"
#include "protocol/base64.h"

enum {
    PART_BYTES = 32 << 10,
    PART_WORK = 4096, /* items looked at, plus calls of cache_walk() */
};

struct part {
    struct dump *dump;
    struct buffer *lines;
    unsigned work;
    bool with_cas;
    int64_t unix_now;
    int64_t unix_offset; /* Unix time less the cache's; not kept, as the wall clock may jump */
};

void dump_init(struct dump *dump, const struct admin *admin, enum dump_format format)
{
    *dump = (struct dump){.admin = admin, .format = format, .remaining = UINT64_MAX};
    memset(dump->classes, true, sizeof dump->classes);
}

static unsigned bucket_of(uint32_t size)
{
    if (size <= 1 << DUMP_FINE_BITS)
        return (size + DUMP_FINE_STEP - 1) / DUMP_FINE_STEP;
    return DUMP_FINE_BUCKETS + 32 - __builtin_clz(size - 1) - DUMP_FINE_BITS;
}

static uint64_t bound_of(unsigned bucket)
{
    if (bucket <= DUMP_FINE_BUCKETS)
        return bucket * DUMP_FINE_STEP;
    return UINT64_C(1) << (bucket - DUMP_FINE_BUCKETS + DUMP_FINE_BITS);
}

/* A key from the binary protocol has no mark, but may hold bytes that would end its word. */
static void append_get(struct buffer *lines, const char *key, size_t length,
                       const struct cache_item *item)
{
    bool encode = item->marks & CACHE_MARK_BINARY_KEY;
    for (size_t at = 0; at < length; at++)
        encode |= key[at] == ' ' || key[at] == '\r' || key[at] == '\n' || !key[at];
    char encoded[(CACHE_KEY_MAX + 2) / 3 * 4];
    if (encode)
        length = (size_t)(base64_encode(encoded, key, length) - encoded);
    buffer_append_text(lines, "mg ");
    buffer_append(lines, encode ? encoded : key, length);
    buffer_append_text(lines, encode ? " b\r\n" : "\r\n");
}

static void visit_item(void *context, const char *key, size_t key_length,
                       const struct cache_item *item)
{
    struct part *part = context;
    struct dump *dump = part->dump;
    part->work++;
    if (!dump->remaining || !dump->classes[item->class_id])
        return;
    dump->remaining--;

    int64_t expires = item->expires == CACHE_NEVER ? 0 : item->expires + part->unix_offset;
    switch (dump->format) {
    case DUMP_METADATA:
        buffer_append_text(part->lines, "key=");
        escape_uri(part->lines, key, key_length);
        buffer_printf(part->lines,
                      " exp=%" PRId64 " la=%" PRId64 " cas=%" PRIu64
                      " fetch=%s cls=%u size=%u flags=%u\n",
                      expires ? expires : -1, part->unix_now - item->idle_seconds,
                      part->with_cas ? item->cas : 0, item->fetched ? "yes" : "no", item->class_id,
                      item->size, item->flags);
        break;
    case DUMP_GETS:
        append_get(part->lines, key, key_length, item);
        break;
    case DUMP_KEYS:
        buffer_append_text(part->lines, "ITEM ");
        escape_controls(part->lines, key, key_length, false);
        buffer_printf(part->lines, " [%u b; %" PRId64 " s]\r\n", item->length, expires);
        break;
    case DUMP_SIZES:
        dump->sizes[bucket_of(item->size)]++;
        break;
    }
}

bool dump_continue(struct dump *dump, struct cache_session *session, struct buffer *lines)
{
    struct part part = {
        .dump = dump, .lines = lines, .with_cas = !dump->admin->settings->cas_disabled};
    part.unix_now = clock_unix(dump->admin->clock);
    part.unix_offset = part.unix_now - cache_now(dump->admin->cache);
    for (size_t start = lines->length; part.work++ < PART_WORK;) {
        if (!dump->remaining || !cache_walk(session, &dump->cursor, visit_item, &part))
            return false;
        if (lines->length - start >= PART_BYTES)
            break;
    }
    return true;
}

void dump_report_sizes(const struct dump *dump, struct report *report)
{
    assert(dump->format == DUMP_SIZES);
    for (unsigned bucket = 0; bucket < DUMP_BUCKETS; bucket++) {
        char name[NUMBER_DIGITS_MAX + 1];
        *number_format(name, bound_of(bucket)) = '\0';
        if (dump->sizes[bucket])
            report_number(report, name, dump->sizes[bucket]);
    }
}
