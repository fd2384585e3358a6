#include "tools/workload/trace.h"

#include <iconv.h>
#include <lzma.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>
#include <zlib.h>
#include <zstd.h>

#include "base/buffer.h"
#include "support/suite.h"

#define ORACLE_RECORD(time, id, size)                                                              \
    time "\0\0\0" id "\0\0\0\0\0\0\0" size "\0\0\0\xff\xff\xff\xff\xff\xff\xff\xff"

/* Each request as "key" and whichever of "/op", "=size", "~ttl" and "@time" is not 0; then "!" and
 * the fault, if there is one. Lasts until the next call. */
static const char *read_all(const void *bytes, size_t length, struct trace_options options)
{
    static const char *const ops[] = {"", "/probe", "/set", "/add", "/replace", "/delete"};
    static struct buffer seen;
    seen.length = 0;
    int fd = memfd_create("trace", 0);
    ck_assert_int_eq(pwrite(fd, bytes, length, 0), length);
    struct fault fault = {0};
    options.quiet = true;
    struct trace *trace = trace_open(fd, &options, &fault);
    for (struct trace_request request; trace && trace_next(trace, &request);) {
        buffer_printf(&seen, "%.*s%s", (int)request.key_length, request.key, ops[request.op]);
        if (request.value_size)
            buffer_printf(&seen, "=%u", request.value_size);
        if (request.ttl)
            buffer_printf(&seen, "~%u", request.ttl);
        if (request.time)
            buffer_printf(&seen, "@%.12g", request.time);
        buffer_printf(&seen, " ");
    }
    buffer_printf(&seen, "%s%s", fault_is_set(&fault) ? "!" : "", fault.text);
    trace_close(trace);
    close(fd);
    return seen.bytes;
}

static const struct trace_options automatic;

static void assert_starts(const char *text, const char *start)
{
    ck_assert_msg(!strncmp(text, start, strlen(start)), "'%.300s' is not '%s...'", text, start);
}

static void assert_fault(const char *seen, const char *cause)
{
    const char *fault = strchr(seen, '!');
    ck_assert_msg(fault && strstr(fault, cause), "no '%s' in '%.300s'", cause,
                  fault ? fault : seen);
}

struct example {
    const char *text, *expected;
    struct trace_options options;
};

#define FETCH(time, key, status, connection)                                                       \
    "ts=" time " gid=1 type=item_get key=" key " status=" status " clsid=1 cfd=" connection        \
    " size=7\n"
#define STORE(time, key, rest, connection)                                                         \
    "ts=" time " gid=1 type=item_store key=" key " " rest " clsid=1 cfd=" connection " size=7\n"
#define SET "status=stored cmd=set ttl=9"

