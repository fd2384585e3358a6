/* One cache line of the index. Lock-free readers use the racy functions. */
#pragma once

#include "cache/memory/racy.h"
#include "policy/node.h"

#if defined(__SSE2__)
#define BUCKET_SSE2
#include <emmintrin.h>
#elif defined(__aarch64__)
#define BUCKET_NEON
#include <arm_neon.h>
#endif

enum {
    BUCKET_SLOTS = 12,
    BUCKET_SLOT_MASK = (1 << BUCKET_SLOTS) - 1,
    BUCKET_COUNTERS = 4,
    TAG_EMPTY = 0,
};

struct bucket {
    _Alignas(CACHE_LINE) uint8_t tags[BUCKET_SLOTS];
    /* The entries that passed this bucket because it was full, counted apart by tag, so that most
     * misses end here and a deletion needs no tombstone. A counter that reaches 255 stays there. */
    uint8_t passed[BUCKET_COUNTERS];
    node_id nodes[BUCKET_SLOTS];
};

/* A bit for each slot with this tag. */
static inline unsigned bucket_match_portable(const struct bucket *bucket, uint8_t tag)
{
    unsigned matches = 0;
    for (unsigned slot = 0; slot < BUCKET_SLOTS; slot++)
        matches |= (unsigned)(racy_load8(&bucket->tags[slot]) == tag) << slot;
    return matches;
}

static RACY unsigned bucket_match(const struct bucket *bucket, uint8_t tag)
{
#if defined(BUCKET_SSE2)
    __m128i equal = _mm_cmpeq_epi8(*(const volatile __m128i *)bucket, _mm_set1_epi8((char)tag));
    return _mm_movemask_epi8(equal) & BUCKET_SLOT_MASK;
#elif defined(BUCKET_NEON)
    const uint8x16_t bits = {1, 2, 4, 8, 16, 32, 64, 128, 1, 2, 4, 8};
    uint8x16_t tags = *(const volatile uint8x16_t *)bucket;
    uint8x16_t equal = vandq_u8(vceqq_u8(tags, vdupq_n_u8(tag)), bits);
    return vaddv_u8(vget_low_u8(equal)) | (unsigned)vaddv_u8(vget_high_u8(equal)) << 8;
#else
    return bucket_match_portable(bucket, tag);
#endif
}

static ALWAYS_INLINE bool bucket_was_passed(const struct bucket *bucket, uint8_t tag)
{
    return racy_load8(&bucket->passed[tag % BUCKET_COUNTERS]);
}

static inline bool bucket_was_passed_by_any(const struct bucket *bucket)
{
    return racy_load32(bucket->passed);
}

static ALWAYS_INLINE node_id bucket_node(const struct bucket *bucket, unsigned slot)
{
    return racy_load32(&bucket->nodes[slot]);
}
