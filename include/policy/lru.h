/* One list in order of use. Every call needs the keeper's lock. */
#pragma once

#include "policy/list.h"

struct lru {
    struct list_keeper keeper;
    struct list list;
};

void lru_add(struct lru *lru, node_id id);

/* These two return false, and do nothing, if the node is not in this list. */
bool lru_touch(struct lru *lru, node_id id);
bool lru_drop(struct lru *lru, node_id id);

size_t lru_take_oldest(struct lru *lru, node_id *victims, size_t wanted);
