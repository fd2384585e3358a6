/* A node stands for an item in a policy. Nodes lie in one array, apart from keys and values, and a
 * node's index identifies its item throughout the cache.
 *
 * Readers take no lock, so a slow one may touch a node that has since gone to another item or
 * another class. It cannot fault, because the array stays mapped while any policy lives. The cache
 * may zero a node that no policy refers to at any time, by giving its memory back to the system. So
 * every policy must read an all-zero node as one that it does not refer to. */
#pragma once

#include <stdatomic.h>
#include <stdint.h>

typedef uint32_t node_id;

enum {
    NODE_NONE = 0,
    NODE_FIRST = 64, /* lower ids name no item: policies may use them as sentinels */
};

/* The highest id that may name an item. The queue gives the 2^28 values above it another meaning.
 */
#define NODE_LAST UINT32_C(0xefffffff)

/* The first member of every policy's node. It belongs to the cache; policies leave it alone. */
struct node_header {
    _Atomic uint32_t last_use;
};
