#include "config/options.h"

#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/failure.h"
#include "config/arguments.h"
#include "config/conf_file.h"
#include "config/describe.h"
#include "config/table.h"
#include "config/values.h"
#include "support/suite.h"

static struct options options;
static struct buffer error, settings;

static void append_setting(void *text, const char *name, const char *value)
{
    buffer_printf(text, "STAT %s %s\r\n", name, value);
}

static void set_up(void)
{
    options_init(&options);
}

static void tear_down(void)
{
    options_free(&options);
    buffer_free(&error);
    buffer_free(&settings);
}

static bool parse(const char *flags)
{
    char *argv[64] = {"nbqcached"}, *rest = options_keep(&options, flags, strlen(flags));
    int argc = 1;
    while (rest && *rest)
        argv[argc++] = strsep(&rest, " ");
    return arguments_parse(&options, argc, argv, &error);
}

static bool parse_with_file(const char *bytes, size_t length, const char *flags)
{
    char path[] = "/tmp/nbqcached-conf-XXXXXX", line[256];
    int file = mkstemp(path);
    ck_assert_int_eq(write(file, bytes, length), length);
    close(file);
    snprintf(line, sizeof line, "%s%s--config %s", flags, *flags ? " " : "", path);
    bool valid = parse(line);
    unlink(path);
    return valid;
}

static void assert_setting(const char *pair)
{
    char line[256];
    snprintf(line, sizeof line, "STAT %s\r\n", pair);
    settings.length = 0;
    ck_assert(describe_settings(&options, append_setting, &settings));
    ck_assert_msg(strstr(failure_text(&settings), line), "no %s", pair);
}

static void assert_error(const char *part)
{
    const char *text = failure_text(&error);
    ck_assert_msg(strstr(text, part), "'%s' is not in '%s'", part, text);
}

static const struct {
    const char *flags, *setting;
} accepted[] = {
    {"", "tcpport 11211"},
    {"", "maxbytes 67108864"},
    {"", "growth_factor 2.00"},
    {"", "policy nbq-clock"},
    {"", "clock_max 255"},
    {"-p1234", "tcpport 1234"},
    {"--port=1 --port 2", "tcpport 2"},
    {"--memory-l 128", "maxbytes 134217728"},
    {"-m 2", "item_size_max 1048576"},
    {"-m 262144", "maxbytes 274877906944"},
    {"-m 4g", "maxbytes 4294967296"},
    {"-m 3276.8", "maxbytes 3435134976"},
    {"-m 1.5g", "maxbytes 1610612736"},
    {"-m 512Mi", "maxbytes 536870912"},
    {"-I 1.5MiB", "item_size_max 1572864"},
    {"-b -1", "tcp_backlog 2147483647"},
    {"-a 1777", "umask 777"},
    {"--default-factor 1.25", "growth_factor 1.25"},
    {"-f 1.08 --default-factor 1.25", "growth_factor 1.08"},
    {"--default-factor 1.25 -f 1.08", "growth_factor 1.08"},
    {"-o modern=true,ssl_session_cache=1", "ssl_session_cache yes"},
    {"-l tag[a]:proto[ascii]:b:1,notls:proto_binary_:tag_c_:[::1]:2",
     "inter proto[ascii]:b:1,notls:proto[binary]:[::1]:2"},
    {"-l tag_host:1", "inter tag_host:1"},
    {"-I 1024m -m 2048", "item_size_max 1073741824"},
    {"-I 2048", "item_size_max 2048"},
    {"-vvMC", "verbosity 2"},
    {"-vvMC", "evictions off"},
    {"-vvMC", "cas_enabled no"},
    {"-a 0770", "umask 770"},
    {"-f 1.08", "growth_factor 1.08"},
    {"-B binary", "binding_protocol binary"},
    {"-B ascii -B auto", "binding_protocol auto-negotiate"},
    {"-l a,b:1 -l ::1,[::1]:2,[::2],notls:c:3", "inter a,b:1,::1,[::1]:2,::2,notls:c:3"},
    {"-p 0 -s /a", "domain_socket /a"},
    {"-s /a\nEND", "domain_socket /a\nEND"},
    {"-U 0", "udpport 0"},
    {"--policy lru", "policy lru"},
    {"-o modern,idle_timeout=5", "idle_timeout 5"},
    {"-o ssl_keyformat=der", "ssl_keyformat 2"},
    {"-o ssl_min_version=3", "ssl_min_version tlsv1.3"},
    {"--metrics [::1]:9150", "metrics [::1]:9150"},
};

