/* A chunk of the chained class. A large item is a chain of such links, and each ends in a trailer.
 */
#pragma once

#include "policy/node.h"

/* `head` is NODE_NONE in every chunk that is not part of a chain. */
struct trailer {
    node_id head;
    node_id next;
    union {
        node_id previous; /* in a link */
        uint32_t length;  /* in the head: of the value */
    };
    _Atomic uint32_t holds; /* in the head: CHAIN_STORED plus the number of pins */
};

enum {
    LINK_SIZE = 4096,
    LINK_PAYLOAD = LINK_SIZE - sizeof(struct trailer),
    CHAIN_STORED = 1 << 30,
};

static inline struct trailer *link_trailer(char *chunk)
{
    return (struct trailer *)(chunk + LINK_PAYLOAD);
}

static inline uint32_t chain_links(uint64_t item_size)
{
    return (item_size + LINK_PAYLOAD - 1) / LINK_PAYLOAD;
}
