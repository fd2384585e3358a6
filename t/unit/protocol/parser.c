/* The parsers and reply writers alone: no sockets and no cache. */
#include <stdio.h>
#include <stdlib.h>

#include "protocol/base64.h"
#include "protocol/parser.h"
#include "protocol/reply.h"
#include "protocol/text.h"
#include "support/suite.h"

enum {
    MAX_VALUE = 10
};

#define BAD_FORMAT "CLIENT_ERROR bad command line format"
#define TOO_LONG "CLIENT_ERROR line too long: at most 16 KB, or 32 MB of keys to get"
#define REFUSED "[answer later][answer " BAD_FORMAT "]"
#define TOO_LARGE "[answer SERVER_ERROR object too large for cache]"
#define UNAUTHENTICATED "CLIENT_ERROR unauthenticated"

#define BYTES(literal) literal, sizeof(literal) - 1
#define HEADER(opcode, key, extras, body)                                                          \
    "\x80" opcode "\0" key extras "\0\0\0"                                                         \
    "\0\0\0" body "opaq\0\0\0\0\0\0\0\0"

static void describe(struct buffer *out, const struct request *request)
{
    static const char *const names[] = {
        "get",   "store",     "delete", "math",  "inspect",    "answer", "noop",  "version",
        "flush", "verbosity", "other",  "stats", "mechanisms", "auth",   "close",
    };
    enum command command = request->command;
    buffer_printf(out, "[%s", names[command]);
    if (request_has_key(request) || (command == COMMAND_AUTHENTICATE && request->key_length))
        buffer_printf(out, " %.*s", request->key_length, request->key);
    if (command == COMMAND_STORE || (command == COMMAND_AUTHENTICATE && request->key_length))
        buffer_printf(out, " =%.*s", request->value ? (int)request->value_length : 7,
                      request->value ? request->value : "skipped");
    if (command == COMMAND_STORE)
        buffer_printf(out, " f%u", request->flags);
    if (command == COMMAND_STORE || command == COMMAND_FLUSH ||
        (request_has_key(request) && request->options & OPTION_TOUCH))
        buffer_printf(out, " t%lld", (long long)request->exptime);
    if (command == COMMAND_ARITHMETIC)
        buffer_printf(out, " %c%llu", request->options & OPTION_DECREMENT ? '-' : '+',
                      (unsigned long long)request->delta);
    if (request_has_key(request) && request->options & OPTION_COMPARE)
        buffer_printf(out, " c%llu", (unsigned long long)request->cas);
    if (request->options & OPTION_REPLY_LATER) {
        buffer_append_text(out, " later");
    } else if ((command == COMMAND_ANSWER || command == COMMAND_CLOSE) && request->status) {
        char line[REPLY_ROOM];
        char *end = reply_error_line(line, request->status);
        buffer_printf(out, " %.*s", (int)(end - line) - 2, line);
    }
    buffer_printf(out, "%s%s]", request->options & OPTION_QUIET ? " quiet" : "",
                  request->options & OPTION_LIST_OPEN ? " ..." : "");
}

/* Feeds the bytes `step` at a time, each time from memory of just the size that is held. */
static char *parse(struct parser parser, const char *bytes, size_t length, size_t step)
{
    struct buffer out = {0};
    bool closed = false;
    for (size_t consumed = 0, arrived = 0; arrived < length && !closed;) {
        arrived = MIN_OF(arrived + step, length);
        char *held = malloc(arrived - consumed);
        ck_assert_ptr_nonnull(held);
        memcpy(held, bytes + consumed, arrived - consumed);
        struct input input = {held, held, held + (arrived - consumed), 0};
        for (struct request request; !closed && parser_next(&parser, &input, &request);) {
            describe(&out, &request);
            closed = request.command == COMMAND_CLOSE;
        }
        consumed += (size_t)(input.at - held);
        free(held);
    }
    buffer_append(&out, "", 1);
    return out.bytes;
}

static void expect_at_step(bool locked, const char *bytes, size_t length, size_t step,
                           const char *expected)
{
    struct parser parser = {.state = PARSER_DETECT, .max_value = MAX_VALUE, .locked = locked};
    char *parsed = parse(parser, bytes, length, step);
    ck_assert_str_eq(parsed, expected);
    free(parsed);
}

