#include "cache/ops/writer.h"

#include "cache/reclaim/reclaim.h"
#include "cache/table/chain.h"

enum {
    KEPT_SHARE = 8, /* of the limit: the most that the chained class keeps free for itself */
};

static void free_item(struct writer *writer, const struct entry *entry)
{
    if (engine_is_chained(writer->session->cache, entry->class->id))
        writer->garbage = entry->node;
    else
        entry_free(writer->session, entry->class, entry->node);
}

static void release_entry(struct writer *writer)
{
    if (entry_claim(&writer->entry))
        free_item(writer, &writer->entry);
    writer->entry.node = NODE_NONE;
}

static ALWAYS_INLINE void look_up(struct writer *writer)
{
    const struct cache *cache = writer->session->cache;
    const struct cache_key *key = writer->key;
    struct entry *entry = &writer->entry;
    entry->probe = index_probe(&cache->index, key->hash);
    for (node_id node; (node = index_next(&cache->index, &entry->probe));) {
        entry_set_node(cache, entry, node);
        if (entry->item->key_length != key->length ||
            !racy_equal(key->bytes, item_key((const char *)entry->item), key->length))
            continue;
        enum entry_state state = entry_state(writer->session, entry);
        if (unlikely(state != ENTRY_LIVE)) {
            writer->before = state;
            entry_reclaim(writer->session, entry, CACHE_RECLAIMED);
            release_entry(writer);
        }
        return;
    }
    entry->node = NODE_NONE;
}

static void lock(struct writer *writer)
{
    entry_lock(writer->session, writer->key->hash);
    look_up(writer);
}

static void unlock(struct writer *writer)
{
    entry_unlock(writer->session, writer->key->hash);
    if (unlikely(writer->garbage))
        chain_drop(writer->session, writer->garbage);
    writer->garbage = NODE_NONE;
}

static void drop_leftovers(struct writer *writer)
{
    if (unlikely(writer->spare))
        entry_free(writer->session, writer->spare_class, writer->spare);
    writer->spare = NODE_NONE;
}

static void unpin(struct writer *writer, struct cache_pin *pin)
{
    if (unlikely(pin->item))
        cache_unpin(writer->session, pin);
}

void writer_begin(struct writer *writer, struct cache_session *session, const struct cache_key *key)
{
    writer->session = session;
    writer->key = key;
    writer->entry.hash = key->hash;
    writer->before = ENTRY_LIVE;
    writer->spare = writer->garbage = writer->pin.item = NODE_NONE;
    lock(writer);
}

void writer_end(struct writer *writer)
{
    unlock(writer);
    drop_leftovers(writer);
    unpin(writer, &writer->pin);
}

void writer_remove(struct writer *writer)
{
    entry_unlink(writer->session, &writer->entry);
    release_entry(writer);
}

/* The block must be older than the session's view of the flushes. A flush that this operation has
 * not seen then drops what it stores, as it does the old item that the operation went by. */
uint64_t writer_take_cas(struct writer *writer)
{
    struct cache_session *session = writer->session;
    uint64_t least =
        writer->entry.node ? writer->entry.item->cas : load_relaxed(&session->flush_seen);
    if (likely(session->next_cas >= least && session->next_cas < session->end_cas))
        return session->next_cas++;
    session_take_cas_block(session);
    session_note_flush(session);
    look_up(writer);
    return 0;
}

void writer_amend(struct writer *writer, uint64_t cas, cache_time expires, uint8_t marks)
{
    struct cache *cache = writer->session->cache;
    struct item *item = writer->entry.item;
    struct shard *shard = index_shard(&cache->index, writer->key->hash);
    shard_write_begin(shard);
    item->cas = cas;
    item->expires = expires;
    item->bits = (item->bits & ITEM_HAS_FLAGS) | marks;
    shard_write_end(shard);
    expiry_note(cache, item, expires);
}

static uint32_t draft_length(const struct draft *draft)
{
    return draft->parts[0].length + draft->parts[1].length;
}

static bool draft_uses_old_value(const struct draft *draft)
{
    return draft->parts[0].source == PART_OLD_VALUE || draft->parts[1].source == PART_OLD_VALUE;
}

/* The old value must outlast an overwrite in place, and the lock. A chain is pinned instead. */
static void save_old_value(const struct writer *writer)
{
    const struct entry *old = &writer->entry;
    if (!engine_is_chained(writer->session->cache, old->class->id))
        memcpy(writer->session->scratch, (const char *)old->item + item_value_offset(old->item),
               old->item->short_length);
}

