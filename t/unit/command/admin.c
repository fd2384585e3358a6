/* How admin commands are found, and what they ask of the daemon. */
#include "base/failure.h"
#include "support/suite.h"
#include "unit/command/rig.h"

static struct rig rig;
static struct rig_connection connection;

static void set_up(void)
{
    rig_init(&rig);
    rig_open(&rig);
    connection = rig_connect(&rig, false);
}

static void tear_down(void)
{
    rig_disconnect(&connection);
    rig_close(&rig);
}

static const char *ask(const char *requests)
{
    connection.replies.length = 0;
    rig_send(&rig, &connection, requests, strlen(requests));
    return failure_text(&connection.replies);
}

static const struct {
    const char *request, *reply;
} lines[] = {
    {"stats reset\r\n", "RESET\r\n"},
    {"  STATS   Reset \n", "RESET\r\n"},
    {"stats\treset\r\n", "ERROR\r\n"},
    {"stats nothing\r\n", "ERROR\r\n"},
    {"lru\r\n", "ERROR\r\n"},
    {"slabs automove 1\r\n", "OK\r\n"},
    {"slabs automove 1 noreply\r\nmn\r\n", "MN\r\n"},
    {"lru_crawler enable noreply\r\nslabs reassign 1 2 noreply\r\nmn\r\n", "MN\r\n"},
    {"stats reset noreply\r\n", "RESET\r\n"},
    {"cache_memlimit +8\r\n", "ERROR\r\n"},
    {"lru_crawler metadump 1,x\r\n", "BADCLASS invalid class id\r\n"},
    {"lru_crawler mgdump 0\r\n", "BADCLASS invalid class id\r\n"},
    {"lru_crawler mgdump\r\n", "ERROR\r\n"},
    {"lru_crawler mgdump hash\r\n", "EN\r\n"},
    {"lru_crawler crawl 1,2\r\n", "OK\r\n"},
    {"lru_crawler crawl some\r\n", "BADCLASS invalid class id\r\n"},
    {"refresh_certs\r\n", "ERROR TLS is not enabled\r\n"},
    {"shutdown\r\n", "SERVER_ERROR: shutdown not enabled\r\n"},
    {"debugtime 1\r\n", "ERROR\r\n"},
};

START_TEST(each_line_gets_its_reply)
{
    ck_assert_str_eq(ask(lines[_i].request), lines[_i].reply);
    ck_assert_int_eq(connection.next, JOB_READ);
}

static void count_call(void *calls)
{
    ++*(int *)calls;
}

START_TEST(only_a_valid_shutdown_reaches_the_daemon)
{
    int calls = 0;
    rig.options.settings.shutdown_enabled = true;
    rig.admin.shut_down = count_call;
    rig.admin.context = &calls;
    ck_assert_str_eq(ask("shutdown now\r\n"), "CLIENT_ERROR invalid shutdown mode\r\n");
    ck_assert_int_eq(calls, 0);
    ck_assert_str_eq(ask("shutdown graceful\r\nmn\r\n"), "");
    ck_assert_int_eq(calls, 1);
    ck_assert_int_eq(connection.next, JOB_CLOSE);
}

static bool fail_to_refresh(void *context, struct buffer *error)
{
    (void)context;
    return FAIL(error, "two\nlines");
}

START_TEST(a_failed_refresh_is_reported_in_one_line)
{
    rig.admin.refresh_certs = fail_to_refresh;
    ck_assert_str_eq(ask("refresh_certs\r\n"), "ERROR two%0Alines\r\n");
}

START_TEST(a_watcher_discards_its_input_and_ends_with_its_client)
{
    ck_assert_str_eq(ask("watch mutations\r\nmn\r\n"), "OK\r\n");
    ck_assert_int_eq(connection.next, JOB_POLL);
    ck_assert_uint_eq(connection.held.length, 0);
    ck_assert_uint_eq(watch_kinds(rig.admin.watch), WATCH_MUTATIONS);
    rig_disconnect(&connection);
    connection = rig_connect(&rig, false);
    ck_assert_uint_eq(watch_kinds(rig.admin.watch), 0);
}

Suite *test_suite(void)
{
    Suite *suite = suite_create("admin");
    TCase *tests = suite_add_case(suite, "commands");
    tcase_add_checked_fixture(tests, set_up, tear_down);
    tcase_add_loop_test(tests, each_line_gets_its_reply, 0, COUNT_OF(lines));
    tcase_add_test(tests, only_a_valid_shutdown_reaches_the_daemon);
    tcase_add_test(tests, a_failed_refresh_is_reported_in_one_line);
    tcase_add_test(tests, a_watcher_discards_its_input_and_ends_with_its_client);
    return suite;
}
