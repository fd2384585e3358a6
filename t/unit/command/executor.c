/* What the executor promises the workers: bounded jobs, and no harm between clients. */
#include "support/suite.h"
#include "unit/command/rig.h"

static struct rig rig;
static struct rig_connection connections[JOBS_MAX];
static struct rig_connection *const connection = &connections[0];

static void setup(void)
{
    rig_init(&rig);
    rig_open(&rig);
    for (size_t at = 0; at < COUNT_OF(connections); at++)
        connections[at] = rig_connect(&rig, false);
}

static void teardown(void)
{
    for (size_t at = 0; at < COUNT_OF(connections); at++)
        rig_disconnect(&connections[at]);
    ck_assert_pstr_eq(cache_audit(rig.cache), NULL);
    rig_close(&rig);
}

static void queue(struct rig_connection *to, const char *text, size_t times)
{
    while (times--)
        buffer_append_text(&to->held, text);
}

static void expect_replies(struct rig_connection *from, const char *replies)
{
    buffer_append(&from->replies, "", 1);
    ck_assert_str_eq(from->replies.bytes, replies);
    from->replies.length = 0;
}

static void expect(const char *requests, const char *replies)
{
    rig_send(&rig, connection, requests, strlen(requests));
    expect_replies(connection, replies);
}

START_TEST(each_client_of_a_run_gets_its_own_replies)
{
    for (size_t at = 0; at < COUNT_OF(connections); at++) /* every third has no whole request */
        buffer_printf(&connections[at].held, at % 3 ? "ma n N0 J1 v O%zu\r\nge" : "ge", at);
    rig_run(&rig, connections, COUNT_OF(connections));
    for (size_t at = 0, count = 0; at < COUNT_OF(connections); at++) {
        char reply[64] = "";
        if (at % 3 && ++count)
            sprintf(reply, "VA %d O%zu\r\n%zu\r\n", count < 10 ? 1 : 2, at, count);
        expect_replies(&connections[at], reply);
        ck_assert_uint_eq(connections[at].held.length, 2);
        ck_assert_int_eq(connections[at].next, JOB_READ);
    }
}
END_TEST

START_TEST(a_deep_pipeline_yields_and_loses_nothing)
{
    static const size_t sizes[] = {100, 3000, 20000, 70000, 500000};
    size_t size = sizes[_i], gets = 8000000 / (size + 4000), runs = 0, total = 0;
    rig_store(&rig, "a", size);
    queue(connection, "get a a\r\n", gets / 2);
    queue(connection, "set b 0 0 2000000\r\n", 1); /* the parser, running ahead, starts to skip */
    do {
        queue(&connections[1], "mn\r\n", 1);
        rig_run(&rig, connections, 2);
        expect_replies(&connections[1], "MN\r\n");
        size_t bound = size < 4000 ? JOB_COPIED_BYTES : JOB_PINNED_BYTES;
        ck_assert_uint_le(connection->replies.length, bound + size + 1000);
        total += connection->replies.length;
        connection->replies.length = 0;
        runs++;
    } while (connection->next == JOB_RESUME);
    size_t hit = (size_t)snprintf(NULL, 0, "VALUE a 0 %zu\r\n\r\n", size) + size;
    ck_assert_uint_eq(total, gets / 2 * (2 * hit + strlen("END\r\n")));
    ck_assert_uint_eq(rig_statistic(&rig, STAT_CONN_YIELDS), runs - 1);
}
END_TEST

START_TEST(requests_without_replies_yield_too)
{
    queue(connection, "delete a noreply\r\n", 5000);
    queue(&connections[1], "get", 1);
    queue(&connections[1], " missing", 5000);
    queue(&connections[1], "\r\n", 1);
    rig_run(&rig, connections, 2);
    ck_assert_int_eq(connections[0].next, JOB_RESUME);
    ck_assert_int_eq(connections[1].next, JOB_RESUME);
    size_t left = 5000 - 1024;
    ck_assert_uint_eq(connections[0].held.length, left * strlen("delete a noreply\r\n"));
    ck_assert_uint_eq(connections[1].held.length, left * strlen("missing ") + 1);
    ck_assert_uint_eq(rig_statistic(&rig, STAT_DELETE_MISSES), 1024);
    ck_assert_uint_eq(rig_statistic(&rig, STAT_GET_MISSES), 1024);
    ck_assert_uint_eq(connections[0].replies.length + connections[1].replies.length, 0);
}
END_TEST

