#include "restart/format.h"

#include <assert.h>

#include "store/endian.h"

enum {
    MARKS = 0x07,
    FETCHED = 0x08,
    HAS_DEADLINE = 0x10,
    HAS_FLAGS = 0x20,
    HAS_CAS = 0x40,
    KNOWN_BITS = 0x7f,

    FIXED_SIZE = 15,
    HEAD_SIZE_MAX = FIXED_SIZE + 16 + CACHE_KEY_MAX,
};

_Static_assert(CACHE_MARK_STALE == 1 && CACHE_MARK_TOKEN_SENT == 2 && CACHE_MARK_BINARY_KEY == 4 &&
                   CACHE_IDLE_UNITS == 64,
               "these are stored as they are");
_Static_assert(HEAD_SIZE_MAX + CACHE_UPLOAD_MIN <= STORE_DIRECT_MAX,
               "a small item lies in one block");

void restart_label_write(const struct restart_label *label, char bytes[STORE_LABEL_SIZE])
{
    char *out = mempcpy(bytes, label->saved_at.boot_id, RESTART_BOOT_ID_SIZE);
    store_put(&out, label->saved_at.boot_nanos, 8);
    store_put(&out, label->saved_at.unix_nanos, 8);
    store_put(&out, label->second_passed, 4);
    store_put(&out, label->summary.flush_at, 4);
    store_put(&out, label->summary.next_sequence, 8);
    store_put(&out, label->summary.items, 8);
    store_put(&out, label->summary.bytes, 8);
    assert(out == bytes + STORE_LABEL_SIZE);
}

bool restart_label_read(const char bytes[STORE_LABEL_SIZE], struct restart_label *label)
{
    memcpy(label->saved_at.boot_id, bytes, RESTART_BOOT_ID_SIZE);
    const char *in = bytes + RESTART_BOOT_ID_SIZE;
    label->saved_at.boot_nanos = (int64_t)store_get(&in, 8);
    label->saved_at.unix_nanos = (int64_t)store_get(&in, 8);
    label->second_passed = store_get(&in, 4);
    label->summary.flush_at = store_get(&in, 4);
    label->summary.next_sequence = store_get(&in, 8);
    label->summary.items = store_get(&in, 8);
    label->summary.bytes = store_get(&in, 8);
    return label->second_passed < NANOS_PER_SECOND && label->summary.next_sequence <= INT64_MAX;
}

static uint32_t head_size(unsigned bits, uint32_t key_length)
{
    return FIXED_SIZE + (bits & HAS_DEADLINE ? 4 : 0) + (bits & HAS_FLAGS ? 4 : 0) +
           (bits & HAS_CAS ? 8 : 0) + key_length;
}

void restart_item_write(struct store_writer *writer, const struct cache_record *item,
                        cache_time now)
{
    unsigned bits = (item->marks & MARKS) | (item->fetched ? FETCHED : 0) |
                    (item->expires ? HAS_DEADLINE : 0) | (item->flags ? HAS_FLAGS : 0) |
                    (item->cas != item->sequence ? HAS_CAS : 0);
    uint32_t head = head_size(bits, item->key_length);
    char *out = store_writer_add(writer, item->elsewhere ? RESTART_ITEM_ELSEWHERE : RESTART_ITEM,
                                 head + item->length, head + item->direct);
    store_put(&out, item->key_length, 1);
    store_put(&out, bits, 1);
    store_put(&out, item->heat, 1);
    store_put(&out, item->idle, 4);
    store_put(&out, item->sequence, 8);
    if (bits & HAS_DEADLINE)
        store_put(&out, restart_deadline_of(item->expires, now), 4);
    if (bits & HAS_FLAGS)
        store_put(&out, item->flags, 4);
    if (bits & HAS_CAS)
        store_put(&out, item->cas, 8);
    memcpy(mempcpy(out, item->key, item->key_length), item->value, item->direct);
}

bool restart_item_read(const struct store_record *record, struct cache_record *item)
{
    if ((record->type != RESTART_ITEM && record->type != RESTART_ITEM_ELSEWHERE) ||
        record->direct < FIXED_SIZE)
        return false;
    const char *in = record->bytes;
    item->key_length = store_get(&in, 1);
    unsigned bits = store_get(&in, 1);
    uint32_t head = head_size(bits, item->key_length);
    if (!item->key_length || item->key_length > CACHE_KEY_MAX || bits & ~KNOWN_BITS ||
        record->direct < head)
        return false;
    item->marks = bits & MARKS;
    item->fetched = bits & FETCHED;
    item->elsewhere = record->type == RESTART_ITEM_ELSEWHERE;
    item->heat = store_get(&in, 1);
    item->idle = store_get(&in, 4);
    item->sequence = store_get(&in, 8);
    item->expires = bits & HAS_DEADLINE ? store_get(&in, 4) : 0;
    item->flags = bits & HAS_FLAGS ? store_get(&in, 4) : 0;
    item->cas = bits & HAS_CAS ? store_get(&in, 8) : item->sequence;
    item->key = in;
    item->value = in + item->key_length;
    item->direct = record->direct - head;
    item->length = record->length - head;
    return item->sequence;
}