START_TEST(flags_show_in_the_settings)
{
    ck_assert_msg(parse(accepted[_i].flags), "%s", failure_text(&error));
    ck_assert_uint_eq(error.length, 0);
    assert_setting(accepted[_i].setting);
}

static const struct {
    const char *flags, *cause;
} refused[] = {
    {"-m 0", "-m 0: the memory limit must be at least 2 MB"},
    {"-m 1.5", "-m 1.5: the memory limit must be at least 2 MB"},
    {"-m 4.096", "-m 4.096: give a whole number"},
    {"-m 64.", "give a whole number"},
    {"-m 1,5g", "give a whole number"},
    {"-m 64i", "give a whole number"},
    {"-m 67108864000", "megabytes, not bytes"},
    {"-m", "-m: needs a value"},
    {"--port=", "--port : needs a value"},
    {"--daemon=1", "--daemon: takes no value"},
    {"-p 65536", "-p 65536: a port is"},
    {"-p 0", "nothing to listen on"},
    {"-t 0", "from 1 to 1024"},
    {"-c -1", "-c -1: give a whole number"},
    {"-I 1023", "from 1k to 1024m"},
    {"-I 1025m -m 4096", "from 1k to 1024m"},
    {"-I 33m", "give -m 66 or more"},
    {"-f 1", "above 1"},
    {"-f nan", "above 1"},
    {"-f 1,25", "above 1"},
    {"-a 778", "octal"},
    {"-B text", "ascii, binary or auto"},
    {"--clock-max 256", "from 1 to 255"},
    {"--favour size", "--favour size: choose hits or bytes"},
    {"--policy mru", "--policy mru: no such policy; choose one of nbq-clock, "},
    {"-l [::1", "IPv6"},
    {"-l :1", "give a host"},
    {"-l ,", "give an address"},
    {"-l proto[proxy]:a:1", "proto[proxy] is not supported"},
    {"-l btls:a:1", "add -Z"},
    {"-Z -o ssl_chain_cert=a -l mtls:a:1", "ssl_ca_cert"},
    {"--metrics 9150", "an address and a port"},
    {"-vq", "-q: no such flag"},
    {"--bogus", "--bogus: no such flag"},
    {"-v 64", "64: not a flag"},
    {"-o modern,bogus", "-o bogus: no such option"},
    {"-o hashpower", "-o hashpower: needs a value"},
    {"-o no_io_uring=0", "takes no value"},
    {"-o ssl_keyformat=ENGINE", "PEM or DER"},
    {"-U 11211", "no UDP"},
    {"-o ext_path=/a:1G -M", "remove either -M or ext_path"},
    {"-o proxy_config=a.lua", "no proxy"},
    {"-S", "add -Y"},
    {"-Z", "ssl_chain_cert"},
    {"--config /no/such/file", "--config /no/such/file: No such file"},
    {"--config /", "Is a directory"},
    {"--config /dev/zero", "too long"},
};

START_TEST(a_bad_flag_is_refused_with_its_cause)
{
    ck_assert(!parse(refused[_i].flags));
    assert_error(refused[_i].cause);
}

START_TEST(flags_reach_the_fields_that_no_setting_shows)
{
    ck_assert(parse("-u first -u last -n 40 -o hashpower=20,no_io_uring,hot_lru_pct=5 -N 2"));
    ck_assert_str_eq(options.user, "last");
    ck_assert_uint_eq(options.settings.cache.min_space, 40);
    ck_assert_uint_eq(options.settings.cache.expected_items, 1 << 20);
    ck_assert_int_eq(options.settings.io, IO_SYSCALLS);
    ck_assert_str_eq(failure_text(&options.ignored), "hot_lru_pct, napi-ids");
}

