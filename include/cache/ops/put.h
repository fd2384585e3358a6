/* Stores a new item under a writer's key.
 *
 * Finding memory may evict items of any shard, so it cannot be done under a shard's lock.
 * put_draft() then releases the lock, and another thread may change the key in that time. What the
 * caller decided may no longer be right, so it is asked to decide again; the memory is kept for its
 * next attempt.
 *
 *     writer_begin(&writer, handle, key);
 *     do {
 *         look at writer.entry, and make a draft;
 *     } while ((result = put_draft(&writer, &draft)) == PUT_AGAIN);
 *     writer_end(&writer);
 */
#pragma once

#include "cache/ops/draft.h"
#include "cache/ops/writer.h"

enum put_result {
    PUT_DONE,
    PUT_AGAIN,
    PUT_NO_MEMORY, /* `entry` is up to date */
};

enum put_result put_draft(struct writer *writer, const struct draft *draft);

/* Gives the key's item these fields (enum item_field), and changes nothing that a client can see.
 * If it lacks one it is stored anew, which may need a larger chunk; the results are those of
 * put_draft(). */
enum put_result put_add_fields(struct writer *writer, uint8_t fields);

/* Stores the key's item anew, with more fields, and changes nothing that a client can see. `value`
 * is the item's own value, from its chunk or from the disk. */
enum put_result put_again(struct writer *writer, struct part value, uint8_t fields);

/* The class in which an item would be. */
struct slab_class *put_class_for(const struct slabs *slabs, uint32_t key_length, uint8_t fields,
                                 uint32_t value_length);
