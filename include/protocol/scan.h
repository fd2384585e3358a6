/* Finds the bytes that may end a word, sixteen at a time. Private to src/protocol. */
#pragma once

#include "base/compiler.h"
#include "protocol/parser.h"

#if defined(__SSE2__)
#include <emmintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

enum {
    SCAN_BLOCK = 16
};

static inline unsigned scan_bytes(const char *at, size_t count)
{
    unsigned mask = 0;
    for (size_t index = 0; index < count; index++)
        mask |= (unsigned)((unsigned char)at[index] <= ' ') << index;
    return mask;
}

static inline unsigned scan_whole_block(const char *at)
{
#if defined(__SSE2__)
    __m128i bytes = _mm_loadu_si128((const __m128i *)at);
    __m128i low = _mm_cmpeq_epi8(_mm_min_epu8(bytes, _mm_set1_epi8(' ')), bytes);
    return (unsigned)_mm_movemask_epi8(low);
#elif defined(__aarch64__)
    const uint8x16_t weights = {1, 2, 4, 8, 16, 32, 64, 128, 1, 2, 4, 8, 16, 32, 64, 128};
    uint8x16_t low = vandq_u8(vcleq_u8(vld1q_u8((const uint8_t *)at), vdupq_n_u8(' ')), weights);
    return vaddv_u8(vget_low_u8(low)) | (unsigned)vaddv_u8(vget_high_u8(low)) << 8;
#else
    return scan_bytes(at, SCAN_BLOCK);
#endif
}

/* Bit N is set if at[N] lies in the input and is a space or a control byte. */
static ALWAYS_INLINE unsigned scan_block(const struct input *input, const char *at)
{
    size_t left = (size_t)(input->end - at);
    if (likely(left >= SCAN_BLOCK))
        return scan_whole_block(at);
    /* A whole block at `at` would read past the input, so take its last block and shift. */
    if (input->end - input->begin >= SCAN_BLOCK)
        return scan_whole_block(input->end - SCAN_BLOCK) >> (SCAN_BLOCK - left);
    return scan_bytes(at, left);
}

/* The first space or control byte at or after `at`, or the end of the input. It also returns the
 * end once it has passed the longest key, so a result that far away means "too long". */
static ALWAYS_INLINE const char *scan_key(const struct input *input, const char *at)
{
    for (size_t offset = 0;; offset += SCAN_BLOCK) {
        unsigned mask = scan_block(input, at + offset);
        if (mask)
            return at + offset + __builtin_ctz(mask);
        if (input->end - (at + offset) <= SCAN_BLOCK || offset > REQUEST_KEY_MAX)
            return input->end;
    }
}
