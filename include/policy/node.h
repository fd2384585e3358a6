/* Nodes stand for items in a policy. They lie in one array, apart from keys and values, and a
 * node's index is the item's name throughout the cache.
 *
 * The array stays mapped while any policy lives, so a slow thread may read a node that has since
 * gone to another item or another class. A node that no policy refers to may be zeroed at any
 * time, and all zeros must mean just that: no policy refers to it. */
#pragma once

#include <stdatomic.h>
#include <stdint.h>

typedef uint32_t node_id;

enum {
    NODE_NONE = 0,
    NODE_FIRST = 64, /* lower ids name no item: policies may use them as sentinels */
};

/* The first member of every policy's node. It belongs to the cache; policies leave it alone. */
struct node_header {
    _Atomic uint32_t last_use;
};
