#include "tools/load/value.h"

#include <endian.h>
#include <string.h>

#include "base/compiler.h"
#include "base/random.h"

/* A value is eight printable bytes that stand for its key and length, and then noise from a place
 * that they pick. The noise repeats with a prime period, so a block of a large value that turns up
 * at the wrong offset shows. */
enum {
    PERIOD = 8191,
    TAG_LENGTH = 8,
};

static char noise[2 * PERIOD];

void value_init(void)
{
    uint64_t random = 0;
    for (size_t at = 0; at < PERIOD; at++)
        noise[at] = noise[at + PERIOD] = (char)('!' + random_below(&random, '~' - '!' + 1));
}

struct recipe {
    uint64_t tag;
    const char *noise;
};

static struct recipe recipe_of(size_t length, uint64_t hash)
{
    uint64_t state = hash ^ length, mixed = random_next(&state), ones = UINT64_MAX / 255;
    return (struct recipe){htole64((mixed & ones * 0x3f) + ones * '0'), noise + mixed % PERIOD};
}

void value_write(char *out, size_t length, uint64_t hash)
{
    struct recipe recipe = recipe_of(length, hash);
    if (unlikely(length < TAG_LENGTH)) {
        memcpy(out, &recipe.tag, length);
        return;
    }
    memcpy(out, &recipe.tag, TAG_LENGTH);
    for (size_t at = TAG_LENGTH; at < length; at += PERIOD)
        memmove(out + at, recipe.noise, MIN_OF(length - at, PERIOD));
}

bool value_is_right(const char *value, size_t length, uint64_t hash)
{
    struct recipe recipe = recipe_of(length, hash);
    if (unlikely(length < TAG_LENGTH))
        return memcmp(value, &recipe.tag, length) == 0;
    bool right = memcmp(value, &recipe.tag, TAG_LENGTH) == 0;
    for (size_t at = TAG_LENGTH; right && at < length; at += PERIOD)
        right = memcmp(value + at, recipe.noise, MIN_OF(length - at, PERIOD)) == 0;
    return right;
}