START_TEST(appends_yield_early_because_each_may_copy_a_large_value)
{
    queue(connection, "append a 0 0 1\r\nx\r\n", 100);
    rig_run(&rig, connection, 1);
    ck_assert_uint_eq(connection->replies.length, 64 * strlen("NOT_STORED\r\n"));
    ck_assert_int_eq(connection->next, JOB_RESUME);
}
END_TEST

START_TEST(a_value_that_is_too_large_is_never_held_and_refused_at_its_end)
{
    expect("set a 0 0 2000000\r\nxxxx", "");
    ck_assert_uint_eq(connection->held.length + connection->wanted, 0);
    queue(connection, "mn\r\n", 2000000 / 4 - 1);
    expect("\r", "");
    expect("\n", "SERVER_ERROR object too large for cache\r\n");
}
END_TEST

START_TEST(an_upload_that_is_given_up_is_skipped_and_drops_the_old_value)
{
    expect("set a 0 0 1\r\nx\r\nset a 0 0 12\r\n12345", "STORED\r\n");
    client_refuse_unfinished(connection->client);
    expect("", "SERVER_ERROR out of memory storing object\r\n");
    ck_assert_uint_eq(connection->held.length, 0);
    expect("get a\r\n\r\nget a\r\nset a 0 0 2\r\nx", "END\r\n");
    expect("y\r\n", "STORED\r\n");
}
END_TEST

START_TEST(a_list_of_keys_that_is_given_up_is_skipped)
{
    expect("gets a b c", "");
    client_refuse_unfinished(connection->client);
    expect("", "SERVER_ERROR out of memory reading request\r\n");
    ck_assert_uint_eq(connection->held.length, 0);
    expect(" d e\r\nmn\r\n", "MN\r\n");
}
END_TEST

START_TEST(commands_behind_a_long_reply_wait_for_its_end)
{
    rig_store(&rig, "a", 1);
    rig_send(&rig, connection, "lru_crawler metadump all\r\nmn\r\n", 30);
    ck_assert_mem_eq(connection->replies.bytes, "key=a ", 6);
    ck_assert_mem_eq(connection->replies.bytes + connection->replies.length - 9, "END\r\nMN\r\n",
                     9);
}
END_TEST

START_TEST(a_reply_without_memory_closes_only_its_client)
{
    rig_store(&rig, "a", 100000);
    queue(connection, "get a\r\n", 1);
    queue(&connections[1], "mn\r\n", 1);
    struct job jobs[2];
    for (size_t at = 0; at < 2; at++)
        jobs[at] = (struct job){connections[at].client, connections[at].held.bytes,
                                .input_length = connections[at].held.length};
    rig.output.pinned_count = 0;
    rig.output.bytes.failed = true; /* as when it could not grow during the first job */
    executor_run(rig.executor, jobs, 2, &rig.output);
    ck_assert_int_eq(jobs[0].next, JOB_CLOSE);
    ck_assert_int_eq(jobs[1].next, JOB_READ);
    ck_assert(jobs[0].reply_lost && !jobs[1].reply_lost);
    ck_assert_uint_eq(rig.output.pinned_count, 0);
    ck_assert_uint_eq(rig.output.bytes.length, 4);
    ck_assert_mem_eq(rig.output.bytes.bytes + jobs[1].reply_begin, "MN\r\n", 4);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("executor");
    TCase *tests = suite_add_case(suite, "jobs");
    tcase_add_checked_fixture(tests, setup, teardown);
    tcase_add_test(tests, each_client_of_a_run_gets_its_own_replies);
    tcase_add_loop_test(tests, a_deep_pipeline_yields_and_loses_nothing, 0, 5);
    tcase_add_test(tests, requests_without_replies_yield_too);
    tcase_add_test(tests, appends_yield_early_because_each_may_copy_a_large_value);
    tcase_add_test(tests, a_value_that_is_too_large_is_never_held_and_refused_at_its_end);
    tcase_add_test(tests, an_upload_that_is_given_up_is_skipped_and_drops_the_old_value);
    tcase_add_test(tests, a_list_of_keys_that_is_given_up_is_skipped);
    tcase_add_test(tests, commands_behind_a_long_reply_wait_for_its_end);
    tcase_add_test(tests, a_reply_without_memory_closes_only_its_client);
    return suite;
}
