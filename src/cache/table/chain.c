#include "cache/table/chain.h"

enum {
    GUESSED_LINKS = 16
};

/* Links mostly have consecutive ids, so a walk can guess those ahead and overlap their misses. */
static void prefetch_links(const struct table *table, node_id link, uint32_t bytes_left)
{
    const struct trailer *trailers[GUESSED_LINKS];
    uint32_t count = MIN_OF(bytes_left / LINK_PAYLOAD + 1, GUESSED_LINKS);
    for (uint32_t ahead = 0; ahead < count; ahead++)
        trailers[ahead] = chain_trailer(table, link + ahead);
    for (uint32_t ahead = 0; ahead < count; ahead++)
        __builtin_prefetch(trailers[ahead]);
}

static int64_t chain_bytes(const struct table *table, node_id head)
{
    const struct item *item = (const struct item *)pool_chunk(&table->pool, head);
    return (int64_t)chain_links(item->key_length + chain_trailer(table, head)->length) * LINK_SIZE;
}

void chain_add_link(const struct table *table, node_id last, node_id link)
{
    struct trailer *trailer = chain_trailer(table, link);
    trailer->next = NODE_NONE;
    trailer->previous = last;
    store_relaxed(&trailer->holds, CHAIN_STORED);
    trailer->head = last ? chain_trailer(table, last)->head : link;
    if (last)
        chain_trailer(table, last)->next = link;
}

/* The page mover finds a link's item by the head that the link names. If the head were freed first,
 * it could start a new chain while links of the old one still named it. So it is freed last. */
void chain_free(struct session *session, node_id head)
{
    struct table *table = session->table;
    struct slab_class *class = &table->slabs.classes[table->slabs.chained];
    node_id links[MAGAZINE_SIZE];
    size_t count = 0;
    uint32_t left = chain_trailer(table, head)->length;
    for (node_id link = chain_trailer(table, head)->next; link;
         left -= MIN_OF(left, LINK_PAYLOAD)) {
        if (count % GUESSED_LINKS == 0)
            prefetch_links(table, link, left);
        struct trailer *trailer = chain_trailer(table, link);
        race_point();
        trailer->head = NODE_NONE;
        links[count++] = link;
        link = trailer->next;
        if (count == MAGAZINE_SIZE) {
            slab_return_chunks(&table->slabs, class, links, count);
            count = 0;
        }
    }
    chain_trailer(table, head)->head = NODE_NONE;
    links[count++] = head;
    magazine_put(session_magazine(session, class), &table->slabs, class, links, count);
}

/* Acquire and release: whoever lets go last must come after every other holder's reads. */
static uint32_t release_hold(const struct table *table, node_id head, uint32_t hold)
{
    race_point();
    _Atomic uint32_t *holds = &chain_trailer(table, head)->holds;
    return atomic_fetch_sub_explicit(holds, hold, memory_order_acq_rel) - hold;
}

void chain_drop(struct session *session, node_id head)
{
    if (!release_hold(session->table, head, CHAIN_STORED))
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
struct cache_pin chain_pin(struct table *table, const struct entry *entry)
{
    _Atomic uint32_t *holds = &chain_trailer(table, entry->node)->holds;
    race_point();
    if (atomic_fetch_add_explicit(holds, 1, memory_order_relaxed) == CHAIN_STORED)
        atomic_fetch_add_explicit(&table->pinned_bytes, chain_bytes(table, entry->node),
                                  memory_order_relaxed);
    return chain_cursor(entry);
}

void chain_unpin(struct session *session, struct cache_pin *pin)
{
    struct table *table = session->table;
    int64_t bytes = chain_bytes(table, pin->item);
    uint32_t holds = release_hold(table, pin->item, 1);
    if (!(holds & ~CHAIN_STORED))
        atomic_fetch_sub_explicit(&table->pinned_bytes, bytes, memory_order_relaxed);
    if (!holds)
        chain_free(session, pin->item);
    pin->item = NODE_NONE;
}

/* Takes up to `most` bytes from the link that the cursor is in. */
static struct iovec next_piece(const struct table *table, struct cache_pin *pin, size_t most)
{
    char *chunk = pool_chunk(&table->pool, pin->link);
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

size_t chain_pieces(const struct table *table, const struct cache_pin *pin, struct iovec *pieces,
                    size_t most)
{
    struct cache_pin cursor = *pin;
    size_t count = 0;
    while (count < most && cursor.remaining) {
        if (count % GUESSED_LINKS == 0)
            prefetch_links(table, cursor.link, cursor.remaining);
        pieces[count++] = next_piece(table, &cursor, SIZE_MAX);
    }
    return count;
}

void chain_advance(const struct table *table, struct cache_pin *pin, size_t bytes)
{
    while (bytes && pin->remaining)
        bytes -= next_piece(table, pin, bytes).iov_len;
}

void chain_read(const struct table *table, struct cache_pin *pin, char *out, size_t bytes)
{
    prefetch_links(table, pin->link, MIN_OF(bytes, pin->remaining));
    while (bytes && pin->remaining) {
        struct iovec piece = next_piece(table, pin, bytes);
        out = mempcpy(out, piece.iov_base, piece.iov_len);
        bytes -= piece.iov_len;
    }
}

void chain_copy_racy(const struct table *table, node_id head, uint32_t offset, char *out,
                     uint32_t length)
{
    prefetch_links(table, head, length);
    for (node_id link = head; length; offset = 0) {
        char *chunk = pool_chunk(&table->pool, link);
        link = racy_load32(&link_trailer(chunk)->next);
        uint32_t piece = MIN_OF(length, LINK_PAYLOAD - offset);
        racy_copy(out, chunk + offset, piece);
        out += piece;
        length -= piece;
        race_point();
    }
}

void chain_relink(const struct table *table, node_id from, node_id to)
{
    struct trailer *trailer = chain_trailer(table, to);
    if (trailer->next)
        chain_trailer(table, trailer->next)->previous = to;
    if (trailer->head != from)
        chain_trailer(table, trailer->previous)->next = to;
    else
        for (node_id link = to; link; link = chain_trailer(table, link)->next)
            chain_trailer(table, link)->head = to;
    chain_trailer(table, from)->head = NODE_NONE;
}