START_TEST(every_flag_in_the_table_is_known_to_the_parser)
{
    for (const struct option_row *row = option_flags; row->name; row++) {
        char flag[64];
        snprintf(flag, sizeof flag, "--%s%s", row->name, row->argument ? "" : "=1");
        error.length = 0;
        ck_assert(!parse(flag));
        assert_error(row->argument ? "needs a value" : "takes no value");
    }
}

#define BYTES(literal) literal, sizeof(literal) - 1

static const struct {
    const char *bytes;
    size_t length;
} spellings[] = {
    {BYTES("-m 32\n-p 7\n")},
    {BYTES("-m 32 -p 7")},
    {BYTES("\xef\xbb\xbf-m 32\r\n-p 7\r\n")},
    {BYTES("-m 32\r-p 7\r")},
    {BYTES("\n  # it's a comment\n\t-m\t 32  # -m 1\n\n -p 7#x\n")},
    {BYTES("-m\xc2\xa0\"32\"\n--port='7'\n")},
    {BYTES("\xff\xfe-\0m\0 \0\x33\0\x32\0\r\0\n\0-\0p\0\x37\0")},
    {BYTES("\xfe\xff\0-\0m\0 \0\x33\0\x32\0\n\0-\0p\0\x37")},
    {BYTES("-d\n-h\nlogfile /var/log/a.log\n-m 32\n-p 7\n")},
    {BYTES("PORT=\"7\"\nUSER=\"memcached\"\nMAXCONN=\"1024\"\nCACHESIZE=\"32\"\nOPTIONS=\"\"\n")},
    {BYTES("\xef\xbb\xbfPORT=7 # port\r\n; note\r\n export CACHESIZE = '32' \r\nMAXCONN=\r\n")},
    {BYTES("OPTIONS=\"-m 32 -d\"\nCACHESIZE=64\nPORT=many\nPORT=7")},
    {BYTES("OPTIONS=\"-m 16 -c 0\"\nOPTIONS=-m 32 -p 7\n")},
    {BYTES("OPTIONS=\"-m 32 \\\r\n  -v\r\n  -p 7\"\r\n")},
    {BYTES("PORT=7 MAXCONN=5; CACHESIZE=32;\n")},
    {BYTES("SIZE=32\nOPTIONS=\"-m $SIZE\"\nOPTIONS=\"${OPTIONS} -p 7\"\n")},
    {BYTES("PORT=7\nOPTIONS=\"-m 32 -vv >> /var/log/a.log 2>&1\"\n")},
    {BYTES("PORT=7\nCACHESIZE=64\n-m 32\n")},
    {BYTES("MEMCACHED_PARAMS=\"-m 32 -p 7\"\nMEMCACHED_USER=\"memcached\"\n")},
};

START_TEST(a_file_means_the_same_however_it_was_saved)
{
    ck_assert_msg(parse_with_file(spellings[_i].bytes, spellings[_i].length, ""), "%s",
                  failure_text(&error));
    assert_setting("maxbytes 33554432");
    assert_setting("tcpport 7");
    ck_assert(!options.daemon);
    ck_assert_uint_eq(options.warnings.length, 0);
    ck_assert_int_eq(options.action, OPTIONS_SERVE);
}

static const struct {
    const char *bytes;
    size_t length;
    const char *cause;
} faults[] = {
    {BYTES("# a\r\n\r\n-m 0\r\n"), ":3: -m 0: the memory limit"},
    {BYTES("-m\n64\n"), ":1: -m: needs a value"},
    {BYTES("\nmemory 64\n"), ":2: memory: not a flag"},
    {BYTES("-s \"/a\n"), ":1: the quote"},
    {BYTES("logfile\n"), ":1: logfile: give one"},
    {BYTES("\n-m 6\0004\n"), ":2: a NUL byte"},
    {BYTES("--config other\n"), ":1: --config: one file"},
    {BYTES("\xff\xfe-"), "UTF-16"},
    {BYTES("OPTIONS=\"-v\n-v\"\nCACHESIZE=\"lots\"\nPORT=7\n"), ":3: CACHESIZE: -m lots: "},
    {BYTES("\nOPTIONS=\"-q\"\n-m 64\n"), ":2: OPTIONS: -q: no such flag"},
    {BYTES("PORT=\"7\nUSER=a\n"), ":1: the quote"},
    {BYTES("OPTIONS=\"-l $(hostname)\"\n"), ":1: $(hostname): only variables that are set above"},
    {BYTES("OPTIONS=\"-v >>\"\n"), "give a file"},
};

