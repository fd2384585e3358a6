#include "cache/table/chain.h"

enum {
    GUESSED_LINKS = 16
};

/* Links mostly have consecutive ids, so a walk can guess those ahead and overlap their misses. */
static void prefetch_links(const struct cache *cache, node_id link, uint32_t bytes_left)
{
    const struct trailer *trailers[GUESSED_LINKS];
    uint32_t count = MIN_OF(bytes_left / LINK_PAYLOAD + 1, GUESSED_LINKS);
    for (uint32_t ahead = 0; ahead < count; ahead++)
        trailers[ahead] = chain_trailer(cache, link + ahead);
    for (uint32_t ahead = 0; ahead < count; ahead++)
        __builtin_prefetch(trailers[ahead]);
}

static int64_t chain_bytes(const struct cache *cache, node_id head)
{
    const struct item *item = (const struct item *)pool_chunk(&cache->pool, head);
    return (int64_t)chain_links(item->key_length + chain_trailer(cache, head)->length) * LINK_SIZE;
}

void chain_add_link(const struct cache *cache, node_id last, node_id link)
{
    struct trailer *trailer = chain_trailer(cache, link);
    trailer->next = NODE_NONE;
    trailer->previous = last;
    store_relaxed(&trailer->holds, CHAIN_STORED);
    trailer->head = last ? chain_trailer(cache, last)->head : link;
    if (last)
        chain_trailer(cache, last)->next = link;
}

/* The head goes last: while a link names it, no other chain can have that head. */
void chain_free(struct cache_session *session, node_id head)
{
    struct cache *cache = session->cache;
    struct slab_class *class = &cache->slabs.classes[cache->slabs.chained];
    node_id links[MAGAZINE_SIZE];
    size_t count = 0;
    uint32_t left = chain_trailer(cache, head)->length;
    for (node_id link = chain_trailer(cache, head)->next; link;
         left -= MIN_OF(left, LINK_PAYLOAD)) {
        if (count % GUESSED_LINKS == 0)
            prefetch_links(cache, link, left);
        struct trailer *trailer = chain_trailer(cache, link);
        race_point();
        trailer->head = NODE_NONE;
        links[count++] = link;
        link = trailer->next;
        if (count == MAGAZINE_SIZE) {
            slab_return_chunks(&cache->slabs, class, links, count);
            count = 0;
        }
    }
    chain_trailer(cache, head)->head = NODE_NONE;
    links[count++] = head;
    magazine_put(session_magazine(session, class), &cache->slabs, class, links, count);
}

/* Acquire and release: whoever lets go last must come after every other holder's reads. */
static uint32_t let_go(const struct cache *cache, node_id head, uint32_t hold)
{
    race_point();
    _Atomic uint32_t *holds = &chain_trailer(cache, head)->holds;
    return atomic_fetch_sub_explicit(holds, hold, memory_order_acq_rel) - hold;
}

void chain_drop(struct cache_session *session, node_id head)
{
    if (!let_go(session->cache, head, CHAIN_STORED))
        chain_free(session, head);
}

struct cache_pin chain_cursor(const struct entry *entry)
{
    return (struct cache_pin){.item = entry->node,
                              .link = entry->node,
                              .offset = item_value_offset(entry->item),
                              .remaining = link_trailer((char *)entry->item)->length};
}

/* Relaxed: the shard's lock keeps the chain stored, and orders this before any check for pins. */
struct cache_pin chain_pin(struct cache *cache, const struct entry *entry)
{
    _Atomic uint32_t *holds = &chain_trailer(cache, entry->node)->holds;
    race_point();
    if (atomic_fetch_add_explicit(holds, 1, memory_order_relaxed) == CHAIN_STORED)
        atomic_fetch_add_explicit(&cache->pinned_bytes, chain_bytes(cache, entry->node),
                                  memory_order_relaxed);
    return chain_cursor(entry);
}

void cache_unpin(struct cache_session *session, struct cache_pin *pin)
{
    struct cache *cache = session->cache;
    int64_t bytes = chain_bytes(cache, pin->item);
    uint32_t holds = let_go(cache, pin->item, 1);
    if (!(holds & ~CHAIN_STORED))
        atomic_fetch_sub_explicit(&cache->pinned_bytes, bytes, memory_order_relaxed);
    if (!holds)
        chain_free(session, pin->item);
    pin->item = NODE_NONE;
}

/* Takes up to `most` bytes from the link that the place is in. */
static struct iovec next_piece(const struct cache *cache, struct cache_pin *pin, size_t most)
{
    char *chunk = pool_chunk(&cache->pool, pin->link);
    size_t length = MIN_OF(MIN_OF(most, pin->remaining), LINK_PAYLOAD - pin->offset);
    struct iovec piece = {chunk + pin->offset, length};
    pin->remaining -= length;
    pin->offset += length;
    if (pin->offset == LINK_PAYLOAD) {
        pin->link = link_trailer(chunk)->next;
        pin->offset = 0;
    }
    return piece;
}

size_t cache_pin_pieces(const struct cache_session *session, const struct cache_pin *pin,
                        struct iovec *pieces, size_t most)
{
    struct cache_pin cursor = *pin;
    size_t count = 0;
    while (count < most && cursor.remaining) {
        if (count % GUESSED_LINKS == 0)
            prefetch_links(session->cache, cursor.link, cursor.remaining);
        pieces[count++] = next_piece(session->cache, &cursor, SIZE_MAX);
    }
    return count;
}

void cache_pin_advance(const struct cache_session *session, struct cache_pin *pin, size_t bytes)
{
    while (bytes && pin->remaining)
        bytes -= next_piece(session->cache, pin, bytes).iov_len;
}

void cache_pin_read(const struct cache_session *session, struct cache_pin *pin, char *out,
                    size_t bytes)
{
    prefetch_links(session->cache, pin->link, MIN_OF(bytes, pin->remaining));
    while (bytes && pin->remaining) {
        struct iovec piece = next_piece(session->cache, pin, bytes);
        out = mempcpy(out, piece.iov_base, piece.iov_len);
        bytes -= piece.iov_len;
    }
}

void chain_copy_racy(const struct cache *cache, node_id head, uint32_t offset, char *out,
                     uint32_t length)
{
    prefetch_links(cache, head, length);
    for (node_id link = head; length; offset = 0) {
        char *chunk = pool_chunk(&cache->pool, link);
        link = racy_load32(&link_trailer(chunk)->next);
        uint32_t piece = MIN_OF(length, LINK_PAYLOAD - offset);
        racy_copy(out, chunk + offset, piece);
        out += piece;
        length -= piece;
        race_point();
    }
}

void chain_relink(const struct cache *cache, node_id from, node_id to)
{
    struct trailer *trailer = chain_trailer(cache, to);
    if (trailer->next)
        chain_trailer(cache, trailer->next)->previous = to;
    if (trailer->head != from)
        chain_trailer(cache, trailer->previous)->next = to;
    else
        for (node_id link = to; link; link = chain_trailer(cache, link)->next)
            chain_trailer(cache, link)->head = to;
    chain_trailer(cache, from)->head = NODE_NONE;
}
