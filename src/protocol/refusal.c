#include "protocol/refusal.h"

#include <assert.h>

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

/* The length is the fifth word, unless the key is empty or has spaces in it, which is what comes
 * of a client that does not check its keys. The fields behind such a key are still right, so they
 * are counted from the end of the line. */
static bool find_text_length(const struct line *line, bool has_cas, uint64_t *length)
{
    struct word last[LINE_WORDS_MAX];
    size_t count = line_last_words(line, last, COUNT_OF(last));
    size_t behind = word_is(last[0], "noreply") + (size_t)has_cas, usual = behind + 5;
    uint64_t flags;
    int64_t exptime;
    if ((count > usual || (count == usual - 1 && has_empty_key(line))) &&
        word_to_u64(last[behind], length) && word_to_exptime(last[behind + 1], &exptime) &&
        word_to_u64(last[behind + 2], &flags))
        return true;
    return line->count > 4 && word_to_u64(line->words[4], length);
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
