/* No file harms the cache that loads it, and what is loaded outlasts a further restart.
 *
 * A fuzzer cannot guess checksums, so the input is the inside of a file: one byte of options, the
 * label, and for each block its length (2 bytes), its carried bytes (2), how often its bytes are
 * repeated (1), and those bytes. With an option it is the raw file. */
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include "cache/inspect.h"
#include "restart/load.h"
#include "restart/save.h"
#include "store/endian.h"
#include "store/file.h"

enum {
    RAW = 1,
    WITH_TIER = 2,
    WITH_MAX_AGE = 4,
    FINE_CLASSES = 8,
    POLICY_SHIFT = 5,
    BLOCKS_MAX = 80, /* more than the cache holds */
};

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static void require(bool condition)
{
    if (!condition)
        abort();
}

static void write_blocks(int fd, const char *in, const char *end)
{
    static char bytes[STORE_BLOCK_SIZE];
    struct store_block block = {.label = in};
    for (in += STORE_LABEL_SIZE; end - in >= 5 && block.number < BLOCKS_MAX; block.number++) {
        size_t length = store_get(&in, 2), carried = store_get(&in, 2), times = store_get(&in, 1);
        length = MIN_OF(length, (size_t)(end - in));
        block.length = MIN_OF(length * (1 + times * times), STORE_PAYLOAD_SIZE);
        block.carried = MIN_OF(carried, block.length);
        for (size_t at = 0; at < block.length; at += length)
            memcpy(bytes + STORE_HEADER_SIZE + at, in, MIN_OF(length, block.length - at));
        in += length;
        block.is_last = in == end;
        store_block_seal(bytes, &block);
        require(store_write_at(fd, bytes, sizeof bytes, block.number * sizeof bytes));
    }
}

static struct restart_moment now(void)
{
    return (struct restart_moment){NANOS_PER_SECOND, NANOS_PER_SECOND, {1}};
}

static bool save_state(void *context, struct buffer *state)
{
    (void)context, (void)state;
    return true;
}

static bool load_state(void *context, const char *state, size_t length)
{
    (void)context;
    return length && state[length - 1] % 2;
}

/* Loads the file, saves over it, and returns how many items that were. */
static uint64_t restart(int fd, unsigned options, unsigned megabytes)
{
    static const struct restart_tier tier = {save_state, load_state, NULL};
    struct store_input input;
    if (store_input_init(&input, fd) != STORE_READABLE)
        return 0;
    struct clock clock;
    clock_init(&clock, true);
    struct cache_config config = cache_config_default(&clock);
    config.limit = (uint64_t)megabytes << 20;
    config.max_value = 200000;
    config.growth_factor = options & FINE_CLASSES ? 1.25 : 2;
    config.policy = policy_types[(options >> POLICY_SHIFT) % 7];
    config.manual_upkeep = config.fixed_limit = true;
    config.seed = 1;
    struct restart_job job = {.cache = cache_create(&config),
                              .cores = 1,
                              .tier = options & WITH_TIER ? &tier : NULL,
                              .now = now};
    require(job.cache);
    uint64_t items = restart_load(&job, &input, options & WITH_MAX_AGE).items[RESTART_LOADED];
    require(!cache_audit(job.cache) && !ftruncate(fd, 0));
    struct restart_saved saved = restart_save(&job, fd);
    require(!saved.error && saved.items == items);
    cache_destroy(job.cache);
    return items;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    if (size < 1 + STORE_LABEL_SIZE)
        return 0;
    int fd = memfd_create("restart", 0);
    const char *bytes = (const char *)data;
    if (data[0] & RAW)
        require(store_write_at(fd, bytes + 1, size - 1, 0));
    else
        write_blocks(fd, bytes + 1, bytes + size);
    uint64_t items = restart(fd, data[0], 2);
    require(!items || restart(fd, data[0], 4) == items);
    close(fd);
    return 0;
}