static const struct example {
    const char *bytes;
    size_t length;
    const char *requests;
    bool locked;
} examples[] = {
    {BYTES("get a\r\nget b\n"), "[get a][get b]", false},
    {BYTES("get  a b   c \r\n"), "[get a ...][get b ...][get c]", false},
    {BYTES("get a\tb \x01\rc\r\r\n"), "[get a\tb ...][get \x01\rc\r]", false},
    {BYTES("get a b\0c d\r\nmn\0\r\n"), "[get a ...][get b ...][get d][noop]", false},
    {BYTES("  GeT a\r\nVERSION\r\n"), "[get a][version]", false},
    {BYTES("gat -5 a b\r\ngat 5\r\n"), "[get a t-5 ...][get b t-5][noop]", false},
    {BYTES("get\r\nget \r\n"), "[answer " BAD_FORMAT "][answer " BAD_FORMAT "]", false},
    {BYTES("\r\n\n"), "[answer " BAD_FORMAT "][answer " BAD_FORMAT "]", false},
    {BYTES("set a 4294967295 -1 4 noreply\r\n\r\n\r\n\r\n"),
     "[store a =\r\n\r\n f4294967295 t-1 quiet]", false},
    {BYTES("cas a 1 2 0 18446744073709551615\n\r\n"), "[store a = f1 t2 c18446744073709551615]",
     false},
    {BYTES("cas a 1 2 0 18446744073709551616\r\n\r\n"), REFUSED, false},
    {BYTES("set a x 0 2\r\nmn\r\nget b\r\n"), REFUSED "[get b]", false},
    {BYTES("cas a 0 0 2\r\nmn\r\nget b\r\n"), REFUSED "[get b]", false},
    {BYTES("cas a b 0 0 2 7\r\nmn\r\nget b\r\n"), REFUSED "[get b]", false},
    {BYTES("add  0 0 2\r\nmn\r\nget b\r\n"), REFUSED "[get b]", false},
    {BYTES("ms a b 2 T0\r\nmn\r\nget b\r\n"), REFUSED "[get b]", false},
    {BYTES("ms 2\r\nget b\r\n"), "[answer " BAD_FORMAT "][get b]", false},
    {BYTES("set a 0 1.5 2 noreply\r\nmn\r\nget b\r\n"), "[answer " BAD_FORMAT " quiet][get b]",
     false},
    {BYTES("set a 0 0 x noreply\r\n"), "[answer " BAD_FORMAT "]", false},
    {BYTES("set a 0 4294967296 1 x y\r\nz\r\n"), "[store a =z f0 t4294967296]", false},
    {BYTES("gat 2200000000 a b\r\n"), "[get a t2200000000 ...][get b t2200000000]", false},
    {BYTES("add a 0 0 2\r\nmn\r\n"), "[answer later][answer " UNAUTHENTICATED "]", true},
    {BYTES("ms a 2\r\nmn\r\n"), "[answer later][answer " UNAUTHENTICATED "]", true},
    {BYTES("set a 0 0 4294967297\r\nx\r\nmn\r\n"), "[answer " BAD_FORMAT "]", false},
    {BYTES("ms a 18446744073709551615\r\nmn\r\n"), "[answer " BAD_FORMAT "]", false},
    {BYTES("set a 4294967296 0 2\r\nmn\r\nget b\r\n"), REFUSED "[get b]", false},
    {BYTES("set a 0 0 1\r\nxy\r\n"), "[answer CLIENT_ERROR bad data chunk][answer " BAD_FORMAT "]",
     false},
    {BYTES("set a 0 0 11\r\nget b\r\nmn\r\n\r\nget c\r\n"),
     "[store a =skipped f0 t0 later]" TOO_LARGE "[get c]", false},
    {BYTES("decr a 7\r\ndelete a 0 noreply\r\ndelete noreply\r\n"),
     "[math a -7][delete a quiet][delete noreply]", false},
    {BYTES("flush_all noreply\r\nflush_all 9\r\n"), "[flush t0 quiet][flush t9]", false},
    {BYTES(" stats  items\r\nquit\r\n"), "[other][close quiet]", false},
    {BYTES("GET /a HTTP/1.1\r\nget a\r\n"), "[close quiet]", false},
    {BYTES("get /a HTTP/1.1\r\n"), "[get /a ...][get HTTP/1.1]", false},
    {BYTES("mg YSBi b T3 q\r\nma a MD D4 C0\r\n"), "[get a b t3 quiet][math a -4]", false},
    {BYTES("ms a 2 F7 T8 C9\r\nhi\r\n"), "[store a =hi f7 t8 c9]", false},
    {BYTES("ms a 4 v v\r\nmn\r\n\r\nme a\r\n"),
     "[answer later][answer CLIENT_ERROR duplicate flag][inspect a]", false},
    {BYTES(HEADER("\x0d", "\1", "\0", "\1") "a" HEADER("\x0a", "\0", "\0", "\0")),
     "[get a quiet][noop]", false},
    {BYTES(HEADER("\x01", "\1", "\10", "\13") "\0\0\0\7\xff\xff\xff\xffkhi"),
     "[store k =hi f7 t4294967295]", false},
    {BYTES(HEADER("\x0e", "\1", "\0", "\14") "k0123456789x" HEADER("\x0b", "\0", "\0", "\0")),
     "[store k =skipped f0 t0 later]" TOO_LARGE "[version]", false},
    {BYTES(HEADER("\x7f", "\1", "\1", "\3") "xyz" HEADER("\x0a", "\0", "\0", "\0")),
     "[answer later][answer ERROR][noop]", false},
    {BYTES(HEADER("\x00", "\0", "\0", "\0")), "[close " BAD_FORMAT "]", false},
    {BYTES(HEADER("\x00", "\2", "\0", "\1")), "[close ERROR]", false},
    {BYTES(HEADER("\x0a", "\0", "\0", "\0") "get a\r\n"), "[noop][close quiet]", false},
    {BYTES("get a\r\nset x 0 0 14\r\nann two words \r\n"),
     "[answer " UNAUTHENTICATED "][auth ann =two words]", true},
    {BYTES("set x 0 0 3\r\nann\r\n"), "[auth]", true},
    {BYTES(HEADER("\x21", "\5", "\0", "\15") "PLAINi\0ann\0pw"), "[auth ann =pw]", true},
    {BYTES(HEADER("\x21", "\5", "\0", "\15") "OTHERi\0ann\0pw"), "[auth]", true},
    {BYTES(HEADER("\x00", "\1", "\0", "\1") "a"), "[close " UNAUTHENTICATED "]", true},
};