/* Writes `length` bytes of a part, from `offset` on. Calls come in order. */
static ALWAYS_INLINE void write_part(struct writer *writer, const struct part *part,
                                     uint32_t offset, char *out, uint32_t length)
{
    if (likely(part->source == PART_BYTES))
        memcpy(out, part->bytes + offset, length);
    else if (part->source == PART_SPACES)
        memset(out, ' ', length);
    else if (writer->pin.item)
        cache_pin_read(writer->session, &writer->pin, out, length);
    else
        memcpy(out, writer->session->scratch + offset, length);
}

static void write_key(const struct writer *writer, char *chunk)
{
    ((struct item *)chunk)->key_length = writer->key->length;
    memcpy(chunk + sizeof(struct item), writer->key->bytes, writer->key->length);
}

static ALWAYS_INLINE void write_header(struct item *item, const struct draft *draft, uint64_t cas)
{
    item->cas = cas;
    item->expires = draft->expires;
    item->short_length = draft_length(draft);
    item->bits = draft->marks | (draft->flags ? ITEM_HAS_FLAGS : 0);
    if (draft->flags)
        memcpy((char *)(item + 1) + item->key_length, &draft->flags, sizeof draft->flags);
}

static ALWAYS_INLINE void write_plain(struct writer *writer, struct item *item,
                                      const struct draft *draft, uint64_t cas)
{
    write_header(item, draft, cas);
    race_point();
    char *value = (char *)item + item_value_offset(item);
    if (draft->parts[0].length)
        write_part(writer, &draft->parts[0], 0, value, draft->parts[0].length);
    if (unlikely(draft->parts[1].length))
        write_part(writer, &draft->parts[1], 0, value + draft->parts[0].length,
                   draft->parts[1].length);
}

/* Replacing or evicting a large item frees many links at once, which the next large store will
 * need: the mover must not take them for garbage. */
static void keep_room_for_chain(struct cache *cache, struct slab_class *class, uint32_t size)
{
    uint64_t most = load_relaxed(&cache->budget.limit) / KEPT_SHARE / LINK_SIZE;
    uint64_t links = MIN_OF(2 * (uint64_t)chain_links(size), most);
    if (links > load_relaxed(&class->kept_chunks))
        slab_keep_chunks(&cache->slabs, class, links);
}

/* Without the lock. Writes all but the header, which is final only when the chain is stored. */
static node_id build_chain(struct writer *writer, const struct draft *draft, int64_t own_pin)
{
    struct cache *cache = writer->session->cache;
    uint32_t used = item_prefix_size(writer->key->length, draft->flags);
    node_id head = supply_chain(writer->session, chain_links(used + draft_length(draft)), own_pin);
    if (!head)
        return NODE_NONE;
    char *chunk = pool_chunk(&cache->pool, head);
    link_trailer(chunk)->length = draft_length(draft);
    write_key(writer, chunk);

    for (const struct part *part = draft->parts; part < draft->parts + 2; part++) {
        for (uint32_t offset = 0, piece; offset < part->length; offset += piece, used += piece) {
            if (used == LINK_PAYLOAD) {
                chunk = pool_chunk(&cache->pool, link_trailer(chunk)->next);
                used = 0;
            }
            piece = MIN_OF(part->length - offset, LINK_PAYLOAD - used);
            write_part(writer, part, offset, chunk + used, piece);
        }
    }
    return head;
}

static node_id build_spare(struct writer *writer, const struct draft *draft, uint32_t size)
{
    struct cache *cache = writer->session->cache;
    int64_t own_pin = writer->pin.item ? writer->pin.remaining : 0;
    if (!engine_is_chained(cache, writer->spare_class->id))
        return supply_chunk(writer->session, writer->spare_class, own_pin);

    keep_room_for_chain(cache, writer->spare_class, size);
    bool large = size > load_relaxed(&cache->budget.limit) / 4 / cache->config.threads;
    if (large)
        pthread_mutex_lock(&cache->large_store);
    node_id head = build_chain(writer, draft, own_pin);
    if (large)
        pthread_mutex_unlock(&cache->large_store);
    return head;
}

/* What a chain's value and flags follow from, beside the request. A replacement has no basis, so
 * that a stream of other writes to the key cannot make it start over for ever. */
static uint64_t draft_basis(const struct writer *writer, const struct draft *draft)
{
    bool derived = draft->parts[0].source != PART_BYTES || draft->parts[1].source != PART_BYTES;
    return derived && draft->needs_old ? writer->entry.item->cas : 0;
}