static const struct example readable[] = {
    /* nbqcached's watch: a store a round trip after a miss. */
    {"Trying ::1...\nwatch fetchers mutations\nOK\r\n" FETCH("5.500000", "a%3Ab", "not_found", "8")
         STORE("5.500100", "a%3Ab", SET,
               "8") "skipped=3\nts=5.600000 gid=9 type=conn_new cfd=9\n" FETCH("6.500000", "a%3Ab",
                                                                               "found",
                                                                               "8") "ts=6.6",
     "a:b/probe=7@5.5 a:b/set=7~9@5.5001 a:b=7@6.5 ",
     {0}},
    /* memcached's, known by its microseconds; another worker's line parts lookup and store. */
    {FETCH("5.500", "a", "not_found", "8") FETCH("5.600", "b", "found", "9")
         STORE("5.900", "a", SET, "8")
             FETCH("6.0", "b", "found",
                   "9") "ts=6.1 gid=1 type=deleted key=b cmd=delete clsid=1 size=7\n",
     "b=7@5.0006 a/set=7~9@5.0009 b/delete=7@6.000001 ",
     {0}},
    /* Known by a store that comes too soon for a client, or by two fetches before it. */
    {FETCH("5.500000", "a", "found", "8") STORE("5.500001", "a", SET, "8"),
     "a/set=7~9@5.500001 ",
     {0}},
    {FETCH("5.500000", "a", "expired", "8") FETCH("5.600000", "a", "not_found", "8")
         STORE("5.700000", "a", SET, "8"),
     "a/probe=7@5.5 a/set=7~9@5.7 ",
     {0}},
    {FETCH("5.500000", "a", "found", "8") STORE("5.500001", "a", SET, "8"),
     "a=7@5.5 a/set=7~9@5.500001 ",
     {.format = TRACE_WATCH}},
    {STORE("5.000000", "a", "status=exists cmd=cas ttl=0", "8")
         STORE("5.000000", "b", "status=not_stored cmd=add ttl=0", "8")
             STORE("5.000000", "c", "status=stored cmd=set ttl=4294967233", "8")
                 STORE("5.000000", "d", "status=stored cmd=append ttl=0", "8"),
     "b/add=7@5 c/delete=7@5 d/replace=7@5 ",
     {0}},
    {"OK\r\nkey=a%2Fb exp=-1 la=1 cas=2 fetch=no cls=1 size=60 flags=0 \nEND\r\n", "a/b ", {0}},
    {"mg a\r\nmg YSBi b\r\nEN\r\n", "a a b ", {0}},
    {"ITEM a [1 b; 0 s]\r\nEND\r\n", "a ", {0}},
    {"END\nOK\nkey=1\n", "END OK key=1 ", {0}},
    {"key,op,op_count\na,GET,3\nb,GET,0\nc,SET,1\n", "a a a c/set ", {0}},
    {"op_time,key,op,size\n7,a,GET,0\n8,a,GET,5\n", "a/probe@7 a=5@8 ", {0}},
    {"key,op,size\na,get,0\n", "a/probe ", {.ignored = 1u << TRACE_SIZE}},
    {"datetime,key,verb,expiry\n1970-01-01 00:01:00,a,put,5\n", "a/set~5@60 ", {0}},
    {"time_ms,key,ttl_ms\n1500,a,2500\n", "a~3@1.5 ", {0}},
    {"time,key,op,ttl\n1800000000,a,set,1800000030\n1800000040,a,set,1800000030\n",
     "a/set~30@1800000000 a/delete~1@1800000040 ",
     {0}},
    {"time,key,op,ttl\n1800000000,a,set,1800000030\n", "a/set~30 ", {.ignored = 1u << TRACE_TIME}},
    {"key,what\na,set\na,get\n", "a/set a ", {0}},
    {"key,type,date\na,jpeg,monday\n", "a ", {0}},
    {"url,method\n/a,GET\n/a,POST\n/b,HEAD\n", "/a /b ", {0}},
    {"id,path\n7,/a\n8,/b\n9,/c\n", "/a /b /c ", {0}},
    {"id,path\nx7,/a\nq8,/a\n", "/a /a ", {0}},
    {"id,path\n7,/a\n7,/a\n", "7 7 ", {0}},
    {"obj|a\nobj|b\nobj|c\nobj|b\n", "obj|a obj|b obj|c obj|b ", {0}},
    {"obj|1\nobj|2\nuser|1\nobj|1\n", "obj|1 obj|2 user|1 obj|1 ", {0}},
    {"relative_unix\thashed_host_path_query\tresponse_size\n3\t-12\t90\n", "-12=90@3 ", {0}},
    {"# kind [a:0, b:1], key\n0,x\n1,y\n", "x y ", {.columns[TRACE_KEY] = "2"}},
    {"time,key\n2.5e-01,a\n1.7E9,b\n", "a@0.25 b@1700000000 ", {0}},
    {"# time,key\n# made by export\n1,a\n", "a@1 ", {0}},
    {"# time,key\n1,a,\n", "a@1 ", {0}},
    {"url|a\nitem|b\nitem|c\nitem|b\n", "url|a item|b item|c item|b ", {0}},
    {"user|a\nuser|b\nitem|c\nuser|a\n", "user|a user|b item|c user|a ", {0}},
    {"key|region\na|us\nb|eu\n", "a b ", {0}},
    {"key,region\nkey,us\nb,eu\n", "key b ", {0}},
    {"mg a\nms b\n", "a b ", {.columns[TRACE_KEY] = "2"}},
    {"key,type\na,post\nb,post\n", "a b ", {0}},
    {"url,method\n/a,GET\n/b,CONNECT\n", "/a ", {0}},
    {"time,key,expires_at\n5000,a,5060\n5001,b,0\n", "a~60@5000 b@5001 ", {0}},
    {"time,key,ttl\n600000000,a,600000060\n", "a~60@600000000 ", {0}},
    {"time,key,ttl\n1800000000,a,315360000\n", "a~315360000@1800000000 ", {0}},
    {"time,key,expiry\n1800000000000,a,1800000060000\n", "a~60@1800000000 ", {0}},
    {"time,key,expires\n2024-03-05T10:00:00Z,a,2024-03-05T10:01:00Z\n", "a~60@1709632800 ", {0}},
    {"created_at,key,expire_time\n2024-03-05 10:00:00,a,9\n", "a~9@1709632800 ", {0}},
    {"wait_time,request_time,key,ttl\n5,1,a,9\n2,3,b,9\n", "a~9@1 b~9@3 ", {0}},
    {"row,key,ttl\n1,a,9\n2,b,9\n", "a~9 b~9 ", {0}},
    {"a\nb\na", "a b a ", {0}},
    {"\xef\xbb\xbf"
     "a\r\n\r\n  b\t\r\n\xef\xbb\xbf"
     "a\xc2\xa0\r\n\x1a",
     "a b a ",
     {0}},
    {"a\rb\r", "a b ", {0}},
    {"Hot items, by key\n\nKey\n\"a\"\n\"b\"\"c\"\n# end\n#tag\n", "a b\"c #tag ", {0}},
    {"page\n1\n2\n3\n4\n5\n", "1 2 3 4 5 ", {0}},
    {"key\na\n", "key a ", {.header = TRACE_HEADER_NO}},
    {"a\nb\n", "b ", {.header = TRACE_HEADER_YES}},
    {"a;;\nb;;\n;;\n", "a b ", {0}},
    {"```\na\n```\n", "a ", {0}},
    {"a\nb,c\nd\ne\n", "a b,c d e ", {0}},
    {"a b\n\"c,d\n", "a b \"c,d ", {.format = TRACE_KEYS}},
    {"size,Key\n5,a\n6,\"b,c\"\n", "a=5 b,c=6 ", {0}},
    {"sep=;\nExport 2024;;\nid;key;Time\n1;a;1,5\n;;\nid;key;Time\n2;b;2\n", "a@1.5 b@2 ", {0}},
    {"\tkey\tvalue_size\n\ta b\t7.0\n1\tc\t1e+03\n", "a b=7 c=1000 ", {0}},
    {"# time object size\n1  a 10\n2 b 20\n", "a=10@1 b=20@2 ", {0}},
    {"time object size\n1  a 10\n2\tb 20\n", "a=10@1 b=20@2 ", {0}},
    {"# time, object, size\n1, a, 10\n", "a=10@1 ", {0}},
    {"1|a|10\n2|b|20\n", "a=10 b=20 ", {.columns = {[TRACE_KEY] = "2", [TRACE_SIZE] = "3"}}},
    {"Log\nn,who\n1,a\n2,b\n", "a b ", {.columns[TRACE_KEY] = "2"}},
    {"key,who\n1,a\n", "a ", {.columns[TRACE_KEY] = "WHO"}},
    {"key:size\na:x\n", "a ", {.delimiter = ':', .columns[TRACE_SIZE] = "none"}},
    {"key,size\na,x\n", "a ", {.ignored = 1u << TRACE_SIZE}},
    {"key,op,size,ttl\na,SET,1,60\na,touch,,\na,incr,2,\na,delete,,\n",
     "a/set=1~60 a/replace=2 a/delete ",
     {0}},
    {"key,ts\na,2024-01-01T01:00:00.5+01:00\nb,1704067201000\nc,2024-01-01 00:00:02Z\n",
     "a@1704067200.5 b@1704067201 c@1704067202 ",
     {0}},
    {"1,a,b,9,0,7,get,0\n1,a,b,9,40,7,add,30\n2,c,9,50,7,gets,0\n",
     "a,b/probe@1 a,b/add=40~30@1 c=50@2 ",
     {0}},
};

