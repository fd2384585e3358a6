/* A cache on a frozen clock, and items whose values follow from their key's number and a version.
 */
#pragma once

#include "cache/inspect.h"
#include "support/suite.h"

enum {
    KB = 1 << 10,
    MB = 1 << 20,
    POLICY_COUNT = 7,
    FIXTURE_VALUE_MAX = 16 * MB,
};

extern struct clock test_clock;
extern struct cache *cache;
extern struct cache_session *session;

/* With manual upkeep and a fixed seed. */
struct cache_config fixture_config(unsigned megabytes);
void fixture_open(const struct cache_config *config);
/* Audits the cache and destroys it. */
void fixture_close(void);
void fixture_audit(void);

void pass_millis(unsigned millis);
void run_upkeep(void);
struct cache_stats current_stats(void);
uint64_t counter(enum cache_counter which);

struct numbered_key {
    struct cache_key key;
    char text[24];
};

void numbered_key_init(struct numbered_key *key, const struct cache_session *user, uint64_t number);
void make_value(char *value, size_t length, uint64_t seed);
/* Returns the value's length, or -1 for a miss. `out` has room for any value stored. */
int64_t read_whole(struct cache_session *user, const struct cache_key *key, char *out,
                   struct cache_item *item);

/* These use `session`, and fail the test on a wrong value. */
enum cache_result put(uint64_t number, uint32_t length, cache_time expires);
bool has(uint64_t number, uint32_t length);
void drop(uint64_t number);
/* Stores keys as a busy server would: time passes, and upkeep runs now and then. */
void fill(uint64_t first, uint64_t count, uint32_t length, cache_time expires);
uint64_t count_held(uint64_t first, uint64_t count, uint32_t length);
