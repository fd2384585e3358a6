/* The meta commands. Like memcached, each accepts every known flag and ignores those that mean
 * nothing to it. */
#include "protocol/meta.h"

#include "base/compiler.h"
#include "protocol/base64.h"
#include "protocol/refusal.h"

enum {
    META_WORDS_MAX = LINE_WORDS_MAX - 1
};

enum flag_kind {
    FLAG_UNKNOWN,
    FLAG_PLAIN,
    FLAG_RETURNED, /* the reply has a flag of the same letter */
    FLAG_SPECIAL,  /* take_special() handles it */
};

static const struct {
    uint32_t options;
    uint8_t kind;
} flags[64] = {
#define LETTER(letter) [(letter) - '@']
    LETTER('b') = {OPTION_BASE64, FLAG_SPECIAL},
    LETTER('c') = {OPTION_WITH_CAS, FLAG_RETURNED},
    LETTER('f') = {0, FLAG_RETURNED},
    LETTER('h') = {OPTION_WITH_USAGE, FLAG_RETURNED},
    LETTER('k') = {OPTION_WITH_KEY, FLAG_RETURNED},
    LETTER('l') = {OPTION_WITH_USAGE, FLAG_RETURNED},
    LETTER('q') = {OPTION_QUIET, FLAG_PLAIN},
    LETTER('s') = {OPTION_WITH_SIZE, FLAG_RETURNED},
    LETTER('t') = {0, FLAG_SPECIAL},
    LETTER('u') = {OPTION_NO_BUMP, FLAG_PLAIN},
    LETTER('v') = {OPTION_WITH_VALUE, FLAG_PLAIN},
    LETTER('x') = {OPTION_KEEP_EMPTY, FLAG_PLAIN},
    LETTER('C') = {OPTION_COMPARE, FLAG_SPECIAL},
    LETTER('D') = {0, FLAG_SPECIAL},
    LETTER('E') = {OPTION_NEW_CAS, FLAG_SPECIAL},
    LETTER('F') = {0, FLAG_SPECIAL},
    LETTER('I') = {OPTION_INVALIDATE, FLAG_PLAIN},
    LETTER('J') = {0, FLAG_SPECIAL},
    LETTER('L') = {0, FLAG_PLAIN}, /* L and P are hints for proxies */
    LETTER('M') = {0, FLAG_SPECIAL},
    LETTER('N') = {OPTION_VIVIFY, FLAG_SPECIAL},
    LETTER('O') = {0, FLAG_SPECIAL},
    LETTER('P') = {0, FLAG_PLAIN},
    LETTER('R') = {OPTION_RECACHE, FLAG_SPECIAL},
    LETTER('T') = {OPTION_TOUCH, FLAG_SPECIAL},
#undef LETTER
};

static bool decode_key(struct request *request)
{
    size_t length = base64_decode(request->decoded_key, request->key, request->key_length);
    request->key = request->decoded_key;
    request->key_length = (uint8_t)length;
    return length > 0;
}

static enum status take_mode(struct word token, struct request *request)
{
    static const char store_modes[] = {
        [STORE_SET] = 'S',    [STORE_ADD] = 'E',     [STORE_REPLACE] = 'R',
        [STORE_APPEND] = 'A', [STORE_PREPEND] = 'P',
    };
    char letter = token.length ? token.bytes[0] : ' '; /* the rest is ignored: MSet is MS */
    if (request->command == COMMAND_STORE) {
        const char *found = memchr(store_modes, letter, sizeof store_modes);
        if (!found)
            return STATUS_BAD_MODE;
        request->mode = (uint8_t)(found - store_modes);
    } else if (request->command == COMMAND_ARITHMETIC) {
        if (letter == 'D' || letter == '-')
            request->options |= OPTION_DECREMENT;
        else if (letter != 'I' && letter != '+')
            return STATUS_BAD_MODE;
    }
    return STATUS_OK;
}

/* The flags T and N. memcached applies flags from left to right. So an item that mg or ma creates
 * gets the expiry time of whichever of the two comes last, and the flag t reports the time as the
 * flags to its left have set it. */
static bool take_exptime(char letter, struct word token, struct request *request)
{
    int64_t exptime;
    if (!word_to_exptime(token, &exptime))
        return false;
    if (letter == 'T')
        request->exptime = exptime;
    if (letter == 'N' || request->command != COMMAND_STORE)
        request->vivify_exptime = exptime;
    if (!memchr(request->returns, 't', request->return_count))
        request->shown_exptime = exptime;
    else if (letter == 'T')
        request->options |= OPTION_TTL_BEFORE_TOUCH;
    return true;
}