START_TEST(saved_forms_give_their_requests)
{
    const struct example *example = &readable[_i];
    ck_assert_str_eq(read_all(example->text, strlen(example->text), example->options),
                     example->expected);
}
END_TEST

static const struct example refused[] = {
    {"id,who\n1,a\n2,a\n3,b\n", "which column is the key? 'id' seems to number the lines", {0}},
    {"item,a\nitem,b\nitem,c\n", "which of the 2 columns", {0}},
    {"2024-03-05T10:00:00|a\n2024-03-05T10:00:00|b\n", "which of the 2 columns", {0}},
    {"key,op_count\na,many\n", "line 2: 'many' is not a count", {0}},
    {"OK\r\nEND\r\n", "there are no requests", {0}},
    {"key=a exp=-1\nBUSY\n", "line 2: 'BUSY' is no line of a server's dump", {0}},
    {FETCH("5.5", "a%4", "found", "8") FETCH("5.5", "a", "found", "8"), "line 1: ", {0}},
    {"", "there are no requests", {0}},
    {"key\n", "there are no requests", {0}},
    {"a\n\nb\nTotal: 2\nc\n", "line 4: 'Total: 2' has a blank", {0}},
    {"a\r\nb\1\r\n", "line 2: byte 0x01 is not text", {0}},
    {"1,a\n2,b\n", "line 1: which of the 2 columns", {0}},
    {"1,a\n", "--key-column 3: the columns are numbered from 1 to 2", {.columns[TRACE_KEY] = "3"}},
    {"key,n\na,1\n", "line 1: no column is named 'len'", {.columns[TRACE_SIZE] = "len"}},
    {"key,size\na,1\nb\n", "line 3: expected 2 columns", {0}},
    {"key,size\na,1,024\n", "line 2: expected 2 columns", {0}},
    {"key;size\na;1.000\n", "line 2: '1.000' is not a size", {0}},
    {"key,size\na,-1\n", "line 2: '-1' is not a size", {0}},
    {"key,size\na,4294967296\n", "line 2: '4294967296' is not a size", {0}},
    {"key,size\n,1\n", "line 2: ',1' has no key", {0}},
    {"key,size\na,1\n\"b,1\n", "line 3: a quote is not closed", {0}},
    {"key,op\na,fetch\n", "line 2: 'fetch' is not an operation", {0}},
    {"key,time\na,01/02/2024\n", "line 2: '01/02/2024' is not a time", {0}},
    {"1,a,1,5,7,get,0\n2,b,1,5", "line 2: expected 7 columns", {0}},
    {"BZh91AY&SY...", "this is a bzip2 file", {0}},
    {"a\nb\n", "this is not oracleGeneral", {.format = TRACE_ORACLE}},
};

