#include "observe/sampled_keys.h"

#include <assert.h>
#include <stdlib.h>

enum {
    KEYS_A_CHAIN = 2
};

bool sampled_keys_init(struct sampled_keys *keys, uint32_t capacity)
{
    assert(capacity >= KEYS_A_CHAIN && capacity < UINT16_MAX);
    *keys = (struct sampled_keys){.keys = calloc(capacity + 1, sizeof *keys->keys),
                                  .chains = calloc(capacity / KEYS_A_CHAIN, sizeof *keys->chains),
                                  .capacity = capacity,
                                  .end = 1};
    return keys->keys && keys->chains;
}

void sampled_keys_destroy(struct sampled_keys *keys)
{
    free(keys->keys);
    free(keys->chains);
}

static uint16_t *chain_of(const struct sampled_keys *keys, uint32_t fingerprint)
{
    return &keys->chains[(uint64_t)fingerprint * (keys->capacity / KEYS_A_CHAIN) >> 32];
}

struct sampled_key *sampled_keys_find(const struct sampled_keys *keys, uint32_t fingerprint)
{
    uint16_t at = *chain_of(keys, fingerprint);
    while (at && keys->keys[at].fingerprint != fingerprint)
        at = keys->keys[at].next;
    return at ? &keys->keys[at] : NULL;
}

void sampled_keys_resize(struct sampled_keys *keys, struct sampled_key *key, uint32_t size)
{
    if (key->size) {
        keys->count--;
        keys->counts[forecast_stratum(key->size)]--;
        keys->sizes[forecast_stratum(key->size)] -= key->size;
    }
    key->size = size;
    if (size) {
        keys->count++;
        keys->counts[forecast_stratum(size)]++;
        keys->sizes[forecast_stratum(size)] += size;
    }
}

struct sampled_key *sampled_keys_add(struct sampled_keys *keys,
                                     const struct sampled_request *request)
{
    assert(keys->count < keys->capacity && request->size);
    uint16_t at = keys->free ? keys->free : keys->end++;
    uint16_t *chain = chain_of(keys, request->fingerprint);
    struct sampled_key *key = &keys->keys[at];
    keys->free = key->next;
    *key = (struct sampled_key){
        .fingerprint = request->fingerprint, .level = request->level, .next = *chain};
    *chain = at;
    sampled_keys_resize(keys, key, request->size);
    return key;
}

void sampled_keys_release(struct sampled_keys *keys, struct sampled_key *key)
{
    assert(key->size);
    for (unsigned shadow = 0; shadow < SHADOWS; shadow++)
        if (key->nodes[shadow] >= NODE_FIRST)
            return;
    uint16_t at = key - keys->keys, *link = chain_of(keys, key->fingerprint);
    while (*link != at)
        link = &keys->keys[*link].next;
    *link = key->next;
    sampled_keys_resize(keys, key, 0);
    key->next = keys->free;
    keys->free = at;
}
