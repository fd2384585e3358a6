#include "observe/space_saving.h"

#include <assert.h>
#include <stdlib.h>
#include <string.h>

static uint8_t *bucket_of(struct space_saving *summary, uint64_t hash)
{
    return &summary->buckets[hash % SPACE_SAVING_BUCKETS];
}

static void put_in_heap(struct space_saving *summary, size_t place, uint8_t id, double weight)
{
    summary->heap[place] = id;
    summary->weights[place] = weight;
    summary->counters[id].place = (uint8_t)place;
}

static void move_in_heap(struct space_saving *summary, size_t to, size_t from)
{
    put_in_heap(summary, to, summary->heap[from], summary->weights[from]);
}

static void append_to_heap(struct space_saving *summary, uint8_t id, double weight)
{
    size_t place = id;
    for (; place > 1 && summary->weights[place / 2] > weight; place /= 2)
        move_in_heap(summary, place, place / 2);
    put_in_heap(summary, place, id, weight);
}

static void add_in_heap(struct space_saving *summary, uint8_t id, double added)
{
    size_t place = summary->counters[id].place, used = summary->used;
    double weight = summary->weights[place] + added;
    for (size_t child; (child = 2 * place) <= used; place = child) {
        child += child < used && summary->weights[child + 1] < summary->weights[child];
        if (summary->weights[child] >= weight)
            break;
        move_in_heap(summary, place, child);
    }
    put_in_heap(summary, place, id, weight);
}

static void free_key(struct space_saving_counter *counter)
{
    if (counter->key_length > SPACE_SAVING_SHORT_KEY)
        free(counter->key.allocated);
}

static void turn_out(struct space_saving *summary, uint8_t id)
{
    struct space_saving_counter *counter = &summary->counters[id];
    uint8_t *link = bucket_of(summary, counter->hash);
    while (*link != id)
        link = &summary->counters[*link].next;
    *link = counter->next;
    free_key(counter);
}

/* Gives the key a free counter, or else the lightest. Returns its number, or 0 without memory. */
static uint8_t take_counter(struct space_saving *summary, uint64_t hash, const char *key,
                            uint8_t length)
{
    char *allocated = NULL;
    if (length > SPACE_SAVING_SHORT_KEY && !(allocated = malloc(length)))
        return 0;
    uint8_t id = summary->heap[1];
    if (summary->used == SPACE_SAVING_COUNTERS) {
        turn_out(summary, id);
    } else {
        id = (uint8_t)++summary->used;
        append_to_heap(summary, id, 0);
    }
    struct space_saving_counter *counter = &summary->counters[id];
    counter->hash = hash;
    counter->own = 0;
    counter->key_length = length;
    counter->key.allocated = allocated;
    memcpy(allocated ? allocated : counter->key.bytes, key, length);
    counter->next = *bucket_of(summary, hash);
    *bucket_of(summary, hash) = id;
    return id;
}

void space_saving_add(struct space_saving *summary, uint64_t hash, const char *key, uint8_t length,
                      double weight)
{
    assert(weight >= 0);
    uint8_t id = *bucket_of(summary, hash);
    while (id && summary->counters[id].hash != hash)
        id = summary->counters[id].next;
    if (!id && !(id = take_counter(summary, hash, key, length)))
        return;
    summary->total += weight;
    summary->counters[id].own += weight;
    add_in_heap(summary, id, weight);
}

void space_saving_clear(struct space_saving *summary)
{
    for (unsigned id = 1; id <= summary->used; id++)
        free_key(&summary->counters[id]);
    summary->total = 0;
    summary->used = 0;
    memset(summary->buckets, 0, sizeof summary->buckets);
}