START_TEST(flaws_get_their_line_and_cause)
{
    const struct example *example = &refused[_i];
    assert_fault(read_all(example->text, strlen(example->text), example->options),
                 example->expected);
}
END_TEST

START_TEST(zeros_and_very_wide_tables_are_not_read_as_requests)
{
    char bytes[24 * 30] = "";
    assert_fault(read_all(bytes, sizeof bytes, automatic), "record 1 is all zeros");
    memcpy(bytes, ORACLE_RECORD("\1", "\7", "\2"), sizeof ORACLE_RECORD("\1", "\7", "\2"));
    assert_starts(read_all(bytes, sizeof bytes, automatic), "7=2@1 !record 2 is all zeros");
    for (size_t at = 0; at < sizeof bytes; at++)
        bytes[at] = "7,"[at % 2];
    assert_fault(read_all(bytes, sizeof bytes, automatic), "361 columns are more than");
    memcpy(bytes + 600, "\n7\n", sizeof "\n7\n");
    bytes[0] = 'a';
    bytes[1] = '\n';
    assert_fault(read_all(bytes, strlen(bytes), automatic), "300 columns are more than");
    memset(bytes, 0xff, sizeof bytes);
    assert_fault(read_all(bytes, sizeof bytes, automatic), "record 1 is all one byte");
}
END_TEST

START_TEST(oracle_records_are_read_whole_or_not_at_all)
{
    /* The first time starts like a UTF-16 byte-order mark. */
    char records[] = ORACLE_RECORD("\xff", "\x07", "\x64") ORACLE_RECORD("\x02", "\x09", "\x01");
    records[1] = '\xfe';
    ck_assert_str_eq(read_all(records, 48, automatic), "7=100@65279 9=1@2 ");
    for (size_t length = 25; length < 48; length++)
        assert_starts(read_all(records, length, automatic), "7=100@65279 !record 2 is truncated");
    /* Less than one record cannot be recognized. It must be refused, not read as a key. The first
     * four bytes alone are an empty UTF-32 file. */
    for (size_t length = 3; length < 24; length++)
        assert_starts(read_all(records, length, automatic),
                      length == 4 ? "!there are no requests" : "!line 1: ");
}
END_TEST

/* Several windows of lines of varying length, and what reading them gives. */
static void make_long_list(struct buffer *text, struct buffer *expected)
{
    for (unsigned number = 0; number < 70000; number++) {
        const char *mark = number % 7 ? "" : "\xf0\x9f\x94\x91";
        buffer_printf(text, "%s%u\r\n", mark, number * 7919 % 100003);
        buffer_printf(expected, "%s%u ", mark, number * 7919 % 100003);
    }
}

static const char *const encodings[] = {"UTF-8", "UTF-16", "UTF-16LE", "UTF-16BE", "UTF-32"};

