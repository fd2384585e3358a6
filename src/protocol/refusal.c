#include "protocol/refusal.h"

#include <assert.h>
#include <ctype.h>

#include "base/compiler.h"
#include "protocol/binary.h"

bool refusal_skip(struct parser *parser, struct request *request, uint64_t length,
                  enum status status)
{
    assert(length && status >= STATUS_UNKNOWN_COMMAND);
    parser->skip = length;
    if (request->dialect == DIALECT_TEXT && request->options & OPTION_QUIET)
        return true;
    request->options |= OPTION_REPLY_LATER;
    parser->owed = (struct owed_error){.status = (uint8_t)status};
    if (request->dialect == DIALECT_BINARY) {
        const struct binary_header *header = (const struct binary_header *)request->start;
        parser->owed.opcode = header->opcode;
        parser->owed.opaque = header->opaque;
    }
    return true;
}

bool refusal_of_value(struct parser *parser, struct request *request, uint64_t length,
                      bool too_large)
{
    request->value = NULL;
    request->options |= too_large ? 0 : OPTION_GIVEN_UP;
    if (request->command == COMMAND_STORE && (too_large || parser->still_sending))
        return refusal_skip(parser, request, length,
                            too_large ? STATUS_TOO_LARGE : STATUS_NO_MEMORY);
    parser->skip = length;
    return true;
}

/* Whether the client has left out the key, and not the spaces around it. */
static bool has_empty_key(const struct line *line)
{
    const struct word *words = line->words;
    return line->count > 1 && words[1].bytes - words[0].bytes > (ptrdiff_t)words[0].length + 1;
}

/* Whether the word was meant as a number, even if its field cannot take it, as with -1 or 1.5. */
static bool looks_numeric(struct word word)
{
    for (size_t at = 0; at < word.length; at++) {
        char byte = word.bytes[at];
        if (!isdigit((unsigned char)byte) && byte != '.' && (at || (byte != '-' && byte != '+')))
            return false;
    }
    return true;
}

/* A client that does not check its keys sends one that is empty or has spaces in it. The fields
 * behind such a key are still right, so this counts them from the end of the line. */
static bool find_length_from_end(const struct line *line, bool has_cas, uint64_t *length)
{
    struct word last[LINE_WORDS_MAX];
    size_t count = line_last_words(line, last, COUNT_OF(last));
    size_t behind = word_is(last[0], "noreply") + (size_t)has_cas, usual = behind + 5;
    return (count > usual || (count == usual - 1 && has_empty_key(line))) &&
           looks_numeric(last[behind + 2]) && looks_numeric(last[behind + 1]) &&
           word_to_u64(last[behind], length);
}

/* The length is the fifth word, whatever follows it, if the two words before it are numbers too.
 * If they are not, they may be parts of the key. */
static bool find_text_length(const struct line *line, bool has_cas, uint64_t *length)
{
    const struct word *words = line->words;
    uint64_t fifth = 0;
    bool readable = line->count > 4 && word_to_u64(words[4], &fifth);
    bool in_place =
        readable && looks_numeric(words[2]) && looks_numeric(words[3]) && !has_empty_key(line);
    if (!in_place && find_length_from_end(line, has_cas, length))
        return true;
    *length = fifth;
    return readable;
}

/* The length is the third word. Behind a key that is empty or has spaces it is the last number of
 * the line, since no flag is a number. */
static bool find_meta_length(const struct line *line, uint64_t *length)
{
    if (line->count > 2 && word_to_u64(line->words[2], length))
        return true;
    struct word last[LINE_WORDS_MAX];
    size_t count = line_last_words(line, last, COUNT_OF(last));
    const char *key = has_empty_key(line) ? NULL : line->words[line->count > 1].bytes;
    for (size_t at = 0; at < count && last[at].bytes != key; at++)
        if (word_to_u64(last[at], length))
            return true;
    return false;
}

bool refusal_of_store(struct parser *parser, const struct line *line, struct request *request,
                      enum status status)
{
    uint64_t length;
    bool readable = request->dialect == DIALECT_META
                        ? find_meta_length(line, &length)
                        : find_text_length(line, request->options & OPTION_COMPARE, &length);
    if (!readable) /* the client is out of step now, and must learn of it even under noreply */
        request->options = 0;
    else if (length > LINE_VALUE_MAX) /* probably a mistake: the error would never be sent */
        parser->skip = MIN_OF(length, UINT64_MAX - 2) + 2;
    else
        refusal_skip(parser, request, length + 2, status);
    return request_answer(request, status);
}

bool refusal_of_bad_data(struct parser *parser, const struct line *line, struct request *request)
{
    assert(request->status == STATUS_BAD_DATA);
    uint64_t length;
    if (find_length_from_end(line, request->options & OPTION_COMPARE, &length) &&
        length > request->value_length && length <= LINE_VALUE_MAX)
        refusal_skip(parser, request, length - request->value_length, STATUS_BAD_DATA);
    return true;
}

bool refusal_finish(struct parser *parser, struct input *input, struct request *request)
{
    assert(parser->owed.status && parser->skip - 1 < (size_t)(input->end - input->at));
    input->at += parser->skip;
    request->start = input->at - 1; /* a byte to skip again, should the request be rewound */
    request->dialect = parser->state == PARSER_BINARY ? DIALECT_BINARY : DIALECT_TEXT;
    request->options = OPTION_OWED;
    request->owed = parser->owed;
    parser->skip = 0;
    parser->owed.status = STATUS_OK;
    if (request->owed.closes)
        return request_close(request, request->owed.status);
    return request_answer(request, request->owed.status);
}
