#include "tools/load/value.h"

#include <endian.h>
#include <string.h>

#include "base/compiler.h"
#include "base/random.h"

/* A value starts with a tag of eight printable bytes, which are a hash of its key and length. The
 * rest is copied from a table of noise, at an offset that the same hash picks. The noise repeats
 * with a prime period, so if a server puts a block of a large value at the wrong offset, the bytes
 * there differ. */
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

struct pattern {
    uint64_t tag;
    const char *noise;
};

static struct pattern pattern_of(size_t length, uint64_t hash)
{
    uint64_t state = hash ^ length, mixed = random_next(&state), ones = UINT64_MAX / 255;
    return (struct pattern){htole64((mixed & ones * 0x3f) + ones * '0'), noise + mixed % PERIOD};
}

void value_write(char *out, size_t length, uint64_t hash)
{
    struct pattern pattern = pattern_of(length, hash);
    if (unlikely(length < TAG_LENGTH)) {
        memcpy(out, &pattern.tag, length);
        return;
    }
    memcpy(out, &pattern.tag, TAG_LENGTH);
    for (size_t at = TAG_LENGTH; at < length; at += PERIOD)
        memmove(out + at, pattern.noise, MIN_OF(length - at, PERIOD));
}

bool value_is_right(const char *value, size_t length, uint64_t hash)
{
    struct pattern pattern = pattern_of(length, hash);
    if (unlikely(length < TAG_LENGTH))
        return memcmp(value, &pattern.tag, length) == 0;
    bool right = memcmp(value, &pattern.tag, TAG_LENGTH) == 0;
    for (size_t at = TAG_LENGTH; right && at < length; at += PERIOD)
        right = memcmp(value + at, pattern.noise, MIN_OF(length - at, PERIOD)) == 0;
    return right;
}
