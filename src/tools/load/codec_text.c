/* The classic text commands and the meta commands, which share their framing. */
#include "base/number.h"
#include "tools/load/codec.h"
#include "tools/load/value.h"

enum {
    REPLY_LINE_MAX = 2048
};

#define put(out, literal) ((char *)mempcpy(out, literal, sizeof(literal) - 1))
#define WORD(literal)                                                                              \
    {                                                                                              \
        literal, sizeof(literal) - 1                                                               \
    }

static char *put_key(char *out, const struct request *request)
{
    return mempcpy(out, request->key, request->key_length);
}

static char *put_value(char *out, const struct request *request)
{
    out = put(out, "\r\n");
    value_write(out, request->value_size, request->hash);
    return put(out + request->value_size, "\r\n");
}

static char *text_encode(char *out, const struct request *request, unsigned position)
{
    static const char *const verbs[] = {
        [TRACE_SET] = "set ", [TRACE_ADD] = "add ", [TRACE_REPLACE] = "replace "};
    if (request_has_value(request)) {
        out = put(put_key(stpcpy(out, verbs[request->op]), request), " 0 ");
        out = put(number_format(out, request->expires), " ");
        return put_value(number_format(out, request->value_size), request);
    }
    if (position & CODEC_FIRST)
        out = request->op == TRACE_DELETE ? put(out, "delete") : put(out, "get");
    out = put_key(put(out, " "), request);
    return position & CODEC_LAST ? put(out, "\r\n") : out;
}

static char *meta_encode(char *out, const struct request *request, unsigned position)
{
    if (request_has_value(request)) {
        out = put(put_key(put(out, "ms "), request), " ");
        out = number_format(out, request->value_size);
        if (request->expires)
            out = number_format(put(out, " T"), request->expires);
        if (request->op != TRACE_SET)
            out = request->op == TRACE_ADD ? put(out, " ME") : put(out, " MR");
        return put_value(out, request);
    }
    if (request->op == TRACE_DELETE)
        return put(put_key(put(out, "md "), request), "\r\n");
    out = put_key(put(out, "mg "), request);
    if (position == CODEC_ONLY)
        return put(out, " v\r\n");
    out = put(out, " v k q\r\n");
    return position & CODEC_LAST ? put(out, "mn\r\n") : out;
}

/* Moves past the next word and the space behind it. */
static struct span take_word(struct span *line)
{
    const char *space = memchr(line->bytes, ' ', line->length);
    struct span word = {line->bytes, space ? (size_t)(space - line->bytes) : line->length};
    size_t taken = word.length + (space != NULL);
    *line = (struct span){line->bytes + taken, line->length - taken};
    return word;
}

static bool take_prefix(struct span *line, struct span prefix)
{
    if (line->length < prefix.length || memcmp(line->bytes, prefix.bytes, prefix.length) != 0)
        return false;
    *line = (struct span){line->bytes + prefix.length, line->length - prefix.length};
    return true;
}

/* Leaves the first line, without its end, in `reply->value`. */
static bool take_line(struct span input, struct reply *reply)
{
    const char *end = memchr(input.bytes, '\n', MIN_OF(input.length, REPLY_LINE_MAX));
    reply->value = input;
    reply->key = (struct span){input.bytes, 0};
    if (!end)
        return false;
    reply->length = (size_t)(end - input.bytes) + 1;
    reply->value.length = reply->length - 1 - (end > input.bytes && end[-1] == '\r');
    return true;
}

static enum reply_kind take_value(struct span input, struct span size, struct reply *reply)
{
    uint64_t length;
    if (!number_parse(size.bytes, size.length, &length) || length > LOAD_VALUE_MAX)
        return REPLY_GARBAGE;
    const char *value = input.bytes + reply->length;
    reply->length += length + 2;
    if (input.length < reply->length)
        return REPLY_INCOMPLETE;
    if (memcmp(value + length, "\r\n", 2) != 0)
        return REPLY_GARBAGE;
    reply->value = (struct span){value, length};
    return REPLY_VALUE;
}

struct status {
    struct span word;
    enum reply_kind kind;
};

static enum reply_kind find_status(struct span line, const struct status *statuses)
{
    struct span word = take_word(&line);
    while (statuses->word.length && (statuses->word.length != word.length ||
                                     memcmp(statuses->word.bytes, word.bytes, word.length) != 0))
        statuses++;
    return statuses->kind;
}

static enum reply_kind without_line(struct span input)
{
    return input.length < REPLY_LINE_MAX ? REPLY_INCOMPLETE : REPLY_GARBAGE;
}

static enum reply_kind text_decode(struct span input, struct reply *reply)
{
    static const struct status statuses[] = {
        {WORD("END"), REPLY_END},
        {WORD("STORED"), REPLY_DONE},
        {WORD("NOT_STORED"), REPLY_NEGATIVE},
        {WORD("DELETED"), REPLY_DONE},
        {WORD("NOT_FOUND"), REPLY_NEGATIVE},
        {WORD("SERVER_ERROR"), REPLY_ERROR},
        {WORD(""), REPLY_GARBAGE},
    };
    if (input.length >= 5 && memcmp(input.bytes, "END\r\n", 5) == 0) {
        *reply = (struct reply){5, .value = {input.bytes, 3}};
        return REPLY_END;
    }
    if (!take_line(input, reply))
        return without_line(input);
    struct span line = reply->value;
    if (!take_prefix(&line, (struct span)WORD("VALUE ")))
        return find_status(line, statuses);
    reply->key = take_word(&line);
    take_word(&line);
    return take_value(input, take_word(&line), reply);
}

static enum reply_kind meta_decode(struct span input, struct reply *reply)
{
    static const struct status statuses[] = {
        {WORD("EN"), REPLY_NEGATIVE}, {WORD("HD"), REPLY_DONE},
        {WORD("MN"), REPLY_END},      {WORD("NS"), REPLY_NEGATIVE},
        {WORD("NF"), REPLY_NEGATIVE}, {WORD("SERVER_ERROR"), REPLY_ERROR},
        {WORD(""), REPLY_GARBAGE},
    };
    if (!take_line(input, reply))
        return without_line(input);
    struct span line = reply->value;
    if (!take_prefix(&line, (struct span)WORD("VA ")))
        return find_status(line, statuses);
    struct span size = take_word(&line);
    while (line.length) {
        struct span flag = take_word(&line);
        if (take_prefix(&flag, (struct span)WORD("k")))
            reply->key = flag;
    }
    return take_value(input, size, reply);
}

const struct codec text_codec = {"text", true, text_encode, text_decode};
const struct codec meta_codec = {"meta", false, meta_encode, meta_decode};