static enum writer_result find_memory(struct writer *writer, const struct draft *draft,
                                      struct slab_class *class, uint32_t size)
{
    struct cache *cache = writer->session->cache;
    const struct entry *old = &writer->entry;
    struct cache_pin earlier_pin = writer->pin;
    writer->pin.item = NODE_NONE;
    if (draft->needs_old && engine_is_chained(cache, old->class->id)) {
        writer->pin = chain_pin(cache, old);
    } else if (draft->needs_old) {
        entry_bump(cache, old);
    }
    uint64_t basis = draft_basis(writer, draft);
    unlock(writer);

    unpin(writer, &earlier_pin);
    drop_leftovers(writer);
    writer->spare_class = class;
    writer->spare_basis = basis;
    writer->spare = build_spare(writer, draft, size);

    lock(writer);
    return writer->spare ? WRITER_AGAIN : WRITER_NO_MEMORY;
}

static ALWAYS_INLINE void account(struct writer *writer, const struct draft *draft, uint32_t size)
{
    struct cache *cache = writer->session->cache;
    struct class_share *share = &writer->session->shares[writer->entry.class->id];
    add_relaxed(&share->items, 1);
    add_relaxed(&share->bytes, size);
    store_relaxed(&share->last_store, engine_use_stamp(cache));
    entry_note_use(cache, writer->entry.node, 0);
    expiry_note(cache, writer->entry.item, draft->expires);
}

static ALWAYS_INLINE void overwrite(struct writer *writer, const struct draft *draft, uint64_t cas)
{
    struct shard *shard = index_shard(&writer->session->cache->index, writer->key->hash);
    entry_discount(writer->session, &writer->entry);
    shard_write_begin(shard);
    write_plain(writer, writer->entry.item, draft, cas);
    shard_write_end(shard);
}

static void replace_entry(struct writer *writer, node_id node)
{
    struct cache *cache = writer->session->cache;
    struct entry old = writer->entry;
    struct shard *shard = index_shard(&cache->index, old.hash);
    entry_discount(writer->session, &old);
    shard_write_begin(shard);
    index_replace(&old.probe, node);
    shard_write_end(shard);
    store_relaxed(engine_last_use(cache, old.node), 0);

    entry_set_node(cache, &writer->entry, node);
    bool owned = entry_claim(&old);
    bool heir = owned && old.class == writer->entry.class;
    entry_enlist(writer->session, &writer->entry, heir ? old.node : NODE_NONE);
    if (heir)
        old.class->policy->type->hit(old.class->policy, node);
    if (owned)
        free_item(writer, &old);
}

static ALWAYS_INLINE node_id take_chunk(struct writer *writer, const struct draft *draft,
                                        struct slab_class *class)
{
    struct cache *cache = writer->session->cache;
    bool chained = engine_is_chained(cache, class->id);
    node_id spare = writer->spare;
    if (spare && writer->spare_class == class &&
        (!chained || writer->spare_basis == draft_basis(writer, draft))) {
        writer->spare = NODE_NONE;
        return spare;
    }
    return chained ? NODE_NONE
                   : magazine_take(session_magazine(writer->session, class), &cache->slabs, class);
}

enum writer_result writer_put(struct writer *writer, const struct draft *draft)
{
    struct cache *cache = writer->session->cache;
    struct entry *entry = &writer->entry;
    uint64_t cas = writer_take_cas(writer);
    if (unlikely(!cas))
        return WRITER_AGAIN;
    uint32_t size = item_prefix_size(writer->key->length, draft->flags) + draft_length(draft);
    struct slab_class *class = slabs_class_for(&cache->slabs, size);
    bool chained = engine_is_chained(cache, class->id);
    if (unlikely(draft_uses_old_value(draft))) {
        save_old_value(writer);
        if (!chained)
            unpin(writer, &writer->pin); /* of a value that has been replaced since */
    }

    if (entry->node && entry->class == class && !chained &&
        class->policy->type->renew(class->policy, entry->node)) {
        overwrite(writer, draft, cas);
        account(writer, draft, size);
        return WRITER_DONE;
    }

    if (!entry->node && !index_make_room(&cache->index, entry->hash))
        return WRITER_NO_MEMORY;
    if (unlikely(index_awaits_memory(&cache->index)))
        upkeep_wake(cache);
    node_id node = take_chunk(writer, draft, class);
    if (unlikely(!node))
        return find_memory(writer, draft, class, size);
    char *chunk = pool_chunk(&cache->pool, node);
    if (chained) {
        write_header((struct item *)chunk, draft, cas);
    } else {
        write_key(writer, chunk);
        write_plain(writer, (struct item *)chunk, draft, cas);
    }
    if (entry->node) {
        replace_entry(writer, node);
    } else {
        index_insert(&cache->index, entry->hash, node);
        entry_set_node(cache, entry, node);
        entry_enlist(writer->session, entry, NODE_NONE);
    }
    account(writer, draft, size);
    return WRITER_DONE;
}