START_TEST(requests_are_the_same_at_every_cut)
{
    const struct example *example = &examples[_i];
    for (size_t step = 1; step <= example->length; step++)
        expect_at_step(example->locked, example->bytes, example->length, step, example->requests);
}
END_TEST

START_TEST(keys_of_every_length_are_taken_up_to_250)
{
    static const size_t steps[] = {1, 7, 1000};
    char key[300], line[1000], expected[1000];
    memset(key, 'k', sizeof key);
    for (int length = 1; length < (int)sizeof key; length++) {
        int size = sprintf(line, "get %.*s\r\ngets a %.*s\r\n", length, key, length, key);
        if (length <= REQUEST_KEY_MAX)
            sprintf(expected, "[get %.*s][get a ...][get %.*s]", length, key, length, key);
        else
            sprintf(expected, "[answer " BAD_FORMAT "][answer " BAD_FORMAT "]");
        expect_at_step(false, line, (size_t)size, steps[_i], expected);
    }
}
END_TEST

/* `head`, then spaces, then `tail`, of `length` bytes in all; and a no-op behind that. */
static void expect_padded(const char *head, const char *tail, size_t length, const char *expected)
{
    char *line = malloc(length + sizeof "mn\r\n");
    ck_assert_ptr_nonnull(line);
    memset(stpcpy(line, head), ' ', length - strlen(head));
    sprintf(line + length - strlen(tail), "%smn\r\n", tail);
    expect_at_step(false, line, length + 4, length + 4, expected);
    expect_at_step(false, line, length + 4, length / 3, expected);
    free(line);
}

/* All that the owner of a parser can see after the first request of `bytes`. */
static char *outcome(__typeof__(parser_next) *take, struct parser parser, const char *bytes,
                     size_t length)
{
    char *held = malloc(length);
    if (!held)
        abort();
    memcpy(held, bytes, length);
    struct input input = {held, held, held + length, 0};
    struct request request = {.start = held};
    struct buffer out = {0};
    if (take(&parser, &input, &request)) {
        describe(&out, &request);
        buffer_printf(&out, "%x %u %u %u", request.options, request.dialect, request.mode,
                      request.status);
    }
    buffer_printf(&out, " at %td of %zu, skip %llu, owed %u, awaited %u %u %u", input.at - held,
                  input.wanted, (unsigned long long)parser.skip, parser.owed.status,
                  parser.awaited.offset, parser.awaited.length, parser.awaited.key_length);
    buffer_append(&out, "", 1);
    free(held);
    return out.bytes;
}