START_TEST(a_fault_in_a_file_names_its_line)
{
    ck_assert(!parse_with_file(faults[_i].bytes, faults[_i].length, ""));
    assert_error(faults[_i].cause);
}

START_TEST(quotes_and_backslashes_keep_spaces_and_hashes)
{
    ck_assert(parse_with_file(BYTES("-s '/a b'\\#\\ \"c#\"\nlogfile \"/d e\""), ""));
    ck_assert_str_eq(options.socket_path, "/a b# c#");
    ck_assert_str_eq(options.log_file, "/d e");
}

START_TEST(flags_override_the_file)
{
    ck_assert(parse_with_file(BYTES("-m 2\n-I 8m\n-c 5\n-l a\n-l b\n-vv\n-s /a"), "-m 16 -l c -v"));
    assert_setting("maxbytes 16777216");
    assert_setting("maxconns 5");
    assert_setting("inter c");
    assert_setting("verbosity 1");
    assert_setting("domain_socket NULL");
}

START_TEST(an_unknown_variable_is_warned_of)
{
    ck_assert(parse_with_file(BYTES("\nCACHSIZE=32\nOPTIONS='2>/a.log'"), ""));
    ck_assert_ptr_nonnull(strstr(options.warnings.bytes, ":2: ignoring CACHSIZE"));
    ck_assert_str_eq(options.log_file, "/a.log");
}

START_TEST(the_files_factor_wins_over_a_default_one)
{
    ck_assert(parse_with_file(BYTES("-f 1.08"), "--default-factor=1.25"));
    assert_setting("growth_factor 1.08");
}

static char *lists[][8] = {
    {"nbqcached", "-m 32", "-s /a b", "-o modern", "-v"},
    {"nbqcached", "--memory-limit 32", "--unix-socket /a b", "-v "},
    {"nbqcached", " -m  32 -v --unix-socket=/a b\n"},
    {"nbqcached", "-vm 32", "", "-o", "", "-s", "/a b"},
    {"nbqcached", "-m", " 32 -v", "-o modern, track_sizes", "-s/a b"},
    {"/usr/bin/memcached", "memcached", "-m", "32", "stray", "-vs", "/a b"},
};

START_TEST(flags_and_values_may_share_arguments)
{
    int count = 0;
    while (lists[_i][count])
        count++;
    ck_assert_msg(arguments_parse(&options, count, lists[_i], &error), "%s", failure_text(&error));
    assert_setting("maxbytes 33554432");
    assert_setting("domain_socket /a b");
    assert_setting("verbosity 1");
}

Suite *test_suite(void)
{
    Suite *suite = suite_create("options");
    TCase *tests = suite_add_case(suite, "options");
    tcase_add_checked_fixture(tests, set_up, tear_down);
    tcase_add_loop_test(tests, flags_show_in_the_settings, 0, COUNT_OF(accepted));
    tcase_add_loop_test(tests, a_bad_flag_is_refused_with_its_cause, 0, COUNT_OF(refused));
    tcase_add_test(tests, flags_reach_the_fields_that_no_setting_shows);
    tcase_add_test(tests, every_flag_in_the_table_is_known_to_the_parser);
    tcase_add_loop_test(tests, a_file_means_the_same_however_it_was_saved, 0, COUNT_OF(spellings));
    tcase_add_loop_test(tests, a_fault_in_a_file_names_its_line, 0, COUNT_OF(faults));
    tcase_add_test(tests, quotes_and_backslashes_keep_spaces_and_hashes);
    tcase_add_test(tests, flags_override_the_file);
    tcase_add_test(tests, an_unknown_variable_is_warned_of);
    tcase_add_test(tests, the_files_factor_wins_over_a_default_one);
    tcase_add_loop_test(tests, flags_and_values_may_share_arguments, 0, COUNT_OF(lists));
    return suite;
}
