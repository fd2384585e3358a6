#include "protocol/line.h"

#include <assert.h>
#include <ctype.h>

#include "protocol/refusal.h"
#include "protocol/scan.h"

static bool finish_at(struct line *line, const char *from, const char *limit)
{
    const char *newline = memchr(from, '\n', (size_t)(limit - from));
    line->next = newline ? newline + 1 : NULL;
    return newline;
}

/* The linker would not inline this into text_parse() by itself, since the admin commands call it
 * too. The call costs a set 3% of its instructions. */
ALWAYS_INLINE bool line_split(const struct input *input, struct line *line)
{
    const char *start = input->at, *word = start;
    size_t length = MIN_OF((size_t)(input->end - start), (size_t)PARSER_LINE_MAX);
    size_t count = 0;
    _Static_assert(PARSER_LINE_MAX % SCAN_BLOCK == 0, "no block reaches over the limit");
    for (size_t offset = 0; offset < length; offset += SCAN_BLOCK) {
        for (unsigned mask = scan_block(input, start + offset); mask; mask &= mask - 1) {
            const char *at = start + offset + __builtin_ctz(mask);
            if (*at == ' ') {
                line->words[count] = (struct word){word, (size_t)(at - word)};
                count += at > word;
                word = at + 1;
                if (likely(count < LINE_WORDS_MAX))
                    continue;
                line->count = count;
                return finish_at(line, at, start + length);
            }
            if (*at != '\n')
                continue;
            const char *stop = at - (at > word && at[-1] == '\r');
            line->words[count] = (struct word){word, (size_t)(stop - word)};
            line->count = count + (stop > word);
            line->next = at + 1;
            return true;
        }
    }
    line->count = count;
    line->next = NULL;
    return false;
}

size_t line_last_words(const struct line *line, struct word *words, size_t most)
{
    assert(line->next && line->count);
    const char *first = line->words[0].bytes, *end = line->next - 1;
    end -= end[-1] == '\r';
    size_t count = 0;
    while (count < most && end > first) {
        const char *space = memrchr(first, ' ', (size_t)(end - first));
        const char *begin = space ? space + 1 : first;
        if (begin < end)
            words[count++] = (struct word){begin, (size_t)(end - begin)};
        end = space ? space : first;
    }
    return count;
}

bool line_is_http(const struct line *line)
{
    struct word last;
    return line->count && line_last_words(line, &last, 1) && last.length >= 5 &&
           memcmp(last.bytes, "HTTP/", 5) == 0;
}

/* So many digits always fit a signed number of that width. */
enum {
    SAFE_DIGITS_32 = 9,
    SAFE_DIGITS_64 = 18,
};

/* The usual case: so few digits that they cannot overflow, and nothing else. */
static ALWAYS_INLINE bool plain_digits(struct word word, size_t most, uint64_t *value)
{
    if (word.length - 1 >= most)
        return false;
    uint64_t sum = 0;
    for (size_t at = 0; at < word.length; at++) {
        unsigned digit = (unsigned)(word.bytes[at] - '0');
        if (digit > 9)
            return false;
        sum = sum * 10 + digit;
    }
    *value = sum;
    return true;
}

inline bool word_to_u64(struct word word, uint64_t *value)
{
    return likely(plain_digits(word, SAFE_DIGITS_64, value)) ||
           number_parse_lenient(word.bytes, word.length, value);
}

static ALWAYS_INLINE bool number_up_to(struct word word, uint32_t most, uint32_t *value)
{
    uint64_t wide;
    if (unlikely(!plain_digits(word, SAFE_DIGITS_32, &wide))) {
        uint64_t parsed;
        if (!number_parse_lenient(word.bytes, word.length, &parsed) || parsed > most)
            return false;
        wide = parsed;
    }
    *value = (uint32_t)wide;
    return true;
}

inline bool word_to_u32(struct word word, uint32_t *value)
{
    return number_up_to(word, UINT32_MAX, value);
}

static bool signed_number(struct word word, uint64_t *value)
{
    const char *at = word.bytes, *end = at + word.length;
    while (at < end && isspace((unsigned char)*at))
        at++;
    bool negative = end - at > 1 && at[0] == '-' && isdigit((unsigned char)at[1]);
    at += negative;
    if (!number_parse_lenient(at, (size_t)(end - at), value) ||
        *value > (uint64_t)INT64_MAX + negative)
        return false;
    if (negative)
        *value = -*value;
    return true;
}

/* libmemcached's users print a negative time as an unsigned number of 32 bits: Django's "expire at
 * once" arrives as 4294967295. So the last year below 2^32, from February 2105 on, is the past. */
inline bool word_to_exptime(struct word word, int64_t *exptime)
{
    const uint64_t wrap = UINT64_C(1) << 32, year = UINT64_C(365) * 24 * 60 * 60;
    uint64_t wide = 0;
    bool valid = likely(plain_digits(word, SAFE_DIGITS_64, &wide)) || signed_number(word, &wide);
    if (unlikely(wide > INT32_MAX) && wide >= wrap - year && wide < wrap)
        wide -= wrap;
    *exptime = (int64_t)wide;
    return valid;
}

inline bool word_to_length(struct word word, uint32_t *length)
{
    return number_up_to(word, LINE_VALUE_MAX, length);
}

/* As line_take_value(), when the input lacks the first `parser->apart` bytes of the value. */
static __attribute__((noinline)) bool take_value_apart(struct parser *parser, struct input *input,
                                                       struct request *request)
{
    size_t rest = request->value_length - parser->apart + 2;
    if (rest == 2 && input->end - input->at >= 2) {
        parser->apart = 0;
        request->options |= OPTION_VALUE_APART;
        request->value = input->at;
        input->at += rest;
        return memcmp(request->value, "\r\n", 2) == 0 || request_answer(request, STATUS_BAD_DATA);
    }
    if (!parser->give_up) {
        input->wanted = (size_t)(input->at - request->start) + rest;
        input->at = request->start;
        return false;
    }
    parser->apart = 0;
    return refusal_of_value(parser, request, rest, false);
}

inline bool line_take_value(struct parser *parser, struct input *input, struct request *request)
{
    size_t length = request->value_length, whole = length + 2;
    if (unlikely(parser->apart))
        return take_value_apart(parser, input, request);
    if (likely(length <= parser->max_value)) {
        if (likely((size_t)(input->end - input->at) >= whole)) {
            request->value = input->at;
            input->at += whole;
            return likely(memcmp(request->value + length, "\r\n", 2) == 0) ||
                   request_answer(request, STATUS_BAD_DATA);
        }
        if (!parser->give_up) {
            parser->awaited = (struct awaited_value){(uint32_t)(input->at - request->start),
                                                     request->value_length, request->key_length};
            input->wanted = parser->awaited.offset + whole;
            input->at = request->start;
            return false;
        }
    }
    return refusal_of_value(parser, request, whole, length > parser->max_value);
}
