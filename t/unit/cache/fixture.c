#include "unit/cache/fixture.h"

#include <string.h>

#include "base/number.h"
#include "base/random.h"

struct clock test_clock;
struct cache *cache;
struct cache_session *session;

static char expected[FIXTURE_VALUE_MAX], found[FIXTURE_VALUE_MAX];

struct cache_config fixture_config(unsigned megabytes)
{
    clock_init(&test_clock, true);
    struct cache_config config = cache_config_default(&test_clock);
    config.limit = (uint64_t)megabytes * MB;
    config.manual_upkeep = config.fixed_limit = true;
    config.seed = 1;
    return config;
}

void fixture_open(const struct cache_config *config)
{
    cache = cache_create(config);
    ck_assert_ptr_nonnull(cache);
    session = cache_session_create(cache);
    ck_assert_ptr_nonnull(session);
}

void fixture_audit(void)
{
    const char *fault = cache_audit(cache);
    ck_assert_msg(!fault, "%s", fault);
}

void fixture_close(void)
{
    fixture_audit();
    cache_destroy(cache);
}

void pass_millis(unsigned millis)
{
    clock_advance(&test_clock, millis * (NANOS_PER_SECOND / 1000));
    cache_tick(cache);
}

void run_upkeep(void)
{
    for (unsigned slices = 0; cache_upkeep(cache); slices++)
        if (slices == 1000000)
            ck_abort_msg("upkeep never ends");
}

struct cache_stats current_stats(void)
{
    struct cache_stats stats;
    cache_stats(cache, &stats);
    return stats;
}

uint64_t counter(enum cache_counter which)
{
    return current_stats().total.counters[which];
}

void numbered_key_init(struct numbered_key *key, const struct cache_session *user, uint64_t number)
{
    key->text[0] = 'k';
    cache_key_init(user, &key->key, key->text, number_format(key->text + 1, number) - key->text);
}

/* No two neighbouring kilobytes are alike, so a link out of place shows. */
void make_value(char *value, size_t length, uint64_t seed)
{
    uint64_t word = random_next(&seed);
    size_t at = 0;
    for (; at + sizeof word <= MIN_OF(length, 1016); at += sizeof word, word += seed)
        memcpy(value + at, &word, sizeof word);
    for (size_t period = at; period == 1016 && at + period <= length; at += period) {
        memcpy(value + at, value, period);
        memcpy(value + at, &at, sizeof at);
    }
    memset(value + at, (char)word, length - at);
}

int64_t read_whole(struct cache_session *user, const struct cache_key *key, char *out,
                   struct cache_item *item)
{
    struct cache_read read;
    for (unsigned attempt = 0; cache_get(user, key, attempt, &read); attempt++) {
        if (!cache_read_value(user, &read, out))
            continue;
        if (read.pin.body) {
            cache_pin_read(user, &read.pin, out + read.copied, read.pin.remaining);
            cache_unpin(user, &read.pin);
        }
        if (item)
            *item = read.item;
        return read.item.length;
    }
    return -1;
}

enum cache_result put(uint64_t number, uint32_t length, cache_time expires)
{
    struct numbered_key key;
    numbered_key_init(&key, session, number);
    make_value(expected, length, number);
    struct cache_stored stored;
    struct cache_store store = {.value = expected, .length = length, .expires = expires};
    return cache_store(session, &key.key, &store, &stored);
}

bool has(uint64_t number, uint32_t length)
{
    struct numbered_key key;
    numbered_key_init(&key, session, number);
    int64_t read = read_whole(session, &key.key, found, NULL);
    if (read < 0)
        return false;
    make_value(expected, length, number);
    /* Check's assertions write to a file even when they pass, so loops avoid them. */
    if (read != length || memcmp(found, expected, length) != 0)
        ck_abort_msg("key %llu has a wrong value", (unsigned long long)number);
    return true;
}

void drop(uint64_t number)
{
    struct numbered_key key;
    numbered_key_init(&key, session, number);
    cache_delete(session, &key.key, &(struct cache_delete){0});
}

void fill(uint64_t first, uint64_t count, uint32_t length, cache_time expires)
{
    for (uint64_t at = 0; at < count; at++) {
        if (put(first + at, length, expires) != CACHE_OK)
            ck_abort_msg("a store of %u bytes was refused", length);
        if (at % 512 == 511) {
            pass_millis(4);
            cache_upkeep(cache);
        }
    }
}

uint64_t count_held(uint64_t first, uint64_t count, uint32_t length)
{
    uint64_t held = 0;
    for (uint64_t at = 0; at < count; at++)
        held += has(first + at, length);
    return held;
}