START_TEST(long_files_read_alike_in_every_encoding)
{
    struct buffer text = {0}, expected = {0};
    make_long_list(&text, &expected);
    buffer_printf(&text, "the end");
    buffer_printf(&expected, "!line 70001: 'the end'");
    size_t size = 4 * text.length + 4, room = size;
    char *encoded = malloc(size), *in = text.bytes, *out = encoded;
    iconv_t converter = iconv_open(encodings[_i], "UTF-8");
    ck_assert_int_eq(iconv(converter, &in, &text.length, &out, &room), 0);
    ck_assert(!strncmp(read_all(encoded, size - room, automatic), expected.bytes, expected.length));
    if (_i)
        assert_fault(read_all(encoded, size - room - 1, automatic), "line 70001: not valid UTF-");
    iconv_close(converter);
    free(encoded);
    buffer_free(&text);
    buffer_free(&expected);
}
END_TEST

START_TEST(long_runs_of_blank_lines_pass_and_endless_lines_do_not)
{
    static char text[1 << 20];
    memset(text, '\n', sizeof text);
    text[sizeof text - 1] = 'a';
    ck_assert_str_eq(read_all(text, sizeof text, automatic), "a ");
    memset(text + 2, 'a', sizeof text - 2);
    assert_starts(read_all(text, sizeof text, automatic), "!line 3: longer than");
}
END_TEST

static size_t pack_gzip(const struct buffer *text, uint8_t *out, size_t room)
{
    z_stream stream = {.next_in = (Bytef *)text->bytes,
                       .avail_in = (uInt)text->length,
                       .next_out = out,
                       .avail_out = (uInt)room};
    ck_assert_int_eq(deflateInit2(&stream, 1, Z_DEFLATED, 31, 8, Z_DEFAULT_STRATEGY), Z_OK);
    ck_assert_int_eq(deflate(&stream, Z_FINISH), Z_STREAM_END);
    deflateEnd(&stream);
    return stream.total_out;
}

static size_t pack_xz(const struct buffer *text, uint8_t *out, size_t room)
{
    size_t length = 0;
    ck_assert_int_eq(lzma_easy_buffer_encode(0, LZMA_CHECK_CRC32, NULL, (uint8_t *)text->bytes,
                                             text->length, out, &length, room),
                     LZMA_OK);
    return length;
}

static size_t pack_zstd(const struct buffer *text, uint8_t *out, size_t room)
{
    ZSTD_CCtx *context = ZSTD_createCCtx();
    ZSTD_CCtx_setParameter(context, ZSTD_c_checksumFlag, 1);
    size_t length = ZSTD_compress2(context, out, room, text->bytes, text->length);
    ck_assert(!ZSTD_isError(length));
    ZSTD_freeCCtx(context);
    return length;
}

static size_t (*const packers[])(const struct buffer *, uint8_t *, size_t) = {pack_gzip, pack_xz,
                                                                              pack_zstd};

START_TEST(archives_unpack_and_damage_shows)
{
    static uint8_t packed[1 << 20];
    struct buffer text = {0}, expected = {0};
    make_long_list(&text, &expected);
    size_t length = packers[_i](&text, packed, sizeof packed);
    ck_assert(!strcmp(read_all(packed, length, automatic), expected.bytes));
    assert_fault(read_all(packed, length / 4 * 3, automatic), "archive is truncated");
    packed[length - 3] ^= 1;
    assert_fault(read_all(packed, length, automatic), "archive is damaged");
    buffer_free(&text);
    buffer_free(&expected);
}
END_TEST

START_TEST(an_archive_may_end_only_where_a_member_does)
{
    uint8_t packed[512];
    char lines[] = "a\nb\n";
    size_t length = packers[_i](&(struct buffer){.bytes = lines, .length = 4}, packed, 256);
    memcpy(packed + length, packed, length);
    ck_assert_str_eq(read_all(packed, 2 * length, automatic), "a b a b ");
    for (size_t cut = 2; cut < 2 * length; cut++)
        if (cut != length)
            assert_fault(read_all(packed, cut, automatic), "archive is truncated");
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("trace");
    TCase *tests = suite_add_case(suite, "reading");
    tcase_add_loop_test(tests, saved_forms_give_their_requests, 0, COUNT_OF(readable));
    tcase_add_loop_test(tests, flaws_get_their_line_and_cause, 0, COUNT_OF(refused));
    tcase_add_test(tests, zeros_and_very_wide_tables_are_not_read_as_requests);
    tcase_add_test(tests, oracle_records_are_read_whole_or_not_at_all);
    tcase_add_loop_test(tests, long_files_read_alike_in_every_encoding, 0, COUNT_OF(encodings));
    tcase_add_test(tests, long_runs_of_blank_lines_pass_and_endless_lines_do_not);
    tcase_add_loop_test(tests, archives_unpack_and_damage_shows, 0, COUNT_OF(packers));
    tcase_add_loop_test(tests, an_archive_may_end_only_where_a_member_does, 0, COUNT_OF(packers));
    return suite;
}