static void expect_both_ways_alike(struct parser parser, const char *bytes, size_t length)
{
    char *fast = outcome(parser_next, parser, bytes, length);
    char *general = outcome(text_parse, parser, bytes, length);
    if (strcmp(fast, general) != 0)
        ck_abort_msg("%.*s: %s, but text_parse() gives %s", (int)length, bytes, fast, general);
    free(fast);
    free(general);
}

/* Each line is cut at every length, and has each byte changed, doubled and left out. */
START_TEST(the_fast_path_of_set_agrees_with_the_general_one)
{
    static const char *const rests[] = {
        " 1 2 3\r\nabc\r\n",
        " 0 0 0 noreply\r\n\r\n",
        " 1 2 3 9\r\nabcdefghi\r\n",
        " 1 2 11\r\nabcdefghijk\r\n",
        " 999999999 999999999 999999999 noreply\r\n",
        " 429496729 429496729 000000002\r\nab\r\n",
    };
    static const char others[] = " \r\n\t\0-+/09:\xb0";
    static const int key_lengths[] = {1, 16, REQUEST_KEY_MAX};
    struct parser parser = {.max_value = MAX_VALUE, .give_up = _i};
    for (size_t which = 0; which < COUNT_OF(rests) * COUNT_OF(key_lengths); which++) {
        char line[400], changed[400];
        int key = key_lengths[which % COUNT_OF(key_lengths)];
        size_t length = (size_t)snprintf(line, sizeof line, "set %0*d%s%40s", key, 7,
                                         rests[which / COUNT_OF(key_lengths)], "mn\r\n");
        for (size_t at = strlen("set ") + (size_t)key - 1; at < length; at++) {
            expect_both_ways_alike(parser, line, at + 1);
            memcpy(changed, line, length);
            for (size_t other = 0; other < sizeof others - 1; other++) {
                changed[at] = others[other];
                expect_both_ways_alike(parser, changed, length);
            }
            memcpy(changed + at, line + at + 1, length - at - 1);
            expect_both_ways_alike(parser, changed, length - 1);
            changed[at] = line[at];
            memcpy(changed + at + 1, line + at, length - at);
            expect_both_ways_alike(parser, changed, length + 1);
        }
    }
}
END_TEST

START_TEST(a_line_over_the_limit_closes)
{
    expect_padded("delete a", "\r\n", PARSER_LINE_MAX, "[delete a][noop]");
    expect_padded("delete a", "\r\n", PARSER_LINE_MAX + 1, "[close " TOO_LONG "]");
}
END_TEST

START_TEST(a_list_of_keys_over_its_limit_is_skipped)
{
    expect_padded("gats 1 a", "b\r\n", PARSER_LINE_MAX * 4, "[get a t1 ...][get b t1][noop]");
    expect_padded("gats x a", "b\r\n", PARSER_LINE_MAX * 4,
                  "[answer CLIENT_ERROR invalid exptime argument][noop]");
    expect_padded("get a", "b\r\n", PARSER_RETRIEVAL_MAX, "[get a ...][get b][noop]");
    expect_padded("get a", "b\r\n", PARSER_RETRIEVAL_MAX + 1, "[answer " TOO_LONG "][noop]");
}
END_TEST

static struct input input_of(const char *text)
{
    return (struct input){text, text, text + strlen(text), 0};
}

START_TEST(an_unfinished_store_announces_its_length)
{
    struct parser parser = {.max_value = MAX_VALUE};
    struct input input = input_of("set a 0 0 9\r\nabc");
    struct request request;
    ck_assert(!parser_next(&parser, &input, &request));
    ck_assert_ptr_eq(input.at, input.begin);
    ck_assert_uint_eq(input.wanted, 13 + 9 + 2);
}
END_TEST

START_TEST(a_list_goes_on_from_a_key_that_was_taken_back)
{
    struct parser parser = {.max_value = MAX_VALUE};
    struct input input = input_of("gats 7 a b c\r\nset x 0 0 99\r\n");
    struct request requests[4];
    for (size_t at = 0; at < COUNT_OF(requests); at++)
        ck_assert(parser_next(&parser, &input, &requests[at]));
    parser_rewind(&parser, &requests[1]);
    char *parsed = parse(parser, requests[1].start, strlen(requests[1].start), 99);
    ck_assert_str_eq(parsed, "[get b t7 ...][get c t7][store x =skipped f0 t0 later]");
    free(parsed);
}
END_TEST