static bool take_recache(struct word token, struct request *request)
{
    if (request->options & OPTION_TOUCH)
        request->options |= OPTION_RECACHE_AFTER_TOUCH;
    return word_to_exptime(token, &request->recache_exptime);
}

static enum status take_special(char letter, struct word token, struct request *request)
{
    bool valid = true;
    switch (letter) {
    case 'b':
        return decode_key(request) ? STATUS_OK : STATUS_BAD_BASE64;
    case 'M':
        return take_mode(token, request);
    case 'O':
        request->opaque = token.bytes;
        request->opaque_length = (uint8_t)token.length;
        request->returns[request->return_count++] = letter;
        return token.length <= REQUEST_OPAQUE_MAX ? STATUS_OK : STATUS_OPAQUE_TOO_LONG;
    case 't':
        request->returns[request->return_count++] = letter;
        break;
    case 'C':
        valid = word_to_u64(token, &request->cas);
        break;
    case 'D':
        valid = word_to_u64(token, &request->delta);
        break;
    case 'E':
        valid = word_to_u64(token, &request->new_cas);
        break;
    case 'F':
        return word_to_u32(token, &request->flags) ? STATUS_OK : STATUS_BAD_FORMAT;
    case 'J':
        valid = word_to_u64(token, &request->initial);
        break;
    case 'R':
        valid = take_recache(token, request);
        break;
    default:
        valid = take_exptime(letter, token, request);
    }
    return valid ? STATUS_OK : STATUS_BAD_TOKEN;
}

/* No flag comes twice, so `returns` cannot overflow. */
static enum status take_flags(const struct word *word, const struct word *end,
                              struct request *request)
{
    request->exptime = 0;
    request->flags = 0;
    request->delta = 1;
    request->initial = 0;
    request->shown_exptime = 0;
    for (uint64_t seen = 0; word < end; word++) {
        char letter = word->bytes[0];
        unsigned index = (unsigned)(letter - '@');
        if (unlikely(index >= COUNT_OF(flags) || flags[index].kind == FLAG_UNKNOWN))
            return STATUS_BAD_FLAG;
        if (unlikely(seen >> index & 1))
            return STATUS_DUPLICATE_FLAG;
        seen |= UINT64_C(1) << index;
        request->options |= flags[index].options;
        if (flags[index].kind == FLAG_RETURNED) {
            request->returns[request->return_count++] = letter;
        } else if (flags[index].kind == FLAG_SPECIAL) {
            struct word token = {word->bytes + 1, word->length - 1};
            enum status status = take_special(letter, token, request);
            if (unlikely(status))
                return status;
        }
    }
    return STATUS_OK;
}

static enum status take_key(const struct line *line, struct request *request)
{
    if (unlikely(line->count < 2 || line->words[1].length > REQUEST_KEY_MAX))
        return STATUS_BAD_FORMAT;
    request->key = line->words[1].bytes;
    request->key_length = (uint8_t)line->words[1].length;
    return STATUS_OK;
}

static enum status take_words(const struct line *line, struct request *request)
{
    const struct word *words = line->words, *flag = words + 2;
    if (unlikely(take_key(line, request)))
        return STATUS_BAD_FORMAT;
    if (unlikely(request->command == COMMAND_INSPECT)) {
        if (line->count < 3 || !word_is(words[2], "b"))
            return STATUS_OK;
        request->options |= OPTION_BASE64;
        return decode_key(request) ? STATUS_OK : STATUS_BAD_BASE64;
    }
    if (request->command == COMMAND_STORE &&
        (line->count < 3 || !word_to_length(*flag++, &request->value_length)))
        return STATUS_BAD_FORMAT;
    if (unlikely(line->count > META_WORDS_MAX))
        return STATUS_TOO_MANY_FLAGS;
    return take_flags(flag, words + line->count, request);
}

bool meta_parse(struct parser *parser, struct input *input, const struct line *line,
                struct request *request)
{
    request->dialect = DIALECT_META;
    request->return_count = 0;
    if (request->command == COMMAND_NOOP)
        return true;
    enum status status = take_words(line, request);
    if (request->command == COMMAND_STORE)
        return likely(status == STATUS_OK) ? line_take_value(parser, input, request)
                                           : refusal_of_store(parser, line, request, status);
    if (unlikely(status))
        return request_answer(request, status);
    if (request->command == COMMAND_ARITHMETIC && request->options & OPTION_COMPARE &&
        !request->cas)
        request->options &= ~(uint32_t)OPTION_COMPARE;
    return true;
}