START_TEST(an_owed_error_that_was_taken_back_comes_again)
{
    struct parser parser = {.max_value = MAX_VALUE};
    struct input input = input_of("set a x 0 2\r\nmn\r\nset b 0 0 11\r\n0123456789x\r\n");
    struct request requests[3];
    for (size_t at = 0; at < COUNT_OF(requests); at++)
        ck_assert(parser_next(&parser, &input, &requests[at]));
    parser_rewind(&parser, &requests[1]);
    char *parsed = parse(parser, requests[1].start, strlen(requests[1].start), 99);
    ck_assert_str_eq(parsed, "[answer " BAD_FORMAT "][store b =skipped f0 t0 later]" TOO_LARGE);
    free(parsed);
}
END_TEST

START_TEST(numbers_are_written_as_printf_writes_them)
{
    for (uint64_t value = 0; value < UINT64_MAX / 2; value += value < 11000 ? 1 : value / 3) {
        char written[32], expected[32];
        *reply_put_number(written, value) = '\0';
        sprintf(expected, "%llu", (unsigned long long)value);
        if (strcmp(written, expected) != 0)
            ck_abort_msg("%s was written as %s", expected, written);
    }
}
END_TEST

START_TEST(base64_matches_the_rfc)
{
    static const char *const texts[] = {"Zg==", "Zm8=", "Zm9v", "Zm9vYg==", "Zm9vYmE=", "Zm9vYmFy"};
    char out[16] = {0};
    for (size_t at = 0; at < COUNT_OF(texts); at++) {
        *base64_encode(out, "foobar", at + 1) = '\0';
        ck_assert_str_eq(out, texts[at]);
        ck_assert_uint_eq(base64_decode(out, texts[at], strlen(texts[at])), at + 1);
        ck_assert_mem_eq(out, "foobar", at + 1);
    }
    ck_assert_uint_eq(base64_decode(out, BYTES("Zg=")), 0);
    ck_assert_uint_eq(base64_decode(out, BYTES("Z===")), 0);
    ck_assert_uint_eq(base64_decode(out, BYTES("Zg==Zm9v")), 1);
}
END_TEST

START_TEST(the_longest_reply_fits_its_room)
{
    char line[400], out[2 * REPLY_ROOM];
    sprintf(line, "mg %0250d s t c f l h k v O%031d\r\n", 0, 0);
    struct parser parser = {0};
    struct input input = input_of(line);
    struct request request;
    ck_assert(parser_next(&parser, &input, &request));
    struct result result = {.length = UINT32_MAX,
                            .flags = UINT32_MAX,
                            .cas = UINT64_MAX,
                            .ttl = UINT32_MAX,
                            .idle_seconds = UINT32_MAX};
    result.stale = result.token_sent = result.won = result.base64 = true;
    char *end = reply_after_value(reply_format(out, &request, &result), &request, DIALECT_META);
    ck_assert_mem_eq(end - 10, " Z X W\r\n\r\n", 10);
    ck_assert_int_le(end - out, REPLY_ROOM);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("protocol");
    TCase *tests = suite_add_case(suite, "parser");
    tcase_add_loop_test(tests, requests_are_the_same_at_every_cut, 0, COUNT_OF(examples));
    tcase_add_loop_test(tests, keys_of_every_length_are_taken_up_to_250, 0, 3);
    tcase_add_loop_test(tests, the_fast_path_of_set_agrees_with_the_general_one, 0, 2);
    tcase_add_test(tests, a_line_over_the_limit_closes);
    tcase_add_test(tests, a_list_of_keys_over_its_limit_is_skipped);
    tcase_add_test(tests, an_unfinished_store_announces_its_length);
    tcase_add_test(tests, a_list_goes_on_from_a_key_that_was_taken_back);
    tcase_add_test(tests, an_owed_error_that_was_taken_back_comes_again);
    tests = suite_add_case(suite, "reply");
    tcase_add_test(tests, numbers_are_written_as_printf_writes_them);
    tcase_add_test(tests, base64_matches_the_rfc);
    tcase_add_test(tests, the_longest_reply_fits_its_room);
    return suite;
}
